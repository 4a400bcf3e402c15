"""A job's life: the resources and the lock, what is up to date, and how a result is stored."""

import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import fft

from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import lock
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.checkpoints import Checkpoints
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import Request, checksum
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import Common, Options, Resources
from specvols_cli.pipeline.options.kinds import File
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.table import FIRST, Stage
from specvols_cli.runtime import checkpoint, context, cpus, memory, ranks, threads
from specvols_cli.runtime.errors import InputError, Stopped
from specvols_cli.runtime.progress import log


@contextmanager
def resources(options: Resources, scratch: Path) -> Iterator[None]:
    """A run on all ranks, with these threads and this memory. `scratch` serves if the options name none."""
    ranks.join()
    if options.scratch and not options.scratch.is_dir():
        raise InputError(f"the scratch folder {options.scratch} does not exist. Make it, or choose another.")
    count = _thread_count(options.threads)
    with (
        context.running(count, options.max_memory, options.scratch or scratch) as run,
        threads.single_threaded_blas(),
        fft.set_workers(count),
    ):
        run.teams = min(ranks.gather(threads.choose_teams(count, memory.limit())))
        try:
            yield
        except Stopped:
            ranks.wait_until_all_stop()
            raise


def _thread_count(requested: int | None) -> int:
    """Says why, if that is fewer than the user may expect."""
    if warning := cpus.binding_warning(requested):
        log.warning(warning)
    if requested:
        return requested
    share = cpus.fair_share()
    if share.source:
        log.info(f"Threads: {share.cpus}, as set by {share.source}. --threads overrides it.")
    return share.cpus


def _named_files(options: Options) -> dict[str, tuple[Path, ...]]:
    """The files that these options name, by option."""
    files = {}
    for known in options.listed():
        value = getattr(options, known.name)
        if isinstance(known.about.kind, File) and value:
            files[known.name] = value if isinstance(value, tuple) else (value,)
    return files


def _files_named_by(chosen: Iterable[Options]) -> set[Path]:
    return {path for options in chosen for paths in _named_files(options).values() for path in paths}


def refuse_replacing(folder: JobFolder, stage: str, inputs: Iterable[Path]) -> None:
    """No file that the stage may write in this folder may be one of the inputs."""
    resolved = {path.resolve() for path in inputs}
    for path in folder.files_like(stage):
        if path.resolve() in resolved:
            raise InputError(
                f"{path} is an input, and {stage} would replace it. "
                "Give a copy of it under another name, or choose another output."
            )


