"""One pool of threads for the process. The compiled loops and the FFTs release the GIL."""

import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_PREFIX = "specvols-worker"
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


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, _PREFIX)


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of every item, in order, computed in parallel. Nested calls run in their caller's thread."""
    if count() == 1 or threading.current_thread().name.startswith(_PREFIX):
        return [function(item) for item in items]
    return list(_pool(count()).map(function, items))


def each_part(function: Callable[[slice], R], length: int, largest: int | None = None) -> list[R]:
    """`function` of consecutive parts of range(length), in parallel, none longer than `largest`.

    The parts shrink towards the end, so that the threads finish together.
    """
    edges, largest = [0], largest or length
    while (left := length - edges[-1]) > 0:
        share = max(left // (2 * count()), length // (32 * count()), 1) if count() > 1 else left
        edges.append(edges[-1] + min(share, largest, left))
    return each(function, [slice(a, b) for a, b in pairwise(edges)])


def preload(*modules: str) -> None:
    """Import modules while the compiled loops run, rather than later with every other thread idle."""
    if count() > 1:
        sys.setswitchinterval(2e-4)  # so that the import soon yields the GIL to a thread between two loops
        threading.Thread(target=lambda: [importlib.import_module(name) for name in modules]).start()
