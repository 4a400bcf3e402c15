"""Projection: volumes as tables from which any image's slices are interpolated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.images.slices import RING, Slices, SliceSource, ring_count
from specvols_cli.engine.kernels import interpolation, runs
from specvols_cli.engine.kernels.lanes import aligned_zeros, padded
from specvols_cli.engine.operators.ball import Ball, apodisation, ball, view_order, voxel_count
from specvols_cli.imaging import fourier
from specvols_cli.runtime import sharing, threads

_LEAST_SAMPLES = 100_000  # that are worth a thread: about a millisecond
_TRANSPOSED_NUMBERS = 1 << 17  # at a time, within the cache


def _padded_spectrum(volume: NDArray, grid: int, columns: int) -> NDArray:
    """The spectrum, less the phase of its centre, on a finer grid; FFTs of rows that are all zero are skipped."""
    rows = fft.rfft(volume, grid)[..., :columns]
    return fft.fft(fft.fft(rows, grid, 1, overwrite_x=True), grid, 0, overwrite_x=True)


@lru_cache(maxsize=6)
def _small_layout(box: int, grid: int, start: float, stop: float) -> tuple[Ball, NDArray, NDArray, NDArray]:
    return _layout(box, grid, start, stop)


def _layout(box: int, grid: int, start: float, stop: float) -> tuple[Ball, NDArray, NDArray, NDArray]:
    """A table's voxels, their places in the padded spectrum, which are conjugated, and their centring phases."""
    voxels = ball(start * grid / box, stop * grid / box)
    turns = np.exp(2j * np.pi * np.arange(grid) * (box // 2) / grid).astype(np.complex64) / np.float32(box**3)
    return voxels, voxels.places(grid), np.flatnonzero(voxels.k[0] > grid // 2), turns[voxels.k.sum(0, np.int16) % grid]


@dataclass(frozen=True)
class Projector:
    """The spectra of r volumes between two frequencies."""

    table: NDArray  # (V, 2 r) float32: real parts, then imaginary parts
    offsets: NDArray
    oversampling: float
    start: float
    stop: float

    @classmethod
    def of(cls, volumes: NDArray, oversampling: float = 2, start: float = 0, stop: float | None = None) -> "Projector":
        """Interpolation errors are about 2% of the slice at twofold oversampling, and fall with its square."""
        r = len(volumes)
        box = volumes.shape[-1]
        stop = ring_count(box / 2 if stop is None else stop) * RING
        grid = box if oversampling == 1 else 2 * fft.next_fast_len(int(np.ceil(box * oversampling / 2)))
        voxels, places, mirrored, phase = (_small_layout if grid <= 128 else _layout)(box, grid, start, stop)
        boost = 1 / apodisation(box, grid)
        spectra = np.empty((r, len(voxels)), np.complex64)

        def transform(i: int) -> None:
            spectrum = _padded_spectrum(np.asarray(volumes[i] * boost, np.float32), grid, grid // 2 + 1)
            values = spectrum.ravel().take(places, out=spectra[i], mode="clip")
            values[mirrored] = values[mirrored].conj()
            values *= phase

        def transpose(part: slice) -> None:
            table[part, :r] = spectra[:, part].real.T
            table[part, r:] = spectra[:, part].imag.T

        sharing.fill_rows(transform, spectra)
        table = aligned_zeros(len(voxels), 2 * r)
        threads.each_block(transpose, len(table), _TRANSPOSED_NUMBERS // max(r, 1))
        return cls(table, voxels.offsets, grid / box, start, stop)

    def first(self, count: int) -> "Projector":
        """The projector of the first few volumes."""
        table = aligned_zeros(len(self.table), 2 * count)
        table.reshape(-1, 2, count)[:] = self.table.reshape(len(table), 2, -1)[..., :count]
        return replace(self, table=table)

    def _run(self, loop: Callable[[tuple, NDArray], None], slices: Slices, which: NDArray | None) -> None:
        """`loop` takes the geometry of some images, and their places in the batch."""
        part = slices.between(self.start, self.stop)
        chosen = np.arange(len(part.images)) if which is None else np.flatnonzero(part.per_image(which))
        geometry = runs.Geometry(part, self.oversampling)
        if threads.free() == 1:
            loop(geometry.of(chosen), chosen)
            return
        order = chosen[view_order(part.axes[chosen])]  # so that each thread's images meet the same voxels
        least = _LEAST_SAMPLES // max(geometry.count, 1) + 1
        threads.each_part(lambda p: loop(geometry.of(order[p]), order[p]), len(order), least=least)

    def correlate(self, slices: Slices, which: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """Each particle's Gram matrix (b, r, r) and right side (b, r), summed over its images: equation 2.4.

        Particles where `which` is false get zeros.
        """
        m = len(slices.images)
        r = self.table.shape[1] // 2
        grams = np.zeros((m, r, r), np.float32)
        rights = np.zeros((m, r), np.float32)

        def loop(where: tuple, images: NDArray) -> None:
            interpolation.correlate(self.table, self.offsets, *where, images, grams, rights)

        self._run(loop, slices, which)
        return slices.per_particle(grams), slices.per_particle(rights)

    def subtract(self, slices: Slices, coefficients: NDArray) -> None:
        """Take each particle's combination (b, r) of the volumes out of its images' data, in place."""
        r = self.table.shape[1] // 2
        if r == 1:
            by_image = np.ascontiguousarray(slices.per_image(coefficients)[:, 0], np.float32)
            self._run(lambda at, _: interpolation.subtract_one(self.table, self.offsets, *at, by_image), slices, None)
            return
        by_part = np.zeros((len(slices.images), 2, padded(2 * r)), np.float32)
        by_part[:, 0, :r] = by_part[:, 1, r : 2 * r] = slices.per_image(coefficients)
        self._run(lambda where, _: interpolation.subtract(self.table, self.offsets, *where, by_part), slices, None)


def table_bytes(r: int, box: int, oversampling: float) -> float:
    """The memory of a projector, once it is made."""
    return 8 * r * voxel_count(0, box / 2 * oversampling)


def projector_bytes(r: int, box: int, oversampling: float) -> float:
    """The peak memory of `Projector.of`."""
    voxels = voxel_count(0, box / 2 * oversampling)
    return (16 * r + 30) * voxels + min(r, threads.count()) * 14 * (box * oversampling) ** 3


# Below this frequency single images can be far above the noise, so an error in the mean's slices would
# show in the residuals. Above it the unpadded spectrum serves, at an eighth of the memory.
PRECISE_LIMIT = 32


def precise_projector(volumes: NDArray, limit: float) -> Projector:
    """A finely sampled table of the frequencies below `limit`, from volumes of any box."""
    return Projector.of(_cut(volumes, limit), 2, stop=limit)


def _cut(volumes: NDArray, limit: float) -> NDArray:
    return fourier.resize(volumes, min(volumes.shape[-1], precise_box(limit)))


def precise_box(limit: float) -> int:
    """The smallest box to which a map can be cut without a change below `limit`."""
    return 2 * ring_count(limit) * RING + 8  # cutting disturbs the last few shells


def precise_projector_bytes(limit: float) -> float:
    """The peak memory of the finely sampled table that `Residuals` makes for a pass to this frequency."""
    return projector_bytes(1, precise_box(min(limit, PRECISE_LIMIT)), 2)


@dataclass(frozen=True)
class Residuals:
    """A source's images less the projections of one map, which may have a smaller box."""

    source: SliceSource
    volume: NDArray

    def __len__(self) -> int:
        return len(self.source)

    @property
    def rows(self) -> NDArray:
        return self.source.rows

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        projectors: list[Projector] = []
        reach = min(limit, len(self.volume) / 2)
        for batch in self.source.batches(limit, skip):
            projectors = projectors or self._projectors(reach)
            for projector in projectors:
                projector.subtract(batch, np.ones((len(batch), 1)))
            yield batch
            del batch

    def _projectors(self, reach: float) -> list[Projector]:
        if reach <= PRECISE_LIMIT:
            return [precise_projector(self.volume[None], reach)]
        cut = _cut(self.volume[None], reach)
        return [precise_projector(cut, PRECISE_LIMIT), Projector.of(cut, 1, PRECISE_LIMIT, reach)]
