"""`specvols report`"""

from pathlib import Path

import click

from specvols_cli.commands import options


@click.command("report")
@options.job
def command(job: Path) -> None:
    """Write JOB/report.html, one page that needs no network.

    \b
    Example:
      specvols report job
    """
    from specvols_cli.pipeline.tools.page import report

    with options.one_process():
        report(job)
