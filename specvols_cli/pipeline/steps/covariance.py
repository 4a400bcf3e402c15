"""The `covariance` stage."""

from pathlib import Path

import numpy as np

from specvols_cli.analysis import diagnostics, verdicts
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.solvers import toeplitz6d
from specvols_cli.formats.jobs.results import Contents, CovarianceResult, Refinement
from specvols_cli.formats.jobs.results.components import count_real_components
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.stages import CovarianceOptions
from specvols_cli.pipeline.session import Output, Session, memory_warnings, stopping
from specvols_cli.pipeline.steps import exclusions
from specvols_cli.stages.checks import symmetry_and_masks
from specvols_cli.stages.components.covariance import PAPER_BOX, Covariance, check_box, estimate_covariance
from specvols_cli.stages.poses import nuisances as posterior

_TRIAL_BOX = 64  # large enough to tell whether a mask is one


def check(particles: Particles, given: Input, options: CovarianceOptions) -> None:
    acquisition = particles.acquisition
    box = given.downsample or acquisition.box
    check_box(options.covariance_box or min(PAPER_BOX, box), box, options.method)
    if options.focus_mask:
        field_of_view = acquisition.box * acquisition.pixel_size
        user_maps.read_mask(options.focus_mask, min(box, _TRIAL_BOX), field_of_view, acquisition.box)


def compute(session: Session, options: CovarianceOptions) -> Output:
    mean = session.mean
    session.kept = session.kept or Kept(mean.box)
    images = session.images()
    volume = mean.volume
    focus = session.mask(options.focus_mask) if options.focus_mask else None
    first_judgement = exclusions.judgement_of(mean)
    covariance = estimate_covariance(
        images,
        volume,
        mean.mask,
        first_judgement.excluded,
        mean.image_snr,
        q=options.q,
        box=options.covariance_box,
        method=options.method,
        nuisances=options.nuisances,
        focus=focus,
        seed=session.seed,
        stopping=stopping(options, toeplitz6d.STOPPING),
        refine=options.refine,
        judgement=first_judgement if mean.screened else None,
    )
    test = covariance.test
    q, box = covariance.eigenvolumes.shape[:2]
    judgement = covariance.judgement or first_judgement
    poses = _poses(covariance, images.field_of_view)

    contents = Contents(summary=verdicts.summary(test)) | poses | Contents(summary=covariance.chosen)
    contents |= CovarianceResult.contents(
        exclusions=exclusions.of(judgement),
        q=q,
        real_components=count_real_components(q, test.significant, q_was_given=options.q is not None),
        box=box,
        eigenvolumes=covariance.eigenvolumes,
        eigenvalues=covariance.eigenvalues,
        region=covariance.region,
        nuisances=covariance.nuisances,
        nuisance_variances=covariance.nuisance_variances,
        nuisance_strengths=covariance.nuisance_strengths,
        z_scores=test.z_scores,
        variance_ratios=test.variance_ratios,
    )

    warnings = verdicts.artefact_warnings(test) + verdicts.pose_warnings(poses.summary, test.significant)
    if test.significant:
        warnings += diagnostics.rigid_warnings(covariance.eigenvolumes, posterior.nuisance_volumes(volume, box))
    if options.focus_mask and focus is not None:
        warnings += symmetry_and_masks.mask_warnings(volume, focus, options.focus_mask, focus=True)
    warnings += memory_warnings(covariance.chosen.get("search_limit"))

    def tables(folder: Path) -> None:
        exclusions.write(folder, session.particles, judgement)
        if options.refine:
            refined = covariance.refined
            acquisition = refined.adjustments.applied(images.acquisition) if refined else images.acquisition
            relion_writer.write_refined(folder / "particles_refined.star", session.particles, acquisition)

    return Output(
        contents,
        warnings=warnings,
        pixel_size=images.field_of_view / box,
        tables=tables,
        solves=covariance.solves,
        headline=f"significant_components {test.significant}, q {q}, box {box}; {verdicts.verdict(test)}",
    )


def _poses(covariance: Covariance, field_of_view: float) -> Contents:
    """The refined poses if there are any, and what is known of their errors."""
    refined = covariance.refined
    survey = covariance.survey
    contents = CovarianceResult.contents(poses_refined=refined is not None)
    if survey:
        contents |= CovarianceResult.contents(poses_already_fitted=survey.fitted)
    if refined:
        return contents | CovarianceResult.contents(
            refinement=Refinement(refined.adjustments, refined.mean_change),
            pose_error_degrees=round(refined.degrees_before, 2),
            refined_pose_error_degrees=round(refined.degrees_after, 2),
            pose_change_degrees=round(refined.adjustments.degrees, 2),
            refinement_resolution=round(2 * field_of_view / len(refined.mean_change), 2),
        )
    if survey and survey.fitted:
        degrees = survey.degrees
    elif len(covariance.nuisances):
        variance = covariance.nuisance_variances[posterior.TURNS].mean()
        degrees = float(np.degrees(np.sqrt(variance)))
    else:
        return contents
    return contents | CovarianceResult.contents(pose_error_degrees=round(degrees, 2))
