"""`specvols report`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from specvols_cli.commands import options
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.formats.job_folder import Job
    from specvols_cli.formats.particles import Particles


@click.command("report")
@options.job
def command(job: Path) -> None:
    """Write JOB/report.html, one page that needs no network.

    \b
    Example:
      specvols report job
    """
    from specvols_cli.formats.job_writer import REPORT, locked

    opened = options.open_for_reading(job)
    with locked(opened):
        execute(opened, opened.particles())
        log.info(f"Report: {job / REPORT}")


def execute(job: "Job", particles: "Particles") -> None:
    from specvols_cli.formats.atomic import write_text
    from specvols_cli.formats.job_writer import REPORT
    from specvols_cli.report.page import render

    write_text(job.path / REPORT, render(job, particles.acquisition))
