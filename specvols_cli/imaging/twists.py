"""Rigid motions as twists: six numbers (v, w), of which the motion x -> R x + t is the exponential.

w is a rotation vector in radians about the map's origin, and v is in boxes. All turns about one fixed axis, wherever
it lies, are multiples of one twist. So a hinge is a straight line here, even if it turns full circle.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.poses import rotations_from_vectors

SHIFT = slice(0, 3)
TURN = slice(3, 6)
_SMALLEST_TERM = 1e-7
_SMALLEST_ANGLE = 1e-4  # below it a ratio of small numbers is at its limit


def _cross_matrices(vectors: NDArray) -> NDArray:
    return np.cross(np.eye(3), vectors[..., None, :])


def motions(twists: NDArray) -> tuple[NDArray, NDArray]:
    """R (..., 3, 3) and t (..., 3) for twists (..., 6): equation B.1."""
    v = twists[..., SHIFT].astype(float)
    w = twists[..., TURN].astype(float)
    angle = np.linalg.norm(w, axis=-1, keepdims=True).clip(_SMALLEST_ANGLE)
    across = np.cross(w, v)
    shifts = v + (1 - np.cos(angle)) / angle**2 * across + (angle - np.sin(angle)) / angle**3 * np.cross(w, across)
    return rotations_from_vectors(w), shifts


def of_motions(turns: NDArray, shifts: NDArray) -> NDArray:
    """The inverse of `motions`, with each R given by its rotation vector (..., 3)."""
    unit_twists = np.concatenate(np.broadcast_arrays(np.eye(3), turns[..., None, :]), -1)
    per_unit = motions(unit_twists)[1].swapaxes(-1, -2)
    return np.concatenate([np.linalg.solve(per_unit, shifts[..., None])[..., 0], turns], -1)


def jacobians(twists: NDArray) -> NDArray:
    """J (..., 6, 6) such that the twist plus e moves a body as the twist does after the small motion J e."""
    bracket = np.zeros((*twists.shape, 6))
    bracket[..., SHIFT, SHIFT] = bracket[..., TURN, TURN] = _cross_matrices(twists[..., TURN])
    bracket[..., SHIFT, TURN] = _cross_matrices(twists[..., SHIFT])
    total = np.zeros_like(bracket)
    term = np.broadcast_to(np.eye(6), bracket.shape)
    order = 1
    while np.abs(term).max(initial=0) > _SMALLEST_TERM:
        total += term
        order += 1
        term = term @ bracket / -order
    return total


def velocities(points: NDArray) -> NDArray:
    """(P, 3, 6): how each of a twist's numbers starts to move each point (P, 3)."""
    return np.concatenate([np.broadcast_to(np.eye(3), (len(points), 3, 3)), -_cross_matrices(points)], 2)


def grid_points(box: int) -> NDArray:
    """(N^3, 3): every voxel's (x, y, z) in boxes, in the order of a flattened map."""
    return np.ascontiguousarray((np.indices((box,) * 3, np.float32).reshape(3, -1)[::-1].T - box // 2) / box)


def metric(mass: NDArray) -> NDArray:
    """M (6, 6) such that a small twist e moves a map's mass by a mean square of e' M e."""
    inside = mass.ravel() > 0
    moves = velocities(grid_points(len(mass))[inside])
    weights = mass.ravel()[inside]
    own_size = np.diag([0, 0, 0, 1, 1, 1]) / (6 * len(mass) ** 2)  # a voxel is a cube, not a point
    return np.einsum("p,pia,pib->ab", weights / weights.sum(), moves, moves, optimize=True) + own_size
