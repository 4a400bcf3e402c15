"""`specvols reconstruct`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from specvols_cli.formats.job_folder import Job


@click.command("reconstruct")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the maps.")
@click.option("--rows", type=options.RANGES, help="Particles, such as 1,7,20-30: particle_00000001.mrc ...")
@click.option(
    "--point",
    "points",
    type=options.POINT,
    multiple=True,
    help="Coordinates, such as 0.4,-1.2; may be repeated: point_001.mrc ...",
)
@click.option(
    "--states",
    type=click.IntRange(1, 999),
    metavar="K",
    help="K representative states: state_001.mrc ... and states.star.",
)
@click.option("--variance", is_flag=True, help="Where the molecule moves: variance.mrc.")
@click.option("-r", "terms", type=click.IntRange(1), help="Use only the first R volumes.")
@click.option(
    "--model",
    type=click.Choice(["specvols", "covariance"]),
    default="specvols",
    show_default=True,
    help="covariance: the mean plus the low-resolution eigenvolumes.",
)
@options.threads
def command(
    job: Path, output: Path, rows: list[range] | None, points: tuple[list[float], ...], states: int | None,
    variance: bool, terms: int | None, model: str, threads: int | None,
) -> None:  # fmt: skip
    """Write the maps of particles, of points in coordinate space, or of representative states.

    Maps of the same names in DIR are replaced.

    \b
    Example:
      specvols reconstruct job --rows 1,7,20-22 --states 4 --variance -o maps
    """
    import numpy as np

    from specvols_cli.analysis.cloud import Cloud
    from specvols_cli.formats import outputs, star
    from specvols_cli.formats.mrc import write_map
    from specvols_cli.runtime import threads as pool
    from specvols_cli.stages.reconstruct import combine, variance_map

    if not (rows or points or states or variance):
        raise click.UsageError("Say what to write: --rows, --point, --states or --variance.")
    opened = options.open_for_reading(job, threads)
    summary = opened.require("mean").summary
    wanted = options.indices(rows, summary["particles"], "row") if rows else []
    if model == "covariance":
        coords = opened.require("coords")["coords"].astype(float)
        cloud = Cloud(coords, np.c_[np.ones(len(coords)), coords], np.zeros(0), ~opened.require("mean")["excluded"], 1)
    else:
        opened.require("specvols")
        cloud = Cloud.of(opened)
    if (terms or 0) > (available := cloud.eigenvectors.shape[1]):
        raise InputError(f"{job} has only {available} volumes. Lower -r.")
    weights = {f"particle_{row + 1:08d}.mrc": cloud.eigenvectors[row] for row in wanted}
    for number, point in enumerate(points, 1):
        found, far = cloud.weights_at(np.array([point]))
        weights[f"point_{number:03d}.mrc"] = np.r_[1, point] if model == "covariance" else found[0]
        if far[0]:
            log.warning(f"point {number} is far from every particle, so its map is not a state that was seen.")
    if states:
        clusters = cloud.states(states)
        names = [f"state_{i:03d}.mrc" for i in range(1, states + 1)]
        weights |= dict(zip(names, clusters.weights, strict=True))
    volumes = (
        _linear_model(opened)[:terms] if model == "covariance" else opened.require("specvols").maps("specvol_", terms)
    )
    pool.each(
        lambda name: write_map(output / name, combine(weights[name][:terms], volumes), summary["pixel_size"]), weights
    )
    if variance:
        write_map(
            output / "variance.mrc",
            variance_map(cloud.eigenvectors[cloud.included, :terms], volumes),
            summary["pixel_size"],
        )
    if states:
        shares = clusters.counts / clusters.counts.sum()
        columns = {"rlnClassNumber": np.arange(states) + 1, "rlnReferenceImage": names, "rlnClassDistribution": shares}
        outputs.remove_series(output, "state", names)
        star.write_table(
            output / "states.star",
            "states",
            columns | {"specvolsParticles": clusters.counts} | star.coordinate_columns(clusters.centres),
        )
        for number, (count, share) in enumerate(zip(clusters.counts, shares, strict=True), 1):
            click.echo(f"state {number}: {count} particles ({share:.1%})")
    log.info(f"reconstruct: {len(weights) + variance} maps in {output}")


def _linear_model(job: "Job") -> "NDArray":
    """The mean and the eigenvolumes, all cut to the covariance's resolution and put on the job's box."""
    import numpy as np

    from specvols_cli.imaging import fourier

    mean, eigenvolumes = job.require("mean").maps("mean.mrc"), job.require("covariance").maps("eigenvolume_")
    return fourier.resize(np.r_[fourier.resize(mean, eigenvolumes.shape[-1]), eigenvolumes], mean.shape[-1])
