"""The `covariance` stage."""

from pathlib import Path

from specvols_cli.analysis import diagnostics, sample_verdicts, verdicts
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.solvers import toeplitz6d
from specvols_cli.formats.jobs.results import Contents, CovarianceResult, Refinement
from specvols_cli.formats.jobs.results.components import count_real_components
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.stages import CovarianceOptions
from specvols_cli.pipeline.session import Output, Session, memory_warnings, stopping
from specvols_cli.pipeline.steps import exclusions
from specvols_cli.runtime import words
from specvols_cli.runtime.progress import log
from specvols_cli.stages.checks import symmetry_and_masks
from specvols_cli.stages.components.covariance import PAPER_BOX, Covariance, check_box, estimate_covariance
from specvols_cli.stages.components.places import DETAIL_BOX
from specvols_cli.stages.components.surroundings import Setting
from specvols_cli.stages.poses.nuisances import SHIFTS, TURNS, PoseError, nuisance_volumes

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
    setting = _setting(session, options)  # first, so that the whole half-maps are gone when the mean is read
    images = session.images()
    volume = mean.volume
    focus = session.mask(options.focus_mask) if options.focus_mask else None
    first_judgement = exclusions.judgement_of(mean)
    conditions = session.conditions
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
        setting=setting,
        conditions=conditions,
    )
    test = covariance.test
    q, box = covariance.eigenvolumes.shape[:2]
    judgement = covariance.judgement or first_judgement
    real_components = count_real_components(q, test.significant, q_was_given=options.q is not None)
    places = covariance.places[:real_components]
    for line in verdicts.place_lines(test, covariance.survey):
        log.info(f"covariance: {line}")

    merged = sample_verdicts.merged_samples(test, session.particles, conditions)
    summary = verdicts.summary(test, covariance.survey, covariance.comparison, merged)
    contents = Contents(summary=summary) | _poses(covariance, images.field_of_view)
    contents |= CovarianceResult.contents(
        exclusions=exclusions.of(judgement),
        q=q,
        real_components=real_components,
        coordinate_places=[verdicts.place_entry(place) for place in places],
        box=box,
        eigenvolumes=covariance.eigenvolumes,
        eigenvalues=covariance.eigenvalues,
        region=covariance.region,
        nuisances=covariance.nuisances,
        nuisance_variances=covariance.nuisance_variances,
        nuisance_strengths=covariance.nuisance_strengths,
        z_scores=test.z_scores,
        variance_ratios=test.variance_ratios,
        factors_tried=covariance.growth.factors,
        search_rounds=covariance.growth.rounds,
        search_limit=covariance.growth.limit,
    )

    warnings = verdicts.artefact_warnings(covariance, micrographs_known=images.acquisition.micrograph is not None)
    warnings += verdicts.surroundings_warnings(covariance)
    warnings += sample_verdicts.size_warnings(covariance.comparison)
    warnings += sample_verdicts.exclusion_warnings(conditions, judgement.excluded)
    if options.q is None and not options.keep_surroundings:  # with -q, some coordinates may be only noise
        warnings += verdicts.disorder_warnings(places)
    if setting.subtracted:
        warnings += verdicts.subtraction_warnings(test, covariance.survey)
    warnings += verdicts.pose_warnings(
        _given_error(covariance, images.field_of_view),
        covariance.appraisal,
        covariance.refined,
        resolution=setting.resolution,
        field_of_view=images.field_of_view,
        anything_moves=test.significant > 0,
    )
    if test.significant:
        warnings += diagnostics.rigid_warnings(covariance.eigenvolumes, nuisance_volumes(volume, box))
    if options.focus_mask and focus is not None:
        warnings += symmetry_and_masks.mask_warnings(volume, focus, options.focus_mask, focus=True)
    warnings += memory_warnings(covariance.growth.limit)

    def tables(folder: Path) -> None:
        exclusions.write(folder, session.particles, judgement)
        if options.refine:
            refined = covariance.refined
            acquisition = refined.adjustments.applied(images.acquisition) if refined else images.acquisition
            relion_writer.write_refined(
                folder / "particles_refined.star", session.particles, acquisition, excluded=judgement.excluded
            )

    return Output(
        contents,
        warnings=warnings,
        pixel_size=images.field_of_view / box,
        tables=tables,
        solves=covariance.solves,
        headline=f"{words.counted(q, 'component')} kept, in {box} px; {summary['verdict']}",
    )


def _setting(session: Session, options: CovarianceOptions) -> Setting:
    mean = session.mean
    # RELION and cryoSPARC both name the stacks so, and the name outlasts any later refinement or selection.
    stack_names = (Path(name).name.lower() for name in session.particles.stacks.names)
    return Setting(
        halves=mean.coarse_halves(DETAIL_BOX),
        resolution=fourier.resolution(mean.masked_fsc, mean.field_of_view),
        mask_was_given="mask" in mean.record.inputs,
        subtracted=any("subtracted" in name for name in stack_names),
        keep=options.keep_surroundings,
    )


def _given_error(covariance: Covariance, field_of_view: float) -> PoseError | None:
    """That of the input's poses, if it was measured."""
    if covariance.refined:
        return covariance.refined.error_before
    if covariance.appraisal and covariance.appraisal.fitted:
        return covariance.appraisal.uncertainty
    if not len(covariance.nuisances):
        return None
    variances = covariance.nuisance_variances
    return PoseError.of(variances[TURNS].mean(), variances[SHIFTS].mean(), field_of_view)


def _poses(covariance: Covariance, field_of_view: float) -> Contents:
    """The refined poses if there are any, and what is known of their errors."""
    refined = covariance.refined
    contents = CovarianceResult.contents(poses_refined=refined is not None)
    if covariance.appraisal:
        contents |= CovarianceResult.contents(poses_already_fitted=covariance.appraisal.fitted)
    if error := _given_error(covariance, field_of_view):
        contents |= CovarianceResult.contents(
            pose_error_degrees=round(error.degrees, 2), shift_error_angstroms=round(error.angstroms, 2)
        )
    if refined:
        contents |= CovarianceResult.contents(
            refinement=Refinement(refined.adjustments, refined.mean_change),
            refined_pose_error_degrees=round(refined.error_after.degrees, 2),
            refined_shift_error_angstroms=round(refined.error_after.angstroms, 2),
            pose_change_degrees=round(refined.adjustments.degrees, 2),
            refinement_resolution=round(2 * field_of_view / len(refined.mean_change), 2),
        )
    return contents
