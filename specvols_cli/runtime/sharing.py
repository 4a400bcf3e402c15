"""Work on whole maps, shared among the ranks as well as their threads."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from specvols_cli.runtime import ranks, threads

if TYPE_CHECKING:
    from numpy.typing import NDArray


def fill_rows(fill: Callable[[int], object], *arrays: "NDArray") -> None:
    """Have `fill(i)` set row i of these contiguous arrays, on one rank for each i, and give every rank all rows.

    All ranks must call this together. Within a pass or `threads.each` they do not, so there each fills all itself.
    """
    count = len(arrays[0])
    if count < 2 or not ranks.are_in_step():
        threads.each(fill, range(count))
        return
    threads.each(fill, range(count)[ranks.share(count)])
    for array in arrays:
        ranks.exchange_rows(array)
