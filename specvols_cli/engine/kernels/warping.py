"""The compiled loops that lay masses on a grid, and read a grid at points, through cubic B-splines.

Positions are (3, P), as x, y and z in voxels of a grid [z, y, x]. A point is skipped unless it lies at least
`BEFORE` voxels after the grid's first voxel, and more than `AFTER` before its end, along each axis.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine.kernels import lanes
from specvols_cli.engine.kernels.lanes import LANES, compiled, every_lane, inlined, load, row, store

BEFORE = 1
AFTER = LANES - 2  # a point's four taps along x are the first lanes of a whole vector
_STRIDE = 16  # between points that are laid one after the other: a load stalls on a store that it partly overlaps

f4 = np.float32
_new_polynomials = lanes.on_stack(4 * LANES, types.float32)
_TAPS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], f4) / 6  # by power of the fraction


@inlined
def _fill(polynomials: Any) -> None:
    for power in range(4):
        for lane in range(LANES):
            polynomials[power * LANES + lane] = _TAPS[power, lane] if lane < 4 else f4(0)


@inlined
def _lane_taps(polynomials: Any, t: float) -> Any:
    cubic = load(polynomials, 2 * LANES) + t * load(polynomials, 3 * LANES)
    return load(polynomials, 0) + t * (load(polynomials, LANES) + t * cubic)


@inlined
def _lane_slopes(polynomials: Any, t: float) -> Any:
    quadratic = f4(2) * load(polynomials, 2 * LANES) + f4(3) * t * load(polynomials, 3 * LANES)
    return load(polynomials, LANES) + t * quadratic


@inlined
def _taps(t: float) -> tuple:
    s = f4(1) - t
    return (
        s * s * s * f4(1 / 6),
        f4(2 / 3) + t * t * (f4(0.5) * t - f4(1)),
        f4(2 / 3) + s * s * (f4(0.5) * s - f4(1)),
        t * t * t * f4(1 / 6),
    )


@inlined
def _slopes(t: float) -> tuple:
    s = f4(1) - t
    return f4(-0.5) * s * s, t * (f4(1.5) * t - f4(2)), s * (f4(2) - f4(1.5) * s), f4(0.5) * t * t


@inlined
def _inside(x: float, y: float, z: float, shape: tuple) -> bool:
    return BEFORE <= x < shape[2] - AFTER and BEFORE <= y < shape[1] - AFTER and BEFORE <= z < shape[0] - AFTER


@compiled("void(f4[:, :, ::1], f4[:, ::1], f4[::1])")
def lay(grid: NDArray, positions: NDArray, masses: NDArray) -> None:
    """Add each mass to the 64 voxels around its position."""
    voxels = row(grid, 0)
    line = grid.shape[2]
    plane = grid.shape[1] * line
    polynomials = _new_polynomials()
    _fill(polynomials)
    for first in range(_STRIDE):
        for p in range(first, len(masses), _STRIDE):
            x, y, z = positions[0, p], positions[1, p], positions[2, p]
            if not _inside(x, y, z, grid.shape):
                continue
            i, j, k = int(x), int(y), int(z)
            along_x = masses[p] * _lane_taps(polynomials, x - f4(i))
            y0, y1, y2, y3 = _taps(y - f4(j))
            at = (k - 1) * plane + (j - 1) * line + i - 1
            for tap in _taps(z - f4(k)):
                share = tap * along_x
                store(voxels, at, load(voxels, at) + y0 * share)
                store(voxels, at + line, load(voxels, at + line) + y1 * share)
                store(voxels, at + 2 * line, load(voxels, at + 2 * line) + y2 * share)
                store(voxels, at + 3 * line, load(voxels, at + 3 * line) + y3 * share)
                at += plane


@compiled("void(f4[:, :, ::1], f4[:, ::1], f4[:, ::1])")
def read(grid: NDArray, positions: NDArray, out: NDArray) -> None:
    """The adjoint of `lay`, and its slopes: out (4, P) takes those along x, y and z, and then the values."""
    voxels = row(grid, 0)
    line = grid.shape[2]
    plane = grid.shape[1] * line
    polynomials = _new_polynomials()
    _fill(polynomials)
    for p in range(positions.shape[1]):
        x, y, z = positions[0, p], positions[1, p], positions[2, p]
        if not _inside(x, y, z, grid.shape):
            out[0, p] = out[1, p] = out[2, p] = out[3, p] = 0
            continue
        i, j, k = int(x), int(y), int(z)
        y0, y1, y2, y3 = _taps(y - f4(j))
        s0, s1, s2, s3 = _slopes(y - f4(j))
        z_taps = _taps(z - f4(k))
        z_slopes = _slopes(z - f4(k))
        level = by_y = by_z = every_lane(f4(0))
        at = (k - 1) * plane + (j - 1) * line + i - 1
        for tap in range(4):
            a, b = load(voxels, at), load(voxels, at + line)
            c, d = load(voxels, at + 2 * line), load(voxels, at + 3 * line)
            in_plane = y0 * a + y1 * b + y2 * c + y3 * d
            level += z_taps[tap] * in_plane
            by_z += z_slopes[tap] * in_plane
            by_y += z_taps[tap] * (s0 * a + s1 * b + s2 * c + s3 * d)
            at += plane
        along_x = _lane_taps(polynomials, x - f4(i))
        out[0, p], out[1, p] = lanes.totals(level * _lane_slopes(polynomials, x - f4(i)), by_y * along_x)
        out[2, p], out[3, p] = lanes.totals(by_z * along_x, level * along_x)
