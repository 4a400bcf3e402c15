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

from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Store(Protocol):
    interval: float  # seconds between saves

    def restore(self, key: str, state: dict[str, "NDArray"]) -> bool:
        """Fill the arrays in place, if this pass was saved."""

    def save(self, key: str, state: dict[str, "NDArray"]) -> None: ...


_store: Store | None = None
_in_pass = False
_stopped_by: str | None = None


@contextmanager
def using(store: Store) -> Iterator[None]:
    global _store, _in_pass
    _store = store
    try:
        yield
    finally:
        _store, _in_pass = None, False


def stop(number: int, _frame: FrameType | None) -> None:
    """A signal handler. Inside a pass the stop waits for the end of the batch, when the sums are whole."""
    global _stopped_by
    first, _stopped_by = _stopped_by is None, signal.Signals(number).name
    if not (_in_pass and first):
        _raise_if_stopped()


def _raise_if_stopped() -> None:
    if _stopped_by:
        raise InputError(f"stopped by {_stopped_by}. Run the same command again to resume.")


class Pass:
    """One pass's claim on the store. `state` holds the arrays that it updates in place."""

    def __init__(self, key: str, state: dict[str, "NDArray"]) -> None:
        global _in_pass
        self.key, self.state = key, state
        self.resumed = _store is not None and _store.restore(key, state)
        self.started = self.saved = time.monotonic()
        self.dirty = False
        _in_pass = _store is not None

    def batch_done(self) -> None:
        self.dirty = True
        if _store and (_stopped_by or time.monotonic() - self.saved > _store.interval):
            self._save(_store)
        _raise_if_stopped()

    def finish(self) -> None:
        global _in_pass
        if _store and self.dirty and (self.resumed or time.monotonic() - self.started > _store.interval / 10):
            self._save(_store)
        _in_pass = False
        _raise_if_stopped()

    def _save(self, store: Store) -> None:
        store.save(self.key, self.state)
        self.saved, self.dirty = time.monotonic(), False
