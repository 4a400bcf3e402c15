"""The `deform` stage."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import displacements, pictures, resolution
from specvols_cli.analysis.displacements import Displacements
from specvols_cli.engine.images.kept import Kept
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs.results import (
    Contents,
    DeformResult,
    LaplacianResult,
    Poses,
    Refinement,
    SpecvolsResult,
)
from specvols_cli.formats.jobs.results.deform import MotionEntry
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import fourier
from specvols_cli.inference.likelihood import LEAST_CONTRAST, diagonals
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.deform import DeformOptions
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.runtime import words
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deformation import canonical
from specvols_cli.stages.deformation.estimate import Deformed, claim_memory, fit_deformation
from specvols_cli.stages.deformation.grid import window_of
from specvols_cli.stages.deformation.placing import NUISANCES, Alignment
from specvols_cli.stages.deformation.start import Known
from specvols_cli.stages.poses.nuisances import CONTRAST, POSE, SHIFTS, START_VARIANCES, TURNS
from specvols_cli.stages.volumes.inputs import Fitted

# One set of nodes cannot fill the combinations of more, for this model or for the spectral volumes that judge it.
_MOST_PARTS = 2
_COARSE_BOX = 32  # enough to tell in which combinations the spectral volumes differ most


def compute(session: Session, options: DeformOptions) -> Output:
    covariance = session.job.covariance_in_use()
    if covariance and not covariance.significant_components:
        return _declined("no motion was detected.")
    laplacian = LaplacianResult.of(session.job)
    if laplacian.r == 1:
        return _declined("the job has only one spectral volume, so there is no motion to start from.")
    parts = len(laplacian.independent_parts or ())
    if parts > _MOST_PARTS:
        return _declined(
            f"{parts} parts move independently, which is more than one deformation can follow.", moves=True
        )
    session.kept = session.kept or Kept(session.mean.box)
    known = _known(session)
    rng = np.random.default_rng(session.seed)
    budget = claim_memory(known)
    verdict = fit_deformation(known, rng)
    if verdict.gain is None:
        return _declined("no smooth deformation of one map follows the changes.", moves=True)
    facts = DeformResult.contents(
        gain=round(verdict.gain.mean, 3), gain_error=round(verdict.gain.error, 3), rounds=verdict.rounds
    )
    if verdict.deformed is None:
        output = _declined(_comparison("no better than"), moves=True)
    else:
        sentence = _comparison("better than" if verdict.gain.is_clear else "as well as")
        output = _output(session, known, verdict.deformed, sentence, budget, rng)
    output.contents |= facts
    return output


def needs_fallback(job: Job) -> bool:
    """Whether there is a motion that the deformation could not follow. Rigid bodies follow turns of any size."""
    return DeformResult.of(job).unexplained


def _comparison(how: str) -> str:
    return f"one deformed map explains the images {how} the spectral volumes."


def _declined(reason: str, *, moves: bool = False) -> Output:
    verdict = f"{reason} No map is deformed."
    return Output(DeformResult.contents(helps=False, verdict=verdict, unexplained=moves), headline=verdict)


def _known(session: Session) -> Known:
    laplacian = LaplacianResult.of(session.job)
    covariance = session.job.covariance_in_use()
    fitted = session.fitted(LaplacianResult.stage)
    return Known(
        **vars(fitted),
        mask=session.mean.mask,
        image_snr=session.mean.image_snr,
        eigenvectors=laplacian.eigenvectors,
        uncertainty=laplacian.uncertainty(),
        coarse_volumes=SpecvolsResult.of(session.job).coarse_volumes(_COARSE_BOX),
        dimensions=covariance.real_components if covariance else laplacian.points.shape[1],
        alignment=_alignment(session, fitted),
    )


def _alignment(session: Session, fitted: Fitted) -> Alignment:
    """The nuisances as the earlier stages have left them."""
    images = fitted.images
    earlier = np.zeros((len(images), NUISANCES))
    if images.contrast is not None:
        logs = np.log(images.contrast.clip(LEAST_CONTRAST))
        earlier[:, CONTRAST.start] = logs - logs[~fitted.excluded].mean()
    for refinement in Poses.after(session.job, LaplacianResult.stage).refinements:
        earlier[:, SHIFTS] += refinement.adjustments.shifts / images.field_of_view
        earlier[:, TURNS] += refinement.adjustments.turns

    variances = START_VARIANCES[:NUISANCES]
    least_variances = np.zeros(NUISANCES)
    covariance = session.job.covariance_in_use()
    if covariance and len(covariance.nuisance_variances):
        variances = covariance.nuisance_variances[:NUISANCES].astype(float)
        if covariance.poses_already_fitted:
            least_variances[POSE] = variances[POSE]
    return Alignment(images, earlier, np.zeros_like(earlier), variances, least_variances)


def _sentence(motion: MotionEntry) -> str:
    effects = []
    if motion["angstroms"]:
        effects.append(f"moves the molecule by {words.length(motion['angstroms'], motion['error_angstroms'])}")
    if motion["occupancy"]:
        effects.append("changes its density by {occupancy:.0%}".format(**motion))
    effect = " and ".join(effects) or "does little"
    return f"coordinate {motion['number']} {effect}; an image tells {motion['known']:.0%} of its variance"


def _resolutions(session: Session, half_maps: NDArray, rng: np.random.Generator) -> Contents:
    """Of the mean, and of the canonical map."""
    mean = session.mean
    mean_halves, mask = mean.halves, mean.mask
    before = resolution.corrected_fsc(mean_halves, mask, rng)
    after = resolution.corrected_fsc(half_maps, mask, rng)
    return DeformResult.contents(
        fsc_before=before,
        fsc=after,
        resolution_before=round(fourier.resolution(before, mean.field_of_view), 2),
        resolution=round(fourier.resolution(after, mean.field_of_view), 2),
        local_resolution_before=resolution.local_resolution(mean_halves, mean.field_of_view),
        local_resolution=resolution.local_resolution(half_maps, mean.field_of_view),
    )


def _output(
    session: Session, known: Known, deformed: Deformed, verdict: str, budget: float, rng: np.random.Generator
) -> Output:
    images = deformed.alignment.corrected()
    fit = deformed.fit
    placed = deformed.placed
    groups = canonical.Groups.of(placed, ~known.excluded, fit.scales, rng)
    half_maps = canonical.unfiltered_halves(fit, images, groups, budget)
    volume = canonical.filtered(half_maps, known.mask, deformed.coarse_map, fit.grid.limit)

    halves = fit.deformation(0), fit.deformation(1)
    moves = Displacements.of(halves, volume, images.field_of_view)
    explained = placed.points[~known.excluded].var(0)
    motions = moves.entries(explained / (explained + diagonals(placed.covariances[~known.excluded]).mean(0)))
    for motion in motions:
        log.info(f"deform: {_sentence(motion)}")
    angstroms, error = moves.overall()
    displacement, displacement_error = moves.maps(window_of(known.mask))
    resolutions = _resolutions(session, half_maps, rng)

    def tables(folder: Path) -> None:
        columns = star.shell_columns(images.box, images.pixel_size) | {
            "rlnFourierShellCorrelationCorrected": resolutions.arrays["fsc"],
            "specvolsFscOfMean": resolutions.arrays["fsc_before"],
            "specvolsIndependent": (np.arange(images.box // 2 + 1) > fit.grid.limit + 1).astype(int),
        }
        star.write_table(folder / "canonical_fsc.star", "fsc", columns)
        relion_writer.write_refined(
            folder / "deform_particles.star", session.particles, images.acquisition, known.excluded
        )
        atomic.write_text(folder / "deform.bild", moves.arrows())
        atomic.write_text(folder / "deform.cxc", displacements.script(pictures.contour_level(volume), 2 * angstroms))

    contents = resolutions | DeformResult.contents(
        helps=True,
        verdict=verdict,
        fitted_resolution=round(images.field_of_view / fit.grid.limit, 2),
        motions=motions,
        angstroms=round(angstroms, 2),
        error_angstroms=round(error, 2),
        volume=volume,
        halves=half_maps,
        displacement=displacement,
        displacement_error=displacement_error,
        points=placed.points,
        covariances=placed.covariances,
        feature_mixing=fit.features.mixing,
        controls=np.array([half.controls for half in halves]),
        remainder=deformed.remainder,
        remainder_weights=placed.weights[:, : len(deformed.remainder)],
        refinement=Refinement(deformed.alignment.adjustments(), deformed.mean_change),
    )
    before, after = (resolutions.summary[entry] for entry in ("canonical_resolution_before", "canonical_resolution"))
    headline = f"{verdict} The resolution goes from {before:.1f} to {words.resolution(after, images.pixel_size)}."
    return Output(contents, pixel_size=images.pixel_size, tables=tables, headline=headline)
