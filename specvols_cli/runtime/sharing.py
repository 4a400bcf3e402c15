"""Work outside the passes, such as that on whole maps, shared among the ranks as well as their threads."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from numpy.typing import NDArray

from specvols_cli.runtime import ranks, threads

T = TypeVar("T")
R = TypeVar("R")


def fill_rows(fill: Callable[[int], object], *arrays: NDArray) -> None:
    """Have `fill(i)` set row i of these contiguous arrays, on one rank for each i, and give every rank all rows.

    All ranks must call this together. Within a pass or `threads.each` they do not, so there each fills all itself.
    Each also fills a single row itself, so every rank must hold what `fill` needs for any row.
    """
    count = len(arrays[0])
    if count < 2 or not ranks.are_in_step():
        threads.each(fill, range(count))
        return
    threads.each(fill, range(count)[ranks.share(count)])
    for array in arrays:
        ranks.exchange_rows(array)


def each_share(function: Callable[[slice], R], length: int) -> list[R]:
    """`function` of consecutive parts of range(length), one on each rank, and on every rank all the results."""
    if length < ranks.count() or not ranks.are_in_step():
        return [function(slice(0, length))]
    with ranks.apart():
        result = function(ranks.share(length))
    return ranks.gather(result)


def deal_out(add: Callable[[T], object], items: Sequence[T]) -> None:
    """Each rank calls `add` on its share of the items, one after the other. `add_up` then completes its sums."""
    with ranks.apart():
        for item in items[ranks.share(len(items))]:
            add(item)


def add_up(*arrays: NDArray) -> None:
    """Replace each of these contiguous arrays by its sum over the ranks."""
    for array in arrays:
        ranks.total(array)


def each(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`threads.each` for a few costly items. Each is worked out on one rank, and every rank gets all the results."""
    if not ranks.are_in_step():
        return threads.each(function, items)
    mine = threads.each(function, items[ranks.share(len(items))])
    return [result for of_rank in ranks.gather(mine) for result in of_rank]


def once(function: Callable[[], R]) -> R:
    """For work that cannot be shared: one rank does it, and all get its result."""
    return ranks.on_first(function)
