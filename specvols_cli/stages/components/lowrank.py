"""Low-rank covariance by expectation-maximisation: probabilistic PCA of volumes, seen through projections."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.engine.operators.backprojection import Band, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps, likelihood, volumes
from specvols_cli.inference.likelihood import Equations, Posterior
from specvols_cli.inference.scene import working_projector
from specvols_cli.inference.volumes import Moments, Observer, Weighted, combine
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed

_LONGEST_STEP = 3.0  # times EM's own; longer ones oscillate
_START_STRENGTH = 0.3  # of all new factors together, beside the mean: more than any motion, so that none starts faded
_ABSENT = 0.05  # a strength that adds so little to one image's noise that no factor will be spent on it
_COUPLED_LIKE = 9  # more factors than this are coupled only as far as the same work reaches


@dataclass(frozen=True)
class Model:
    """Volumes = mean + nuisances . (noise of these variances) + factors . (standard normal coordinates): M.1."""

    factors: NDArray  # (q, B, B, B)
    nuisances: NDArray  # (m, B, B, B); if there are any, the first are `nuisance_volumes`
    variances: NDArray  # (m,)
    strengths: NDArray = field(default_factory=lambda: np.zeros(0))  # (m,) their variances over one image's noise
    least_variances: NDArray | float = 0  # (m,) where the images cannot tell; see `refinement`
    dormant: tuple[int, ...] = ()  # nuisances that the images were found to lack, which `improve` leaves out

    @property
    def box(self) -> int:
        return self.factors.shape[-1]

    @property
    def prior_variances(self) -> NDArray:
        """(m + q,) of the nuisances' coefficients, then of the coordinates."""
        return np.concatenate([self.variances, np.ones(len(self.factors))])

    @property
    def active(self) -> NDArray:
        """The nuisances that are not dormant. The contrast stays first, if there are any."""
        active = np.setdiff1d(np.arange(len(self.nuisances)), self.dormant)
        return np.union1d(active, [0]) if len(active) else active

    def without_dormant(self) -> "Model":
        active = self.active
        least = np.broadcast_to(self.least_variances, len(self.nuisances))
        return Model(self.factors, self.nuisances[active], self.variances[active], least_variances=least[active])

    def with_nuisances(self, factors: NDArray, least_variance: float = 0) -> "Model":
        """With these further factors (k, B, B, B) as nuisances. Their variances start at 1."""
        count = len(factors)
        least = np.broadcast_to(self.least_variances, len(self.nuisances))
        return Model(
            factors=self.factors,
            nuisances=np.concatenate([self.nuisances, factors]),
            variances=np.r_[self.variances, np.ones(count)],
            strengths=np.r_[self.strengths, np.ones(count)],
            least_variances=np.r_[least, np.full(count, least_variance)],
        )

    def projector(self) -> Projector:
        """Of the nuisances, then the factors."""
        return working_projector(np.concatenate([self.nuisances, self.factors]))

    def infer(self, equations: Equations) -> Posterior:
        return equations.posterior(self.prior_variances, with_contrast=len(self.nuisances) > 0)


def random_factors(q: int, mean: NDArray, mask: NDArray, rng: np.random.Generator, lowest: float = 0) -> NDArray:
    """A start: smooth noise within the mask, at frequencies from `lowest` up."""
    box = len(mask)
    spectra = fourier.to_spectrum(rng.standard_normal((q, box, box, box), np.float32))
    radii = fourier.radii(box)
    factors = fourier.to_volume(spectra * (radii >= lowest) / (2 + radii)) * mask
    return factors * np.float32(_START_STRENGTH * np.linalg.norm(mean) / np.linalg.norm(factors))


def bands_for(q: int, box: int, particles: int) -> list[Band]:
    """The bands in which a round solves for q factors."""
    return coupled_then_pooled(affordable_limit(q, box / 2, particles, _COUPLED_LIKE), box / 2)


@agreed
def improve(model: Model, source: SliceSource, sets: NDArray, mask: NDArray, label: str) -> Model:
    """One round: equation M.2. `sets` (n,) splits the particles in two, 0 and 1, for the prior; -1 leaves one out."""
    reduced = model.without_dormant()
    particles = int((sets >= 0).sum())
    expectation = _Expectation(reduced, sets)
    (spectra,) = volumes.fit_volumes(
        source,
        expectation.weigh,
        box=model.box,
        r=len(model.factors),
        damping=volumes.ROUND_DAMPING,
        label=label,
        given=[reduced.factors, reduced.variances, sets],
        bands=bands_for(len(model.factors), model.box, particles),
        observer=Observer([expectation.moments, expectation.information]),
    )
    explained, unexplained = expectation.moments / particles
    moments = Moments(explained, unexplained, len(reduced.nuisances))
    information = expectation.information / particles
    del expectation  # and its projectors

    factors = _next_factors(reduced, spectra, moments, masks.interpolate(mask, model.box))
    return _with_next_variances(replace(model, factors=factors), moments, information)


