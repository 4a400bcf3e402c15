"""Local refinement of poses, B factors and defoci, in turn with the motion: section 5 of docs/mathematics.md.

Each round compares a particle with its own map, made from the other half-set, and moves the point at which the
nuisances' derivatives are taken to their posterior mean. The same pass makes each half-set's next mean and factors.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.filters import places as priors
from specvols_cli.engine.images.slices import Slices, sweep
from specvols_cli.engine.images.stream import BATCH_IMAGES, Images
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.projection import Projector, Residuals, projector_bytes
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.runtime import ranks
from specvols_cli.runtime.progress import log
from specvols_cli.stages.mean import junk
from specvols_cli.stages.poses import defocus
from specvols_cli.stages.poses import nuisances as posterior
from specvols_cli.stages.poses.appraisal import MOST_FACTORS, WORTHWHILE, Sample, Survey
from specvols_cli.stages.poses.nuisances import BLUR, CONTRAST, GROUPS, POSE, RIGID, SHIFTS, TURNS, Equations
from specvols_cli.stages.volumes.reconstruct import combine

_SETTLED = 0.25  # log likelihood per particle that a round's steps must add up to for another round
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8  # the first round's maps are still those of both half-sets
_LARGEST_BOX = 96  # beyond it, a round costs more than the rest of the stage
_DAMPING = 0.05  # thinly sampled voxels stay near the mean as it was
_LEAST_SNR = 0.3  # so that a factor has time to grow into the finer shells


@dataclass(frozen=True)
class Refined:
    adjustments: Adjustments
    mean_change: NDArray  # at the refinement's box
    excluded: NDArray
    variances: NDArray  # (RIGID,) of the nuisances, about the poses as given
    degrees_before: float  # the error per axis of the poses as given
    degrees_after: float


def refinement_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about its pose."""
    information = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)) ** 3.0)
    box = 8 * np.ceil(np.searchsorted(information, 0.9 * information[-1]) / 4)
    return int(min(max(box, 16), _LARGEST_BOX, 2 * len(image_snr) - 2))


def memory_bytes(n: int, box: int) -> float:
    volumes = RIGID + MOST_FACTORS + 1
    maps = 3 * projector_bytes(volumes, max(box, 64), 1) + Band(0, box / 2).size(MOST_FACTORS + 1, box / 2)
    return maps + 250 * box**3 + 400 * n + BATCH_IMAGES * 24 * volumes**2


@dataclass(frozen=True)
class _Maps:
    means: NDArray  # (2, B, B, B) each half-set's, regularised
    whole: NDArray  # (B, B, B) that of both
    factors: NDArray  # (2, q, B, B, B)


@dataclass(frozen=True)
class _Particles:
    """What the images have been corrected for."""

    offsets: NDArray  # (n, RIGID) the nuisances' coefficients; 0 for the contrast, which stays a nuisance
    contrast: NDArray  # (n,)
    defoci: NDArray  # (m,)
    excluded: NDArray

    def adjustments(self, field_of_view: float) -> Adjustments:
        b_factors = 4 * field_of_view**2 * self.offsets[:, BLUR.start]
        return Adjustments(self.offsets[:, TURNS], field_of_view * self.offsets[:, SHIFTS], b_factors, self.defoci)


