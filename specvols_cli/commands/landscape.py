"""`specvols landscape`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.landscape import LandscapeOptions
from specvols_cli.runtime import ranks
from specvols_cli.runtime.progress import log


@click.command("landscape")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the results.")
@options.of(LandscapeOptions)
def command(job: Path, output: Path, **given: Any) -> None:
    """Find the states, their shares of the particles with error bars, and the free energy between them.

    The shares are fitted to the images by likelihood. A continuum without basins is reported as one.

    \b
    Example:
      specvols landscape job -o landscape --maps
    """
    from specvols_cli.pipeline.steps.landscape import landscape

    found = landscape(job, output, **given)
    if ranks.index() == 0:
        click.echo("\n".join(found.lines()))
    select = ["specvols", "select", str(job), "--landscape", str(output), "--state", "1", "-o", "state1.star"]
    log.info(f"Next: see {output / 'landscape_2d.png'}, or {shlex.join(select)}")
