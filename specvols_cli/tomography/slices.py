"""Images as weighted samples of a map's spectrum: what every solver consumes.

With V the map's spectrum (see `imaging.fourier`), an image's Fourier coefficient is y = c V(q) + noise, where
c holds the CTF, the shift and the contrast. The solvers need only weight = |c|^2 / variance and
data = conj(c) y / variance. So data has mean weight * V(q) and variance weight, whatever the optics.

Only one of each pair of Friedel mates is kept. Zero frequency is its own mate, so it counts half.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

# Samples are stored ring by ring. Rings two apart never touch the same voxel, since 4 > 2 sqrt(3).
RING_WIDTH = 4


@dataclass(frozen=True)
class Slices:
    """A batch of images that share a sample grid."""

    rows: NDArray  # (b,) the particles' rows, from 0
    half: NDArray  # (b,) half-set, 0 or 1
    axes: NDArray  # (b, 2, 3) float32; sample (kx, ky) lies at q = kx * axes[0] + ky * axes[1], as (x, y, z)
    points: NDArray  # (2, S) float32, kx and ky in cycles per map box
    weight: NDArray  # (b, S) float32
    data: NDArray  # (b, S) complex64

    @property
    def radii(self) -> NDArray:
        return np.hypot(*self.points)

    def positions(self) -> NDArray:
        """q for every sample, (b, S, 3) as (x, y, z), in cycles per map box."""
        return np.einsum("ks,bkj->bsj", self.points.astype(float), self.axes.astype(float))

    def within(self, limit: float) -> "Slices":
        """A copy with only the samples whose frequency is shorter than `limit`."""
        keep = np.flatnonzero(self.radii < limit)
        return replace(
            self, points=self.points.take(keep, 1), weight=self.weight.take(keep, 1), data=self.data.take(keep, 1)
        )


class SliceSource(Protocol):
    """Anything that can stream a rank's share of the particles."""

    def batches(self, limit: float) -> Iterator[Slices]:
        """One pass, holding the samples whose frequency is shorter than `limit` cycles per box."""
