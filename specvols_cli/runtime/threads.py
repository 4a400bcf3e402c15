"""Work on a run's threads. The compiled loops and the FFTs release the GIL."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

from specvols_cli.runtime import context, ranks

T = TypeVar("T")
R = TypeVar("R")

TEAM = 4  # threads that one batch of the usual size keeps busy
_TEAM_BYTES = 2 << 30  # of the memory limit for each team, of which its batch and its own sums take about a fifth

_local = threading.local()


def count() -> int:
    return context.current().threads


def teams() -> int:
    """How many times the usual size a batch of work should have. Rounding depends on this, not on the threads."""
    return context.current().teams


def maps_at_once() -> int:
    """How many full-size maps may be made, written or read side by side. Each takes much memory and little work."""
    return min(count(), 2 * teams())


def choose_teams(threads: int, memory_limit: int) -> int:
    return max(min(-(-threads // TEAM), memory_limit // _TEAM_BYTES), 1)


def free() -> int:
    """The threads that a call from here can use: the run's, or within `each` its item's share of them."""
    return getattr(_local, "share", None) or count()


def each(function: Callable[[T], R], items: Iterable[T], most: int | None = None) -> list[R]:
    """`function` of every item, computed in parallel on at `most` so many threads.

    Items are started in order. The caller works too, and each thread takes its next item itself: waking a thread costs
    more than a short task does. If there are threads to spare, as for two half-sets, each item gets an equal share of
    them for its own calls. The earliest item's error is raised.
    """
    with ranks.apart():
        return _each(function, deque(enumerate(items)), most or count())


def _each(function: Callable[[T], R], waiting: deque[tuple[int, T]], most: int) -> list[R]:
    workers = min(free(), most, len(waiting))
    if workers <= 1:
        return [function(item) for _, item in waiting]
    share = free() // workers
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        from scipy import fft

        outer_share = getattr(_local, "share", None)
        _local.share = share
        try:
            with fft.set_workers(share):
                while not errors:
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        return
                    try:
                        results[index] = function(item)
                    except BaseException as error:
                        errors[index] = error
        finally:
            _local.share = outer_share

    run = context.current()
    helpers = [run.pool.submit(copy_context().run, work) for _ in range(workers - 1)]
    try:
        work()
    finally:
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(results))]


def each_part(function: Callable[[slice], R], length: int, largest: int | None = None, least: int = 1) -> list[R]:
    """`function` of consecutive parts of range(length), in parallel, none longer than `largest`.

    A part shorter than `least` would not be worth a thread.
    The parts shrink towards the end, so that the threads finish together. They depend on the number of threads, so
    the work must not: take `each_block` for sums, and for matrix products across the rows.
    """
    largest = largest or length
    workers = free()
    edges = [0]
    while (left := length - edges[-1]) > 0:
        share = max(left // (2 * workers), length // (4 * workers), least) if workers > 1 else left
        edges.append(edges[-1] + min(share, largest, left))
    return each(function, [slice(start, stop) for start, stop in pairwise(edges)])


def each_block(function: Callable[[slice], R], length: int, size: int) -> list[R]:
    """Like `each_part`, with parts of one size, so that rounding does not depend on the number of threads."""
    return each(function, [slice(start, start + size) for start in range(0, length, size)])


def even_size(length: int, least_blocks: float) -> int:
    """A size for `each_block` that gives at least so many blocks, and with which the threads finish together."""
    together = 2 if teams() == 1 else TEAM * teams()
    blocks = together * max(math.ceil(least_blocks / together), 1)
    return max(math.ceil(length / blocks), 1)


def _in_passing_thread(function: Callable[[], object]) -> None:
    """threadpoolctl lets only the last thread that changed BLAS change it again, for as long as that one lives."""
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


class _BlasLimit:
    """BLAS has one thread count for the process. The first run to start lowers it, and the last to end restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.runs = 0
        self.restore = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)
        from threadpoolctl import threadpool_limits

        with self.lock:
            if not self.runs:
                _in_passing_thread(lambda: self.restore.enter_context(threadpool_limits(1, "blas")))
            self.runs += 1
        try:
            yield
        finally:
            with self.lock:
                self.runs -= 1
                if not self.runs:
                    _in_passing_thread(self.restore.close)


single_threaded_blas = _BlasLimit()  # our own threads call BLAS, whose idle threads would spin beside them
