"""What a command's output must not replace."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.delivery import Inputs
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime.errors import InputError

_BESIDE_STAGES = ("specvols.log", ".lock", landscapes.RECORD)


def given(*paths: Path | None) -> Inputs:
    """Files that the command was given to read."""
    return lambda: [(path, "an input of this command") for path in paths if path]


def job_and(job: Job, others: Iterable[Path | None] = ()) -> Inputs:
    """The job's own files, its particle files and stacks, and other files that the command reads."""

    def inputs() -> Iterator[tuple[Path, str]]:
        yield from given(*others)()
        patterns = [*job.derived, *_BESIDE_STAGES]
        for stage, stores in job.layout.items():
            patterns += [f"{stage}.npz", *stores]
        yield from ((path, "a part of the job") for pattern in patterns for path in job.path.glob(pattern))
        yield from ((path, "the job's input") for path in _particle_files(job))

    return inputs


def _particle_files(job: Job) -> list[Path]:
    try:
        particles = job.particle_set()
        return particles.files + [stack.path for stack in particles.stacks.files if stack]
    except InputError:  # maps can still be made from a job whose input is gone
        return []
