"""Stage 6: maps as combinations of volumes."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import threads


def combine(weights: NDArray, volumes: NDArray) -> NDArray:
    """The maps sum_l weights[..., l] volumes[l]. A particle's weights are its row of the eigenvectors."""
    flat = volumes.reshape(len(volumes), -1)
    return (weights.astype(np.float32) @ flat).reshape(*weights.shape[:-1], *volumes.shape[1:])


def variance_map(weights: NDArray, volumes: NDArray) -> NDArray:
    """Each voxel's variance over the maps of the rows of weights (n, r)."""
    values, axes = np.linalg.eigh(np.atleast_2d(np.cov(weights.T, bias=True)))
    modes, total = axes.T * np.sqrt(values.clip(0))[:, None], np.empty(volumes.shape[1:], np.float32)
    threads.each_part(lambda p: np.sum(combine(modes, volumes[:, p]) ** 2, 0, out=total[p]), len(total), 2)
    return total
