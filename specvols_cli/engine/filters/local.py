"""The local filter: a Wiener filter whose signal power depends on place as well as on frequency: equation M.12.

Motion is local. So the volumes are first mixed into as many that are each as concentrated as can be. In each band of
frequencies the signal power of volume l at x is then level[l] * shape(x) * emphasis[l](x), with one sharp shape
pooled over the volumes, and a smooth emphasis for each. Noise swamps both in the finer bands, where they are taken
over from the coarser ones.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.filters import places
from specvols_cli.engine.kernels.shells import Powers
from specvols_cli.engine.operators.ball import noise_profile
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, sharing, threads

_DRIFT = 0.5  # the prior variance of a band's shape, or emphasis, relative to the square of the one before
_LEAST_SHAPE = 0.02  # so that no place is ruled out
_LEAST_DRIFT = 0.05  # added to that square, so that a quiet place can wake
_LEAST_SNR = 1e-3
_CELL_WIDTH = 0.035  # of an emphasis, as a share of the box: about a domain's radius
_CELLS = 24  # along each axis, enough for that width
_GAUSSIAN_OVERLAP = 2**1.5  # a window's sum over that of its square, in three dimensions
_POOLED_AT_ONCE = 1 << 16  # voxels of each volume
_MIXED_AT_ONCE = 1 << 13  # numbers of each volume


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
    energies = np.empty((halves.shape[1], 2, halves.shape[2] // 2 + 1))

    def measure(i: int) -> None:
        powers = Powers(*halves[:, i])
        energies[i] = powers.shared + powers.difference / 4, powers.difference / 4

    sharing.fill_rows(measure, energies)
    return energies.swapaxes(0, 1)


class _Cells:
    """Between a band's grid and the coarse one on which each volume has an emphasis of its own."""

    def __init__(self, size: int) -> None:
        apart = np.arange(_CELLS)[:, None] / _CELLS - np.arange(size) / size
        apart = np.abs(apart - np.rint(apart))
        self.down = np.exp(-0.5 * (apart / _CELL_WIDTH) ** 2).clip(1e-6).astype(np.float32)
        self.up = np.maximum(1 - _CELLS * apart.T, 0).astype(np.float32)

    def sums(self, values: NDArray) -> NDArray:
        return fourier.along_each_axis(values, self.down.T)

    def spread(self, values: NDArray) -> NDArray:
        return fourier.along_each_axis(values, self.up.T)


