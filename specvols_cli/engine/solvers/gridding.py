"""The `grid` solver: one small system per Fourier voxel, a band of shells at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import RING
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, sharing, threads

_SOLVED_AT_ONCE = 4096  # voxels
_MEASURED_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Spectra:
    """Unfiltered solutions, still multiplied by the apodisation."""

    values: NDArray  # (sets, r, N, N, N/2 + 1) complex64: each half-set's, then both together if asked for
    coverage: NDArray  # (2, N, N, N/2 + 1) the mean diagonal of each half-set's Gram matrix

    @classmethod
    def zeros(cls, r: int, box: int, whole: bool = False) -> "Spectra":
        shape = (box, box, box // 2 + 1)
        return cls(np.zeros((2 + whole, r, *shape), np.complex64), np.zeros((2, *shape), np.float32))

    def fill(self, sums: Sums, damping: float) -> None:
        """Solve a finished band, each rank a share of its voxels; `gather` puts the shares together.

        `damping` times the shell's mean Gram diagonal is added to each voxel's, so that voxels with
        few samples, or none, stay small. The solutions are scaled up to make good the average loss.
        """
        voxels = sums.owned()
        mine = voxels[ranks.share(len(voxels))]
        for index in range(len(self.values)):
            if index == 2:
                sums.values[0] += sums.values[1]
            self._fill_set(sums, index, mine, damping)

    def _fill_set(self, sums: Sums, index: int, voxels: NDArray, damping: float) -> None:
        half = index % 2
        box = self.coverage.shape[1]
        flat = self.values[index].reshape(sums.r, -1)

        def shells_of(rows: NDArray) -> NDArray:
            return np.rint(sums.ball.radii[rows]).astype(np.intp)

        def measure(part: slice) -> tuple[NDArray, NDArray]:
            shell = shells_of(voxels[part])
            totals = sums.diagonal(half, voxels[part], shell)[1]
            return totals, np.bincount(shell, minlength=len(totals))

        totals, counts = passes.total_over_rows(measure, len(voxels), _MEASURED_AT_ONCE)
        ridge = np.asarray(damping * totals / np.maximum(counts, 1)[:, None], np.float32)

        def solve(part: slice) -> None:
            rows = voxels[part]
            shell = shells_of(rows)
            places = sums.ball.places(box, rows)
            flat[:, places] = sums.solve(half, rows, ridge[shell]) * np.float32(1 + damping)
            if index < 2:
                self.coverage[half].ravel()[places] = sums.diagonal(half, rows, shell)[0].mean(1)

        threads.each_block(solve, len(voxels), _SOLVED_AT_ONCE)

    def masked_halves(self, mask: NDArray) -> NDArray:
        """The half-sets' spectra, in place, with the apodisation undone and the maps multiplied by a mask."""
        window = fft.ifftshift(mask / apodisation(len(mask)))

        spectra = self.values[:2].reshape(-1, *self.values.shape[2:])

        def finish(i: int) -> None:
            volume = fft.irfft(fft.ifft2(spectra[i], axes=(0, 1), overwrite_x=True))
            volume *= window
            spectra[i] = fft.rfftn(volume)

        sharing.fill_rows(finish, spectra)
        return self.values[:2]

    def gather(self) -> None:
        ranks.total(self.values)
        ranks.total(self.coverage)


def to_maps(spectra: NDArray, mask: NDArray | None = None) -> NDArray:
    """The maps of apodised spectra (r, ...), within a mask: by default the sphere, outside which is only noise."""
    box = spectra.shape[-2]
    window = (masks.sphere(box) if mask is None else mask) / apodisation(box)
    maps = np.empty((len(spectra), box, box, box), np.float32)
    sharing.fill_rows(lambda i: np.multiply(fourier.to_volume(spectra[i]), window, out=maps[i]), maps)
    return maps


def plan_passes(bands: Sequence[Band], r: int, limit: float, budget: float) -> list[list[Band]]:
    """Cut bands up and group them, so that the sums of each pass over the images fit in `budget` bytes."""
    passes: list[list[Band]] = [[]]
    for band in bands:
        start = band.start
        while start < band.stop:
            free = budget - sum(other.size(r, limit) for other in passes[-1])
            stops = [*np.arange(start + RING, band.stop, RING).tolist(), band.stop]
            fitting = [stop for stop in stops if replace(band, start=start, stop=stop).size(r, limit) <= free]
            if fitting or not passes[-1]:
                passes[-1].append(replace(band, start=start, stop=(fitting or stops[:1])[-1]))
                start = passes[-1][-1].stop
            if start < band.stop:
                passes.append([])
    return passes


def least_band_bytes(bands: Sequence[Band], r: int, limit: float) -> float:
    """The memory of the thinnest possible pass."""
    return max(Band(max(band.stop - RING, 0), band.stop, band.coupled).size(r, limit) for band in bands)
