"""Saving the running sums of a long pass, so that a stopped stage resumes where it was.

A stage is a fixed sequence of passes over the particles, with little work between them. So only passes are
saved: each rank keeps its own sums and the rows that they cover. Short passes are simply done again.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Protocol

from specvols_cli.runtime import context
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Store(Protocol):
    interval: float  # seconds between saves

    def restore(self, key: str, state: dict[str, "NDArray"]) -> bool:
        """Fill the arrays in place, if this pass was saved."""

    def save(self, key: str, state: dict[str, "NDArray"]) -> None: ...


@contextmanager
def using(store: Store) -> Iterator[None]:
    run = context.current()
    run.checkpoints = store
    try:
        yield
    finally:
        run.checkpoints, run.in_pass = None, False


def stop(number: int, _frame: FrameType | None) -> None:
    """A signal handler. Inside a pass the stop waits for the end of the batch, when the sums are whole."""
    run = context.current()
    first, run.stopped_by = run.stopped_by is None, signal.Signals(number).name
    if not (run.in_pass and first):
        _raise_if_stopped(run)


def _raise_if_stopped(run: context.Run) -> None:
    if run.stopped_by:
        raise InputError(f"stopped by {run.stopped_by}. Run the same command again to resume.")


class Pass:
    """One pass's claim on the store. `state` holds the arrays that it updates in place."""

    def __init__(self, key: str, state: dict[str, "NDArray"]) -> None:
        self.key, self.state, self.run = key, state, context.current()
        self.store = self.run.checkpoints
        self.resumed = self.store is not None and self.store.restore(key, state)
        self.started = self.saved = time.monotonic()
        self.dirty = False
        self.run.in_pass = self.store is not None

    def batch_done(self) -> None:
        self.dirty = True
        if self.store and (self.run.stopped_by or time.monotonic() - self.saved > self.store.interval):
            self._save(self.store)
        _raise_if_stopped(self.run)

    def finish(self) -> None:
        if self.store and self.dirty and (self.resumed or time.monotonic() - self.started > self.store.interval / 10):
            self._save(self.store)
        self.run.in_pass = False
        _raise_if_stopped(self.run)

    def _save(self, store: Store) -> None:
        store.save(self.key, self.state)
        self.saved, self.dirty = time.monotonic(), False
