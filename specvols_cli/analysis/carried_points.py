"""Points that go with the rigid parts around them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier, twists

_LARGEST_BOX = 64  # on which places are shared out
_DENSE_FROM = 0.25  # of the parts' peak density. Fainter places go with the nearest dense one.
_JOINT_WIDTH = 1.5  # angstroms, as a standard deviation: a chain bends over a few residues, and is not torn


@dataclass(frozen=True)
class Carriers:
    shares: NDArray  # (B, W, W, W) how much of each place belongs to each part. They add up to 1.
    field_of_view: float

    @classmethod
    def of(cls, densities: NDArray, field_of_view: float) -> "Carriers":
        """A place goes with the part whose map (B, N, N, N) is densest around it."""
        box = min(densities.shape[-1], _LARGEST_BOX)
        smooth = ndimage.gaussian_filter(fourier.resize(densities, box), (0, 1, 1, 1))
        faint = smooth.max(0) < _DENSE_FROM * smooth.max()
        nearest_dense = ndimage.distance_transform_edt(faint, return_distances=False, return_indices=True)
        owners = smooth.argmax(0)[tuple(nearest_dense)]
        width = _JOINT_WIDTH * box / field_of_view
        shares = [ndimage.gaussian_filter(1.0 * (owners == part), width) for part in range(len(smooth))]
        return cls(np.array(shares), field_of_view)

    def displacements(self, points: NDArray, poses: NDArray) -> NDArray:
        """(P, 3) for points (P, 3) from the map's centre, both in angstroms, when the parts have twists (B, 6)."""
        box = self.shares.shape[-1]
        voxels = (points[:, ::-1] / self.field_of_view * box + box // 2).T
        moved = np.zeros_like(points, float)
        for share, rotation, shift in zip(self.shares, *twists.motions(poses), strict=True):
            at_points = ndimage.map_coordinates(share, voxels, order=1, mode="nearest")
            moved += at_points[:, None] * (points @ rotation.T + shift * self.field_of_view)
        return moved - points
