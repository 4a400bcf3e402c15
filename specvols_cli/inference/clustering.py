"""K-means."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq


def spread_out(points: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """The first of the points (n, d) and some more, each drawn by its squared distance from those before.

    So rare states get some. The points should be in random order.
    """
    chosen = [0]
    squares = np.full(len(points), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((points - points[chosen[-1]]) ** 2).sum(1))
        arrivals = rng.exponential(size=len(points))  # the first to arrive is a draw that rounding leaves alone
        chosen.append(int(np.argmax(squares / arrivals)))
    return points[chosen]


def drawn(points: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Like `spread_out`, for points in any order. Rounding can change its draws, so it is only for stored points.

    Users name the clusters that start from here by number, so these draws must stay as they were released.
    """
    chosen = points[rng.integers(len(points))][None]
    while len(chosen) < count:
        squares = vq(points, chosen)[1] ** 2
        chosen = np.r_[chosen, points[rng.choice(len(points), p=squares / squares.sum())][None]]
    return chosen


def k_means(points: NDArray, starts: Iterable[NDArray], rounds: int = 30) -> NDArray:
    """Each point's cluster (n,), from the tightest result of Lloyd's iteration from some starting centres (K, d).

    No cluster is empty, so there are K of them unless fewer points are distinct.
    """
    results = [_lloyd(points, centres, rounds) for centres in starts]
    return min(results, key=lambda labels: np.square(vq(points, cluster_means(points, labels))[1]).sum())


def cluster_means(values: NDArray, labels: NDArray) -> NDArray:
    """(K, d): the averages of values (n, d) over each cluster."""
    sums = np.column_stack([np.bincount(labels, column) for column in values.T])
    return sums / np.bincount(labels)[:, None]


def _lloyd(points: NDArray, centres: NDArray, rounds: int) -> NDArray:
    labels = np.unique(vq(points, centres)[0], return_inverse=True)[1]
    for _ in range(rounds - 1):
        centres = cluster_means(points, labels)
        moved = vq(points, centres)[0]
        if (moved == labels).all() or len(np.unique(moved)) < len(centres):
            break
        labels = moved
    return labels
