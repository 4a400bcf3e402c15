"""`specvols report`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline.options.tools import ReportOptions


@click.command("report")
@options.job
@options.of(ReportOptions)
def command(job: Path, **given: Any) -> None:
    """Write JOB/report.html, one page that needs no network.

    \b
    Example:
      specvols report job
    """
    from specvols_cli.pipeline.tools.page import report

    chosen = ReportOptions.exactly(given)
    with options.one_process(chosen.threads):
        report(job, chosen)
