"""Saving the running sums of a long pass, so that a stopped stage resumes where it was.

A stage is a fixed sequence of passes over the particles, with little work between them. So only passes are
saved: each rank keeps its own sums and the rows that they cover. A kill may come without warning, or too soon after
it, so sums are saved as often as that is cheap.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING

from specvols_cli.runtime import context
from specvols_cli.runtime.context import Store
from specvols_cli.runtime.errors import Stopped

if TYPE_CHECKING:
    from numpy.typing import NDArray

# Grid Engine and LSF warn of a kill with SIGUSR2, and Open MPI passes on both user signals without killing.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)

_WORK_PER_SAVE = 50  # times as long as the save itself, so that saving takes 2% of the time
_WRITE_SPEED = 100e6  # bytes a second, of a busy network disk; it serves until a save has been timed
_LEAST_SECONDS = 5  # of work that is worth a file
_LONG_PASS = 0.1  # of the store's interval: a finished pass that took longer is saved whatever that costs


@contextmanager
def using(store: Store) -> Iterator[None]:
    run = context.current()
    _raise_if_stopped(run)
    run.checkpoints = store
    run.passes.clear()
    try:
        yield
    finally:
        run.checkpoints = None
        run.in_pass = False


def stop_on_signals() -> None:
    """For the executable: let a batch system's signals stop a run in good order."""
    for number in STOP_SIGNALS:
        signal.signal(number, stop)


def stop(number: int, _frame: FrameType | None) -> None:
    """A signal handler. Inside a pass the stop waits for the end of the batch, when the sums are whole.

    A further signal does not cut that short: a rank gets one from the batch system and another from its launcher.
    """
    run = context.current()
    if run.stopped_by:
        return
    run.stopped_by = signal.Signals(number).name
    if not run.in_pass:
        _raise_if_stopped(run)


def _raise_if_stopped(run: context.Run) -> None:
    if run.stopped_by:
        raise Stopped(f"stopped by {run.stopped_by}. Run the same command again to resume.")


class Pass:
    """One pass's claim on the store. `state` holds the arrays that it updates in place.

    `kind` describes what is summed. Passes of one kind are numbered, so no two of a stage share a checkpoint.
    """

    def __init__(self, kind: str, state: dict[str, "NDArray"], label: str) -> None:
        self.run = context.current()
        self.run.passes[kind] += 1
        self.key = f"{kind} {self.run.passes[kind]}"
        self.label = label  # for people only
        self.state = state
        self.store = self.run.checkpoints
        self.resumed = self.store is not None and self.store.restore(self.key, state)
        self._has_file = self.resumed
        self._has_unsaved_work = False
        self._saved_at = time.monotonic()
        self._seconds_to_save = sum(array.nbytes for array in state.values()) / _WRITE_SPEED
        self.run.in_pass = self.store is not None

    def batch_done(self) -> None:
        self._has_unsaved_work = True
        if self.store and self._is_due(self.store.interval):
            self._save(self.store)
        self._stop_if_asked()

    def finish(self) -> None:
        if self.store and self._has_unsaved_work:
            longest = 0 if self._has_file else _LONG_PASS * self.store.interval
            if self._is_due(longest):
                self._save(self.store)
        self._stop_if_asked()
        self.run.in_pass = False
        _raise_if_stopped(self.run)  # by a signal that came just now

    def _is_due(self, longest: float) -> bool:
        """Whether the unsaved work is worth a save, or has taken the `longest` seconds that may be put at risk."""
        worthwhile = max(_WORK_PER_SAVE * self._seconds_to_save, _LEAST_SECONDS)
        return time.monotonic() - self._saved_at >= min(worthwhile, longest)

    def _stop_if_asked(self) -> None:
        if not self.run.stopped_by:
            return
        if self.store and self._has_unsaved_work:
            self._save(self.store)
        _raise_if_stopped(self.run)

    def _save(self, store: Store) -> None:
        started = time.monotonic()
        store.save(self.key, self.state)
        self._saved_at = time.monotonic()
        self._seconds_to_save = self._saved_at - started
        self._has_file = True
        self._has_unsaved_work = False
