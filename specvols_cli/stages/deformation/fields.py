"""Fitting each half-set's map and fields to its surrogate, under the stiffness that the other half-set asks for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from specvols_cli.engine.operators.warping import CHANNELS, MOVES, OCCUPANCY, Warp
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deformation.grid import Grid
from specvols_cli.stages.deformation.model import Deformation, Features, on_voxels
from specvols_cli.stages.deformation.modes import Modes
from specvols_cli.stages.deformation.surrogate import Surrogate

_STEPS = 3  # of L-BFGS for the fields, between steps of the map: either waits for the other
_STIFFNESSES = np.geomspace(1e-8, 1e2, 61)  # that are tried, in units of the best-known mode's information
_LEAST_GAIN = 10  # held-out log likelihood for which a field is kept; the best of so many tries on noise gains about 1
_MINOR = 0.15  # of a feature's gain. A term with less mostly mends the other's outline, as the remainder does too.


@dataclass(frozen=True)
class Fit:
    """Each half-set's map and fields."""

    grid: Grid
    modes: Modes
    features: Features
    coefficients: NDArray  # (2, J, 4, M) of the modes
    masses: NDArray  # (2, P) the filtered maps, in the grid's window
    coverage: NDArray  # (shells,) how well one particle measures a voxel
    effects: NDArray  # (J, J) the inner products of the features' changes to one particle's images, over the noise

    @classmethod
    def at_rest(cls, grid: Grid, modes: Modes, features: Features) -> "Fit":
        coefficients = np.zeros((2, len(features), CHANNELS, len(modes)))
        masses = grid.masses(np.array([grid.mean * grid.window] * 2))
        return cls(grid, modes, features, coefficients, masses, np.ones(1), np.zeros((len(features), len(features))))

    def on(self, grid: Grid) -> "Fit":
        return replace(self, grid=grid, masses=grid.masses(self.maps))

    @property
    def maps(self) -> NDArray:
        """(2, B, B, B), without what lies outside the window."""
        return np.array([self.grid.volume(masses) for masses in self.masses])

    @property
    def scales(self) -> NDArray:
        """(d,): how much each coordinate changes an image."""
        return np.sqrt(np.diag(self.effects)[: self.features.dimensions].clip(1e-6))

    def whitened_spectrum(self) -> NDArray:
        """The map's, weighted so that its energy is what one particle says about it."""
        by_shell = np.sqrt(np.r_[self.coverage, 0], dtype=np.float32)
        return (
            fourier.to_spectrum(self.maps.mean(0)) * by_shell[fourier.shells(self.grid.box).clip(0, len(self.coverage))]
        )

    def deformation(self, half: int | None = None) -> Deformation:
        """A half-set's, or their average."""
        coefficients = self.coefficients.mean(0) if half is None else self.coefficients[half]
        return Deformation(self.features, self.modes.splines(coefficients))

    def fields(self, coefficients: NDArray) -> NDArray:
        """(J, 4, P) in the window, for coefficients (J, 4, M)."""
        return on_voxels(self.modes.splines(coefficients), self.grid.box, self.grid.voxels)

    def by_half_set(self, work: Callable[[int, NDArray, NDArray], NDArray]) -> NDArray:
        """The results of `work` on each half-set's number, masses and fields."""
        return np.array(threads.each(lambda h: work(h, self.masses[h], self.fields(self.coefficients[h])), (0, 1)))

    def volumes(self, warp: Warp) -> NDArray:
        """(2, r, B, B, B)"""
        return self.by_half_set(lambda half, masses, fields: self.grid.warped(warp, masses, fields))


def unfiltered_maps(fit: Fit, surrogates: list[Surrogate], warp: Warp) -> NDArray:
    """(2, 1, B, B, B)"""
    return fit.by_half_set(lambda half, masses, fields: surrogates[half].unfiltered_map(warp, masses, fields))[:, None]


def unfiltered_remainders(fit: Fit, surrogates: list[Surrogate], warp: Warp) -> NDArray:
    """(2, r, B, B, B): what the volumes after the average lack."""
    return fit.by_half_set(lambda half, masses, fields: surrogates[half].unfiltered_remainder(warp, masses, fields)[1:])


def with_better_maps(fit: Fit, surrogates: list[Surrogate], warp: Warp) -> Fit:
    maps = fit.grid.denoised(unfiltered_maps(fit, surrogates, warp), separately=True)
    return replace(fit, masses=fit.grid.masses(maps[:, 0]))


@dataclass(frozen=True)
class _Axes:
    """Combinations of the modes that are independent both under the prior, where they are white, and in the data."""

    vectors: NDArray  # (4 M, 4 M) in columns: the displacements', then the occupancies'
    inverse: NDArray
    information: NDArray  # (4 M,) in one particle, for a feature that is known exactly
    terms: tuple[slice, slice]  # which of them displace, and which weigh

    @classmethod
    def of(cls, fit: Fit) -> "_Axes":
        """A smooth field changes the map by its product with the map's slope, or with the map itself."""
        modes = fit.modes
        spectrum = fit.whitened_spectrum()
        slopes = [fourier.to_volume(spectrum * (2j * np.pi * k)) for k in fourier.frequencies(fit.grid.box)]
        moving = np.zeros((3, len(modes), 3, len(modes)))
        for first, second in combinations_with_replacement(range(3), 2):
            moving[first, :, second] = moving[second, :, first] = modes.overlaps(slopes[first] * slopes[second])
        curvatures = moving.reshape(3 * len(modes), -1), modes.overlaps(fourier.to_volume(spectrum) ** 2)
        costs = modes.strain_cost(fit.coefficients.mean(0)[:, MOVES]), modes.occupancy_cost()

        information, vectors = zip(*map(linalg.eigh, curvatures, costs), strict=True)
        together = linalg.block_diag(*vectors)
        return cls(
            vectors=together,
            inverse=together.T @ linalg.block_diag(*costs),
            information=np.concatenate(information).clip(1e-30),
            terms=(slice(0, OCCUPANCY * len(modes)), slice(OCCUPANCY * len(modes), None)),
        )


