"""`specvols select`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.tools import SelectOptions
from specvols_cli.runtime import ranks


@click.command("select")
@options.job
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.NEW_FILE,
    metavar="FILE",
    help="The .star file to write, or .cs from a .cs input.",
)
@options.of(SelectOptions)
def command(job: Path, output: Path, **given: Any) -> None:
    """Write the particles that meet every condition, with their original rows and optics table.

    Excluded particles are left out unless --outliers or --all is given.

    \b
    Example:
      specvols select job --states 4 --state 1 -o state1.star
    """
    from specvols_cli.pipeline.tools.front import select

    ranks.refuse_copies()
    selection = select(job, output, **given)
    click.echo(f"{len(selection.rows)} of {selection.total} particles written to {output}")
    click.echo(f"They have {selection.poses}.", err=True)