@dataclass(frozen=True)
class Runner:
    """Holds a folder for writing, and brings its stages up to date."""

    session: Session
    home: JobFolder  # where results go: the job, or a stage's own folder
    force: bool
    origin: Job | None
    command: str
    protected: set[Path] = field(default_factory=set)  # the command's input files

    @property
    def job(self) -> Job:
        return self.session.job

    def protect(self, chosen: Iterable[Options]) -> None:
        """Let no stage write over a file that these options name. Each stage's own are protected anyway."""
        self.protected.update(_files_named_by(chosen))

    def update(self, stage: Stage, options: Options) -> bool:
        """Compute and store a stage unless it is up to date, and say whether it was computed.

        All ranks compute, and the first commits.
        """
        if self.session.planar and not stage.planar:
            log.info(f"{stage.name}: not needed for a plain stack, whose graph is built on the pixels")
            return False
        options = options.settled(self.session.planar)
        self.protect([options])
        request = self._request(stage, options)
        saved = Checkpoints(self.home, request, ranks.index(), ranks.count())
        if ranks.on_first(lambda: self._reuse(stage, request)):
            ranks.on_first(saved.discard)
            return False
        started = time.monotonic()
        memory.begin(stage.name)
        try:
            with checkpoint.using(saved):
                output = stage.module.compute(self.session, options)
            ranks.on_first(lambda: lock.confirm(self.home.path))
            checksums = self._write_maps(stage, output)
            ranks.on_first(partial(self._store, request, output, checksums, saved))
        finally:
            if ranks.index() == 0 and not lock.is_lost(self.home.path):
                shutil.rmtree(job_writer.staging(self.home, stage.name), ignore_errors=True)
        for warning in output.warnings:
            log.warning(warning)
        cost = f"{time.monotonic() - started:.1f} s, peak {memory.describe(memory.peak())}"
        log.info(f"{stage.name}: {output.headline} [{cost}]")
        del output
        memory.release()
        return True

    def _request(self, stage: Stage, options: Options) -> Request:
        """All that the stage's result depends on. The first parent that is missing or stale is an error."""
        parents = {name: self.job.require(name).token for name in stage.parents(options, self.session.planar)}
        parameters = {"seed": self.session.seed} if stage.seeded else {}
        inputs = {}
        if stage is FIRST and (given := self.session.given):
            inputs = {"particles": given.digest, "stacks": given.stacks.fingerprint()}
            if given.conditions:
                inputs["conditions"] = given.conditions.digest
        files = _named_files(options)
        common = {known.name for known in Common.listed()}
        for known in options.listed():
            if known.name in common or not known.about.recorded:
                continue
            if known.name in files:
                inputs[known.name.replace("_", " ")] = " ".join(map(job_writer.file_digest, files[known.name]))
            elif not isinstance(known.about.kind, File):
                parameters[known.name] = getattr(options, known.name)
        return Request(stage.name, parents, parameters, inputs)

    def _reuse(self, stage: Stage, request: Request) -> bool:
        """Whether the result is there already, or could be copied from the job that `--from` names."""
        given = self.session.given if stage is FIRST else None
        if not self.force and job_writer.is_current(self.home, request):
            log.info(f"{stage.name}: up to date")
            if given:
                job_writer.follow_input(self.job, given)
            return True
        self._refuse_replacing_inputs(stage)
        if self.origin is None:
            return False
        theirs = self.origin.get(stage.name)
        if theirs is None or theirs.parents != request.parents or request.differences(theirs):
            return False
        if self.origin.state(stage.name) == "unfinished":
            log.warning(f"{self.origin.path} has lost {', '.join(theirs.lost_files())}, so {stage.name} is not copied.")
            return False
        job_writer.adopt(self.job, self.origin, stage.name, given)
        return True

    def _refuse_replacing_inputs(self, stage: Stage) -> None:
        """Every stage reads the particle files again, so the first refuses them for all the stages to come."""
        particles = self.session.given if stage is FIRST else self.session.particles
        assert particles
        for name in self.home.layout if stage is FIRST else [stage.name]:
            refuse_replacing(self.home, name, particles.files)
        refuse_replacing(self.home, stage.name, self.protected)

    def _write_maps(self, stage: Stage, output: Output) -> dict[str, int]:
        """Each rank writes a share, and all wait for the last. Returns every map's checksum."""
        folder = job_writer.staging(self.home, stage.name)
        maps = output.contents.maps

        def write(file: str) -> tuple[str, int]:
            source = maps[file]
            volume = source() if callable(source) else source
            write_map(folder / file, volume, output.pixel_size)
            return file, checksum(volume)

        written = threads.each(write, list(maps)[ranks.share(len(maps))], threads.maps_at_once())
        return dict(pair for share in ranks.gather(written) for pair in share)

    def _store(self, request: Request, output: Output, checksums: dict[str, int], saved: Checkpoints) -> None:
        name = request.name
        contents = output.contents
        if any(self.job.require(parent).token != token for parent, token in request.parents.items()):
            raise InputError(f"{self.job.path} was rewritten while this command was reading it. Run it again.")
        output.tables(job_writer.staging(self.home, name))
        if output.solves:
            contents.summary[f"{name}_solves"] = [vars(solve) for solve in output.solves]
        output.warnings += [warning for solve in output.solves for warning in solve.warnings]
        for key, values in contents.arrays.items():
            if np.asarray(values).dtype.kind == "f" and not np.isfinite(values).all():
                raise InputError(f"{name}: the {key} are not finite, so nothing was written. Check the images.")
        job_writer.commit(
            self.home, request, contents, checksums=checksums, warnings=output.warnings, command=self.command
        )
        saved.clear()


@contextmanager
def _locked_by_first(folder: JobFolder, force: bool) -> Iterator[None]:
    with ExitStack() as stack:
        ranks.on_first(lambda: stack.enter_context(job_writer.locked(folder, force)))
        yield


def _adopt_earlier(job: Job, origin: Job, start: Stage, force: bool, protected: set[Path]) -> None:
    """A copied stage may replace an input no more than a computed one."""

    @cache
    def inputs() -> list[Path]:
        return [*protected, *origin.particle_set().files]

    def guard(stage: str) -> None:
        if job.files_like(stage):  # else the particles need not be read
            refuse_replacing(job, stage, inputs())

    job_writer.adopt_earlier(job, origin, start.name, force, guard)


@contextmanager
def holding(
    job: Job, start: Stage, options: Common, command: str, given: Particles | None, chosen: Iterable[Options] = ()
) -> Iterator[Runner]:
    """Lock the job, and copy the stages before `start` from the job that `--from` names.

    No stage, computed or copied, may write over a file that the `chosen` options name.
    """
    origin = Job(options.origin) if options.origin else None
    protected = _files_named_by(chosen)
    if origin or start is not FIRST:
        (origin or job).require(FIRST.name)
    with _locked_by_first(job, options.force):
        if origin:
            ranks.on_first(lambda: _adopt_earlier(job, origin, start, options.force, protected))
        session = Session(job, options.seed, given)
        yield Runner(session, home=job, force=options.force, origin=origin, command=command, protected=protected)


@contextmanager
def holding_own_folder(session: Session, folder: JobFolder, force: bool, command: str) -> Iterator[Runner]:
    """Lock the folder of a stage that is stored outside the job. The job is only read, so others may use it."""
    with _locked_by_first(folder, force):
        yield Runner(session, home=folder, force=force, origin=None, command=command)
