"""What belongs to one run: its threads, memory, scratch folder, log file and checkpoints.

They are held in a context variable, so runs in one process, even at the same time, do not see each other.
"""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Protocol

from specvols_cli.runtime import cpus

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Store(Protocol):
    """Where checkpoints are kept."""

    interval: float  # the most seconds between saves

    def restore(self, key: str, state: dict[str, "NDArray"]) -> bool:
        """Fill the arrays in place, if this pass was saved."""

    def save(self, key: str, state: dict[str, "NDArray"]) -> None: ...


class Yielding(Protocol):
    """Something that holds memory only for speed."""

    @property
    def nbytes(self) -> int: ...

    def give_way(self) -> None: ...


@dataclass
class Run:
    threads: int
    max_memory: int | None = None  # bytes; None derives it from the machine
    scratch: Path | None = None  # for what does not fit in memory; None is the system's temporary folder
    teams: int = 1  # how many times the usual batch the threads work on at once; see `threads.choose_teams`
    stage: str | None = None  # the one that is being computed
    claimed: float = 0  # the memory that the present stage may need
    held_at_start: float = 0  # of that stage, which counts in its peak even if it is freed at once
    announced: float = 0  # its largest estimate of the process's peak
    yielding: Yielding | None = None  # what holds memory from stage to stage
    log_file: IO[str] | None = None
    checkpoints: Store | None = None
    passes: Counter[str] = field(default_factory=Counter)  # how many of each kind the present stage has begun
    in_pass: bool = False  # whether a stop should wait for the end of the batch
    stopped_by: str | None = None  # a signal's name

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        """The threads that work beside the caller. They start when first needed."""
        return ThreadPoolExecutor(max(self.threads - 1, 1), "specvols-worker")


_current: ContextVar[Run | None] = ContextVar("specvols_run", default=None)


def current() -> Run:
    """The run that this code is a part of. Outside any, a passing one with the defaults."""
    return _current.get() or Run(cpus.available())


@contextmanager
def running(threads: int | None = None, max_memory: int | None = None, scratch: Path | None = None) -> Iterator[Run]:
    run = Run(threads or cpus.available(), max_memory, scratch)
    token = _current.set(run)
    try:
        yield run
    finally:
        _current.reset(token)
        run.pool.shutdown()
