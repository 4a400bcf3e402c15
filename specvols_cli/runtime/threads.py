"""One pool of threads for the process. The compiled loops and the FFTs release the GIL."""

import importlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()
_requested: int | None = None


def available() -> int:
    """The CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use(threads: int | None) -> None:
    """Set the number of threads; None means all that are available."""
    global _requested
    _requested = threads


def count() -> int:
    return _requested or available()


def _free() -> int:
    """The threads that a call from here can use."""
    return 1 if getattr(_local, "working", False) else count()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "specvols-worker")


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of every item, computed in parallel. Nested calls run in their caller's thread.

    Items are started in order, so one may wait for an earlier one. The caller works too, and each thread takes its
    next item itself: waking a thread costs more than a short task does. The earliest item's error is raised.
    """
    waiting = deque(enumerate(items))
    if min(_free(), len(waiting)) <= 1:
        return [function(item) for _, item in waiting]
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        from scipy import fft

        _local.working = True
        try:
            with fft.set_workers(1):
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
            _local.working = False

    helpers = [_pool(count() - 1).submit(work) for _ in range(min(count(), len(waiting)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(results))]


def each_part(function: Callable[[slice], R], length: int, largest: int | None = None) -> list[R]:
    """`function` of consecutive parts of range(length), in parallel, none longer than `largest`.

    The parts shrink towards the end, so that the threads finish together.
    """
    edges, largest, free = [0], largest or length, _free()
    while (left := length - edges[-1]) > 0:
        share = max(left // (2 * free), length // (32 * free), 1) if free > 1 else left
        edges.append(edges[-1] + min(share, largest, left))
    return each(function, [slice(a, b) for a, b in pairwise(edges)])


def preload(*modules: str) -> None:
    """Import modules while the compiled loops run, rather than later with every other thread idle."""
    if count() > 1:
        sys.setswitchinterval(2e-4)  # so that the import soon yields the GIL to a thread between two loops
        threading.Thread(target=lambda: [importlib.import_module(name) for name in modules]).start()
