"""The case without projections (Section 5.1): the images themselves lie near a manifold."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.pixels import Inspector, check_enough
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import ranks


def planar_mean(a: Acquisition, read: Callable[[NDArray], NDArray]) -> tuple[NDArray, NDArray, NDArray]:
    """The average of the sound images, that of each half-set, and each image's fault or ""."""
    inspector = Inspector(a, read, mending=False)
    with_blanks = spectral_images(inspector.read, np.eye(2)[a.half])
    faults = inspector.results()[0]
    check_enough(faults == "", faults)
    counts = np.bincount(a.half, faults == "")
    halves = with_blanks * (np.bincount(a.half) / counts.clip(1))[:, None, None]
    return np.average(halves, 0, counts), halves, faults


def spectral_images(read: Callable[[NDArray], NDArray], weights: NDArray) -> NDArray:
    """The least-squares images (r, N, N) for weights (n, r). One column of ones gives the mean."""
    rows = np.arange(len(weights))[ranks.share(len(weights))]
    shape = read(rows[:1]).shape[1:]
    sums = np.zeros((weights.shape[1], shape[0] * shape[1]))
    step = max(1, (1 << 22) // sums.shape[1])
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        sums += np.asarray(weights[batch].T, np.float32) @ read(batch).reshape(len(batch), -1)
    return np.asarray(np.linalg.solve(weights.T.astype(float) @ weights, ranks.total(sums)), np.float32).reshape(
        -1, *shape
    )
