"""Smooth quantities on coarse grids that span the box. `Grid` in data.js interpolates them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.analysis import pictures
from specvols_cli.report import packing

_QUANTITY_SIDE = 33  # local resolution and displacement are measured in windows wider than these cells
_TYPICAL = (0.02, 0.98)  # of the molecule's voxels, which span the colours
_LEAST_RANGE = 1  # angstroms: colours must not make much of less


def points(side: int) -> NDArray:
    """(side^3, 3): each point's (x, y, z) in boxes from the first voxel, with x running fastest."""
    return np.indices((side,) * 3).reshape(3, -1)[::-1].T / (side - 1)


def layout(side: int, field_of_view: float) -> dict[str, Any]:
    return {"side": side, "spacing": field_of_view / (side - 1)}


def quantity(values: NDArray, density: NDArray, field_of_view: float, *, from_zero: bool = False) -> dict[str, Any]:
    """A map (N, N, N) of angstroms to colour by, with its range over the molecule in `density` (B, B, B)."""

    def at(places: NDArray) -> NDArray:
        """For places (3, m) as (z, y, x) in boxes."""
        return ndimage.map_coordinates(values, places * len(values), order=1, mode="nearest")

    molecule = np.argwhere(density >= min(pictures.contour_level(density), density.max()))
    low, high = np.quantile(at(molecule.T / len(density)), _TYPICAL).tolist()
    low = 0 if from_zero else low
    high = max(high, low + _LEAST_RANGE)
    # A byte cannot hold both the molecule's values and the solvent's, which are far beyond the colours anyway.
    on_grid = at(points(_QUANTITY_SIDE).T[::-1]).clip(max=2 * high)
    return layout(_QUANTITY_SIDE, field_of_view) | {"values": packing.rounded(on_grid), "range": [low, high]}
