"""Fitting each half-set's map and fields to its surrogate, under the stiffness that the other half-set asks for."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.operators.warping import MOVES, OCCUPANCY, Warp
from specvols_cli.engine.solvers.descent import descend
from specvols_cli.imaging import fourier
from specvols_cli.runtime import sharing
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deformation.fit import Fit
from specvols_cli.stages.deformation.surrogate import Surrogate

_STEPS = 3  # of L-BFGS for the fields, between steps of the map: either waits for the other
_STIFFNESSES = np.geomspace(1e-8, 1e2, 61)  # that are tried, in units of the best-known mode's information
_LEAST_GAIN = 10  # held-out log likelihood for which a field is kept; the best of so many tries on noise gains about 1
_MINOR = 0.25  # of a feature's gain. A term with less mostly mends the other's outline, as the remainder does too.


def unfiltered_maps(fit: Fit, surrogates: list[Surrogate], warp: Warp) -> NDArray:
    """(2, 1, B, B, B)"""
    return fit.by_half_set(lambda half, masses, fields: surrogates[half].unfiltered_map(warp, masses, fields))[:, None]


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

    @staticmethod
    @agreed
    def of(fit: Fit) -> "_Axes":
        """A smooth field changes the map by its products with the map's slope, and with the map itself."""
        modes = fit.modes
        spectrum = fit.whitened_spectrum()
        slopes = [fourier.to_volume(spectrum * (2j * np.pi * k)) for k in fourier.frequencies(fit.grid.box)]
        moving = np.zeros((3, len(modes), 3, len(modes)))
        pairs = list(combinations_with_replacement(range(3), 2))
        overlaps = sharing.each(lambda pair: modes.overlaps(slopes[pair[0]] * slopes[pair[1]]), pairs)
        for (first, second), overlap in zip(pairs, overlaps, strict=True):
            moving[first, :, second] = moving[second, :, first] = overlap
        squares = fourier.to_volume(spectrum) ** 2
        curvatures = moving.reshape(3 * len(modes), -1) + modes.compressions(squares), modes.overlaps(squares)
        costs = modes.strain_cost(fit.coefficients.mean(0)[:, MOVES]), modes.occupancy_cost()

        information, vectors = zip(*map(linalg.eigh, curvatures, costs), strict=True)
        inverses = [columns.T @ cost for columns, cost in zip(vectors, costs, strict=True)]
        return _Axes(
            vectors=linalg.block_diag(*vectors),
            inverse=linalg.block_diag(*inverses),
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


def _kept_terms(gains: NDArray, dimensions: int, allowed: NDArray | None) -> NDArray:
    """(J, 2): whether each feature keeps its displacement and its occupancy, by their held-out gains (J, 2)."""
    if allowed is not None:
        return allowed & (gains >= _LEAST_GAIN)
    kept = gains >= np.maximum(_MINOR * gains.sum(1, keepdims=True), _LEAST_GAIN)
    kept[dimensions:] &= kept[:dimensions].any(0)  # products only bend what the coordinates do
    return kept


@agreed
def _prior(
    axes: _Axes, rights: NDArray, information: NDArray, dimensions: int, allowed: NDArray | None
) -> tuple[NDArray, NDArray]:
    """The precisions (J, 4 M) along the axes, and which are free, from the half-sets' right sides (2, J, 4 M)."""
    stiffness = np.empty((len(information), len(axes.terms)))
    gains = np.empty_like(stiffness)
    for feature, term in np.ndindex(gains.shape):
        along = axes.terms[term]
        choice = _best_stiffness(rights[:, feature, along], information[feature, along])
        stiffness[feature, term], gains[feature, term] = choice
    log.debug(f"deform: held-out gains of the displacements, then the occupancies: {gains.T.round().tolist()}")
    sizes = [len(axes.information[along]) for along in axes.terms]
    return np.repeat(stiffness, sizes, 1), np.repeat(_kept_terms(gains, dimensions, allowed), sizes, 1)


def with_better_fields(fit: Fit, surrogates: list[Surrogate], warp: Warp, allowed: NDArray | None = None) -> Fit:
    """`allowed` (J, 2) says which features may displace and which may weigh. By default their gains decide."""
    fit = replace(fit, coverage=np.mean([surrogate.by_shell() for surrogate in surrogates], 0))
    axes = _Axes.of(fit)
    shape = fit.coefficients.shape[1:]
    start = fit.coefficients.reshape(2, len(fit.features), -1) @ axes.inverse.T

    def loss(half: int, along_axes: NDArray) -> tuple[float, NDArray]:
        fields = fit.fields((along_axes @ axes.vectors.T).reshape(shape))
        value, _, by_field = surrogates[half].loss(warp, fit.masses[half], fields)
        by_mode = fit.modes.gradient(by_field, fit.grid.box, fit.grid.voxels)
        return value, by_mode.reshape(len(by_mode), -1) @ axes.vectors

    at_start = sharing.each(lambda half: loss(half, start[half]), (0, 1))
    known = np.mean([surrogate.information(warp) * surrogate.particles for surrogate in surrogates], 0)
    information = np.outer(known.clip(1e-9), axes.information)
    rights = information * start - [gradient for _, gradient in at_start]
    precisions, free = _prior(axes, rights, information, fit.features.dimensions, allowed)
    units = free / np.sqrt(information + precisions)  # in which the curvature is about 1

    def improved(half: int) -> NDArray:
        origin = start[half] * free

        def penalised(step: NDArray) -> tuple[float, NDArray]:
            point = origin + step.reshape(origin.shape) * units
            value, gradient = at_start[half] if np.array_equal(point, start[half]) else loss(half, point)
            return value + np.vdot(precisions * point, point) / 2, ((gradient + precisions * point) * units).ravel()

        return origin + descend(penalised, origin.size, _STEPS).reshape(origin.shape) * units

    first, second = sharing.each(improved, (0, 1))
    shared = (first * axes.information) @ second.T  # the half-sets' noise is independent, so it drops out
    coefficients = (np.array([first, second]) @ axes.vectors.T).reshape(2, *shape)
    return replace(fit, coefficients=coefficients, effects=(shared + shared.T) / 2)
