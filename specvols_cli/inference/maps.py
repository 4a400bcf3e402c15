"""Maps as weighted sums of volumes: equation 1.2. It loads no compiled loop, so that the light commands start fast."""

import numpy as np
from numpy.typing import NDArray


def combine(weights: NDArray, volumes: NDArray) -> NDArray:
    """The maps sum_l weights[..., l] volumes[l]. A particle's weights are its row of the eigenvectors."""
    flat = volumes.reshape(len(volumes), -1)
    return (weights.astype(np.float32) @ flat).reshape(*weights.shape[:-1], *volumes.shape[1:])
