"""What a command's output must not replace."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from specvols_cli.formats.jobs import deposits, landscapes
from specvols_cli.formats.jobs.delivery import Inputs
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime.errors import InputError

_BESIDE_STAGES = ("specvols.log", ".lock", landscapes.RECORD, deposits.RECORD)


def given(*paths: Path | None) -> Inputs:
    """Files that the command was given to read."""
    return lambda: [(path, "an input of this command") for path in paths if path]


def job_and(job: Job, others: Iterable[Path | None] = ()) -> Inputs:
    """The job's own files, its particle files and stacks, and other files that the command reads."""

    def inputs() -> Iterator[tuple[Path, str]]:
        yield from given(*others)()
        parts = [job.path / name for name in _BESIDE_STAGES]
        parts += [path for stage in job.layout for path in job.files_like(stage)]
        yield from ((path, "a part of the job") for path in parts)
        yield from ((path, "the job's input") for path in _particle_files(job))

    return inputs


def _particle_files(job: Job) -> list[Path]:
    files: list[Path] = []
    with suppress(InputError):  # maps can still be made from a job whose input is gone or damaged
        particles = job.particle_set()
        files += particles.files
        files += [stack.path for stack in particles.stacks.files if stack]
    return files
