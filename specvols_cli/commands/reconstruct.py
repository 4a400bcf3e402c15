"""`specvols reconstruct`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.tools import ReconstructOptions
from specvols_cli.runtime import ranks


@click.command("reconstruct")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the maps.")
@options.of(ReconstructOptions)
def command(job: Path, output: Path, **given: Any) -> None:
    """Write the maps of particles, of points in coordinate space, or of representative states.

    Maps of the same names in DIR are replaced.

    \b
    Example:
      specvols reconstruct job --rows 1,7,20-22 --states 4 --variance -o maps
    """
    from specvols_cli.pipeline.tools.front import reconstruct

    ranks.refuse_copies()
    if states := reconstruct(job, output, **given).states:
        click.echo("\n".join(states.lines()))
