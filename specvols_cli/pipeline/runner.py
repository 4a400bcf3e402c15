"""A job's life: the resources and the lock, what is up to date, and how a result is stored."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft

from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.checkpoints import Checkpoints
from specvols_cli.formats.jobs.writer import Request
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import Common, Options, Resources
from specvols_cli.pipeline.options.kinds import File
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.table import FIRST, Stage
from specvols_cli.runtime import checkpoint, context, memory, ranks, threads
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


@contextmanager
def resources(options: Resources, scratch: Path) -> Iterator[None]:
    """A run on all ranks, with these threads and this memory. `scratch` serves if the options name none."""
    ranks.join()
    if options.scratch and not options.scratch.is_dir():
        raise InputError(f"the scratch folder {options.scratch} does not exist. Make it, or choose another.")
    count = options.threads or ranks.fair_threads(context.available_cpus())
    with (
        context.running(count, options.max_memory, options.scratch or scratch),
        threads.single_threaded_blas(),
        fft.set_workers(count),
    ):
        yield


@dataclass(frozen=True)
class Runner:
    """Holds a job for writing, and brings its stages up to date."""

    session: Session
    force: bool
    origin: Job | None
    command: str

    @property
    def job(self) -> Job:
        return self.session.job

    def update(self, stage: Stage, options: Options) -> None:
        """Compute and store a stage, unless it is up to date. All ranks compute, and the first commits."""
        if self.session.planar and not stage.planar:
            log.info(f"{stage.name}: not needed for a plain stack, whose graph is built on the pixels")
            return
        options = options.settled(self.session.planar)
        request = self._request(stage, options)
        if ranks.on_first(lambda: self._reuse(request)):
            return
        started, saved = time.monotonic(), Checkpoints(self.job, request, ranks.index(), ranks.count())
        try:
            with checkpoint.using(saved):
                output = stage.module.compute(self.session, options)
            self._write_maps(stage, output)
            ranks.on_first(partial(self._store, request, output, saved))
        finally:
            if ranks.index() == 0:
                shutil.rmtree(job_writer.staging(self.job, stage.name), ignore_errors=True)
        for warning in output.warnings:
            log.warning(warning)
        cost = f"{time.monotonic() - started:.1f} s, peak {memory.describe(memory.peak())}"
        log.info(f"{stage.name}: {output.headline} [{cost}]")
        del output
        memory.release()

    def _request(self, stage: Stage, options: Options) -> Request:
        """All that the stage's result depends on. The first parent that is missing or stale is an error."""
        parents = {name: self.job.require(name).token for name in stage.parents(options, self.session.planar)}
        parameters = {"seed": self.session.seed} if stage.seeded else {}
        inputs = {}
        if stage is FIRST and (given := self.session.given):
            inputs = {"particles": given.digest, "stacks": given.stacks.fingerprint()}
        for known in filter(lambda known: known.about.recorded, options.listed()):
            value = getattr(options, known.name)
            if not isinstance(known.about.kind, File):
                parameters[known.name] = value
            elif value:
                paths = value if isinstance(value, tuple) else (value,)
                inputs[known.name.replace("_", " ")] = " ".join(map(job_writer.file_digest, paths))
        return Request(stage.name, parents, parameters, inputs)

    def _reuse(self, request: Request) -> bool:
        given = self.session.given if request.name == FIRST.name else None
        if not self.force and job_writer.is_current(self.job, request):
            log.info(f"{request.name}: up to date")
            if given:
                job_writer.follow_input(self.job, given)
            return True
        theirs = self.origin and self.origin.get(request.name)
        if self.origin and theirs and theirs.parents == request.parents and not request.differences(theirs):
            job_writer.adopt(self.job, self.origin, request.name, given)
            return True
        return False

    def _write_maps(self, stage: Stage, output: Output) -> None:
        """Each rank writes a share, and all wait for the last."""
        folder, mine = job_writer.staging(self.job, stage.name), list(output.maps)[ranks.share(len(output.maps))]
        threads.each(lambda file: write_map(folder / file, output.maps[file], output.pixel_size), mine)
        ranks.gather(None)

    def _store(self, request: Request, output: Output, saved: Checkpoints) -> None:
        name, folder = request.name, job_writer.staging(self.job, request.name)
        output.tables(folder)
        if output.solves:
            output.summary[f"{name}_solves"] = [vars(solve) for solve in output.solves]
        output.warnings += [warning for solve in output.solves for warning in solve.warnings]
        for key, values in output.arrays.items():
            if np.asarray(values).dtype.kind == "f" and not np.isfinite(values).all():
                raise InputError(f"{name}: the {key} are not finite, so nothing was written. Check the images.")
        job_writer.commit(self.job, request, output.arrays, output.summary, output.warnings, self.command)
        saved.clear()


@contextmanager
def holding(job: Job, start: Stage, options: Common, command: str, given: Particles | None) -> Iterator[Runner]:
    """Lock the job, and copy the stages before `start` from the job that `--from` names."""
    origin = Job(options.origin) if options.origin else None
    if origin or start is not FIRST:
        (origin or job).require(FIRST.name)

    def prepare() -> None:
        stack.enter_context(job_writer.locked(job, options.force))
        if origin:
            job_writer.adopt_earlier(job, origin, start.name, options.force)

    with ExitStack() as stack:
        ranks.on_first(prepare)
        yield Runner(Session(job, options.seed, given), options.force, origin, command)
