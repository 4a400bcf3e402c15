"""Stage 6: maps as combinations of volumes."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.inference.maps import combine
from specvols_cli.runtime import threads

__all__ = ["combine", "variance_map"]

_PLANES_AT_ONCE = 2


def variance_map(weights: NDArray, volumes: NDArray) -> NDArray:
    """Each voxel's variance over the maps of the rows of weights (n, r)."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(weights.T, bias=True)))
    modes = axes.T * np.sqrt(variances.clip(0))[:, None]
    total = np.empty(volumes.shape[1:], np.float32)

    def fill(planes: slice) -> None:
        np.sum(combine(modes, volumes[:, planes]) ** 2, 0, out=total[planes])

    threads.each_block(fill, len(total), _PLANES_AT_ONCE)
    return total
