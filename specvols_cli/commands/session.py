"""What every stage command does around its own work: resources, the lock, restarts and the record."""

import shlex
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from threadpoolctl import threadpool_limits

from specvols_cli.engine import cache
from specvols_cli.engine.conjugate import Convergence
from specvols_cli.engine.images import Images
from specvols_cli.formats import job_writer, user_maps
from specvols_cli.formats.job_folder import STAGES, Job
from specvols_cli.formats.job_writer import Request
from specvols_cli.formats.mrc import write_map
from specvols_cli.formats.particles import Particles
from specvols_cli.runtime import checkpoint, memory, ranks, threads
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


@dataclass
class Output:
    """A stage's results, ready to be written."""

    arrays: dict[str, Any]
    summary: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    maps: dict[str, NDArray] = field(default_factory=dict)
    pixel_size: float = 0
    tables: Callable[[Path], None] = lambda folder: None  # writes any further files
    solves: list[Convergence] = field(default_factory=list)
    headline: str = ""


@dataclass
class Session:
    job: Job
    force: bool
    origin: Job | None
    seed: int

    def parents(self, *names: str) -> dict[str, str]:
        """The tokens of earlier stages; the first that is missing or stale is an error."""
        return {name: self.job.require(name).token for name in names}

    @cached_property
    def particles(self) -> Particles:
        return self.job.particles()

    @property
    def planar(self) -> bool:
        return self.job.require("mean").summary["planar"]

    def check_stacks(self) -> None:
        self.particles.check_images()
        if self.particles.stacks.fingerprint() != self.job.require("mean").inputs["stacks"]:
            raise InputError(
                f"the stacks of {self.particles.path} have changed since {self.job.path} was made. "
                "Restore them, or run `specvols mean` again with --force."
            )

    def images(self, contrast: NDArray | None = None) -> Images:
        """The job's images, whitened and with the right sign."""
        self.check_stacks()
        mean, particles = self.job.require("mean"), self.particles
        return Images(
            particles.acquisition,
            particles.stacks.read,
            mean.summary["box"],
            mean["noise"],
            contrast,
            int(mean["sign"]),
        )

    def mean_map(self, name: str = "mean.mrc") -> NDArray:
        return self.job.require("mean").maps(name)[0]

    def mask(self, path: Path) -> NDArray:
        """A user's mask on the job's grid."""
        summary = self.job.require("mean").summary
        box = summary["box"]
        return user_maps.read_mask(path, box, box * summary["pixel_size"], self.particles.acquisition.box)

    def _reuse(self, request: Request) -> bool:
        if not self.force and job_writer.is_current(self.job, request):
            log.info(f"{request.name}: up to date")
            return True
        theirs = self.origin and self.origin.get(request.name)
        if self.origin and theirs and theirs.parents == request.parents and not request.differences(theirs):
            job_writer.adopt(self.job, self.origin, request.name)
            return True
        return False

    def stage(self, request: Request, compute: Callable[[], Output]) -> None:
        """Compute and write a stage, unless it is up to date. All ranks compute, and the first writes."""
        if ranks.on_first(lambda: self._reuse(request)):
            return
        started, name = time.monotonic(), request.name
        saved = job_writer.Checkpoints(self.job, request, ranks.index(), ranks.count())

        def write(output: Output) -> None:
            folder = job_writer.staging(self.job, name)
            threads.each(lambda file: write_map(folder / file, output.maps[file], output.pixel_size), output.maps)
            output.tables(folder)
            if output.solves:
                output.summary[f"{name}_solves"] = [vars(solve) for solve in output.solves]
            output.warnings += [warning for solve in output.solves for warning in solve.warnings]
            for key, values in output.arrays.items():
                if np.asarray(values).dtype.kind == "f" and not np.isfinite(values).all():
                    raise InputError(f"{name}: the {key} are not finite, so nothing was written. Check the images.")
            job_writer.commit(self.job, request, output.arrays, output.summary, output.warnings)
            saved.clear()

        try:
            with checkpoint.using(saved):
                output = compute()
            ranks.on_first(partial(write, output))
        finally:
            if ranks.index() == 0:
                shutil.rmtree(job_writer.staging(self.job, name), ignore_errors=True)
        for warning in output.warnings:
            log.warning(warning)
        log.info(
            f"{name}: {output.headline} [{time.monotonic() - started:.1f} s, peak {memory.describe(memory.peak())}]"
        )
        del output
        memory.release()

    def suggest(self, after: str) -> None:
        """Name the next command."""
        job = shlex.quote(str(self.job.path))
        later = [name for name in STAGES[STAGES.index(after) + 1 :] if not self.planar or name in STAGES[3:]]
        last = f"reconstruct {job} --rows 1-5 -o denoised" if self.planar else f"movie {job} -o movie"
        log.info(f"Next: specvols {f'{later[0]} {job}' if later else last}")


@contextmanager
def open_session(job: Path, stage: str, options: dict[str, Any]) -> Iterator[Session]:
    """Take the options common to all stages out of `options`, and hold the job for writing."""
    ranks.join()
    threads.use(options.pop("threads") or ranks.fair_threads(threads.available()))
    memory.use(options.pop("max_memory"))
    scratch, origin = options.pop("scratch"), options.pop("origin")
    if scratch and not scratch.is_dir():
        raise InputError(f"the scratch folder {scratch} does not exist. Make it, or choose another.")
    cache.spill_to(scratch or job)
    session = Session(Job(job), options.pop("force"), origin and Job(origin), options.pop("seed"))
    if stage != "mean" and not origin:
        session.job.require("mean")
    if session.origin:
        session.origin.require("mean")

    def prepare() -> None:
        stack.enter_context(job_writer.locked(session.job, session.force))
        if session.origin:
            job_writer.adopt_earlier(session.job, session.origin, stage, session.force)

    with ExitStack() as stack, threadpool_limits(1, "blas"), fft.set_workers(threads.count()):
        ranks.on_first(prepare)
        yield session
