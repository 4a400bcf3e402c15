"""Local refinement of poses, B factors and defoci, in turn with the motion: section 5 of docs/mathematics/model.md.

Each round compares a particle with its own map, made from the other half-set, and moves the point at which the
nuisances' derivatives are taken to their posterior mean. The same pass makes each half-set's next mean and factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images, batch_images
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.inference import half_maps, likelihood, volumes
from specvols_cli.inference.likelihood import Posterior
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import working_projector, working_projector_bytes
from specvols_cli.inference.volumes import Moments, Observer, Weighted
from specvols_cli.runtime import memory
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.mean import junk
from specvols_cli.stages.poses import contrast, defocus
from specvols_cli.stages.poses.appraisal import MOST_FACTORS, WORTHWHILE, Appraisal, SampledEquations
from specvols_cli.stages.poses.contrast import Zones
from specvols_cli.stages.poses.nuisances import (
    BLUR,
    CONTRAST,
    GROUPS,
    POSE,
    RIGID,
    SHIFTS,
    TURNS,
    PoseError,
    nuisance_volumes,
    pose_variances,
)

_SETTLED = 0.25  # log likelihood per particle that a round's steps must add up to for another round
_FEWEST_ROUNDS = 2  # the first round's maps are still those of both half-sets
_MOST_ROUNDS = 8
_LARGEST_BOX = 96  # beyond it, a round costs more than the rest of the stage


@dataclass(frozen=True)
class Refined:
    adjustments: Adjustments
    mean_change: NDArray  # (B, B, B) at the refinement's box
    excluded: NDArray  # (n,)
    variances: NDArray  # (RIGID,) of the nuisances, about the poses as given
    error_before: PoseError  # of the poses as given
    error_after: PoseError


def refinement_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about its pose."""
    information = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)) ** 3.0)
    shells = np.searchsorted(information, 0.9 * information[-1])
    box = 8 * np.ceil(shells / 4)
    return int(min(max(box, 16), _LARGEST_BOX, 2 * len(image_snr) - 2))


def memory_bytes(n: int, box: int) -> float:
    count = RIGID + MOST_FACTORS + 1
    projectors = 3 * working_projector_bytes(count, box)
    sums = Band(0, box / 2).size(MOST_FACTORS + 1, box / 2)
    return projectors + sums + 250 * box**3 + 400 * n + batch_images() * 32 * count**2


@dataclass(frozen=True)
class _RoundMaps:
    means: NDArray  # (2, B, B, B) each half-set's, regularised
    whole: NDArray  # (B, B, B) that of both
    factors: NDArray  # (2, q, B, B, B)


@dataclass(frozen=True)
class _Corrections:
    """What the images have been corrected for."""

    offsets: NDArray  # (n, RIGID) the nuisances' coefficients; 0 for the contrast, which stays a nuisance
    contrast: NDArray  # (n,)
    defoci: NDArray  # (m,)
    excluded: NDArray  # (n,)

    def adjustments(self, field_of_view: float) -> Adjustments:
        return Adjustments(
            turns=self.offsets[:, TURNS],
            shifts=field_of_view * self.offsets[:, SHIFTS],
            b_factors=4 * field_of_view**2 * self.offsets[:, BLUR.start],
            defoci=self.defoci,
        )


class _Findings:
    """What a round's pass learns of each particle."""

    def __init__(self, n: int, images: int, q: int) -> None:
        self.offsets = np.zeros((n, RIGID))
        self.contrast = np.zeros(n)
        self.zone_contrasts = np.zeros((n, 4))  # see `Zones.contrasts`
        self.pose_gains = np.zeros(n)  # the log likelihood that the change of pose gains
        self.errors_before = np.zeros((n, 2))  # see `pose_variances`
        self.errors_after = np.zeros((n, 2))
        self.defocus_table = np.zeros((images, 2))  # see `defocus.equations`
        self.moments = np.zeros((2, RIGID + q, RIGID + q))  # see `Posterior.moments`


@dataclass(frozen=True)
class _Problem:
    """What all rounds share."""

    images: Images  # as given
    mean: NDArray  # as given: the residuals are from this
    mask: NDArray  # (B, B, B)
    appraisal: Appraisal
    judgement: junk.Judgement | None
    outline_limit: int

    @property
    def box(self) -> int:
        return len(self.mask)


