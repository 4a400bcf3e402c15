"""Fitting volumes to the particles' weights: equation 2.3, by one back-projection of each band of shells."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.engine.operators.backprojection import Band, Sums, Uncertainty
from specvols_cli.engine.solvers.gridding import Spectra, plan_passes
from specvols_cli.inference.maps import combine

# Added to each voxel's Gram matrix, as a share of its shell's mean.
DAMPING = 0.1  # before a filter: keeps thinly sampled voxels from ringing through the maps
ROUND_DAMPING = 0.02  # within an iteration, whose every round applies it again
LEAST_DAMPING = 1e-3  # for unfiltered maps: only enough for voxels that have fewer samples than unknowns


@dataclass(frozen=True)
class Weighted:
    """Some particles' samples, and what is known of their weights of one set of r volumes."""

    samples: Slices
    weights: NDArray  # (b, r) posterior means; a row of zeros leaves a particle out
    covariances: NDArray | None = None  # (b, r, r), or (groups, r, r) with each particle's `group`
    group: NDArray | None = None
    uncertain_below: float = np.inf  # the covariances apply to the bands that start below this frequency
    target: int = 0  # which set

    def add_to(self, sums: Sums) -> None:
        if sums.band.start < self.uncertain_below:
            sums.add(self.samples, self.weights, self.covariances, self.group)
        else:
            sums.add(self.samples, self.weights)


@dataclass(frozen=True)
class Observer:
    """Further work for a pass: `look` sees every batch once, at full resolution, and adds to the `totals`."""

    totals: Sequence[NDArray] = ()
    look: Callable[[Slices], None] = lambda batch: None


def fit_volumes(
    source: SliceSource,
    weigh: Callable[[Slices], Iterable[Weighted]],
    *,
    box: int,
    r: int,
    damping: float,
    label: str,
    given: Sequence[NDArray],
    sets: int = 1,
    bands: Sequence[Band] | None = None,
    whole: bool = False,
    budget: float = np.inf,
    observer: Observer | None = None,
) -> list[Spectra]:
    """Each half-set's unfiltered solution for some `sets` of r volumes, and with `whole` that of both together.

    `weigh` gives each batch's weights, and may infer them there and then from what it was `given`. If the sums exceed
    `budget` bytes there are several passes. Without a budget, `weigh` may add to the observer's totals too.
    """
    limit = box / 2
    solutions: list[Spectra] = []
    for group in plan_passes(bands or [Band(0, limit)], r, limit, budget / sets):
        is_last = group[-1].stop >= limit
        solutions = solutions or [Spectra.zeros(r, box, whole) for _ in range(sets)]
        sums = [[Sums(band, r, limit) for band in group] for _ in range(sets)]
        _back_project(source, weigh, sums, limit, label, given, observer if observer and is_last else Observer())
        for solution, of_set in zip(solutions, sums, strict=True):
            while of_set:  # each band's memory is freed once it is solved
                solution.fill(of_set.pop().finish(), damping)
    for solution in solutions:
        solution.gather()
    return solutions


def _back_project(
    source: SliceSource,
    weigh: Callable[[Slices], Iterable[Weighted]],
    sums: list[list[Sums]],
    limit: float,
    label: str,
    given: Sequence[NDArray],
    observer: Observer,
) -> None:
    """One pass, which fills each set's sums for the same few bands."""

    def add(batch: Slices) -> None:
        for weighted in weigh(batch):
            for of_band in sums[weighted.target]:
                weighted.add_to(of_band)
        observer.look(batch)

    lowest = sums[0][0]
    highest = sums[0][-1]
    arrays = [array for of_set in sums for of_band in of_set for array in of_band.arrays]
    passes.sweep(
        source,
        min(highest.reach[1], limit),
        add,
        label=f"{label}, shells {lowest.band.start:g}-{highest.band.stop:g}",
        given=given,
        totals=[*arrays, *observer.totals],
    )


def fit_to_weights(
    source: SliceSource,
    box: int,
    weights: NDArray,
    *,
    label: str,
    damping: float,
    bands: Sequence[Band] | None = None,
    uncertainty: Uncertainty | None = None,
    whole: bool = False,
    budget: float = np.inf,
    observer: Observer | None = None,
) -> Spectra:
    """`fit_volumes` for weights (n, r) that are known beforehand, to within their `uncertainty`."""

    def weigh(batch: Slices) -> list[Weighted]:
        if uncertainty is None:
            return [Weighted(batch, weights[batch.rows])]
        group = uncertainty.group[batch.rows]
        return [Weighted(batch, weights[batch.rows], uncertainty.covariances, group, uncertainty.limit)]

    (solution,) = fit_volumes(
        source,
        weigh,
        box=box,
        r=weights.shape[1],
        damping=damping,
        label=label,
        given=[weights, uncertainty.covariances] if uncertainty else [weights],
        bands=bands,
        whole=whole,
        budget=budget,
        observer=observer,
    )
    return solution


@dataclass(frozen=True)
class Moments:
    """The particles' average posterior of m nuisances and then q Gaussian coordinates. Each is (m + q, m + q)."""

    explained: NDArray  # outer products of the means
    unexplained: NDArray  # covariances
    m: int

    @property
    def second(self) -> NDArray:
        """(q, q): the coordinates' second moments."""
        return (self.explained + self.unexplained)[self.m :, self.m :]

    def leak(self, nuisances: NDArray) -> NDArray:
        """(q, B, B, B): what the nuisances (m, B, B, B) add to factors that were fitted without them.

        Their means were subtracted exactly, but their covariance with the coordinates is allowed for on average.
        """
        return combine(np.linalg.solve(self.second, self.unexplained[self.m :, : self.m]), nuisances)

    def whitening(self) -> tuple[NDArray, NDArray]:
        """The mixing (q, q) of factors that makes their coordinates white, best known first, and their reliabilities.

        A coordinate's reliability is the share of its second moment that the posterior means hold.
        """
        root = np.linalg.cholesky(self.second)
        explained = self.explained[self.m :, self.m :]
        reliabilities, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, explained).T))
        return (root @ axes[:, ::-1]).T, reliabilities[::-1]
