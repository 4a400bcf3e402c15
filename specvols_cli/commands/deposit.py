"""`specvols deposit`"""

import shlex
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.commands.stage import help_of
from specvols_cli.pipeline.table import DEPOSIT
from specvols_cli.runtime import ranks
from specvols_cli.runtime.progress import log


@click.command(DEPOSIT.name, help=help_of(DEPOSIT))
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the results.")
@options.of(DEPOSIT.options)
def command(job: Path, output: Path, **given: Any) -> None:
    from specvols_cli.pipeline.steps.deposit import deposit

    deposited = deposit(job, output, **given)
    if ranks.index() == 0:
        click.echo("\n".join(deposited.lines()))
    log.info(f"Next: chimerax {shlex.quote(str(output / 'deposit.cxc'))}, and read {output / 'methods.txt'}")