class _Round:
    """One pass, and what follows from it."""

    def __init__(self, problem: _Problem, maps: _RoundMaps, before: _Corrections, variances: NDArray) -> None:
        images = problem.images
        q = maps.factors.shape[1]
        self.problem = problem
        self.before = before
        self.start = fourier.resize(problem.mean, problem.box)
        self.images = replace(images, acquisition=before.adjustments(images.field_of_view).applied(images.acquisition))
        self.variances = np.r_[variances, np.ones(q)]
        self.projectors = [
            working_projector(self._volumes(mean, factors))
            for mean, factors in zip(maps.means, maps.factors, strict=True)
        ]
        self.nuisances = [projector.first(RIGID) for projector in self.projectors]
        self.sample = SampledEquations(~before.excluded, RIGID + q)
        self.findings = _Findings(len(images), len(images.acquisition.group), q)

    def _volumes(self, mean: NDArray, factors: NDArray) -> NDArray:
        """A half-set's nuisances, its factors, and last the change of its mean."""
        mask = self.problem.mask
        mean_change = (mean - self.start) * mask
        return np.concatenate([nuisance_volumes(mean * mask, len(mask)), factors, mean_change[None]])

    def run(self, label: str) -> _RoundMaps:
        """Fill in the findings, and give the next maps."""
        (spectra,) = volumes.fit_volumes(
            Residuals(self.images, self.problem.mean),
            self._weigh,
            box=self.problem.box,
            r=1 + len(self.variances) - RIGID,
            damping=volumes.ROUND_DAMPING,
            label=label,
            given=[self.before.offsets, *(projector.table for projector in self.projectors)],
            observer=Observer([*vars(self.findings).values(), *self.sample.totals]),
        )
        return self._next_maps(spectra)

    def _weigh(self, batch: Slices) -> Iterator[Weighted]:
        """Each half-set's particles without their nuisances, as weights of the mean's change and of the factors."""
        for half in np.unique(batch.half):
            particles = batch.take(batch.half == half)
            other = 1 - half
            fit, step = self._fit(particles, other)
            self.nuisances[other].subtract(particles, step)
            if self.problem.appraisal.gains.defocus > WORTHWHILE:
                table = defocus.equations(self.images, particles, self.nuisances[other].first(1))
                self.findings.defocus_table[particles.images] = table

            scale = fit.contrast[:, None]
            used = ~self.before.excluded[particles.rows]
            weights = np.c_[np.ones(len(particles), np.float32), scale * fit.means[:, RIGID:]]
            covariances = scale[..., None] ** 2 * fit.covariances[:, RIGID:, RIGID:]
            yield Weighted(particles, weights * used[:, None], np.pad(covariances, ((0, 0), (1, 0), (1, 0))))

    def _fit(self, particles: Slices, other: int) -> tuple[Posterior, NDArray]:
        """Equation 5.1 against the `other` half-set's maps: the posterior, and the nuisances' step (b, RIGID)."""
        rows = particles.rows
        count = len(self.variances)
        # With the offsets put back into the images, the prior applies to the whole error, not to the step.
        applied = np.zeros((len(particles), count + 1), np.float32)
        applied[:, :RIGID] = self.before.offsets[rows] * self.before.contrast[rows, None]
        applied[:, -1] = -1  # takes out the change of the mean
        raw = Zones.of(self.projectors[other], particles, self.problem.outline_limit)
        zones = Zones(*(zone.plus(applied).among(slice(count)) for zone in (raw.outline, raw.detail)))
        equations = zones.whole
        fit = equations.posterior(self.variances, with_contrast=True)
        step = np.c_[fit.means[:, CONTRAST], fit.contrast[:, None] * fit.means[:, 1:RIGID] - applied[:, 1:RIGID]]

        findings = self.findings
        pose_step = step[:, POSE]
        findings.offsets[rows] = fit.means[:, :RIGID]
        findings.contrast[rows] = fit.contrast
        findings.zone_contrasts[rows] = zones.contrasts(self.variances)
        findings.pose_gains[rows] = np.einsum("bi,bij,bj->b", pose_step, equations.among(POSE).grams, pose_step) / 2
        findings.errors_after[rows] = pose_variances(equations.grams, fit.covariances)
        corrected = pose_variances(equations.grams, fit.means[:, :RIGID, None] * fit.means[:, None, :RIGID])
        findings.errors_before[rows] = findings.errors_after[rows] + corrected
        findings.moments += fit.moments(~self.before.excluded[rows])
        self.sample.add(rows, equations)
        return fit, step

    @agreed
    def _next_maps(self, spectra: gridding.Spectra) -> _RoundMaps:
        mask = self.problem.mask
        raw_means = gridding.to_maps(spectra.values[:, 0]) + self.start
        means = fourier.to_spectrum(raw_means)[:, None]
        mean_snr = half_maps.shell_snr(fourier.to_spectrum(raw_means * mask)[:, None])
        whole = half_maps.by_shell(means, mean_snr)[0]

        explained, unexplained = self.findings.moments / (~self.before.excluded).sum()
        moments = Moments(explained, unexplained, RIGID)
        leak = moments.leak(nuisance_volumes(whole * mask, len(mask))) * mask
        mixing = np.linalg.cholesky(moments.second).T
        raw_factors = [combine(mixing, gridding.to_maps(half[1:], mask) - leak) for half in spectra.values]
        factors = fourier.to_spectrum(np.array(raw_factors))
        factor_snr = half_maps.shell_snr(factors).clip(half_maps.GROWING_SNR)
        return _RoundMaps(
            means=half_maps.by_shell(means, mean_snr, separately=True)[:, 0],
            whole=whole,
            factors=half_maps.by_shell(factors, factor_snr, separately=True),
        )

    def corrections(self) -> _Corrections:
        """Those for the next round."""
        acquisition = self.images.acquisition
        findings = self.findings
        excluded = self.before.excluded
        if judgement := self.problem.judgement:
            later = junk.judge(*contrast.measured(findings.zone_contrasts), acquisition.image)
            excluded = judgement.revised(later).excluded

        offsets = findings.offsets
        offsets[:, BLUR] -= offsets[~excluded, BLUR].mean()  # what all share is the filter on the half-maps
        offsets[:, BLUR] *= self.problem.appraisal.gains.blur > WORTHWHILE
        offsets[:, CONTRAST] = 0
        offsets[excluded] = 0
        defoci = self.before.defoci
        if findings.defocus_table.any():
            errors = defocus.measured(findings.defocus_table, defoci)
            defoci = defocus.corrections(errors, acquisition.micrograph, 1.0 * ~excluded[acquisition.owner])
        return _Corrections(offsets, findings.contrast, defoci, excluded)

    def learned_variances(self) -> NDArray:
        """(RIGID,) the nuisances' prior for the next round."""
        learned = likelihood.fit_variances(self.sample.centred(), self.variances, GROUPS)[:RIGID]
        return np.maximum(learned, self.problem.appraisal.least_variances)

    def gain(self, after: _Corrections, kept: NDArray) -> float:
        """The log likelihood per particle that the changes of pose, B factor and defocus gain."""
        blur_information = self.sample.grams[:, BLUR.start, BLUR.start].mean()
        blur = blur_information * np.mean((after.offsets - self.before.offsets)[:, BLUR] ** 2) / 2
        defocus_information = self.findings.defocus_table[:, 0]
        focus = defocus_information @ (after.defoci - self.before.defoci) ** 2 / len(self.images) / 2
        return float(self.findings.pose_gains[kept].mean() + blur + focus)