class _Round:
    """One pass, and the sums that it gathers."""

    def __init__(
        self, images: Images, start: NDArray, mask: NDArray, maps: _Maps, before: _Particles, variances: NDArray
    ) -> None:
        """`images` are corrected for `before`. The residuals will be from `start`, the mean as it was given."""
        n, q, box = len(images), maps.factors.shape[1], len(mask)
        self.images, self.start, self.mask, self.before = images, start, mask, before
        self.variances = np.r_[variances, np.ones(q)]
        volumes = (
            np.r_[posterior.nuisance_volumes(own * mask, box), factors, [(own - start) * mask]]
            for own, factors in zip(maps.means, maps.factors, strict=True)
        )
        self.projectors = [Projector.of(own, posterior.oversampling(box)) for own in volumes]
        self.nuisances = [projector.first(RIGID) for projector in self.projectors]
        self.sums, self.sample = Sums(Band(0, box / 2), 1 + q, box / 2), Sample(~before.excluded, RIGID + q)
        self.found = {
            "offsets": np.zeros((n, RIGID)),
            "contrast": np.zeros(n),
            "zones": np.zeros((n, 4)),  # see `Equations.contrasts`
            "steps": np.zeros(n),  # the log likelihood that the change of pose gains
            "uncertainty": np.zeros(n),  # the turns' posterior variance per axis
            "focus": np.zeros((len(images.acquisition.group), 2)),
            "moments": np.zeros((2, RIGID + q, RIGID + q)),  # outer products of posterior means, and covariances
        }

    def run(self, mean: NDArray, outline: int, with_defocus: bool, label: str) -> None:
        saved = self.found | {"sample": self.sample.table} | self.sums.state("sums")
        for batch in sweep(Residuals(self.images, mean), len(self.mask) / 2, label, **saved):
            for half in np.unique(batch.half):
                own = batch.take(batch.half == half)
                self._fit(own, 1 - half, outline)
                if with_defocus:
                    self.found["focus"][own.images] = defocus.equations(
                        self.images, own, self.nuisances[1 - half].first(1)
                    )
        for values in self.found.values():
            ranks.total(values)

    def _fit(self, own: Slices, other: int, outline: int) -> None:
        """Equation 5.1 for particles of one half-set. Their nuisances are taken out of `own`, and the rest is added."""
        rows, count = own.rows, len(self.variances)
        # With the offsets put back into the images, the prior applies to the whole error, not to the step.
        applied = np.zeros((len(own), count + 1), np.float32)
        applied[:, :RIGID], applied[:, -1] = self.before.offsets[rows] * self.before.contrast[rows, None], -1
        equations = Equations.of(self.projectors[other], own, outline).plus(applied).first(count)
        fit = posterior.infer(equations.grams, equations.rights, self.variances, with_contrast=True)
        scale, used = fit.contrast[:, None], ~self.before.excluded[rows]
        step = np.c_[fit.means[:, CONTRAST], scale * fit.means[:, 1:RIGID] - applied[:, 1:RIGID]]

        found = self.found
        found["offsets"][rows], found["contrast"][rows] = fit.means[:, :RIGID], fit.contrast
        found["zones"][rows] = equations.contrasts(self.variances)
        found["steps"][rows] = (
            np.einsum("bi,bij,bj->b", step[:, POSE], equations.grams[:, POSE, POSE], step[:, POSE]) / 2
        )
        found["uncertainty"][rows] = np.einsum("bii->b", fit.covariances[:, TURNS, TURNS]) / 3
        found["moments"] += fit.means[used].T.astype(float) @ fit.means[used], fit.covariances[used].sum(0, float)
        self.sample.add(rows, equations.grams, equations.rights)

        self.nuisances[other].subtract(own, step)
        weights = np.c_[np.ones(len(own), np.float32), scale * fit.means[:, RIGID:]] * used[:, None]
        covariances = np.pad(scale[..., None] ** 2 * fit.covariances[:, RIGID:, RIGID:], ((0, 0), (1, 0), (1, 0)))
        self.sums.add(own, weights, covariances)

    def particles(self, judgement: junk.Judgement | None, with_blur: bool) -> _Particles:
        a, found, excluded = self.images.acquisition, self.found, self.before.excluded
        if judgement:
            excluded = judgement.revised(junk.judge(*posterior.zones(found["zones"]), a.image)).excluded
        offsets, defoci = found["offsets"], self.before.defoci
        offsets[:, BLUR] -= offsets[~excluded, BLUR].mean()  # what all share is the filter on the half-maps
        offsets[:, BLUR] *= with_blur
        offsets[:, CONTRAST], offsets[excluded] = 0, 0
        if found["focus"].any():
            errors = defocus.measured(found["focus"], defoci)
            defoci = defocus.corrections(errors, a.micrograph, 1.0 * ~excluded[a.owner])
        return _Particles(offsets, found["contrast"], defoci, excluded)

    def optical_steps(self, after: _Particles) -> float:
        """The log likelihood per particle that the changes of B factor and defocus gain."""
        blur_information = ranks.total(self.sample.table[:, BLUR.start, BLUR.start].copy()).mean()
        blur = blur_information * np.mean((after.offsets - self.before.offsets)[:, BLUR] ** 2)
        focus = self.found["focus"][:, 0] @ (after.defoci - self.before.defoci) ** 2 / len(self.images)
        return float(blur + focus) / 2

    def maps(self) -> _Maps:
        box, mask = len(self.mask), self.mask
        self.sums.finish()
        spectra = gridding.Spectra.zeros(self.sums.r, box)
        spectra.fill(self.sums, _DAMPING)
        spectra.gather()
        halves = gridding.to_maps(spectra.values[:, 0]) + self.start
        means, snr = fourier.to_spectrum(halves)[:, None], priors.shell_snr(*fourier.to_spectrum(halves * mask))[None]
        whole = priors.shell_filter(means, snr)[0]

        # As in `lowrank`: less the coordinates' covariance with the nuisances, and for coordinates that are white.
        explained, unexplained = self.found["moments"] / (~self.before.excluded).sum()
        second = (explained + unexplained)[RIGID:, RIGID:]
        leak = combine(
            np.linalg.solve(second, unexplained[RIGID:, :RIGID]), posterior.nuisance_volumes(whole * mask, box)
        )
        raw = [gridding.to_maps(own[1:], mask) - leak * mask for own in spectra.values]
        factors = fourier.to_spectrum(np.array([combine(np.linalg.cholesky(second).T, own) for own in raw]))
        factor_snr = np.array([priors.shell_snr(*factors[:, i]) for i in range(len(second))]).clip(_LEAST_SNR)
        return _Maps(_each_filtered(means, snr)[:, 0], whole, _each_filtered(factors, factor_snr))