class _Band:
    """One band of all the volumes in real space, on the smallest grid that holds it. The origin is at index 0."""

    def __init__(self, window: NDArray, mask: NDArray, energy: NDArray, noise: NDArray) -> None:
        box = len(mask)
        top = int(np.flatnonzero(window)[-1])
        self.size = min(box, 2 * fft.next_fast_len(top + 3, real=True))
        self.window = np.append(window, np.float32(0))[fourier.shells(self.size).clip(0, box // 2 + 1)]
        self.inside = fft.ifftshift(masks.interpolate(mask, self.size) ** 2 * noise_profile(self.size))
        self.sigma = self.size * places.SMOOTHING / max(np.average(np.arange(len(window)), weights=window), 4)
        self.cells = _Cells(self.size)
        self.density = float(np.mean(self.window**2))  # independent values per voxel
        # Per voxel inside the mask.
        energy, self.noise = (values @ window**2 / max(self.inside.mean(), 1e-30) for values in (energy, noise))
        self.noise = np.maximum(self.noise, 1e-8 * energy + 1e-30)
        self.snr = np.maximum(energy / self.noise - 1, _LEAST_SNR)

    def to_space(self, spectra: NDArray, i: int) -> NDArray:
        """Volume i's band, in units of its noise."""
        part = fourier.resize_spectrum(spectra[i], self.size) * (self.window * np.float32(self.noise[i] ** -0.5))
        return fft.irfft(fft.ifft2(part, axes=(0, 1), norm="forward", overwrite_x=True), norm="forward")

    def parts(self, spectra: NDArray, indices: range) -> dict[int, NDArray]:
        """These volumes' bands. They share one array, since the threads' heaps would keep separate ones' memory."""
        parts = dict(zip(indices, np.empty((len(indices), *(self.size,) * 3), np.float32), strict=True))
        threads.each(lambda i: np.copyto(parts[i], self.to_space(spectra, i)), indices)
        return parts

    def shape(self, parts: dict[int, NDArray], before: NDArray | None) -> NDArray:
        """The pooled signal power, of mean 1 in the mask, drawn towards the band before as its noise calls for."""
        weight = (self.snr / (2 + self.snr) ** 2).astype(np.float32)
        weight /= weight @ self.snr
        pooled = np.zeros_like(self.inside)

        def add(rows: slice) -> None:
            for i, part in parts.items():
                pooled[rows] += weight[i] * part[rows] ** 2

        threads.each_block(add, self.size, max(_POOLED_AT_ONCE // self.size**2, 1))
        shape = places.blur(ranks.total(pooled) - weight.sum() * self.inside, self.sigma)
        if before is not None:
            before = fft.ifftshift(masks.interpolate(fft.fftshift(before), self.size))
            independent = max((4 * np.pi * self.sigma**2) ** 1.5 * self.density, 1)
            drift = _DRIFT * (before**2 + _LEAST_DRIFT)
            shape = before + (shape - before) * drift / (drift + np.float32(4 * (weight @ weight) / independent))
        shape = np.maximum(shape, 0) + np.float32(1e-12)
        return shape * (self.inside.sum() / np.vdot(shape, self.inside))

    def power(self, part: NDArray, shape: NDArray, emphasis: NDArray) -> NDArray:
        """One volume's signal power, over the noise. Its `emphasis`, from the bands before, is updated in place."""
        excess = part * part - self.inside
        expected = shape * self.cells.spread(emphasis)
        level = max(
            float(np.vdot(expected, excess)) / max(float(np.vdot(expected * expected, self.inside)), 1e-30), _LEAST_SNR
        )
        pooled = shape * np.float32(level)
        total = 1 + expected * np.float32(level)  # its square can overflow
        weight = pooled / total / total * np.float32(_GAUSSIAN_OVERLAP * self.density / 2)
        evidence = self.cells.sums(weight * excess)
        information = self.cells.sums(weight * pooled * self.inside)
        drift = _DRIFT * (emphasis**2 + _LEAST_DRIFT)
        emphasis += (evidence - information * emphasis) * drift / (1 + drift * information)
        np.maximum(emphasis, _LEAST_SHAPE, out=emphasis)
        return pooled * self.cells.spread(emphasis)

    def shrink(
        self, parts: dict[int, NDArray], shape: NDArray, emphases: NDArray, out: NDArray, differences: NDArray | None
    ) -> None:
        """Add the filtered parts to the spectra `out`: of the average, or with `differences`, of each half."""
        lifted = np.maximum(shape, _LEAST_SHAPE)

        def add(i: int) -> None:
            part = parts.pop(i)
            gain = self.power(part, lifted, emphases[i]) / np.float32(len(out))  # a half has twice the noise
            gain /= gain + 1
            gain *= np.float32(self.noise[i] ** 0.5)
            other = None if differences is None else self.to_space(differences, i)
            for target, values in zip(out, [part] if other is None else [part - other, part + other], strict=True):
                fourier.add_resized(target[i], fft.rfftn(values * gain, norm="forward"))

        threads.each(add, list(parts))


def _mix(matrix: NDArray, sets: NDArray) -> None:
    """Replace each set of volumes or spectra (r, ...) by `matrix` times it."""
    flat = sets.view(np.float32).reshape(len(sets), len(matrix), -1)
    threads.each_block(lambda part: np.copyto(flat[..., part], matrix @ flat[..., part]), flat.shape[2], _MIXED_AT_ONCE)


def local_filter(halves: NDArray, mask: NDArray, rotation: NDArray, *, separately: bool = False) -> NDArray:
    """Denoised maps (r, N, N, N) from two half-sets' spectra (2, r, ...), whose maps were multiplied by `mask`.

    `halves` is overwritten. `rotation` (r, r) concentrates the volumes. With `separately`, each half is filtered by
    itself, giving (2, r, N, N, N).
    """
    r = halves.shape[1]
    box = halves.shape[2]
    _mix(rotation.T, halves)
    mine = range(r)[ranks.share(r)]
    powers = _shell_powers(halves)
    shape = None
    average, difference = halves
    average += difference
    average *= 0.5
    if separately:
        difference -= average
    out = np.zeros_like(halves) if separately else halves[1:]
    out[:] = 0
    emphases = np.ones((r, _CELLS, _CELLS, _CELLS), np.float32)
    for window in _windows(box):
        band = _Band(window, mask, *powers)
        parts = band.parts(average, mine)
        shape = band.shape(parts, shape)
        band.shrink(parts, shape, emphases, out, difference if separately else None)
    maps = np.empty((len(out), r, box, box, box), np.float32)
    threads.each(lambda i: np.copyto(maps[:, i], fourier.to_volume(out[:, i])), mine)
    for of_set in maps:
        ranks.exchange_rows(of_set)  # even of a single map, whose spectrum one rank alone holds
    _mix(rotation, maps)
    return maps if separately else maps[0]
