"""A pass over a plain stack, whose images have no poses."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import ranks, sharing

_PIXELS_AT_ONCE = 1 << 22


def weighted_sums(read: Callable[[NDArray], NDArray], weights: NDArray, totals: Sequence[NDArray] = ()) -> NDArray:
    """The sums (r, N, N) of the images times their weights (n, r). `totals` are arrays that `read` itself fills in."""
    rows = np.arange(len(weights))[ranks.share(len(weights))]
    height, width = read(rows[:1]).shape[1:]
    sums = np.zeros((weights.shape[1], height * width))
    step = max(1, _PIXELS_AT_ONCE // (height * width))
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        sums += np.asarray(weights[batch].T, np.float32) @ read(batch).reshape(len(batch), -1)
    sharing.add_up(sums, *totals)
    return sums.reshape(-1, height, width)