def _each_filtered(halves: NDArray, snr: NDArray) -> NDArray:
    """The maps of spectra (2, r, ...), each half filtered by itself: it has half the `snr` of their average."""
    return np.array([priors.shell_filter(np.array([half, half]), snr / 2) for half in halves])


def refine(
    images: Images,
    mean: NDArray,
    mask: NDArray,
    factors: NDArray,
    survey: Survey,
    excluded: NDArray,
    judgement: junk.Judgement | None,
    outline: int,
) -> Refined:
    """Rounds at the box of `mask`, until the poses settle. `factors` are the draft that was surveyed.

    `images` carry no contrast. With the `judgement` that led to `excluded`, junk is judged again in every round.
    """
    a, n, box, gains = images.acquisition, len(images), len(mask), survey.gains
    start, draft, variances = fourier.resize(mean, box), fourier.resize(factors[survey.useful], box), survey.variances
    if images.kept and images.kept.limit < box / 2:
        images.kept.restart(box / 2)
    maps = _Maps(np.array([start, start]), start, np.array([draft, draft]))
    particles = _Particles(np.zeros((n, RIGID)), np.ones(n), np.zeros(len(a.group)), excluded)
    for number in range(1, _MOST_ROUNDS + 1):
        corrected = replace(images, acquisition=particles.adjustments(images.field_of_view).applied(a))
        done = _Round(corrected, start, mask, maps, particles, variances)
        done.run(mean, outline, gains.defocus > WORTHWHILE, f"poses, round {number}")
        maps, particles = done.maps(), done.particles(judgement, gains.blur > WORTHWHILE)
        learned = posterior.fit_variances(*done.sample.equations(), done.variances, GROUPS)[:RIGID]
        variances, kept = np.maximum(learned, survey.least_variances), ~particles.excluded & ~done.before.excluded
        steps, uncertainty = (float(done.found[name][kept].mean()) for name in ("steps", "uncertainty"))
        steps += done.optical_steps(particles)
        log.info(f"covariance: refining at box {box}, round {number}: the changes gain {steps:.2f} per particle")
        del done
        if number >= _FEWEST_ROUNDS and steps < _SETTLED:
            break
    change = np.mean(particles.offsets[~particles.excluded, TURNS] ** 2)
    before, after = np.degrees(np.sqrt([change + uncertainty, uncertainty])).tolist()
    adjustments = particles.adjustments(images.field_of_view)
    return Refined(adjustments, maps.whole - start, particles.excluded, variances, before, after)
