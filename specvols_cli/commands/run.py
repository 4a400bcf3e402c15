"""`specvols run`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from specvols_cli.commands import coords, covariance, laplacian, mean, options, specvols
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.formats.particles import Particles

OPTIONS = options.together(
    click.option("--paper", is_flag=True, help="The method as published. Other options override its settings."),
    mean.OPTIONS, covariance.OPTIONS, laplacian.OPTIONS, specvols.OPTIONS,
    options.solver, options.prior, options.stopping, options.stage,
)  # fmt: skip
PAPER = {
    "solver": "cg", "prior": False, "local_filter": False, "no_mask": True, "white_noise": True, "screen": False,
    "method": "lstsq", "covariance_box": 16, "nuisances": False, "k": 10, "r": 15, "symmetric": True,
}  # fmt: skip


@click.command("run")
@mean.ARGUMENTS
@OPTIONS
def command(job: Path, **given: Any) -> None:
    """Run mean, covariance, coords, laplacian and specvols, then write JOB/report.html.

    Stages that are up to date are skipped, so the same command resumes a stopped job.

    \b
    Example:
      specvols run data/particles.star -o job
    """
    execute(job, given)


def _apply_paper(given: dict[str, Any], particles: "Particles") -> None:
    context = click.get_current_context()
    settings = PAPER | {
        "no_mask": not given["mask"],
        "covariance_box": min(16, given["downsample"] or particles.acquisition.box),
    }
    if particles.planar or given["graph"] == "gaussian":
        del settings["k"]
    given |= {k: value for k, value in settings.items() if context.get_parameter_source(k) is ParameterSource.DEFAULT}


def _check_later_stages(given: dict[str, Any], particles: "Particles") -> None:
    """Refuse now what would otherwise fail only after the mean."""
    from specvols_cli.formats import user_maps
    from specvols_cli.stages.covariance import PAPER_BOX, check_box

    a = particles.acquisition
    box = given["downsample"] or a.box
    if given["coords"] and given["sym"].upper() == "C1":
        laplacian.read_points(particles, given)
    if not given["coords"] and not particles.planar:
        check_box(given["covariance_box"] or min(PAPER_BOX, box), box, given["method"])
    if given["focus_mask"]:
        user_maps.read_mask(given["focus_mask"], min(box, 64), a.box * a.pixel_size, a.box)


def execute(job: Path, given: dict[str, Any]) -> None:
    from specvols_cli.commands import report
    from specvols_cli.commands.session import open_session
    from specvols_cli.formats.job_writer import REPORT
    from specvols_cli.runtime import ranks, threads

    laplacian.check(given)
    particles = mean.read(given)
    if given["paper"]:
        _apply_paper(given, particles)
    with open_session(job, "mean", given) as session:
        _check_later_stages(given, particles)
        if ranks.index() == 0:
            threads.preload(
                "starfile", "specvols_cli.stages.graph", "matplotlib.figure", "matplotlib.backends.backend_agg"
            )
        mean.execute(session, particles, given)
        if given["sym"].upper() == "C1":
            session.particles = particles  # saves reading them again
        del particles
        if not given["coords"]:
            covariance.execute(session, given)
            coords.execute(session)
        laplacian.execute(session, given)
        specvols.execute(session, given)
        ranks.on_first(lambda: None if (job / REPORT).exists() else report.execute(session.job, session.particles))
        if verdict := session.job.summary().get("verdict"):
            log.info(f"Result: {verdict}")
        log.info(f"Report: {job / REPORT}")
        session.suggest("specvols")
