"""`specvols covariance`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime import limits
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.commands.session import Output, Session

OPTIONS = options.together(
    click.option(
        "-q", "--q", type=click.IntRange(1, limits.COMPONENTS), help="Eigenvolumes. [default: the significant ones]"
    ),
    click.option(
        "--covariance-box", type=options.BOX, metavar="B", help="Their box. [default: from the data; lstsq 16]"
    ),
    click.option(
        "--method",
        type=click.Choice(["lowrank", "lstsq"]),
        default="lowrank",
        show_default=True,
        help="lstsq is the paper's estimator, whose memory grows as the sixth power of the box.",
    ),
    click.option("--focus-mask", type=options.FILE, help="Look for motion only within this mask."),
    options.switch("nuisances", "Fit no contrast or pose error with the coordinates."),
)


@click.command("covariance")
@options.job
@OPTIONS
@options.stopping
@options.stage
def command(job: Path, **given: Any) -> None:
    """Find the eigenvolumes, and test on held-out particles whether they are real.

    \b
    Example:
      specvols covariance steps
    """
    from specvols_cli.commands.session import open_session

    with open_session(job, "covariance", given) as session:
        execute(session, given)
        session.suggest("covariance")


def execute(session: "Session", given: dict[str, Any]) -> None:
    from specvols_cli.formats.job_writer import Request, file_digest

    parents = session.parents("mean")
    if session.planar:
        log.info("covariance: not needed for a plain stack, whose graph is built on the pixels")
        return
    parameters = {
        name: given[name] for name in ("q", "covariance_box", "method", "nuisances", "iterations", "tolerance")
    }
    inputs = {"focus mask": file_digest(given["focus_mask"])} if given["focus_mask"] else {}
    request = Request("covariance", parents, parameters | {"seed": session.seed}, inputs)
    session.stage(request, lambda: _compute(session, given))


def _compute(session: "Session", given: dict[str, Any]) -> "Output":
    import numpy as np

    from specvols_cli.analysis import diagnostics
    from specvols_cli.commands.session import Output
    from specvols_cli.engine import toeplitz6d
    from specvols_cli.engine.conjugate import Stopping
    from specvols_cli.stages import posterior
    from specvols_cli.stages.covariance import estimate_covariance

    mean, images, volume = session.job.require("mean"), session.images(), session.mean_map()
    found = estimate_covariance(
        images,
        volume,
        session.mean_map("mask.mrc"),
        mean["excluded"],
        mean["image_snr"],
        q=given["q"],
        box=given["covariance_box"],
        method=given["method"],
        nuisances=given["nuisances"],
        focus=session.mask(given["focus_mask"]) if given["focus_mask"] else None,
        seed=session.seed,
        stopping=Stopping(given["tolerance"] or toeplitz6d.STOPPING.tolerance, given["iterations"]),
    )
    test, (q, box) = found.test, found.eigenvolumes.shape[:2]
    verdict = diagnostics.verdict(test.significant, len(test.z_scores))
    summary = {
        "significant_components": test.significant,
        "verdict": verdict,
        "z_scores": test.z_scores.round(1).tolist(),
    }
    warnings = diagnostics.rigid_warnings(found.eigenvolumes, posterior.rigid_volumes(volume, box))
    if len(found.nuisances):
        summary["pose_error_degrees"] = degrees = round(
            float(np.degrees(np.sqrt(found.nuisance_variances[4:7].mean()))), 2
        )
        if degrees > 1:
            warnings.append(
                f"The poses are off by about {degrees:.1f} degrees per axis. That is fitted apart from the "
                "motion, but blurs the maps."
            )
    arrays = {
        name: getattr(found, name)
        for name in ("eigenvalues", "nuisances", "nuisance_variances", "nuisance_strengths", "region")
    }
    return Output(
        arrays | {"z_scores": test.z_scores, "variance_ratios": test.variance_ratios},
        summary | {"q": q, "covariance_box": box},
        warnings,
        {f"eigenvolume_{i:03d}.mrc": eigenvolume for i, eigenvolume in enumerate(found.eigenvolumes, 1)},
        images.field_of_view / box,
        solves=found.solves,
        headline=f"significant_components {test.significant}, q {q}, box {box}; {verdict}",
    )
