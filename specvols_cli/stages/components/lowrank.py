"""Low-rank covariance by expectation-maximisation: probabilistic PCA of volumes, seen through projections."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.filters import places as priors
from specvols_cli.engine.images.slices import Slices, SliceSource, sweep
from specvols_cli.engine.operators.backprojection import Band, Sums, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, threads
from specvols_cli.stages.poses import nuisances as posterior
from specvols_cli.stages.volumes.reconstruct import combine

_DAMPING = 0.02  # of thinly sampled voxels; small, since every round applies it again
_LONGEST_STEP = 3.0  # times EM's own; longer ones oscillate
_LEAST_SNR = 0.3  # so that a weak factor has time to grow before the prior removes it
_START_STRENGTH = 0.3  # of all new factors together, beside the mean: more than any motion, so that none starts faded
_LEAST_STRENGTH = 1e-3  # of a nuisance's variance over one image's noise, from which it can still grow back
_ABSENT = 0.05  # a strength that adds so little to one image's noise that no factor will be spent on it
_LEAST_DETERMINED = 1e-4  # guards the division for a nuisance of which the images say nothing
_COUPLED_LIKE = 9  # more factors than this are coupled only as far as the same work reaches
FITTED_AT_ONCE = 1024  # particles, whose matrices then stay in cache


@dataclass(frozen=True)
class Model:
    """Volumes = mean + nuisances . (noise of these variances) + factors . (standard normal coordinates): M.1."""

    factors: NDArray  # (q, B, B, B)
    nuisances: NDArray  # (m, B, B, B); if there are any, the first are `posterior.nuisance_volumes`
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
        return np.r_[self.variances, np.ones(len(self.factors))]

    @property
    def active(self) -> NDArray:
        """The nuisances that are not dormant. The contrast stays first, if there are any."""
        active = np.setdiff1d(np.arange(len(self.nuisances)), self.dormant)
        return np.union1d(active, [0]) if len(active) else active

    def without_dormant(self) -> "Model":
        own, least = self.active, np.broadcast_to(self.least_variances, len(self.nuisances))
        return Model(self.factors, self.nuisances[own], self.variances[own], least_variances=least[own])

    def projector(self) -> Projector:
        return Projector.of(np.concatenate([self.nuisances, self.factors]), posterior.oversampling(self.box))

    def infer(self, grams: NDArray, rights: NDArray) -> posterior.Posterior:
        return posterior.infer(grams, rights, self.prior_variances, with_contrast=len(self.nuisances) > 0)


@dataclass(frozen=True)
class _Moments:
    """Averages over the particles, each (m + q, m + q) with the nuisances first."""

    explained: NDArray  # outer products of the posterior means
    unexplained: NDArray  # posterior covariances
    information: NDArray  # Gram matrices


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


def improve(model: Model, source: SliceSource, sets: NDArray, mask: NDArray, label: str) -> Model:
    """One round. `sets` (n,) splits the particles in two, 0 and 1, for the prior; -1 leaves a particle out."""
    reduced, active = model.without_dormant(), model.active
    spectra, moments = _one_pass(reduced, source, sets, label)
    mask = masks.interpolate(mask, model.box)
    halves = np.array([gridding.to_maps(values, mask) for values in spectra.values])
    variances, strengths = model.variances.copy(), np.resize(model.strengths, len(model.nuisances))
    variances[active], strengths[active], absent = _nuisance_variances(reduced, moments)
    dormant = tuple(np.setdiff1d(np.arange(len(variances)), active[~absent]).tolist())
    factors = _next_factors(reduced, halves, moments, mask)
    return replace(model, factors=factors, variances=variances, strengths=strengths, dormant=dormant)


def _one_pass(model: Model, source: SliceSource, sets: NDArray, label: str) -> tuple[gridding.Spectra, _Moments]:
    """The E-step and the M-step of equation M.2: each set's least-squares factors, given the posteriors."""
    q, m, limit = len(model.factors), len(model.nuisances), model.box / 2
    particles = int((sets >= 0).sum())
    projector = model.projector()
    projectors = projector, projector.first(m) if m else None
    sums = [Sums(band, q, limit) for band in bands_for(q, model.box, particles)]
    state = {name: array for i, part in enumerate(sums) for name, array in part.state(f"sums{i}").items()}
    totals = np.zeros((3, m + q, m + q))
    for batch in sweep(source, limit, label, totals=totals, **state):
        order = batch.view_order()
        used = batch.take(order[sets[batch.rows[order]] >= 0])  # a copy, so the cached batch is not changed
        if not len(used):
            continue
        fits = threads.each_part(partial(_expect, model, projectors, used), len(used), FITTED_AT_ONCE)
        weights, covariances, moments = map(np.concatenate, zip(*fits, strict=True))
        for part in sums:
            part.add(replace(used, half=sets[used.rows]), weights, covariances)
        totals += moments.sum(0)
    spectra = gridding.Spectra.zeros(q, model.box)
    for part in sums:
        part.finish()
        spectra.fill(part, _DAMPING)
    spectra.gather()
    return spectra, _Moments(*ranks.total(totals) / particles)


