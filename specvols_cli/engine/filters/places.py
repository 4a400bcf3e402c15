"""Quick priors, learned from what two half-sets agree on: by frequency, and then by place."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

_FLOOR = 1e-3  # the least signal-to-noise ratio, so that nothing is exactly zero
SMOOTHING = 0.27  # of a local power, in wavelengths: about the least that evens out a wave's own ripple
_MOST_TURNS, _SETTLED = 100, 1e-6  # of the search for a rotation
_HALVED_AT = 2.5  # the local power, in units of the noise, at which a map is halved; smoothed noise rarely reaches it


def shell_signal(first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """Per shell, the power per voxel that two spectra share, and that of the noise in each."""
    difference, sizes = first - second, fourier.shell_sizes(len(first))
    return fourier.cross_power(first, second) / sizes, fourier.cross_power(difference, difference) / sizes / 2


def shell_snr(first: NDArray, second: NDArray) -> NDArray:
    """Per shell, the signal-to-noise ratio of the two spectra's average, smoothed where it is low."""
    signal, noise = shell_signal(first, second)
    ratio = 2 * signal / np.maximum(noise, 1e-8 * np.abs(signal) + 1e-300)
    smooth = ndimage.gaussian_filter1d(ratio.clip(-1, 3), 1.0, mode="nearest")
    return np.maximum(np.where(ratio > 1, ratio, smooth), _FLOOR)


def shell_filter(halves: NDArray, snr: NDArray) -> NDArray:
    """The maps of the average of spectra (2, r, ...) after a Wiener filter with `snr` (r, shells)."""
    box = halves.shape[2]
    shell, gain = fourier.shells(box).clip(0, box // 2), np.asarray(snr / (1 + snr) / 2, np.float32)
    return np.array(
        threads.each(lambda i: fourier.to_volume((halves[0, i] + halves[1, i]) * gain[i, shell]), range(len(snr)))
    )


def compact_filter(halves: NDArray, snr: NDArray, mask: NDArray) -> NDArray:
    """`shell_filter`, and then each map fades wherever it is no stronger than its noise: equation M.3.

    A faint difference that sits in one place then no longer has to outweigh the noise of the whole `mask`.
    """
    box, maps = halves.shape[2], shell_filter(halves, snr)
    inside = max(float(np.mean(mask**2)), 1e-30)

    def fade(i: int) -> None:
        difference = (halves[0, i] - halves[1, i]) / 2
        noise = fourier.cross_power(difference, difference) * (snr[i] / (1 + snr[i])) ** 2 + 1e-300
        frequency = max(np.average(np.arange(len(noise)), weights=noise), 1)
        power = blur(maps[i] ** 2, SMOOTHING * box / frequency)
        maps[i] *= power / (power + np.float32(_HALVED_AT * noise.sum() / inside + 1e-35))

    threads.each(fade, range(len(maps)))
    return maps


def localising_rotation(loadings: NDArray) -> NDArray:
    """The rotation (q, q) of volumes (q, V) after which each is as concentrated as it can be: quartimax."""
    power = np.einsum("ij,ij->j", loadings, loadings)
    strong = loadings[:, power >= 0.999 * power.mean()].astype(float)
    strong /= np.abs(strong).max() or 1
    rotation, reached = np.linalg.eigh(strong @ strong.T)[1], 0.0
    for _ in range(_MOST_TURNS):
        turned = rotation.T @ strong
        left, values, right = np.linalg.svd(strong @ (turned * turned * turned).T)
        rotation = left @ right
        if values.sum() <= reached * (1 + _SETTLED):
            break
        reached = values.sum()
    return rotation


def blur(values: NDArray, sigma: float) -> NDArray:
    """A periodic Gaussian blur of a cube, as three matrix products."""
    kernel = ndimage.gaussian_filter1d(np.eye(len(values), dtype=np.float32), sigma, mode="wrap")
    return fourier.along_each_axis(values, kernel)
