"""The `bodies` stage."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import body_arrows, body_motion, pictures, resolution
from specvols_cli.analysis.body_motion import Mode
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs.results import BodiesResult, BodyEntry, LaplacianResult, SpecvolsResult
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import fourier, masks, symmetry, twists
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.pipeline.options.bodies import BodiesOptions
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.runtime import words
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.motion import body_finding
from specvols_cli.stages.motion.bodies import Fit, Known, Verdict, fit_bodies
from specvols_cli.stages.motion.body_finding import Body, States
from specvols_cli.stages.motion.body_maps import soft_masks

_FALLBACK = "--model bodies gives the maps of the spectral volumes."
_MOSTLY = 0.8  # of a mask's density: if other masks hold more of it, it is no body of its own


def compute(session: Session, options: BodiesOptions) -> Output:
    job = session.job
    rng = np.random.default_rng(session.seed)
    drawn = [session.mask(path) for path in options.body_mask or ()]
    covariance = job.covariance_in_use()
    if not drawn and covariance and not covariance.significant_components:
        return _one_body("no motion was detected")
    volumes = SpecvolsResult.of(job).coarse_volumes(body_finding.BOXES[-1])
    states = States.of(volumes, LaplacianResult.of(job).eigenvectors, ~job.excluded(), rng)
    if options.body_mask:
        bodies = _given(states, drawn, options.body_mask)
    else:
        operators = symmetry.operators(session.mean.record.parameters["sym"])
        bodies = body_finding.find_bodies(states, options.most_bodies, operators)
    if len(bodies) == 1:
        return _one_body("the mask holds the whole molecule" if drawn else "no part moves rigidly against the rest")
    log.info(f"bodies: refining {len(bodies)} bodies")
    soft = masks.interpolate(soft_masks([body.region for body in bodies]), session.mean.box).clip(0, 1)
    body_masks = np.array([*drawn, *soft[len(drawn) :]])
    known = _known(session)
    fit = fit_bodies(known, states, bodies, body_masks, rng)
    return _output(session, known, bodies, fit, states.shares, rng)


def _known(session: Session) -> Known:
    laplacian = LaplacianResult.of(session.job)
    placement_box = laplacian.placement_box
    coarse_volumes = SpecvolsResult.of(session.job).coarse_volumes(placement_box) if placement_box else None
    return Known(session.volume_inputs(), laplacian.eigenvectors, laplacian.uncertainty(), coarse_volumes)


def _given(states: States, drawn: list[NDArray], paths: tuple[Path, ...]) -> list[Body]:
    regions = [states.dense & (masks.interpolate(mask, states.box) > mask.max() / 2) for mask in drawn]
    for i, (region, path) in enumerate(zip(regions, paths, strict=True)):
        if not region.any():
            raise InputError(f"{path} holds none of the molecule. Draw it on the job's mean.mrc.")
        for earlier, other in zip(regions[:i], paths, strict=False):
            if (region & earlier).sum() > _MOSTLY * min(region.sum(), earlier.sum()):
                raise InputError(f"{other} and {path} hold the same part of the molecule. Give each body one mask.")
    return body_finding.given_bodies(states, regions)


def _one_body(reason: str) -> Output:
    verdict = f"one body: {reason}. {_FALLBACK}"
    return Output(BodiesResult.contents(count=1, helps=False, verdict=verdict, entries=[]), headline=verdict)


def _sentence(count: int, verdict: Verdict) -> str:
    log.debug(f"bodies: log likelihood per held-out particle {verdict.gain.mean:+.2f} +- {verdict.gain.error:.2f}")
    if verdict.helps:
        return f"{count} bodies explain the images better than spectral volumes alone."
    return f"{count} bodies explain the images no better than spectral volumes alone. {_FALLBACK}"


def _motion(modes: list[Mode]) -> str:
    if len(modes) < 2:
        return f"It {modes[0].sentence()}." if modes else "The others' motions are measured against it."
    return "It " + "; it ".join(f"{mode.sentence()} ({mode.share:.0%} of its motion)" for mode in modes) + "."


def composed(acquisition: Acquisition, poses: NDArray, field_of_view: float) -> Acquisition:
    """The poses in which the images show a body that each particle has moved by its twist (n, 6)."""
    shifts = twists.motions(-poses)[1] * field_of_view
    none = np.zeros(len(acquisition.group))
    return Adjustments(-poses[:, twists.TURN], shifts, none[: len(poses)], none).applied(acquisition)


def _output(
    session: Session, known: Known, bodies: list[Body], fit: Fit, shares: NDArray, rng: np.random.Generator
) -> Output:
    images = known.images
    field = images.field_of_view
    names = [BodiesResult.stem(number) for number in range(1, len(bodies) + 1)]
    anchor = int(np.argmin([body_finding.travel(body, shares) for body in bodies]))
    relative = (fit.poses - fit.poses[:, anchor, None])[known.included]
    motions = [
        [] if i == anchor else body_motion.modes(relative[:, i], body.mass, body.template, field)
        for i, body in enumerate(bodies)
    ]
    mean_halves = session.mean.halves
    before = np.array([resolution.corrected_fsc(mean_halves, mask, rng) for mask in fit.masks])
    halves_and_masks = zip(fit.half_maps, fit.masks, strict=True)
    after = np.array([resolution.corrected_fsc(halves, mask, rng) for halves, mask in halves_and_masks])
    entries: list[BodyEntry] = [
        {
            "number": i + 1,
            "map": f"{names[i]}.mrc",
            "share": round(float(body.mass.sum() / sum(other.mass.sum() for other in bodies)), 3),
            "resolution_before": round(fourier.resolution(before[i], field), 2),
            "resolution_after": round(fourier.resolution(after[i], field), 2),
            "motion": _motion(motions[i]),
            "modes": [asdict(mode) for mode in motions[i]],
        }
        for i, body in enumerate(bodies)
    ]
    for entry in entries:
        reached = words.resolution(entry["resolution_after"], images.pixel_size)
        log.info(f"body {entry['number']}: from {entry['resolution_before']:.1f} to {reached}. {entry['motion']}")

    def tables(folder: Path) -> None:
        for i, name in enumerate(names):
            columns = {"rlnFourierShellCorrelationCorrected": after[i], "specvolsFscOfMean": before[i]}
            columns = star.shell_columns(images.box, images.pixel_size) | columns
            star.write_table(folder / f"{name}_fsc.star", "fsc", columns)
            acquisition = composed(images.acquisition, fit.poses[:, i], field)
            relion_writer.write_refined(
                folder / f"{name}_particles.star", session.particles, acquisition, excluded=~known.included
            )
        atomic.write_text(folder / "bodies.bild", body_arrows.arrows(motions, [body.mass for body in bodies], field))
        level = pictures.contour_level(fit.maps.sum(0))
        script = body_arrows.script([entry["map"] for entry in entries], level, "bodies.bild")
        atomic.write_text(folder / "bodies.cxc", script)

    verdict = _sentence(len(bodies), fit.verdict)
    contents = BodiesResult.contents(
        count=len(bodies),
        helps=fit.verdict.helps,
        verdict=verdict,
        gain=round(fit.verdict.gain.mean, 3),
        nonrigid_weight=round(fit.verdict.nonrigid_weight, 3),
        box=fit.box,
        entries=entries,
        twists=fit.poses,
        metrics=np.array([twists.metric(body.mass) for body in bodies]),
        fsc_before=before,
        fsc_after=after,
        nonrigid=fit.nonrigid if fit.verdict.helps else [],
    )
    for i in range(len(bodies)):
        contents |= BodiesResult.maps_of_body(i + 1, fit.maps[i], fit.masks[i], fit.half_maps[i])
    return Output(contents, pixel_size=images.pixel_size, tables=tables, headline=verdict)
