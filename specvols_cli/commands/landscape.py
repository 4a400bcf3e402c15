"""`specvols landscape`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.commands.stage import help_of
from specvols_cli.pipeline.table import LANDSCAPE
from specvols_cli.runtime import ranks
from specvols_cli.runtime.progress import log


@click.command(LANDSCAPE.name, help=help_of(LANDSCAPE))
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the results.")
@options.of(LANDSCAPE.options)
def command(job: Path, output: Path, **given: Any) -> None:
    from specvols_cli.analysis.next_steps import as_argument
    from specvols_cli.pipeline.steps.landscape import landscape

    states = landscape(job, output, **given)
    if ranks.index() == 0:
        click.echo("\n".join(states.lines()))
    select = ["specvols", "select", as_argument(job), "--landscape", as_argument(output), "--state", "1"]
    select += ["-o", as_argument(output / "state1.star")]
    log.info(f"Next: see {output / 'landscape_2d.png'}, or {shlex.join(select)}")
