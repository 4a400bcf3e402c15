"""`specvols specvols`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options

if TYPE_CHECKING:
    from specvols_cli.commands.session import Output, Session

OPTIONS = options.together(
    click.option("--diagonal", is_flag=True, help="The paper's block-diagonal approximation."),
    options.switch("local-filter", "Let the prior depend on frequency alone, not on place."),
)


@click.command("specvols")
@options.job
@options.solver
@OPTIONS
@options.prior
@options.stopping
@options.stage
def command(job: Path, **given: Any) -> None:
    """Reconstruct one full-resolution volume per eigenvector.

    \b
    Example:
      specvols specvols steps
    """
    from specvols_cli.commands.session import open_session

    with open_session(job, "specvols", given) as session:
        execute(session, given)
        session.suggest("specvols")


def execute(session: "Session", given: dict[str, Any]) -> None:
    from specvols_cli.formats.job_writer import Request

    parameters = {
        name: given[name] for name in ("solver", "diagonal", "prior", "local_filter", "iterations", "tolerance")
    }
    compute = _planar if session.planar else _projected
    session.stage(
        Request("specvols", session.parents("mean", "laplacian"), parameters), lambda: compute(session, given)
    )


def _named(volumes: Any) -> dict[str, Any]:
    return {f"specvol_{i:03d}.mrc": volume for i, volume in enumerate(volumes)}


def _projected(session: "Session", given: dict[str, Any]) -> "Output":
    import numpy as np

    from specvols_cli.commands.session import Output
    from specvols_cli.engine import toeplitz
    from specvols_cli.engine.backprojection import Uncertainty
    from specvols_cli.engine.conjugate import Stopping
    from specvols_cli.formats import star
    from specvols_cli.stages.specvols import estimate_specvols

    mean, laplacian = session.job.require("mean"), session.job.require("laplacian")
    own = "coords" in laplacian.parents
    images = session.images((session.job.require("coords") if own else mean)["contrast"])
    placed = laplacian.summary.get("placement_box")
    found = estimate_specvols(
        images, laplacian["eigenvectors"], mean["excluded"], session.mean_map(),
        mask=None if mean.parameters["no_mask"] else session.mean_map("mask.mrc"), image_snr=mean["image_snr"],
        prior="none" if not given["prior"] else "local" if given["local_filter"] else "shell",
        uncertainty=placed and Uncertainty(laplacian["covariances"], laplacian["view_group"], placed / 2),
        solver=given["solver"], diagonal=given["diagonal"],
        stopping=Stopping(given["tolerance"] or toeplitz.STOPPING.tolerance, given["iterations"]),
    )  # fmt: skip
    # Up to this shell the coordinates came from the same noise as the half-maps. Another tool may have used all.
    shared = (placed or (session.job.require("covariance").summary["covariance_box"] if own else images.box)) // 2 + 1
    independent = np.arange(images.box // 2 + 1) > shared

    def tables(folder: Path) -> None:
        columns = star.shell_columns(images.box, images.pixel_size) | {"specvolsIndependent": independent.astype(int)}
        columns |= {f"specvolsFsc{i:03d}": curve for i, curve in enumerate(found.fsc)}
        star.write_table(folder / "specvols_fsc.star", "fsc", columns)

    return Output(
        {"fsc": found.fsc, "independent": independent}, {}, [], _named(found.volumes), images.pixel_size, tables,
        found.solves, f"{len(found.volumes)} spectral volumes of box {images.box}",
    )  # fmt: skip


def _planar(session: "Session", given: dict[str, Any]) -> "Output":
    from specvols_cli.commands.session import Output
    from specvols_cli.stages.planar import spectral_images

    session.check_stacks()
    images = spectral_images(session.particles.stacks.read, session.job.require("laplacian")["eigenvectors"])
    pixel_size = session.particles.acquisition.pixel_size
    return Output({}, {}, [], _named(images), pixel_size, headline=f"{len(images)} spectral images")
