"""The `bodies` stage."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import body_arrows, body_motion, pictures
from specvols_cli.analysis.body_motion import Mode
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import fourier, masks, twists
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.pipeline.models.bodies import coarse_volumes
from specvols_cli.pipeline.options.bodies import BodiesOptions
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.runtime import ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.motion import body_finding as body_search
from specvols_cli.stages.motion.bodies import Fit, Known, Verdict, fit_bodies
from specvols_cli.stages.motion.body_finding import Body, States
from specvols_cli.stages.motion.body_maps import soft_masks
from specvols_cli.stages.volumes.specvols import signal_box

_FALLBACK = "--model bodies gives the maps of the spectral volumes."
_MOSTLY = 0.8  # of a mask's density: if other masks hold more of it, it is no body of its own


def compute(session: Session, options: BodiesOptions) -> Output:
    job, rng = session.job, np.random.default_rng(session.seed)
    own, box = "coords" in job.require("laplacian").parents, job.require("mean").summary["box"]
    drawn = [session.mask(path) for path in options.body_mask or ()]
    if not drawn and own and not job.require("covariance").summary["significant_components"]:
        return _one_body("no motion was detected")
    states = States.of(coarse_volumes(job, body_search.BOXES[-1]), job.eigenvectors(), ~job.excluded(own), rng)
    if options.body_mask:
        bodies = ranks.on_first(lambda: _given(states, drawn, options.body_mask or ()))
    else:
        bodies = ranks.on_first(lambda: body_search.find_bodies(states, options.most_bodies))
    if len(bodies) == 1:
        return _one_body("the mask holds the whole molecule" if drawn else "no part moves rigidly against the rest")
    log.info(f"bodies: refining {len(bodies)} bodies")
    found = masks.interpolate(soft_masks([body.region for body in bodies]), box).clip(0, 1)
    known = _known(session, own)
    fit = fit_bodies(known, states, bodies, np.array([*drawn, *found[len(drawn) :]]), rng)
    return _output(session, known, bodies, fit, states.shares, rng)


def _known(session: Session, own: bool) -> Known:
    job = session.job
    mean, laplacian, uncertainty, coarse = job.require("mean"), job.require("laplacian"), None, None
    if placement_box := laplacian.summary.get("placement_box"):
        uncertainty = Uncertainty(laplacian["covariances"], laplacian["view_group"], placement_box / 2)
        coarse = coarse_volumes(job, placement_box)
    images = session.fitted_images(own)
    mask = masks.sphere(images.box) if mean.parameters["no_mask"] else session.mean_map("mask.mrc")
    return Known(
        images, ~job.excluded(own), session.fitted_mean(own), mask, mean["image_snr"], signal_box(mean["fsc"][1]),
        job.eigenvectors(), uncertainty, coarse,
    )  # fmt: skip


def _given(states: States, drawn: list[NDArray], paths: tuple[Path, ...]) -> list[Body]:
    regions = [states.dense & (masks.interpolate(mask, states.box) > mask.max() / 2) for mask in drawn]
    for i, (region, path) in enumerate(zip(regions, paths, strict=True)):
        if not region.any():
            raise InputError(f"{path} holds none of the molecule. Draw it on the job's mean.mrc.")
        for earlier, other in zip(regions[:i], paths, strict=False):
            if (region & earlier).sum() > _MOSTLY * min(region.sum(), earlier.sum()):
                raise InputError(f"{other} and {path} hold the same part of the molecule. Give each body one mask.")
    return body_search.given_bodies(states, regions)


def _one_body(reason: str) -> Output:
    verdict = f"one body: {reason}. {_FALLBACK}"
    summary = {"body_count": 1, "bodies_help": False, "bodies_verdict": verdict, "bodies": []}
    return Output({}, summary, headline=verdict)


def _sentence(count: int, verdict: Verdict) -> str:
    gain = f"{verdict.gain:+.2f} +- {verdict.error:.2f} in log likelihood per particle"
    if verdict.helps:
        return f"{count} bodies predict held-out particles better than spectral volumes alone ({gain})."
    return f"{count} bodies predict held-out particles no better than spectral volumes alone ({gain}). {_FALLBACK}"


def _motion(modes: list[Mode]) -> str:
    if len(modes) < 2:
        return f"It {modes[0].sentence()}." if modes else "The others' motions are measured against it."
    return "It " + "; it ".join(f"{mode.sentence()} ({mode.share:.0%} of its motion)" for mode in modes) + "."


def composed(acquisition: Acquisition, poses: NDArray, field_of_view: float) -> Acquisition:
    """The poses in which the images show a body that each particle has moved by its twist (n, 6)."""
    shifts, none = twists.motions(-poses)[1] * field_of_view, np.zeros(len(acquisition.group))
    return Adjustments(-poses[:, twists.TURN], shifts, none[: len(poses)], none).applied(acquisition)


def _output(
    session: Session, known: Known, bodies: list[Body], fit: Fit, shares: NDArray, rng: np.random.Generator
) -> Output:
    images, field = known.images, known.images.field_of_view
    names = [f"body_{number:02d}" for number in range(1, len(bodies) + 1)]
    anchor = int(np.argmin([body_search.travel(body, shares) for body in bodies]))
    relative = (fit.poses - fit.poses[:, anchor, None])[known.included]
    motions = [
        [] if i == anchor else body_motion.modes(relative[:, i], body.mass, body.template, field)
        for i, body in enumerate(bodies)
    ]
    mean_halves = session.job.require("mean").maps("mean_half")
    before = np.array([body_motion.corrected_fsc(mean_halves, mask, rng) for mask in fit.masks])
    after = np.array([body_motion.corrected_fsc(*own, rng) for own in zip(fit.half_maps, fit.masks, strict=True)])
    listed: list[dict[str, Any]] = [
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
    for own in listed:
        log.info("body {number}: from {resolution_before:.1f} to {resolution_after:.1f} A. {motion}".format(**own))

    def tables(folder: Path) -> None:
        for i, name in enumerate(names):
            columns = {"rlnFourierShellCorrelationCorrected": after[i], "specvolsFscOfMean": before[i]}
            columns = star.shell_columns(images.box, images.pixel_size) | columns
            star.write_table(folder / f"{name}_fsc.star", "fsc", columns)
            acquisition = composed(images.acquisition, fit.poses[:, i], field)
            relion_writer.write_refined(folder / f"{name}_particles.star", session.particles, acquisition)
        atomic.write_text(folder / "bodies.bild", body_arrows.arrows(motions, [body.mass for body in bodies], field))
        level = pictures.contour_level(fit.maps.sum(0))
        atomic.write_text(
            folder / "bodies.cxc", body_arrows.script([own["map"] for own in listed], level, "bodies.bild")
        )

    maps = {f"nonrigid_{i:03d}.mrc": volume for i, volume in enumerate(fit.nonrigid) if fit.verdict.helps}
    for name, volume, mask, halves in zip(names, fit.maps, fit.masks, fit.half_maps, strict=True):
        maps |= {f"{name}.mrc": volume, f"{name}_mask.mrc": mask}
        maps |= {f"{name}_half{number}.mrc": half for number, half in enumerate(halves, 1)}
    verdict = _sentence(len(bodies), fit.verdict)
    summary = {"body_count": len(bodies), "bodies_help": fit.verdict.helps, "bodies_verdict": verdict}
    summary |= {"bodies_gain": round(fit.verdict.gain, 3), "nonrigid_weight": round(fit.verdict.nonrigid_weight, 3)}
    summary |= {"bodies_box": fit.box, "bodies": listed}
    metrics = np.array([twists.metric(body.mass) for body in bodies])
    arrays = {"twists": fit.poses, "metrics": metrics, "fsc_before": before, "fsc_after": after}
    return Output(arrays, summary, maps=maps, pixel_size=images.pixel_size, tables=tables, headline=verdict)
