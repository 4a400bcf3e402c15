"""Weighted back-projection: the normal equations of every Fourier voxel, for each half-set.

The problem is to find r volumes a that minimise sum_s |y_s - P_s sum_l w_sl a_l|^2, given each particle's
weights w_s and their second moments. Samples are spread trilinearly and neighbouring voxels are not coupled,
so each voxel has its own r x r system. The solution is the map times `apodisation`.
"""

from dataclasses import dataclass
from itertools import pairwise
from threading import Event

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine import small_systems, trilinear
from specvols_cli.engine.ball import ball, view_order, voxel_count
from specvols_cli.engine.lanes import aligned_zeros, padded
from specvols_cli.engine.slices import RING, Slices, ring_count
from specvols_cli.runtime import ranks, threads


def _gram_channels(r: int, coupled: bool) -> int:
    return r * (r + 1) // 2 if coupled else 1


@dataclass(frozen=True)
class Band:
    """The voxels with frequencies from `start` up to `stop`.

    A coupled band holds whole Gram matrices. An uncoupled one holds only their mean diagonal.
    """

    start: float
    stop: float
    coupled: bool = True

    def reach(self, limit: float) -> tuple[float, float]:
        """The whole rings of samples that touch these voxels, if the data end at `limit`."""
        return max(self.start // RING - 1, 0) * RING, ring_count(min(self.stop + RING, limit)) * RING

    def size(self, r: int, limit: float) -> float:
        """The memory of the sums of both half-sets, and of solving them."""
        return voxel_count(*self.reach(limit)) * (8 * padded(_gram_channels(r, self.coupled) + 2 * r) + 48)


@dataclass(frozen=True)
class Uncertainty:
    """The posterior covariance of weights that were fitted to the images' frequencies below `limit`.

    There the weights share the images' noise, which their second moments allow for. The covariance depends
    mostly on the view, so it is kept as an average for each group of views.
    """

    covariances: NDArray  # (groups, r, r)
    group: NDArray  # (n,)
    limit: float


class Sums:
    """A band's normal equations. Add every batch, then `finish`, then `solve`."""

    def __init__(self, band: Band, r: int, limit: float) -> None:
        self.band, self.r, self.reach = band, r, band.reach(limit)
        self.ball = ball(*self.reach)
        self.grams = _gram_channels(r, band.coupled)
        width = padded(self.grams + 2 * r)
        self.values = aligned_zeros(2 * len(self.ball), width).reshape(2, -1, width)

    def add(self, slices: Slices, weights: NDArray, covariances: NDArray | None = None) -> None:
        """Add particles with weights (b, r), whose second moments are outer products plus any covariances."""
        part, r, grams = slices.between(*self.reach), self.r, self.grams
        channels = np.zeros((len(part), 3, self.values.shape[2]), np.float32)
        i, j = np.tril_indices(r) if self.band.coupled else np.diag_indices(r)
        products = (
            weights[:, i] * weights[:, j]
            if covariances is None
            else weights[:, i] * weights[:, j] + covariances[:, i, j]
        )
        channels[:, 0, :grams] = products if self.band.coupled else products.mean(1, keepdims=True)
        channels[:, 1, grams : grams + r] = channels[:, 2, grams + r : grams + 2 * r] = weights
        channels = part.per_image(channels)
        halves = part.per_image(np.where(weights.any(1), part.half, -1))
        order = view_order(part.axes)
        orders = [order[halves[order] == half] for half in (0, 1)]
        geometry = (self.ball.offsets, part.axes, part.points, part.weight, part.data)

        # Strips of two rings are wider than 2 sqrt(3), so only neighbours share voxels. The odd strips wait for the
        # even ones beside them, which also fixes the order of the additions.
        strips = list(pairwise(np.unique(np.r_[part.rings[::2], part.rings[-1]]).tolist()))[::-1]
        turns = sorted(range(len(strips)), key=lambda strip: strip % 2)
        done = {(half, strip): Event() for strip in turns for half in (0, 1)}

        def spread(task: tuple[int, int]) -> None:
            half, strip = task
            try:
                for neighbour in (strip - 1, strip + 1):
                    if strip % 2 and neighbour < len(strips):
                        done[half, neighbour].wait()
                trilinear.spread(self.values[half], *geometry, orders[half], channels, *strips[strip])
            finally:
                done[task].set()

        threads.each(spread, done)

    def finish(self) -> None:
        """Sum over the ranks, and give the plane x = 0 the samples whose mates were stored instead."""
        ranks.total(self.values)
        plane, mates = self.ball.mates()
        mirrored = self.values[:, mates]
        mirrored[..., self.grams + self.r :] *= -1
        self.values[:, plane] += mirrored

    def owned(self) -> NDArray:
        """The rows of the band's own voxels, which have all their samples."""
        return np.flatnonzero((self.ball.radii >= self.band.start) & (self.ball.radii < self.band.stop))

    def diagonal(self, half: int, voxels: NDArray) -> NDArray:
        """The diagonals of the Gram matrices, (V, r), or (V, 1) if uncoupled."""
        i = np.arange(self.r if self.band.coupled else 1)
        return self.values[half][voxels[:, None], i * (i + 3) // 2]

    def solve(self, half: int, voxels: NDArray, ridge: NDArray) -> NDArray:
        """The solutions (r, V) for these voxels, with `ridge`, shaped like their `diagonal`, added to it."""
        if not self.band.coupled:
            rows = self.values[half][voxels]
            total = rows[:, :1] + ridge
            rows *= np.divide(1, total, out=np.zeros_like(total), where=total > 0)
            out = np.empty((self.r, len(voxels)), np.complex64)
            out.real, out.imag = rows[:, 1 : 1 + self.r].T, rows[:, 1 + self.r : 1 + 2 * self.r].T
            return out
        out = np.empty((self.r, len(voxels)), np.complex64)
        small_systems.solve_voxels(self.values[half], voxels, np.ascontiguousarray(ridge, np.float32), out)
        return out
