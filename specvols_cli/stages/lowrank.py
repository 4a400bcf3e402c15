"""Low-rank covariance by expectation-maximisation: probabilistic PCA of volumes, seen through projections."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine import gridding, priors
from specvols_cli.engine.backprojection import Band, Sums
from specvols_cli.engine.ball import view_order
from specvols_cli.engine.projection import Projector
from specvols_cli.engine.slices import Slices, SliceSource, sweep
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, threads
from specvols_cli.stages import posterior
from specvols_cli.stages.reconstruct import combine

_DAMPING = 0.02
_LONGEST_STEP = 3.0
_LEAST_SNR = 0.3  # so that a weak factor has time to grow before the prior removes it


@dataclass(frozen=True)
class Model:
    """Volumes = mean + nuisances . (noise of these variances) + factors . (standard normal coordinates)."""

    factors: NDArray  # (q, B, B, B)
    nuisances: NDArray  # (m, B, B, B); if there are any, the first are `posterior.rigid_volumes`
    variances: NDArray  # (m,)
    strengths: NDArray = field(default_factory=lambda: np.zeros(0))  # (m,) their variances over one image's noise
    least_variances: NDArray | float = 0  # (m,) where the images cannot tell; see `refinement`

    @property
    def box(self) -> int:
        return self.factors.shape[-1]

    def projector(self) -> Projector:
        return Projector.of(np.concatenate([self.nuisances, self.factors]), posterior.oversampling(self.box))

    def infer(self, grams: NDArray, rights: NDArray) -> posterior.Posterior:
        variances = np.r_[self.variances, np.ones(len(self.factors))]
        return posterior.infer(grams, rights, variances, with_contrast=len(self.nuisances) > 0)


def random_factors(q: int, mean: NDArray, mask: NDArray, rng: np.random.Generator) -> NDArray:
    """A start: smooth noise within the mask, a third as strong as the mean."""
    box = len(mask)
    spectra = fourier.to_spectrum(rng.standard_normal((q, box, box, box), np.float32))
    factors = fourier.to_volume(spectra / (2 + fourier.radii(box))) * mask
    return factors * np.float32(0.3 * np.linalg.norm(mean) / np.linalg.norm(factors))


def _expect(model: Model, projectors: tuple[Projector, Projector | None], images: Slices, part: slice) -> tuple:
    """Fit some of the images, and take their nuisances out in place.

    Gives their weights and the weights' covariances, then their sums of outer products, covariances and Grams.
    """
    (projector, nuisances), own, m = projectors, images.take(part), len(model.nuisances)
    grams, rights = projector.correlate(own)
    fit = model.infer(grams, rights)
    scale = fit.contrast[:, None]
    if nuisances:
        nuisances.subtract(own, np.c_[fit.means[:, :1], scale * fit.means[:, 1:m]])
    moments = [fit.means.T.astype(float) @ fit.means, fit.covariances.sum(0, float), grams.sum(0, float)]
    return scale * fit.means[:, m:], scale[..., None] ** 2 * fit.covariances[:, m:, m:], np.array([moments])


def improve(model: Model, source: SliceSource, sets: NDArray, mask: NDArray, label: str) -> Model:
    """One round. `sets` (n,) splits the particles in two, 0 and 1, for the prior; -1 leaves a particle out."""
    q, m, box = len(model.factors), len(model.nuisances), model.box
    projector = model.projector()
    projectors = projector, projector.first(m) if m else None
    sums = Sums(Band(0, box / 2), q, box / 2)
    stats = np.zeros((3, m + q, m + q))
    for batch in sweep(source, box / 2, label, sums=sums.values, stats=stats):
        order = view_order(batch.axes[np.cumsum(batch.counts) - 1])
        used = batch.take(order[sets[batch.rows[order]] >= 0])  # a copy, so the cached batch is not changed
        if len(used):
            parts = threads.each_part(partial(_expect, model, projectors, used), len(used))
            weights, covariances, moments = map(np.concatenate, zip(*parts, strict=True))
            sums.add(replace(used, half=sets[used.rows]), weights, covariances)
            stats += moments.sum(0)
    sums.finish()
    spectra = gridding.Spectra.zeros(q, box)
    spectra.fill(sums, _DAMPING)
    spectra.gather()
    explained, unexplained, information = ranks.total(stats) / (sets >= 0).sum()
    mask = masks.interpolate(mask, box)
    halves = np.array([gridding.to_maps(values, mask) for values in spectra.values])

    second = (explained + unexplained)[m:, m:]
    if m:  # the nuisances' means were subtracted exactly; their covariance with the coordinates, on average
        halves -= combine(np.linalg.solve(second, unexplained[m:, :m]), model.nuisances) * mask
    # Rescale so that the coordinates are white again, along the axes of how well they are determined.
    root = np.linalg.cholesky(second)
    reliability, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, explained[m:, m:]).T))
    change = (root @ axes[:, ::-1]).T
    # EM moves a factor by only its reliability's share of the way, so lengthen the step. The cut to the mask and
    # to the solved frequencies is no part of it: lengthened, it would overshoot by more in every round.
    step = np.asarray(1 / reliability[::-1].clip(1 / _LONGEST_STEP), np.float32)[:, None, None, None]
    before = fourier.to_volume(fourier.to_spectrum(combine(change, model.factors)) * fourier.below_nyquist(box))
    before *= mask
    halves = np.array(
        threads.each(lambda h: fourier.to_spectrum(before + step * (combine(change, h) - before)), halves)
    )
    snr = np.array(threads.each(lambda i: priors.shell_snr(*halves[:, i]), range(q))).clip(_LEAST_SNR)
    factors = priors.shell_filter(halves, snr)

    determined = 1 - np.diag(unexplained)[:m] / model.variances
    variances = np.diag(explained)[:m] / determined.clip(1e-4)
    variances = np.maximum(variances, 1e-3 / np.diag(information)[:m].clip(1e-20))
    variances = np.maximum(variances, model.least_variances)
    return replace(model, factors=factors, variances=variances, strengths=variances * np.diag(information)[:m])
