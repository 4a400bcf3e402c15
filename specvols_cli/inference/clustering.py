"""K-means."""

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


def k_means(points: NDArray, count: int, rng: np.random.Generator, rounds: int = 30, starts: int = 1) -> NDArray:
    """Each point's cluster (n,), from the tightest of some starts of Lloyd's iteration.

    No cluster is empty, so there are `count` of them unless fewer points are distinct.
    """
    orders = [points if start == 0 else rng.permutation(points) for start in range(starts)]
    results = [_lloyd(points, spread_out(order, count, rng), rounds) for order in orders]
    return min(results, key=lambda labels: np.square(points - cluster_means(points, labels)[labels]).sum())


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
