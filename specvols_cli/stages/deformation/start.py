"""What the job's own placement gives: a first deformation, and the spectral volumes that it has to beat."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.operators.warping import Warp
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier
from specvols_cli.inference import volumes
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import working_bands
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deformation import fields
from specvols_cli.stages.deformation.fit import Fit
from specvols_cli.stages.deformation.grid import Grid
from specvols_cli.stages.deformation.model import Features
from specvols_cli.stages.deformation.modes import Modes
from specvols_cli.stages.deformation.nodes import DRAWS, MOST_NODES, Nodes, with_fixed_signs
from specvols_cli.stages.deformation.placing import Alignment
from specvols_cli.stages.deformation.surrogate import Gathered, Surrogate
from specvols_cli.stages.poses.refinement import refinement_box
from specvols_cli.stages.volumes.inputs import Fitted

MOST_COORDINATES = 16
RIVAL_VOLUMES = 32  # the strongest combinations of the spectral volumes; no deformation follows more
_SPARE_COORDINATES = 3  # that are tried beyond the job's: one map may show what free volumes could not
_NEGLIGIBLE = 3e-4  # of the differences between the spectral maps: a combination with less is left out
_FIRST_LIMIT = 20  # shells at which a part that starts a few voxels off still feels the way
_HIGHEST_LIMIT = 36  # beyond it a round costs more than all of `run`, and the small copies of the images end
_FIRST_NODES = 48
_FIRST_STEPS = (3, 1)  # of the fields and the map in turn, for displacements and for occupancies, which are linear
# Where the mean is blurred, an occupancy can imitate any motion. A motion cannot remove a part, so it is believed
# if it gains this share of what an occupancy does.
_AS_GOOD = 0.9


@dataclass(frozen=True)
class Known(Fitted):
    """What the earlier stages have found."""

    mask: NDArray  # (N, N, N) the solvent mask
    image_snr: NDArray  # (shells,)
    eigenvectors: NDArray  # (n, r)
    uncertainty: Uncertainty | None  # of the eigenvectors
    coarse_volumes: NDArray  # (r, b, b, b) the spectral volumes
    dimensions: int  # of the job's coordinates
    alignment: Alignment

    @property
    def limit(self) -> int:
        """The shells that hold most of what an image says about a conformation or a pose."""
        placed = int(self.uncertainty.limit) if self.uncertainty else 0
        return min(max(placed, refinement_box(self.image_snr) // 2), _HIGHEST_LIMIT, self.images.box // 2)


@dataclass(frozen=True)
class _Principal:
    """The eigenvectors' combinations in which the spectral maps differ most."""

    values: NDArray  # (n, c) posterior means, of mean square 1
    uncertainty: Uncertainty
    scales: NDArray  # (c,) the norms of their volumes

    @staticmethod
    @agreed
    def of(known: Known, count: int) -> "_Principal":
        centred = known.eigenvectors - known.eigenvectors[~known.excluded].mean(0, float)
        variances, axes = np.linalg.eigh(np.cov(centred[~known.excluded].T, bias=True))
        varying = variances > 1e-6 * variances[-1]
        roots = np.sqrt(variances[varying])
        maps = combine((axes[:, varying] * roots).T, known.coarse_volumes).reshape(len(roots), -1).astype(float)
        energies, turn = np.linalg.eigh(maps @ maps.T)
        count = min(count, int(np.sum(energies > _NEGLIGIBLE * energies.sum())))
        change = with_fixed_signs((axes[:, varying] / roots) @ turn[:, ::-1][:, :count])
        exact = Uncertainty(np.zeros((1, len(change), len(change))), np.zeros(len(centred), int), np.inf)
        uncertainty = known.uncertainty or exact
        uncertainty = replace(uncertainty, covariances=change.T @ uncertainty.covariances @ change)
        return _Principal(centred @ change, uncertainty, np.sqrt(energies[::-1][:count].clip(1e-12 * energies[-1])))

    def with_constant(self, among: NDArray) -> tuple[NDArray, Uncertainty]:
        """The weights (n, 1 + c) of an average and these volumes, for the particles `among` (n,)."""
        weights = np.c_[np.ones(len(among)), self.values] * among[:, None]
        covariances = np.pad(self.uncertainty.covariances, ((0, 0), (1, 0), (1, 0)))
        return weights.astype(np.float32), replace(self.uncertainty, covariances=covariances)

    def draws(self, rows: NDArray, rng: np.random.Generator) -> NDArray:
        """From these particles' posteriors."""
        variances, axes = np.linalg.eigh(self.uncertainty.covariances)
        roots = (axes * np.sqrt(variances.clip(0))[:, None]) @ axes.mT
        noise = rng.normal(size=(len(rows), len(self.scales), 1))
        return self.values[rows] + (roots[self.uncertainty.group[rows]] @ noise)[..., 0]


