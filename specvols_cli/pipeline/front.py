"""The library's front door: all the stages at once, or one of them. docs/python.md describes both."""

import os
from typing import Any

from specvols_cli.formats.jobs.writer import REPORT
from specvols_cli.pipeline import runner, table
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import Common, checked, command_line, refuse_unknown
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.kinds import File
from specvols_cli.pipeline.options.stages import Presets, with_paper_settings
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.steps import inputs
from specvols_cli.pipeline.tools import page
from specvols_cli.runtime import ranks, threads
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log

Location = str | os.PathLike
# Slow to import and needed only late in a run, so they load while the first passes compute.
_NEEDED_LATER = ("specvols_cli.stages.manifold.graph", "matplotlib.figure", "matplotlib.backends.backend_agg")


def run(particles: Location, job: Location, **options: Any) -> Job:
    """Bring every stage of `job` up to date for this particle file, write its report, and return it.

    The options are those of `specvols run`. Bad input raises `InputError`.
    """
    refuse_unknown(options, table.RUN_OPTIONS)
    chosen = {name: stage.options.among(options) for name, stage in table.CHAIN.items()}
    common, reading, paper = Common.among(options), Input.among(options), Presets.among(options).paper
    path, opened = checked("the particles", File(), particles), Job(job)
    command = command_line(["run", path, "-o", opened.path], options, table.RUN_OPTIONS)
    with foreseen(), runner.resources(common, opened.path):
        given = inputs.read(path, reading)
        if paper:
            options = with_paper_settings(options, reading.downsample or given.acquisition.box, given.planar)
            chosen = {name: stage.options.among(options) for name, stage in table.CHAIN.items()}
        stages = table.plan(chosen, given.planar)
        for stage in stages:
            if hasattr(stage.module, "check"):
                stage.module.check(given, reading, chosen[stage.name])
        later = _NEEDED_LATER if ranks.index() == 0 else ()
        with runner.holding(opened, table.FIRST, common, command, given) as held, threads.preloading(*later):
            for stage in stages:
                held.update(stage, chosen[stage.name])
            ranks.on_first(lambda: _write_missing_report(held.session))
            if verdict := opened.summary().get("verdict"):
                log.info(f"Result: {verdict}")
            log.info(f"Report: {opened.path / REPORT}")
    return opened


def _write_missing_report(session: Session) -> None:
    if not (session.job.path / REPORT).exists():
        page.write(session)


def run_stage(stage: table.Stage, particles: Location | None, job: Location, options: dict[str, Any]) -> Job:
    """Bring one stage up to date. Only the first takes a particle file."""
    refuse_unknown(options, stage.known)
    chosen, common, opened = stage.options.among(options), Common.among(options), Job(job)
    path = checked("the particles", File(), particles) if stage is table.FIRST else None
    arguments = [path, "-o", opened.path] if path else [opened.path]
    command = command_line([stage.name, *arguments], options, stage.known)
    with foreseen(), runner.resources(common, opened.path):
        given = inputs.read(path, Input.among(options)) if path else None
        with runner.holding(opened, stage, common, command, given) as held:
            if stage.optional and held.session.planar and not stage.planar:
                raise InputError(
                    f"{opened.path} is a job on a plain stack, and {stage.name} needs particles with poses."
                )
            held.update(stage, chosen)
            if stage.optional:  # it comes after the report was written, and has removed it
                ranks.on_first(lambda: _write_missing_report(held.session))
    return opened


def entry(name: str) -> Any:
    """The function that runs one stage, as `specvols_cli.NAME`."""
    stage = table.STAGES[name]

    def first(particles: Location, job: Location, **options: Any) -> Job:
        return run_stage(stage, particles, job, options)

    def later(job: Location, **options: Any) -> Job:
        return run_stage(stage, None, job, options)

    function = first if stage is table.FIRST else later
    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"{stage.purpose}\n\nOptions: {', '.join(stage.known)}. Returns the job."
    return function
