"""Weighted back-projection: the normal equations of every Fourier voxel, for each half-set.

The problem is to find r volumes a that minimise sum_s |y_s - P_s sum_l w_sl a_l|^2, given each particle's
weights w_s and their second moments. Samples are spread trilinearly and neighbouring voxels are not coupled,
so each voxel has its own r x r system. The solution is the map times `apodisation`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import RING, Slices, ring_count
from specvols_cli.engine.kernels import shells, small_systems
from specvols_cli.engine.kernels.lanes import NARROW, aligned_zeros, compiled, padded
from specvols_cli.engine.kernels.spreading import Channels
from specvols_cli.engine.operators import strips
from specvols_cli.engine.operators.ball import ball, voxel_count
from specvols_cli.imaging.poses import near_planes, spread_directions
from specvols_cli.runtime import threads

_CHANNEL_BYTES = 48 << 20  # of the images' products of weights that are held at a time
_LEAST_NUMBERS = 1 << 19  # of those that are worth a thread
_POOLED_PARTICLES = 2048  # at a time
_INDEX_BYTES = 24  # of each voxel: its place, its radius, and its number while it is solved
_CHEAP_WORK = 1e9  # samples times channels that take about a second to spread
_DIRECTIONS = near_planes(np.zeros((0, 3))).shape[1]  # of frequency, each with its pooled Gram matrix
_PRIOR_IMAGES = 20  # a direction's pooled matrix starts as this many images' worth of the overall one
_CENTRAL = 6  # voxels this near the origin get a sample from most images, too many to sum in single precision
_POOLED_RIDGE = 1e-3  # of each diagonal element, since their scales can differ widely; keeps the matrix invertible


def _gram_channels(r: int, coupled: bool) -> int:
    return r * (r + 1) // 2 if coupled else 1


def _row_width(r: int, coupled: bool) -> int:
    numbers = _gram_channels(r, coupled) + 2 * r
    return NARROW if numbers <= NARROW else padded(numbers)


@dataclass(frozen=True)
class Band:
    """The voxels with frequencies from `start` up to `stop`.

    A coupled band holds whole Gram matrices. An uncoupled one holds only their mean diagonal, and takes them to be
    that times the identity or, if `pooled`, times a matrix that all voxels in one direction share: equation M.11.
    """

    start: float
    stop: float
    coupled: bool = True
    pooled: bool = False

    def reach(self, limit: float) -> tuple[float, float]:
        """The whole rings of samples that touch these voxels, if the data end at `limit`."""
        return max(self.start // RING - 1, 0) * RING, ring_count(min(self.stop + RING, limit)) * RING

    def sums_size(self, r: int, limit: float) -> float:
        """The memory of the sums of both half-sets."""
        return voxel_count(*self.reach(limit)) * 8 * _row_width(r, self.coupled)

    def size(self, r: int, limit: float) -> float:
        """With that of solving them, which several sums of one band share."""
        return self.sums_size(r, limit) + voxel_count(*self.reach(limit)) * _INDEX_BYTES


def affordable_limit(r: int, limit: float, images: int, like: int) -> float:
    """The frequency up to which coupling r volumes costs no more than coupling `like` of them up to `limit`."""
    samples = np.pi / 2 * limit**2
    allowed = max(_gram_channels(like, True) + 2 * like, _CHEAP_WORK / (images * samples))
    share = allowed / (_gram_channels(r, True) + 2 * r)
    return limit if share >= 1 else limit * np.sqrt(share) // RING * RING


def coupled_then_pooled(coupled: float, limit: float, cuts: Iterable[float] = ()) -> list[Band]:
    """Bands from 0 to `limit` that are coupled below one frequency and pooled above it, and also end at any `cuts`."""
    edges = sorted({0, min(coupled, limit), limit, *cuts})
    return [Band(start, stop, stop <= coupled, stop > coupled) for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Uncertainty:
    """The posterior covariance of weights that were fitted to the images' frequencies below `limit`.

    There the weights share the images' noise, which their second moments allow for. The covariance depends
    mostly on the view, so it is kept as an average for each group of views.
    """

    covariances: NDArray  # (groups, r, r)
    group: NDArray  # (n,)
    limit: float


@compiled("void(f4[:, ::1], f4[:, :, ::1], i8[::1], b1, f4[:, ::1])")
def _fill_rows(weights: NDArray, covariances: NDArray, group: NDArray, coupled: bool, rows: NDArray) -> None:
    """Each particle's second moments, as a packed lower triangle or their diagonal's mean, then its weights twice."""
    r = weights.shape[1]
    for s in range(len(weights)):
        means = weights[s]
        covariance = covariances[group[s]]
        out = rows[s]
        at = 0
        for i in range(r):
            if coupled:
                for j in range(i + 1):
                    out[np.uint64(at + j)] = means[i] * means[j] + covariance[i, j]
                at += i + 1
            else:
                out[0] += (means[i] * means[i] + covariance[i, i]) / r
        first = at if coupled else 1
        for i in range(r):
            out[first + i] = out[first + r + i] = means[i]


@compiled("void(f4[:, :], f4[:, ::1], f4[:, :, ::1], i8[::1], f4[:, ::1])")
def _add_moments(counts: NDArray, weights: NDArray, covariances: NDArray, group: NDArray, moments: NDArray) -> None:
    """Add to `moments` (directions, r r + 1) the second moments and the number of the images near each direction.

    Each particle's images (b, directions) are near only a few of them.
    """
    r = weights.shape[1]
    for direction in range(counts.shape[1]):
        total = moments[direction]
        for s in range(len(weights)):
            count = counts[s, direction]
            if count:
                means = weights[s]
                covariance = covariances[group[s]]
                for i in range(r):
                    line = total[i * r :]
                    for j in range(r):
                        line[j] += count * (means[i] * means[j] + covariance[i, j])
                total[r * r] += count


@compiled("void(f4[:, :], f4[:, :, ::1], i8[::1])")
def _multiply_rows(rights: NDArray, matrices: NDArray, which: NDArray) -> None:
    """In place, both halves of each row (V, 2 r) times one of the matrices (k, r, r)."""
    r = matrices.shape[1]
    real, imaginary = np.empty(r, np.float32), np.empty(r, np.float32)
    for v in range(len(rights)):
        matrix = matrices[which[v]]
        real[:] = 0
        imaginary[:] = 0
        for i in range(r):
            first, second = rights[v, i], rights[v, r + i]
            for j in range(r):
                real[j] += first * matrix[i, j]
                imaginary[j] += second * matrix[i, j]
        for j in range(r):
            rights[v, j] = real[j]
            rights[v, r + j] = imaginary[j]


class Sums:
    """A band's normal equations. Add every batch, then `finish`, then `solve`."""

    def __init__(self, band: Band, r: int, limit: float) -> None:
        self.band = band
        self.r = r
        self.reach = band.reach(limit)
        self.ball = ball(*self.reach)
        self.grams = _gram_channels(r, band.coupled)
        width = _row_width(r, band.coupled)
        self.values = aligned_zeros(2 * len(self.ball), width).reshape(2, -1, width)
        # For each half-set and direction, and last for all directions: the images' summed second moments and count.
        self.moments = np.zeros((2, _DIRECTIONS + 1, r * r + 1) if band.pooled else 0, np.float32)
        self.unmixing = np.zeros(0, np.float32)
        self.central = np.flatnonzero(self.ball.radii < _CENTRAL)
        self.central_values = np.zeros((2, len(self.central), width))

    @property
    def arrays(self) -> list[NDArray]:
        """The running sums, which a pass saves and adds up over the ranks."""
        return [self.values, self.central_values, self.moments]

    def add(
        self, slices: Slices, weights: NDArray, covariances: NDArray | None = None, group: NDArray | None = None
    ) -> None:
        """Add particles with weights (b, r), whose second moments are outer products plus any covariances.

        Those are (b, r, r), or (groups, r, r) if each particle's `group` is given.
        """
        if covariances is None:
            covariances = np.zeros((1, self.r, self.r), np.float32)
            group = np.zeros(len(slices), int)
        group = np.arange(len(slices)) if group is None else np.array(group, np.int64)
        weights, covariances = (np.ascontiguousarray(values, np.float32) for values in (weights, covariances))
        if self.band.pooled:
            self._pool(slices, weights, covariances, group)
        at_once = max(threads.teams() * _CHANNEL_BYTES // (4 * self.values.shape[2]), 1)
        for start in range(0, len(slices), at_once):
            some = slice(start, start + at_once)
            part = slices.between(*self.reach).take(some)
            channels = self._channels(part, weights[some], covariances, group[some])
            halves = part.per_image(np.where(weights[some].any(1), part.half, -1))
            strips.spread(self.values, self.ball.offsets, part, channels, halves)
        self.central_values += self.values[:, self.central]
        self.values[:, self.central] = 0

    def _channels(self, part: Slices, weights: NDArray, covariances: NDArray, group: NDArray) -> Channels:
        width = self.values.shape[2]
        coupled = self.band.coupled
        values = aligned_zeros(len(part), width)

        def fill(some: slice) -> None:
            _fill_rows(weights[some], covariances, group[some], coupled, values[some])

        threads.each_part(fill, len(part), least=_LEAST_NUMBERS // width + 1)
        part_of_column = np.searchsorted(self.grams + self.r * np.arange(3), np.arange(width), "right")
        parts = np.float32(1) * (part_of_column == np.arange(3)[:, None])
        return Channels(part.per_image(values), parts, crowding=part.weight.size / (2 * len(self.ball)))

    def _pool(self, slices: Slices, weights: NDArray, covariances: NDArray, group: NDArray) -> None:
        def moments_of(task: tuple[int, slice]) -> NDArray:
            half, block = task
            some = slices.take(block)
            near = np.c_[near_planes(np.cross(some.axes[:, 0], some.axes[:, 1])), np.ones(len(some.axes), bool)]
            members = (some.half == half) & weights[block].any(1)
            counts = some.per_particle(near.astype(np.float32))[members]
            moments = np.zeros(self.moments.shape[1:], np.float32)
            _add_moments(counts, weights[block][members], covariances, group[block][members], moments)
            return moments

        starts = range(0, len(slices), _POOLED_PARTICLES)
        tasks = [(half, slice(start, start + _POOLED_PARTICLES)) for start in starts for half in (0, 1)]
        for (half, _), moments in zip(tasks, threads.each(moments_of, tasks), strict=True):
            self.moments[half] += moments

    def finish(self) -> "Sums":
        """Give the plane x = 0 the samples whose mates were stored instead."""
        self.values[:, self.central] = self.central_values
        plane, mates = self.ball.mates()
        mirrored = self.values[:, mates]
        mirrored[..., self.grams + self.r :] *= -1
        self.values[:, plane] += mirrored
        if self.band.pooled:
            self.unmixing = np.array([self._inverses(moments) for moments in self.moments], np.float32)
        return self

    def _inverses(self, moments: NDArray) -> NDArray:
        """For each direction, the inverse of its pooled Gram matrix scaled to a mean diagonal of 1."""
        sums = moments[:, :-1].reshape(-1, self.r, self.r).astype(float)
        counts = moments[:, -1]
        pooled = sums[:-1] + sums[-1] * _PRIOR_IMAGES / max(counts[-1], 1)
        pooled *= self.r / np.trace(pooled, axis1=1, axis2=2).clip(1e-30)[:, None, None]
        ridge = _POOLED_RIDGE * pooled.clip(1e-30) * np.eye(self.r)
        return np.linalg.inv(pooled + ridge) * (1 + _POOLED_RIDGE)

    def owned(self) -> NDArray:
        """The rows of the band's own voxels, which have all their samples."""
        return np.flatnonzero((self.ball.radii >= self.band.start) & (self.ball.radii < self.band.stop))

    def diagonal(self, half: int, voxels: NDArray, shell: NDArray) -> tuple[NDArray, NDArray]:
        """The diagonals of the Gram matrices, (V, r) or (V, 1) if uncoupled, and their sums in each `shell` (V,)."""
        i = np.arange(self.r if self.band.coupled else 1)
        columns = i * (i + 3) // 2
        diagonals = np.empty((len(voxels), len(i)), np.float32)
        sums = np.zeros((int(np.ceil(self.band.stop)) + 1, len(i)))
        shells.gather_by_shell(self.values[half], voxels, columns, shell, diagonals, sums)
        return diagonals, sums

    def solve(self, half: int, voxels: NDArray, ridge: NDArray) -> NDArray:
        """The solutions (r, V) for these voxels, with `ridge`, shaped like their `diagonal`, added to it."""
        if not self.band.coupled:
            rows = self.values[half][voxels]
            total = rows[:, :1] + ridge
            rows *= np.divide(1, total, out=np.zeros_like(total), where=total > 0)
            if self.band.pooled:
                self._unmix(half, voxels, rows[:, 1 : 1 + 2 * self.r])
            out = np.empty((self.r, len(voxels)), np.complex64)
            out.real = rows[:, 1 : 1 + self.r].T
            out.imag = rows[:, 1 + self.r : 1 + 2 * self.r].T
            return out
        out = np.empty((self.r, len(voxels)), np.complex64)
        small_systems.solve_voxels(self.values[half], voxels, np.ascontiguousarray(ridge, np.float32), out)
        return out

    def _unmix(self, half: int, voxels: NDArray, rights: NDArray) -> None:
        """Multiply the voxels' real and imaginary parts (V, 2 r), in place, by their direction's inverse."""
        directions = spread_directions(_DIRECTIONS).T.astype(np.float32)
        nearest = np.abs(self.ball.k[:, voxels].T @ directions).argmax(1)
        _multiply_rows(rights, self.unmixing[half], nearest)
