"""The command of any stage, made from its row of the pipeline's table."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.pipeline import table
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    from specvols_cli.pipeline.job import Job

particle_files = click.argument("particles", type=options.FILE, nargs=-1, required=True)


def command_of(stage: table.Stage) -> click.Command:
    @options.taking(stage.known.values())
    def command(job: Path, particles: tuple[Path, ...] = (), **given: Any) -> None:
        from specvols_cli.pipeline.front import run_stage

        suggest(run_stage(stage, particles, job, given), stage.name)

    function = particle_files(options.new_job(command)) if stage is table.FIRST else options.job(command)
    return click.command(stage.name, help=help_of(stage))(function)


def help_of(stage: table.Stage) -> str:
    example = f"\b\nExample:\n  specvols {stage.name} {stage.example}"
    return "\n\n".join(filter(None, [stage.purpose, stage.details, example]))


def suggest(job: "Job", after: str) -> None:
    """Name the next command."""
    from specvols_cli.analysis.next_steps import as_argument, next_steps
    from specvols_cli.formats.jobs.results import MeanResult

    if following := table.following(after, MeanResult.of(job).planar):
        log.info(f"Next: specvols {following.name} {shlex.quote(as_argument(job.path))}")
    elif steps := next_steps(job, job.path):
        log.info(f"Next: {steps[0].command}  # to {steps[0].purpose}")
    else:
        log.info("Next: read the report, which says what else to try. A movie of this job would show no motion.")