def refine(
    images: Images,
    mean: NDArray,
    *,
    mask: NDArray,
    factors: NDArray,
    appraisal: Appraisal,
    excluded: NDArray,
    judgement: junk.Judgement | None,
    outline_limit: int,
) -> Refined:
    """Rounds at the box of `mask`, until the poses settle. `factors` are the draft that was appraised, at that box.

    `images` carry no contrast. With the `judgement` that led to `excluded`, junk is judged again in every round.
    """
    problem = _Problem(images, mean, mask, appraisal, judgement, outline_limit)
    if images.kept and images.kept.limit < problem.box / 2:
        images.kept.restart(problem.box / 2)
    memory.expect(memory_bytes(len(images), problem.box) + images.bytes_to_keep())
    start = fourier.resize(mean, problem.box)
    maps = _RoundMaps(means=np.array([start] * 2), whole=start, factors=np.array([factors[appraisal.useful]] * 2))
    corrections = _Corrections(
        offsets=np.zeros((len(images), RIGID)),
        contrast=np.ones(len(images)),
        defoci=np.zeros(len(images.acquisition.group)),
        excluded=excluded,
    )
    variances = appraisal.variances
    for number in range(1, _MOST_ROUNDS + 1):
        this_round = _Round(problem, maps, corrections, variances)
        maps = this_round.run(f"poses, round {number}")
        corrections = this_round.corrections()
        variances = this_round.learned_variances()
        kept = ~corrections.excluded & ~this_round.before.excluded
        gain = this_round.gain(corrections, kept)
        findings = this_round.findings
        del this_round  # or two rounds' projectors are held
        log.info(f"covariance: refining the poses in {problem.box} px, round {number}")
        log.debug(f"covariance: the changes gain {gain:.2f} in log likelihood per particle")
        if number >= _FEWEST_ROUNDS and gain < _SETTLED:
            break

    def average(variances: NDArray) -> PoseError:
        turns, shifts = variances[kept].mean(0)
        return PoseError.of(turns, shifts, images.field_of_view)

    return Refined(
        adjustments=corrections.adjustments(images.field_of_view),
        mean_change=maps.whole - start,
        excluded=corrections.excluded,
        variances=variances,
        error_before=average(findings.errors_before),
        error_after=average(findings.errors_after),
    )
