"""RELION's Euler angles.

Arrays are `volume[z, y, x]` and `image[y, x]`, vectors are (x, y, z), and the origin is index N // 2.
A rotation A takes map coordinates to image coordinates, so image frequency (kx, ky) samples the map's
transform at kx * A[0] + ky * A[1], and A[2] is the viewing direction.
"""

import numpy as np
from numpy.typing import NDArray


def _turns(radians: NDArray, first: int, second: int) -> NDArray:
    matrices = np.tile(np.eye(3), (len(radians), 1, 1))
    matrices[:, first, first] = matrices[:, second, second] = np.cos(radians)
    matrices[:, first, second] = np.sin(radians)
    matrices[:, second, first] = -np.sin(radians)
    return matrices


def rotations_from_euler(degrees: NDArray) -> NDArray:
    """Matrices Z(psi) Y(tilt) Z(rot), (n, 3, 3), for rows of (rot, tilt, psi)."""
    rot, tilt, psi = np.radians(degrees).T
    return _turns(psi, 0, 1) @ _turns(tilt, 2, 0) @ _turns(rot, 0, 1)


def euler_from_rotations(rotations: NDArray) -> NDArray:
    """Rows of (rot, tilt, psi) in degrees for matrices (n, 3, 3)."""
    x, y, z = rotations[:, 2].T
    rot = np.arctan2(y, x)
    tilt = np.arctan2(np.hypot(x, y), z)
    rest = rotations @ (_turns(tilt, 2, 0) @ _turns(rot, 0, 1)).swapaxes(1, 2)  # right even where rot is undefined
    return np.degrees(np.column_stack([rot, tilt, np.arctan2(rest[:, 0, 1], rest[:, 0, 0])]))


def rotations_from_vectors(vectors: NDArray) -> NDArray:
    """Matrices (..., 3, 3) that turn right-handedly about vectors (..., 3) by their lengths in radians."""
    angle = np.linalg.norm(vectors, axis=-1)[..., None, None]
    cross = np.cross(np.eye(3), vectors[..., None, :])
    return np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross @ cross


def spread_directions(count: int) -> NDArray:
    """Unit vectors (count, 3) spread evenly over a hemisphere."""
    height = (np.arange(count) + 0.5) / count
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(turn), across * np.sin(turn), height])


def near_planes(views: NDArray) -> NDArray:
    """For viewing directions (n, 3) and evenly spread frequency directions: which slices pass close to which."""
    return np.abs(views @ spread_directions(60).T) < 0.2
