"""The local filter: a Wiener filter whose signal power depends on place as well as on frequency.

Motion is local, and all the volumes of one motion vary in the same places. So in each band of frequencies the
signal power of volume l at x is modelled as level[l] * shape(x), with one shape pooled over the volumes.
Noise swamps the shape in the finer bands, where it is taken over from the coarser ones.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from specvols_cli.engine.ball import noise_profile
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, threads

_SMOOTHING = 0.27  # of the shape, in wavelengths of its band
_DRIFT = 0.5  # the prior variance of a band's shape, relative to the square of the one before
_LEAST_SHAPE = 0.02
_LEAST_SNR = 1e-3


def _windows(box: int) -> NDArray:
    """Raised cosines (bands, shells) that sum to 1, a quarter apart in frequency and at least four shells."""
    centres = [0]
    while (following := centres[-1] + max(4, round(centres[-1] / 4))) < box / 2 - 1:
        centres.append(following)
    position = np.interp(np.arange(box // 2 + 1), centres, np.arange(len(centres)))
    distance = np.abs(position - np.arange(len(centres))[:, None])
    return np.where(distance < 1, np.cos(np.pi / 2 * distance) ** 2, 0).astype(np.float32)


def _shell_powers(halves: NDArray) -> NDArray:
    """(2, r, shells): the energy of the halves' average, and that of its noise."""

    def powers(i: int) -> list[NDArray]:
        return [
            fourier.cross_power(part, part) / 4 for part in (halves[0, i] + halves[1, i], halves[0, i] - halves[1, i])
        ]

    return np.array(threads.each(powers, range(halves.shape[1]))).swapaxes(0, 1)


def _smooth(values: NDArray, sigma: float) -> NDArray:
    """A Gaussian blur, as three matrix products."""
    kernel = ndimage.gaussian_filter1d(np.eye(len(values), dtype=np.float32), sigma, mode="wrap")
    return (kernel @ (kernel @ values @ kernel).reshape(len(values), -1)).reshape(values.shape)


class _Band:
    """One band of all the volumes in real space, on the smallest grid that holds it. The origin is at index 0."""

    def __init__(self, window: NDArray, mask: NDArray, energy: NDArray, noise: NDArray) -> None:
        box, top = len(mask), int(np.flatnonzero(window)[-1])
        self.size = min(box, 2 * fft.next_fast_len(top + 3, real=True))
        self.window = np.append(window, np.float32(0))[fourier.shells(self.size).clip(0, box // 2 + 1)]
        self.inside = fft.ifftshift(masks.interpolate(mask, self.size) ** 2 * noise_profile(self.size))
        self.sigma = self.size * _SMOOTHING / max(np.average(np.arange(len(window)), weights=window), 4)
        # Per voxel inside the mask.
        energy, self.noise = (values @ window**2 / max(self.inside.mean(), 1e-30) for values in (energy, noise))
        self.noise = np.maximum(self.noise, 1e-8 * energy + 1e-30)
        self.snr = np.maximum(energy / self.noise - 1, _LEAST_SNR)

    def to_space(self, spectra: NDArray, i: int) -> NDArray:
        """Volume i's band, in units of its noise."""
        part = fourier.resize_spectrum(spectra[i], self.size) * self.window
        return fft.irfftn(part, norm="forward", overwrite_x=True) * np.float32(self.noise[i] ** -0.5)

    def shape(self, parts: dict[int, NDArray], before: NDArray | None) -> NDArray:
        """The pooled signal power, of mean 1 in the mask, drawn towards the band before as its noise calls for."""
        weight = (self.snr / (2 + self.snr) ** 2).astype(np.float32)
        weight /= weight @ self.snr
        pooled = np.zeros_like(self.inside)

        def add(rows: slice) -> None:
            for i, part in parts.items():
                pooled[rows] += weight[i] * part[rows] ** 2

        threads.each_part(add, self.size, 8)
        shape = _smooth(ranks.total(pooled) - weight.sum() * self.inside, self.sigma)
        if before is not None:
            before = fft.ifftshift(masks.interpolate(fft.fftshift(before), self.size))
            independent = max((4 * np.pi * self.sigma**2) ** 1.5 * float(np.mean(self.window**2)), 1)
            drift = _DRIFT * (before**2 + 0.05)
            shape = before + (shape - before) * drift / (drift + np.float32(4 * (weight @ weight) / independent))
        shape = np.maximum(shape, 0) + np.float32(1e-12)
        return shape * (self.inside.sum() / np.vdot(shape, self.inside))

    def shrink(self, parts: dict[int, NDArray], shape: NDArray, out: NDArray, differences: NDArray | None) -> None:
        """Add the filtered parts to the spectra `out`: of the average, or with `differences`, of each half."""
        noise_along, norm = float(np.vdot(shape, self.inside)), float(np.vdot(shape**2, self.inside))
        lifted = np.maximum(shape, _LEAST_SHAPE) / np.float32(len(out))  # a half has twice the noise

        def add(i: int) -> None:
            part = parts.pop(i)
            gain = lifted * np.float32(max((float(np.vdot(part * shape, part)) - noise_along) / norm, _LEAST_SNR))
            gain /= gain + 1
            gain *= np.float32(self.noise[i] ** 0.5)
            other = None if differences is None else self.to_space(differences, i)
            for target, values in zip(out, [part] if other is None else [part - other, part + other], strict=True):
                fourier.add_resized(target[i], fft.rfftn(values * gain, norm="forward"))

        threads.each(add, list(parts))


def local_filter(halves: NDArray, mask: NDArray, *, separately: bool = False) -> NDArray:
    """Denoised maps (r, N, N, N) from two half-sets' spectra (2, r, ...), whose maps were multiplied by `mask`.

    `halves` is overwritten. With `separately`, each half is filtered by itself, giving (2, r, N, N, N).
    """
    r, box = halves.shape[1], halves.shape[2]
    mine, powers, shape = range(r)[ranks.share(r)], _shell_powers(halves), None
    average, difference = halves
    average += difference
    average *= 0.5
    if separately:
        difference -= average
    out = np.zeros_like(halves) if separately else halves[1:]
    out[:] = 0
    for window in _windows(box):
        band = _Band(window, mask, *powers)
        parts = dict(zip(mine, threads.each(partial(band.to_space, average), mine), strict=True))
        shape = band.shape(parts, shape)
        band.shrink(parts, shape, out, difference if separately else None)
    maps = np.zeros((len(out), r, box, box, box), np.float32)
    threads.each(lambda i: np.copyto(maps[:, i], fourier.to_volume(out[:, i])), mine)
    return ranks.total(maps) if separately else ranks.total(maps)[0]
