"""Filtering maps by what their two half-sets agree on: by frequency (equation 3.1), and also by place.

`halves` are always the spectra (2, r, N, N, N/2 + 1) of r volumes.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.engine.filters import local, places
from specvols_cli.engine.kernels.shells import Powers
from specvols_cli.imaging import fourier
from specvols_cli.runtime import sharing, threads
from specvols_cli.runtime.agreement import agreed

GROWING_SNR = 0.3  # the least that is granted to a factor within an iteration, so that a weak one has time to grow
_LEAST_SNR = 1e-3  # so that nothing is exactly zero
_HALVED_AT = 2.5  # the local power, in units of the noise, at which a map is halved; smoothed noise rarely reaches it
_ROTATION_BOX = 32  # where things are shows at coarse resolution


def shell_signal(first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """Per shell, the power per voxel that two spectra share, and that of the noise in each."""
    powers = Powers(first, second)
    sizes = fourier.shell_sizes(len(first))
    return powers.shared / sizes, powers.difference / sizes / 2


def shell_snr(halves: NDArray) -> NDArray:
    """(r, shells): the signal-to-noise ratio of the halves' average, smoothed where it is low."""
    signal, noise = np.swapaxes(threads.each(lambda pair: shell_signal(*pair), halves.swapaxes(0, 1)), 0, 1)
    ratio = 2 * signal / np.maximum(noise, 1e-8 * np.abs(signal) + 1e-300)
    smooth = ndimage.gaussian_filter1d(ratio.clip(-1, 3), 1.0, mode="nearest")
    return np.maximum(np.where(ratio > 1, ratio, smooth), _LEAST_SNR)


def prior_precision(snr: NDArray, coverage: NDArray | None = None) -> NDArray:
    """(r, shells): that of the Gaussian prior on a voxel, in the units of the half-sets' `coverage` (2, ...)."""
    typical = 2 if coverage is None else fourier.shell_means(coverage.sum(0))
    return np.asarray(typical / snr, np.float32)


def by_shell(halves: NDArray, snr: NDArray, *, coverage: NDArray | None = None, separately: bool = False) -> NDArray:
    """The maps (r, N, N, N) after a Wiener filter, or with `separately` each half-set's (2, r, N, N, N).

    Without the half-sets' `coverage` (2, N, N, N/2 + 1), all voxels of a shell count as equally well measured.
    """
    r, box = halves.shape[1:3]
    shell = fourier.shells(box).clip(0, box // 2)
    precision = prior_precision(snr, coverage)
    weights = np.ones(2, np.float32) if coverage is None else coverage
    maps = np.empty((1 + separately, r, box, box, box), np.float32)

    def fill(index: int) -> None:
        for out, members in zip(maps, ([0], [1]) if separately else ([0, 1],), strict=True):
            data = sum(weights[half] * halves[half, index] for half in members)
            total = sum((weights[half] for half in members), precision[index, shell])
            out[index] = fourier.to_volume(data * (1 / total.clip(1e-30)))

    sharing.fill_rows(fill, *maps)
    return maps if separately else maps[0]


def faded(halves: NDArray, snr: NDArray, mask: NDArray) -> NDArray:
    """`by_shell`, and then each map fades wherever it is no stronger than its noise: equation M.3.

    A faint difference that sits in one place then no longer has to outweigh the noise of the whole `mask`. This is
    a quick stand-in for `by_place`, for use in every round of an iteration.
    """
    box = halves.shape[2]
    maps = by_shell(halves, snr)
    inside = max(float(np.mean(mask**2)), 1e-30)

    def fade(index: int) -> None:
        gain = snr[index] / (1 + snr[index])
        noise = Powers(*halves[:, index]).difference / 4 * gain**2 + 1e-300
        frequency = max(np.average(np.arange(len(noise)), weights=noise), 1)
        power = places.blur(maps[index] ** 2, places.SMOOTHING * box / frequency)
        maps[index] *= power / (power + np.float32(_HALVED_AT * noise.sum() / inside + 1e-35))

    sharing.fill_rows(fade, maps)
    return maps


def by_place(halves: NDArray, mask: NDArray, *, separately: bool = False) -> NDArray:
    """Like `by_shell`, with a signal power that depends on place too: equation M.12.

    The maps of `halves` must have been multiplied by `mask`. It is overwritten.
    """
    halves = np.ascontiguousarray(halves, np.complex64)
    return local.local_filter(halves, mask, _concentrating_rotation(halves), separately=separately)


@agreed
def _concentrating_rotation(halves: NDArray) -> NDArray:
    coarse = fourier.resize_spectrum(halves, min(halves.shape[2], _ROTATION_BOX))
    maps = by_shell(coarse, shell_snr(coarse))
    return places.localising_rotation(maps.reshape(len(maps), -1)).astype(np.float32)
