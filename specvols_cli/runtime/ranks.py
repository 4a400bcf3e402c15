"""MPI ranks. Outside `mpirun` or `srun` there is one rank and every function here is trivial."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

T = TypeVar("T")

# Set by Open MPI, MPICH, MVAPICH and srun. SLURM_NTASKS is not here: a batch script sees it too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_FIRST_SPECIAL_STEP = 2**32 - 16  # Slurm numbers its batch and interactive steps from the top
_MESSAGE = 1 << 22  # elements per message: bounds MPI's own buffers, and its 32-bit counts
_STOP_SECONDS = 30  # that a stopped rank waits for the others: Slurm's usual time between SIGTERM and SIGKILL
_LOOK_SECONDS = 0.01

_world: Any = None
_stopping: Any = None  # the same ranks, for messages that must not be taken for those of the work
_on_node = 1
_apart = ContextVar("specvols_apart", default=False)


def launched() -> int:
    """How many copies of this process the launcher started."""
    names: tuple[str, ...] = _SIZE_VARIABLES
    if _in_interactive_step():
        # The shell's own step set these too, but its first task alone runs what is typed.
        inherited = ("SLURM_STEP_NUM_TASKS",) if _under_hydra() else ("SLURM_STEP_NUM_TASKS", "PMI_SIZE")
        names = tuple(name for name in names if name not in inherited)
    sizes = [os.environ.get(name, "") for name in names]
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def has_launcher() -> bool:
    """Whether mpirun or srun started this process, even as the only one."""
    return any(name in os.environ for name in _SIZE_VARIABLES)


def _in_interactive_step() -> bool:
    """Whether this is typed into the shell of `srun --pty` or `salloc`, and not started by a further srun."""
    step = os.environ.get("SLURM_STEP_ID", "")
    if step.isdigit() and int(step) >= _FIRST_SPECIAL_STEP:
        return True
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def _under_hydra() -> bool:
    """Whether MPICH's own launcher started this process."""
    return "MPI_LOCALNRANKS" in os.environ


def join() -> None:
    """Join the other ranks, if there are any."""
    global _world, _stopping, _on_node
    if _world is not None or launched() == 1:
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started as {launched()} MPI ranks, but mpi4py cannot be loaded ({error}). "
            "Install the `mpi` extra, or start one process and use --threads."
        ) from error
    if MPI.COMM_WORLD.size != launched():
        raise InputError(
            f"started as {launched()} ranks, but MPI sees {MPI.COMM_WORLD.size}. "
            "Use the mpirun of the library that mpi4py loads, or give srun its --mpi option."
        )
    _world = MPI.COMM_WORLD
    _stopping = _world.Dup()
    _on_node = _world.Split_type(MPI.COMM_TYPE_SHARED).size


def refuse_copies() -> None:
    """For commands that have no parallel form, whose copies would write the same files."""
    if launched() > 1:
        raise InputError(f"this command runs as one process, but {launched()} were started. Leave out mpirun or srun.")


def crash(*exception: Any) -> None:
    """An exception hook for the executable."""
    traceback.print_exception(*exception)
    abort()


def wait_until_all_stop() -> None:
    """Give the other ranks time to save their sums, since the first rank to exit ends them all.

    One that is already waiting for this rank's sums never comes, so the wait is limited.
    """
    if _stopping is None:
        return
    all_stopped = _stopping.Ibarrier()
    deadline = time.monotonic() + _STOP_SECONDS
    while not all_stopped.Test() and time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)


def abort() -> None:
    """Stop every rank, so that none waits for one that has failed."""
    if _world is not None:
        sys.stderr.flush()
        _world.Abort(1)


def count() -> int:
    return 1 if _world is None else _world.size


def index() -> int:
    return 0 if _world is None else _world.rank


def on_node() -> int:
    """The ranks that share this node's memory and CPUs."""
    return _on_node


def share(length: int, rank: int | None = None) -> slice:
    """A rank's part of range(length); by default this rank's."""
    rank = index() if rank is None else rank
    return slice(length * rank // count(), length * (rank + 1) // count())


def total(array: "NDArray") -> "NDArray":
    """Replace a contiguous array by its sum over the ranks, and return it."""
    if _world is not None:
        from mpi4py import MPI

        if not array.flags.c_contiguous:
            raise ValueError("only contiguous arrays can be summed over ranks")
        flat = array.reshape(-1)
        for start in range(0, flat.size, _MESSAGE):
            _world.Allreduce(MPI.IN_PLACE, flat[start : start + _MESSAGE])
    return array


def exchange_rows(array: "NDArray") -> None:
    """Give every rank the others' `share` of the rows of a contiguous array."""
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can be exchanged among ranks")
    for rank in range(count() if _world is not None else 0):
        flat = array[share(len(array), rank)].reshape(-1)
        for start in range(0, flat.size, _MESSAGE):
            _world.Bcast(flat[start : start + _MESSAGE], rank)


@contextmanager
def apart() -> Iterator[None]:
    """For code that the ranks do not go through together."""
    token = _apart.set(True)
    try:
        yield
    finally:
        _apart.reset(token)


def are_in_step() -> bool:
    """Whether there are other ranks, which are at this same place in the code."""
    return _world is not None and not _apart.get()


def gather(value: T) -> list[T]:
    """Every rank's (small) value."""
    return [value] if _world is None else _world.allgather(value)


def on_first(function: Callable[[], T]) -> T:
    """Call `function` on the first rank alone, and give every rank its result."""
    if _world is None:
        return function()
    with apart():
        result = function() if index() == 0 else None
    return _world.bcast(result)
