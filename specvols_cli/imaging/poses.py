"""RELION's Euler angles.

Arrays are `volume[z, y, x]` and `image[y, x]`, vectors are (x, y, z), and the origin is index N // 2.
A rotation A takes map coordinates to image coordinates, so image frequency (kx, ky) samples the map's
transform at kx * A[0] + ky * A[1], and A[2] is the viewing direction.
"""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation


def rotations_from_euler(degrees: NDArray) -> NDArray:
    """Matrices (n, 3, 3) for rows of (rot, tilt, psi)."""
    return np.ascontiguousarray(Rotation.from_euler("ZYZ", degrees, degrees=True).as_matrix().swapaxes(-1, -2))


def euler_from_rotations(rotations: NDArray) -> NDArray:
    """Rows of (rot, tilt, psi) in degrees for matrices (n, 3, 3)."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any split between rot and psi is the same pose
        return Rotation.from_matrix(rotations.swapaxes(-1, -2)).as_euler("ZYZ", degrees=True)


def spread_directions(count: int) -> NDArray:
    """Unit vectors (count, 3) spread evenly over a hemisphere."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(turn), across * np.sin(turn), height])


def near_planes(views: NDArray) -> NDArray:
    """For viewing directions (n, 3) and evenly spread frequency directions: which slices pass close to which."""
    return np.abs(views @ spread_directions(60).T) < 0.2
