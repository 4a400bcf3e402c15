"""`specvols run`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.commands.stage import particle_files, suggest
from specvols_cli.pipeline import table


@click.command("run")
@particle_files
@options.new_job
@options.taking(table.RUN_OPTIONS.values())
def command(particles: tuple[Path, ...], job: Path, **given: Any) -> None:
    """Run all the stages, from particles to spectral volumes, then write JOB/report.html.

    Stages that are up to date are skipped, so the same command resumes a stopped job. Several particle files are
    samples to compare.

    \b
    Example:
      specvols run data/particles.star -o job
    """
    from specvols_cli.pipeline.front import run

    suggest(run(particles, job, **given), table.LAST.name)
