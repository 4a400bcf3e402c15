"""The case without projections (Section 5.1): the images themselves lie near a manifold."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.pixels import Inspector, check_enough
from specvols_cli.engine.images.plain import weighted_sums
from specvols_cli.imaging.acquisition import Acquisition


def planar_mean(acquisition: Acquisition, read: Callable[[NDArray], NDArray]) -> tuple[NDArray, NDArray, NDArray]:
    """The average of the sound images, that of each half-set, and each image's fault or ""."""
    inspector = Inspector(acquisition, read, mending=False)
    sums = weighted_sums(inspector.read, np.eye(2)[acquisition.half], totals=[inspector.findings])
    faults = inspector.results()[0]
    check_enough(faults == "", faults)
    counts = np.bincount(acquisition.half, faults == "")
    halves = sums / counts.clip(1)[:, None, None]
    return np.average(halves, 0, counts), halves, faults


def spectral_images(read: Callable[[NDArray], NDArray], weights: NDArray) -> NDArray:
    """The least-squares images (r, N, N) for weights (n, r). One column of ones gives the mean."""
    sums = weighted_sums(read, weights)
    solution = np.linalg.solve(weights.T.astype(float) @ weights, sums.reshape(len(sums), -1))
    return np.asarray(solution, np.float32).reshape(sums.shape)
