"""The library's front door: all the stages at once, or one of them. docs/reference/python.md describes both."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from specvols_cli.formats.jobs.writer import REPORT
from specvols_cli.pipeline import runner, table
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import Common, Options, command_line, refuse_unknown
from specvols_cli.pipeline.options.deform import Chained
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.keywords import (
    BodiesKeywords,
    CommonKeywords,
    CovarianceKeywords,
    LaplacianKeywords,
    Location,
    MeanKeywords,
    RunKeywords,
    SpecvolsKeywords,
)
from specvols_cli.pipeline.options.stages import Presets, with_paper_settings
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.steps import inputs
from specvols_cli.pipeline.tools import page
from specvols_cli.runtime import ranks
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log


def run(particles: Location | Sequence[Location], job: Location, **options: Unpack[RunKeywords]) -> Job:
    """Bring every stage of `job` up to date for this particle file or these, write its report, and return it.

    The options are those of `specvols run`. Bad input raises `InputError`.
    """
    refuse_unknown(options, table.RUN_OPTIONS)
    chosen = {name: stage.options.among(options) for name, stage in table.CHAIN.items()}
    common = Common.among(options)
    reading = Input.among(options)
    paper = Presets.among(options).paper
    deforming = Chained.among(options).deform
    paths = inputs.particle_files(particles)
    opened = Job(job)
    command = command_line(["run", *paths, "-o", opened.path], options, table.RUN_OPTIONS)
    with foreseen(), runner.resources(common, opened.path):
        given = inputs.read(paths, reading)
        if paper:
            published = with_paper_settings(options, reading.downsample or given.acquisition.box, given.planar)
            chosen = {name: stage.options.among(published) for name, stage in table.CHAIN.items()}
        stages = table.plan(chosen, given.planar)
        if deforming:
            _refuse_plain_stack(table.DEFORM, given.path, given.planar)
            stages.append(table.DEFORM)
            chosen[table.DEFORM.name] = table.DEFORM.options()
        for stage in stages:
            if hasattr(stage.module, "check"):
                stage.module.check(given, reading, chosen[stage.name])
        with runner.holding(opened, table.FIRST, common, command, given) as held:
            held.protect(chosen.values())
            for stage in stages:
                _update(held, stage, chosen[stage.name])
            ranks.on_first(lambda: _write_missing_report(held.session))
            if tested := opened.covariance_in_use():
                log.info(f"Result: {tested.verdict}")
            log.info(f"Report: {opened.path / REPORT}")
    return opened


def _refuse_plain_stack(stage: table.Stage, path: Path, planar: bool) -> None:
    if planar and not stage.planar:
        raise InputError(f"{path} has only a plain stack, and {stage.name} needs particles with poses.")


def _update(held: runner.Runner, stage: table.Stage, options: Options) -> None:
    """Bring a stage up to date, and then any that it falls back on. One that the user has run is left as it is."""
    held.update(stage, options)
    if stage.fallback and ranks.on_first(
        lambda: stage.module.needs_fallback(held.job) and not held.job.get(stage.fallback)
    ):
        log.info(f"{stage.name}: trying {stage.fallback} instead")
        fallback = table.STAGES[stage.fallback]
        held.update(fallback, fallback.options())


def _write_missing_report(session: Session) -> None:
    if not (session.job.path / REPORT).exists():
        page.write(session)


def run_stage(
    stage: table.Stage, particles: Location | Sequence[Location] | None, job: Location, options: Mapping[str, Any]
) -> Job:
    """Bring one stage up to date. Only the first takes a particle file."""
    refuse_unknown(options, stage.known)
    chosen = stage.options.among(options)
    common = Common.among(options)
    opened = Job(job)
    paths = inputs.particle_files(particles) if stage is table.FIRST else []
    arguments = [*paths, "-o", opened.path] if paths else [opened.path]
    command = command_line([stage.name, *arguments], options, stage.known)
    with foreseen(), runner.resources(common, opened.path):
        given = inputs.read(paths, Input.among(options)) if paths else None
        with runner.holding(opened, stage, common, command, given, [chosen]) as held:
            if stage.optional:
                _refuse_plain_stack(stage, opened.path, held.session.planar)
            _update(held, stage, chosen)
            if stage.optional:  # it comes after the report was written, and has removed it
                ranks.on_first(lambda: _write_missing_report(held.session))
    return opened


def mean(particles: Location | Sequence[Location], job: Location, **options: Unpack[MeanKeywords]) -> Job:
    """Estimate the mean map, the mask, the noise and the junk. The options are those of `specvols mean`."""
    return run_stage(table.STAGES["mean"], particles, job, options)


def covariance(job: Location, **options: Unpack[CovarianceKeywords]) -> Job:
    """Find the eigenvolumes, and test whether they are real. The options are those of `specvols covariance`."""
    return run_stage(table.STAGES["covariance"], None, job, options)


def coords(job: Location, **options: Unpack[CommonKeywords]) -> Job:
    """Estimate each particle's coordinates. The options are those of `specvols coords`."""
    return run_stage(table.STAGES["coords"], None, job, options)


def laplacian(job: Location, **options: Unpack[LaplacianKeywords]) -> Job:
    """Find the smoothest functions on the particles' graph. The options are those of `specvols laplacian`."""
    return run_stage(table.STAGES["laplacian"], None, job, options)


def specvols(job: Location, **options: Unpack[SpecvolsKeywords]) -> Job:
    """Reconstruct one volume per eigenvector. The options are those of `specvols specvols`."""
    return run_stage(table.STAGES["specvols"], None, job, options)


def bodies(job: Location, **options: Unpack[BodiesKeywords]) -> Job:
    """Find and reconstruct the parts that move rigidly. The options are those of `specvols bodies`."""
    return run_stage(table.STAGES["bodies"], None, job, options)


def deform(job: Location, **options: Unpack[CommonKeywords]) -> Job:
    """Explain the motion as one sharp map that is deformed. The options are those of `specvols deform`."""
    return run_stage(table.DEFORM, None, job, options)