def _expect(
    model: Model, projectors: tuple[Projector, Projector | None], images: Slices, part: slice
) -> tuple[NDArray, NDArray, NDArray]:
    """Fit some of the images, and take their nuisances out in place.

    Gives their weights of the factors, the weights' covariances, and the sums for `_Moments`.
    """
    everything, nuisances = projectors
    own, m = images.take(part), len(model.nuisances)
    grams, rights = everything.correlate(own)
    fit = model.infer(grams, rights)
    contrast = fit.contrast[:, None]
    if nuisances:
        nuisances.subtract(own, np.c_[fit.means[:, :1], contrast * fit.means[:, 1:m]])
    weights = contrast * fit.means[:, m:]
    covariances = contrast[..., None] ** 2 * fit.covariances[:, m:, m:]
    sums = [fit.means.T.astype(float) @ fit.means, fit.covariances.sum(0, float), grams.sum(0, float)]
    return weights, covariances, np.array([sums])


def _next_factors(model: Model, halves: NDArray, moments: _Moments, mask: NDArray) -> NDArray:
    """From the two sets' solutions (2, q, B, B, B): the lengthened, filtered step of equation M.3."""
    q, m = len(model.factors), len(model.nuisances)
    second = (moments.explained + moments.unexplained)[m:, m:]
    if m:  # the nuisances' means were subtracted exactly; their covariance with the coordinates, on average
        halves -= combine(np.linalg.solve(second, moments.unexplained[m:, :m]), model.nuisances) * mask
    change, reliability = _whitening(second, moments.explained[m:, m:])

    # EM moves a factor by only its reliability's share of the way, so lengthen the step. The cut to the mask and
    # to the solved frequencies is no part of it: lengthened, it would overshoot by more in every round.
    step = np.asarray(1 / reliability.clip(1 / _LONGEST_STEP), np.float32)[:, None, None, None]
    solved = fourier.to_spectrum(combine(change, model.factors)) * fourier.below_nyquist(model.box)
    before = fourier.to_volume(solved) * mask

    def stepped(half: NDArray) -> NDArray:
        return fourier.to_spectrum(before + step * (combine(change, half) - before))

    spectra = np.array(threads.each(stepped, halves))
    snr = np.array(threads.each(lambda i: priors.shell_snr(*spectra[:, i]), range(q)))
    return priors.compact_filter(spectra, snr.clip(_LEAST_SNR), mask)


def _whitening(second: NDArray, explained: NDArray) -> tuple[NDArray, NDArray]:
    """The change of factors that makes their coordinates white again, best determined first, and their reliabilities.

    A coordinate's reliability is the share of its second moment that the posterior means hold.
    """
    root = np.linalg.cholesky(second)
    reliability, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, explained).T))
    return (root @ axes[:, ::-1]).T, reliability[::-1]


def _nuisance_variances(model: Model, moments: _Moments) -> tuple[NDArray, NDArray, NDArray]:
    """The variances by MacKay's update, which is faster than EM's near zero; their strengths; and which are absent."""
    m = len(model.nuisances)
    information = np.diag(moments.information)[:m]
    determined = 1 - np.diag(moments.unexplained)[:m] / model.variances
    variances = np.diag(moments.explained)[:m] / determined.clip(_LEAST_DETERMINED)
    shown = variances * information + variances / model.variances - 1  # the strength towards which the updates head
    variances = np.maximum(variances, _LEAST_STRENGTH / information.clip(1e-20))
    variances = np.maximum(variances, model.least_variances)
    strengths = variances * information
    return variances, strengths, np.maximum(strengths, shown) < _ABSENT
