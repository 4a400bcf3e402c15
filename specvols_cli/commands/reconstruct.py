"""`specvols reconstruct`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options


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
@click.option(
    "--landscape", type=options.FOLDER, metavar="DIR", help="The states of this landscape, in the same files."
)
@click.option("--variance", is_flag=True, help="Where the molecule moves: variance.mrc.")
@click.option("-r", "terms", type=click.IntRange(1), help="Use only the first R volumes.")
@click.option(
    "--model",
    type=click.Choice(["specvols", "covariance", "bodies"]),
    default="specvols",
    show_default=True,
    help="covariance: the mean plus the low-resolution eigenvolumes. bodies: the placed bodies plus what is not rigid.",
)
@options.threads
def command(job: Path, output: Path, threads: int | None, **given: Any) -> None:
    """Write the maps of particles, of points in coordinate space, or of representative states.

    Maps of the same names in DIR are replaced.

    \b
    Example:
      specvols reconstruct job --rows 1,7,20-22 --states 4 --variance -o maps
    """
    from specvols_cli.pipeline.job import open_for_reading
    from specvols_cli.pipeline.tools.reconstruct import Wanted, write_maps

    wanted = Wanted(**given)
    with options.one_process(threads):
        states = write_maps(open_for_reading(job), wanted, output)
    if states:
        click.echo("\n".join(states.lines()))