def _alternated(fit: Fit, surrogates: list[Surrogate], warp: Warp, allowed: NDArray, steps: int) -> Fit:
    for _ in range(steps):
        fit = fields.with_better_fields(fit, surrogates, warp, allowed)
        fit = fields.with_better_maps(fit, surrogates, warp)
    return fit


def _held_out_gains(fit: Fit, surrogates: list[Surrogate], warp: Warp) -> NDArray:
    """(r,): what each volume gains in the half-set that did not fit it."""
    first, second = fit.volumes(warp)
    return -surrogates[0].losses(second) - surrogates[1].losses(first)


@agreed
def _with_one_term_each(at_rest: Fit, surrogates: list[Surrogate], warp: Warp) -> Fit:
    """Each coordinate either displaces or weighs, by how well either predicts its volume in the other half-set.

    Far from the solution each term imitates the other, so they are first fitted apart.
    """
    terms = np.eye(2, dtype=bool)
    fits = [
        _alternated(at_rest, surrogates, warp, term[None], steps)
        for term, steps in zip(terms, _FIRST_STEPS, strict=True)
    ]
    moved, weighed = (_held_out_gains(fit, surrogates, warp)[1:] for fit in fits)
    log.debug(
        f"deform: held-out gains when moved {moved.round().tolist()}, and when weighed {weighed.round().tolist()}"
    )
    chosen = (moved < _AS_GOOD * weighed).astype(int)
    coefficients = np.stack([fits[term].coefficients[:, feature] for feature, term in enumerate(chosen)], 1)
    return _alternated(replace(fits[chosen[0]], coefficients=coefficients), surrogates, warp, terms[chosen], 1)


def first_fit(known: Known, grid: Grid, learners: NDArray, rng: np.random.Generator) -> tuple[Fit, NDArray]:
    """Fitted to the `learners` (n,) as the job has placed them. Also some conformations (m, d) that occur."""
    principal = _Principal.of(known, min(known.dimensions + _SPARE_COORDINATES, MOST_COORDINATES))
    weights, uncertainty = principal.with_constant(learners)
    r = weights.shape[1]
    coarse = Grid.of(known.mean, known.mask, int(min(grid.limit, _FIRST_LIMIT, uncertainty.limit)))
    gathered = Gathered(coarse, r, r)

    def add(batch: Slices) -> None:
        gathered.add(batch, weights[batch.rows], uncertainty.covariances[uncertainty.group[batch.rows]])

    source = Subset(Residuals(known.images, grid.mean), learners)
    passes.sweep(source, coarse.limit, add, label="deform, start", given=[weights], totals=gathered.arrays)
    anchors = np.zeros((2, r, *coarse.mean.shape), np.float32)
    anchors[:, 0] = coarse.mean
    surrogates = gathered.expected(anchors)

    drawn = rng.choice(np.flatnonzero(learners), DRAWS)
    fit = Fit.at_rest(coarse, Modes.of(grid.mean, grid.window), Features.linear(r - 1))
    warp = Nodes.of(principal.values[drawn], _FIRST_NODES, principal.scales, rng).widened().warp(fit)
    fit = _with_one_term_each(fit, surrogates, warp)
    return fit.on(grid), principal.draws(drawn, rng)


def rival_count(known: Known) -> int:
    """How many volumes `spectral_rival` will give, the average included."""
    return 1 + len(_Principal.of(known, RIVAL_VOLUMES).scales)


def spectral_rival(known: Known, grid: Grid, learners: NDArray, rng: np.random.Generator) -> tuple[NDArray, Nodes]:
    """Each half-set's spectral volumes (2, 1 + r, B, B, B) on the working grid, and nodes for their weights."""
    principal = _Principal.of(known, RIVAL_VOLUMES)
    weights, uncertainty = principal.with_constant(learners)
    box = 2 * grid.limit
    spectra = volumes.fit_to_weights(
        Subset(Residuals(known.images, grid.mean), learners),
        box,
        weights,
        label="deform, spectral volumes",
        damping=volumes.DAMPING,
        bands=working_bands(weights.shape[1], box, int(learners.sum())),
        uncertainty=uncertainty,
    )
    halves = fourier.resize(np.array([gridding.to_maps(half) for half in spectra.values]), grid.box)
    halves[:, 0] += grid.mean
    draws = principal.draws(rng.choice(np.flatnonzero(learners), DRAWS), rng)
    return grid.denoised_about_average(halves), Nodes.of(draws, MOST_NODES, principal.scales, rng)
