"""`specvols movie`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.tools import MovieOptions
from specvols_cli.runtime import ranks
from specvols_cli.runtime.progress import log


@click.command("movie")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the movie.")
@options.of(MovieOptions)
def command(job: Path, output: Path, **given: Any) -> None:
    """Write maps along a path that stays among the particles, a ChimeraX script and a preview.

    By default the path follows the main motion, and closes if that is a cycle.

    \b
    Example:
      specvols movie job -o movie
    """
    from specvols_cli.pipeline.tools.front import movie

    ranks.refuse_copies()
    movie(job, output, **given)
    select = ["specvols", "select", str(job), "--movie", str(output), "--frames", "1-2", "-o", "subset.star"]
    log.info(f"Next: chimerax {shlex.quote(str(output / 'movie.cxc'))}, or {shlex.join(select)}")
