"""What has been learned of each image, beyond its row of the table: its scale, and its own noise (equation 1.3)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import compiled
from specvols_cli.engine.kernels.weighing import _exponential

f4 = np.float32


@dataclass(frozen=True)
class Calibration:
    gain: NDArray  # (m,) a further factor on the pixels
    ignored: NDArray  # (m,) true for images that get no weight
    flatten: bool  # whether the backgrounds' level and slope are taken out
    knots: NDArray  # (K,) frequencies in cycles per box
    colour: NDArray  # (m, K) the log of the noise's variance there, over that of the image's optics group
    ice: NDArray  # (2, shells): the variance is further multiplied by ice[0] + ice[1] CTF^2

    @classmethod
    def plain(cls, gain: NDArray, ignored: NDArray, flatten: bool) -> "Calibration":
        """With the noise of the optics group for every image."""
        return cls(gain, ignored, flatten, np.zeros(1), np.zeros((len(gain), 1), f4), np.array([[1.0], [0.0]]))

    def ice_at(self, radii: NDArray) -> NDArray:
        """(2, S). The last shell's values hold beyond it."""
        return np.ascontiguousarray(self.ice[:, np.rint(radii).astype(int).clip(0, self.ice.shape[1] - 1)], f4)


def hats(knots: NDArray, radii: NDArray) -> NDArray:
    """(K, S): the weights that interpolate linearly between the knots, and hold the last value beyond them."""
    return np.array([np.interp(radii, knots, corner) for corner in np.eye(len(knots))], f4)


@compiled("void(f4[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1], i8[::1], f4[:, ::1], f4[:, ::1])")
def reweigh(
    log_variance: NDArray, ice: NDArray, contrast: NDArray, variance: NDArray, group: NDArray,
    weight: NDArray, data: NDArray,
) -> None:  # fmt: skip
    """Change the weights (m, S) and data (m, 2 S) from the noise of each image's group to its own.

    `variance` (groups, S) is the one that they were made with, so weight * variance is (contrast * CTF)^2.
    """
    factor = np.empty(weight.shape[1], f4)
    for s in range(len(weight)):
        weights = weight[s]
        logs = log_variance[s]
        group_variance = variance[group[s]]
        values = data[s]
        per_contrast = f4(1) / contrast[s] ** 2
        for j in range(len(weights)):
            factor[j] = _exponential(-logs[j]) / (ice[0, j] + ice[1, j] * weights[j] * group_variance[j] * per_contrast)
            weights[j] *= factor[j]
        for j in range(len(weights)):
            values[2 * j] *= factor[j]
            values[2 * j + 1] *= factor[j]
