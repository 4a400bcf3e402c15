"""`specvols coords`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.commands.session import Output, Session


@click.command("coords")
@options.job
@options.stage
def command(job: Path, **given: Any) -> None:
    """Estimate each particle's coefficients of the eigenvolumes, with their uncertainty.

    \b
    Example:
      specvols coords steps
    """
    from specvols_cli.commands.session import open_session

    with open_session(job, "coords", given) as session:
        execute(session)
        session.suggest("coords")


def execute(session: "Session") -> None:
    from specvols_cli.formats.job_writer import Request

    if session.planar:
        log.info("coords: not needed for a plain stack, whose graph is built on the pixels")
    else:
        session.stage(Request("coords", session.parents("mean", "covariance"), {}), lambda: _compute(session))


def _compute(session: "Session") -> "Output":
    from specvols_cli.analysis import diagnostics
    from specvols_cli.commands.session import Output
    from specvols_cli.formats import star
    from specvols_cli.stages.coords import estimate_coords

    mean, covariance, particles = session.job.require("mean"), session.job.require("covariance"), session.particles
    found = estimate_coords(
        session.images(), session.mean_map(), covariance.maps("eigenvolume_"), covariance["eigenvalues"],
        covariance["nuisances"], covariance["nuisance_variances"],
    )  # fmt: skip
    contrast = found.contrast if len(covariance["nuisances"]) else mean["contrast"]
    # A contrast that barely varies is only an echo of the motion, and explains nothing.
    varying = contrast if contrast[~mean["excluded"]].std() > 0.05 else contrast * 0 + 1
    warnings = diagnostics.coordinate_warnings(found.coords, particles.acquisition, varying, ~mean["excluded"])

    def tables(folder: Path) -> None:
        names = particles.stacks.name_column()
        star.write_star(
            folder / "coords.star", [star.new_table("coords", names | star.coordinate_columns(found.coords))]
        )

    headline = f"{found.coords.shape[1]} coordinates for {len(particles):,} particles"
    return Output(vars(found) | {"contrast": contrast}, {}, warnings, tables=tables, headline=headline)
