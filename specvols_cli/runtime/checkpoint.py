"""Saving the running sums of a long pass, so that a stopped stage resumes where it was.

A stage is a fixed sequence of passes over the particles, with little work between them. So only passes are
saved: each rank keeps its own sums and the rows that they cover. Short passes are simply done again.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING

from specvols_cli.runtime import context
from specvols_cli.runtime.context import Store
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

_LONG_PASS = 0.1  # of the interval between saves: a finished pass that took longer is not worth doing again


@contextmanager
def using(store: Store) -> Iterator[None]:
    run = context.current()
    run.checkpoints = store
    run.passes.clear()
    try:
        yield
    finally:
        run.checkpoints = None
        run.in_pass = False


def stop(number: int, _frame: FrameType | None) -> None:
    """A signal handler. Inside a pass the stop waits for the end of the batch, when the sums are whole."""
    run = context.current()
    is_first_signal = run.stopped_by is None
    run.stopped_by = signal.Signals(number).name
    if not (run.in_pass and is_first_signal):
        _raise_if_stopped(run)


def _raise_if_stopped(run: context.Run) -> None:
    if run.stopped_by:
        raise InputError(f"stopped by {run.stopped_by}. Run the same command again to resume.")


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
        self.started = self.saved = time.monotonic()
        self.dirty = False
        self.run.in_pass = self.store is not None

    def batch_done(self) -> None:
        self.dirty = True
        if self.store and (self.run.stopped_by or time.monotonic() - self.saved > self.store.interval):
            self._save(self.store)
        _raise_if_stopped(self.run)

    def finish(self) -> None:
        if self.store and self.dirty:
            took_long = time.monotonic() - self.started > _LONG_PASS * self.store.interval
            if self.resumed or took_long:
                self._save(self.store)
        self.run.in_pass = False
        _raise_if_stopped(self.run)

    def _save(self, store: Store) -> None:
        store.save(self.key, self.state)
        self.saved = time.monotonic()
        self.dirty = False
