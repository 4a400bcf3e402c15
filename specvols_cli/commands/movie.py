"""`specvols movie`"""

import shlex
from pathlib import Path

import click

from specvols_cli.commands import options
from specvols_cli.runtime.progress import log


@click.command("movie")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the movie.")
@click.option("--frames", type=click.IntRange(2, 999), default=24, show_default=True)
@click.option("--coordinate", type=click.IntRange(1), metavar="I", help="Go from low to high values of coordinate I.")
@click.option("--between", type=click.IntRange(1), nargs=2, metavar="ROW ROW", help="Go from one particle to another.")
@click.option(
    "--landscape",
    type=options.FOLDER,
    metavar="DIR",
    help="Follow this landscape's low free energy; --between then takes two of its states.",
)
@click.option(
    "--model",
    type=click.Choice(["specvols", "bodies"]),
    default="specvols",
    show_default=True,
    help="bodies: the placed bodies plus what is not rigid.",
)
@options.force
@options.threads
def command(
    job: Path,
    output: Path,
    frames: int,
    coordinate: int | None,
    between: tuple[int, int] | None,
    landscape: Path | None,
    model: str,
    force: bool,
    threads: int | None,
) -> None:
    """Write maps along a path that stays among the particles, a ChimeraX script and a preview.

    By default the path follows the main motion, and closes if that is a cycle.

    \b
    Example:
      specvols movie job -o movie
    """
    from specvols_cli.pipeline.job import open_for_reading
    from specvols_cli.pipeline.tools.movie import make_movie

    with options.one_process(threads):
        make_movie(open_for_reading(job), output, frames, coordinate, between, force, landscape, model)
    select = shlex.join(
        ["specvols", "select", str(job), "--movie", str(output), "--frames", "1-2", "-o", "subset.star"]
    )
    log.info(f"Next: chimerax {shlex.quote(str(output / 'movie.cxc'))}, or {select}")
