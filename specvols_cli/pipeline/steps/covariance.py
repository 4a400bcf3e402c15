"""The `covariance` stage."""

from pathlib import Path
from typing import Any

import numpy as np

from specvols_cli.analysis import diagnostics, verdicts
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.solvers import toeplitz6d
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.stages import CovarianceOptions
from specvols_cli.pipeline.session import Output, Session, stopping
from specvols_cli.pipeline.steps import exclusions
from specvols_cli.stages.checks import symmetry_and_masks
from specvols_cli.stages.components.covariance import PAPER_BOX, Covariance, check_box, estimate_covariance
from specvols_cli.stages.poses import nuisances as posterior

_TRIAL_BOX = 64  # large enough to tell whether a mask is one


def check(particles: Particles, given: Input, options: CovarianceOptions) -> None:
    a = particles.acquisition
    box = given.downsample or a.box
    check_box(options.covariance_box or min(PAPER_BOX, box), box, options.method)
    if options.focus_mask:
        user_maps.read_mask(options.focus_mask, min(box, _TRIAL_BOX), a.box * a.pixel_size, a.box)


def compute(session: Session, options: CovarianceOptions) -> Output:
    session.kept = session.kept or Kept(session.job.require("mean").summary["box"])
    mean, images, volume = session.job.require("mean"), session.images(), session.mean_map()
    focus, before = session.mask(options.focus_mask) if options.focus_mask else None, exclusions.stored(mean)
    found = estimate_covariance(
        images,
        volume,
        session.mean_map("mask.mrc"),
        before.excluded,
        mean["image_snr"],
        q=options.q,
        box=options.covariance_box,
        method=options.method,
        nuisances=options.nuisances,
        focus=focus,
        seed=session.seed,
        stopping=stopping(options, toeplitz6d.STOPPING),
        refine=options.refine,
        judgement=before if mean.parameters["screen"] else None,
    )
    test, (q, box), judgement = found.test, found.eigenvolumes.shape[:2], found.judgement or before
    stored = ("eigenvalues", "nuisances", "nuisance_variances", "nuisance_strengths", "region")
    arrays = {name: getattr(found, name) for name in stored} | exclusions.arrays(judgement)
    arrays |= {"z_scores": test.z_scores, "variance_ratios": test.variance_ratios}
    acquisition = images.acquisition
    if found.refined:
        acquisition = found.refined.adjustments.applied(acquisition)
        arrays |= {f"refined_{name}": values for name, values in vars(found.refined.adjustments).items()}
        arrays["mean_change"] = found.refined.mean_change
    poses = _poses(found, images.field_of_view)
    warnings = verdicts.artefact_warnings(test) + verdicts.pose_warnings(poses, test.significant)
    warnings += diagnostics.rigid_warnings(found.eigenvolumes, posterior.nuisance_volumes(volume, box)) * bool(
        test.significant
    )
    if options.focus_mask and focus is not None:
        warnings += symmetry_and_masks.mask_warnings(volume, focus, options.focus_mask, focus=True)

    def tables(folder: Path) -> None:
        exclusions.write(folder, session.particles, judgement)
        if options.refine:
            relion_writer.write_refined(folder / "particles_refined.star", session.particles, acquisition)

    summary = verdicts.summary(test) | poses | exclusions.summary(judgement) | found.chosen
    summary |= {"q": q, "covariance_box": box}
    return Output(
        arrays=arrays,
        summary=summary,
        warnings=warnings,
        maps={f"eigenvolume_{i:03d}.mrc": eigenvolume for i, eigenvolume in enumerate(found.eigenvolumes, 1)},
        pixel_size=images.field_of_view / box,
        tables=tables,
        solves=found.solves,
        headline=f"significant_components {test.significant}, q {q}, box {box}; {summary['verdict']}",
    )


def _poses(found: Covariance, field_of_view: float) -> dict[str, Any]:
    """What the summary says of the poses. Errors and changes are in degrees per axis."""
    summary: dict[str, Any] = {"poses_refined": found.refined is not None}
    if found.survey:
        summary["poses_already_fitted"] = found.survey.fitted
    if refined := found.refined:
        summary["pose_error_degrees"] = round(refined.degrees_before, 2)
        summary["refined_pose_error_degrees"] = round(refined.degrees_after, 2)
        summary["pose_change_degrees"] = round(refined.adjustments.degrees, 2)
        summary["refinement_resolution"] = round(2 * field_of_view / len(refined.mean_change), 2)
    elif found.survey and found.survey.fitted:
        summary["pose_error_degrees"] = round(found.survey.degrees, 2)
    elif len(found.nuisances):
        variance = found.nuisance_variances[posterior.TURNS].mean()
        summary["pose_error_degrees"] = round(float(np.degrees(np.sqrt(variance))), 2)
    return summary