class _Expectation:
    """The E-step: each particle's posterior, as weights of the factors, and the sums of its moments."""

    def __init__(self, model: Model, sets: NDArray) -> None:
        self.model = model
        self.sets = sets
        self.m = len(model.nuisances)
        self.projector = model.projector()
        self.nuisances = self.projector.first(self.m) if self.m else None
        count = self.m + len(model.factors)
        self.moments = np.zeros((2, count, count))
        self.information = np.zeros(count)

    def weigh(self, batch: Slices) -> Iterator[Weighted]:
        order = batch.view_order()
        used = batch.take(order[self.sets[batch.rows[order]] >= 0])  # a copy, so the cached batch is not changed
        if not len(used):
            return
        blocks = passes.in_blocks(lambda block: self._fit(used.take(block)), used)
        weights, covariances, moments, information = zip(*blocks, strict=True)
        self.moments += np.sum(moments, 0)
        self.information += np.sum(information, 0)
        yield Weighted(replace(used, half=self.sets[used.rows]), np.concatenate(weights), np.concatenate(covariances))

    def _fit(self, particles: Slices) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Some particles' weights, the weights' covariances, and their sums. The nuisances are taken out in place."""
        m = self.m
        equations = Equations.of(self.projector, particles)
        fit = self.model.infer(equations)
        coefficients = fit.contrast[:, None] * fit.means
        if self.nuisances:
            coefficients[:, 0] = fit.means[:, 0]  # the contrast's own
            self.nuisances.subtract(particles, coefficients[:, :m])
        covariances = fit.contrast[:, None, None] ** 2 * fit.covariances[:, m:, m:]
        return coefficients[:, m:], covariances, fit.moments(), equations.information * len(particles)


def _next_factors(model: Model, spectra: gridding.Spectra, moments: Moments, mask: NDArray) -> NDArray:
    """From the two sets' least-squares factors: the lengthened, filtered step of equation M.3."""
    halves = np.array([gridding.to_maps(values, mask) for values in spectra.values])
    if len(model.nuisances):
        halves -= moments.leak(model.nuisances) * mask
    mixing, reliabilities = moments.whitening()

    # EM moves a factor by only its reliability's share of the way, so lengthen the step. The cut to the mask and
    # to the solved frequencies is no part of it: lengthened, it would overshoot by more in every round.
    length = np.asarray(1 / reliabilities.clip(1 / _LONGEST_STEP), np.float32)[:, None, None, None]
    solved = fourier.to_spectrum(combine(mixing, model.factors)) * fourier.below_nyquist(model.box)
    before = fourier.to_volume(solved) * mask

    def stepped(half: NDArray) -> NDArray:
        return fourier.to_spectrum(before + length * (combine(mixing, half) - before))

    after = np.array(threads.each(stepped, halves))
    return half_maps.faded(after, half_maps.shell_snr(after).clip(half_maps.GROWING_SNR), mask)


def _with_next_variances(model: Model, moments: Moments, information: NDArray) -> Model:
    """With the active nuisances' variances updated. Those that the images lack go dormant."""
    active = model.active
    m = len(active)
    before = model.variances[active]
    information = information[:m]
    updated = likelihood.updated_variances(before, np.diag(moments.explained)[:m], np.diag(moments.unexplained)[:m])
    heading = updated * information + updated / before - 1  # the strength towards which the updates lead
    updated = np.maximum(updated, likelihood.LEAST_STRENGTH / information.clip(1e-20))
    updated = np.maximum(updated, np.broadcast_to(model.least_variances, len(model.nuisances))[active])

    variances = model.variances.copy()
    variances[active] = updated
    strengths = np.resize(model.strengths, len(model.nuisances))
    strengths[active] = updated * information
    present = np.maximum(strengths[active], heading) >= _ABSENT
    dormant = np.setdiff1d(np.arange(len(variances)), active[present])
    return replace(model, variances=variances, strengths=strengths, dormant=tuple(dormant.tolist()))