def _best_stiffness(rights: NDArray, information: NDArray) -> tuple[float, float]:
    """The prior precision under which each half-set's field best predicts the other, and that gain: equation D.6.

    `rights` (2, k) are the half-sets' right sides for k independent unknowns with this `information` (k,).
    """
    tried = information.max() * _STIFFNESSES
    variances = 1 / (information + tried[:, None])
    gains = variances @ rights.prod(0) - variances**2 @ (information * np.square(rights).sum(0)) / 4
    return float(tried[gains.argmax()]), float(gains.max())


def _kept_terms(gains: NDArray, dimensions: int, *, one_term: bool) -> NDArray:
    """(J, 2): whether each feature keeps its displacement and its occupancy, by their held-out gains (J, 2)."""
    least = gains.max(1, keepdims=True) if one_term else _MINOR * gains.sum(1, keepdims=True)
    kept = gains >= np.maximum(least, _LEAST_GAIN)
    kept[dimensions:] &= kept[:dimensions].any(0)  # products only bend what the coordinates do
    return kept


@agreed
def with_better_fields(fit: Fit, surrogates: list[Surrogate], warp: Warp, *, one_term: bool = False) -> Fit:
    """With `one_term`, a feature either displaces or weighs: far from the solution, each imitates the other."""
    fit = replace(fit, coverage=np.mean([surrogate.by_shell() for surrogate in surrogates], 0))
    axes = _Axes.of(fit)
    shape = fit.coefficients.shape[1:]
    known = np.mean([surrogate.information(warp) * surrogate.particles for surrogate in surrogates], 0)
    information = np.outer(known.clip(1e-9), axes.information)
    start = fit.coefficients.reshape(2, len(fit.features), -1) @ axes.inverse.T

    def loss(half: int, along_axes: NDArray) -> tuple[float, NDArray]:
        fields = fit.fields((along_axes @ axes.vectors.T).reshape(shape))
        value, _, by_field = surrogates[half].loss(warp, fit.masses[half], fields)
        by_mode = fit.modes.gradient(by_field, fit.grid.box, fit.grid.voxels)
        return value, by_mode.reshape(len(by_mode), -1) @ axes.vectors

    at_start = threads.each(lambda half: loss(half, start[half]), (0, 1))
    rights = information * start - [gradient for _, gradient in at_start]
    features = range(len(information))
    choices = [[_best_stiffness(rights[:, j, term], information[j, term]) for term in axes.terms] for j in features]
    stiffness, gains = np.moveaxis(np.array(choices), 2, 0)
    sizes = [len(axes.information[term]) for term in axes.terms]
    free = np.repeat(_kept_terms(gains, fit.features.dimensions, one_term=one_term), sizes, 1)
    precisions = np.repeat(stiffness, sizes, 1)
    scales = free / np.sqrt(information + precisions)  # in these units the curvature is about 1

    def descend(half: int) -> NDArray:
        origin = start[half] * free

        def penalised(step: NDArray) -> tuple[float, NDArray]:
            point = origin + step.reshape(origin.shape) * scales
            value, gradient = at_start[half] if np.array_equal(point, start[half]) else loss(half, point)
            return value + np.vdot(precisions * point, point) / 2, ((gradient + precisions * point) * scales).ravel()

        return origin + _quasi_newton(penalised, origin.size).reshape(origin.shape) * scales

    found = np.array(threads.each(descend, (0, 1)))
    shared = (found[0] * axes.information) @ found[1].T  # the half-sets' noise is independent, so it drops out
    log.debug(f"fields: gains {gains.T.round().tolist()} kept {free.any(1).sum()}")
    return replace(fit, coefficients=(found @ axes.vectors.T).reshape(2, *shape), effects=(shared + shared.T) / 2)


def _quasi_newton(function: Callable[[NDArray], tuple[float, NDArray]], size: int) -> NDArray:
    """A few steps of L-BFGS from zero, for a curvature near 1. A step that does not descend is shortened."""
    point = np.zeros(size)
    value, gradient = function(point)
    moves: list[NDArray] = []
    changes: list[NDArray] = []
    move = -gradient
    steps = 0
    for _ in range(2 * _STEPS):
        tried_value, tried_gradient = function(point + move)
        if tried_value >= value:
            slope = gradient @ move
            move *= np.clip(-slope / max(2 * (tried_value - value - slope), 1e-30), 0.1, 0.5)  # by a parabola
            continue
        change = tried_gradient - gradient
        point, value, gradient = point + move, tried_value, tried_gradient
        steps += 1
        if steps == _STEPS:
            break
        if move @ change > 0:
            moves.append(move)
            changes.append(change)
        move = -gradient
        if moves:
            scale = (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
            move = scale * optimize.LbfgsInvHessProduct(np.array(moves), scale * np.array(changes)).matvec(move)
    return point
