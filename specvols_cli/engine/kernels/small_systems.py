"""Compiled solvers for many small positive definite systems: one per voxel, or one per particle.

Eight systems are solved side by side, one in each lane, so arrays end in an axis of length LANES.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import LANES, compiled, inlined, load, store

f4 = np.float32


@inlined
def _factor(a: NDArray) -> None:
    """Cholesky factors in the lower triangles of a (r, r, LANES), with the diagonal inverted."""
    r, pivot = len(a), np.empty(LANES, f4)
    for i in range(r):
        for j in range(i + 1):
            total = load(a, (i * r + j) * LANES)
            for k in range(j):
                total -= load(a, (i * r + k) * LANES) * load(a, (j * r + k) * LANES)
            if j < i:
                store(a, (i * r + j) * LANES, total * load(a, (j * r + j) * LANES))
            else:
                store(pivot, 0, total)
        for v in range(LANES):  # rounding must not make a pivot negative; a direction without data stays 0
            a[i, i, v] = f4(1) / np.sqrt(max(pivot[v], f4(1e-6) * a[i, i, v])) if a[i, i, v] > 0 else f4(0)


@inlined
def _substitute(a: NDArray, x: NDArray, first: int) -> None:
    """Solve in place for right-hand sides x (r, LANES) that are 0 before `first`; only rows from there on."""
    r = len(a)
    for i in range(first, r):
        total = load(x, i * LANES)
        for k in range(first, i):
            total -= load(a, (i * r + k) * LANES) * load(x, k * LANES)
        store(x, i * LANES, total * load(a, (i * r + i) * LANES))
    for i in range(r - 1, first - 1, -1):
        total = load(x, i * LANES)
        for k in range(i + 1, r):
            total -= load(a, (k * r + i) * LANES) * load(x, k * LANES)
        store(x, i * LANES, total * load(a, (i * r + i) * LANES))


@compiled("void(f4[:, ::1], i8[::1], f4[:, ::1], c8[:, :])")
def solve_voxels(sums: NDArray, voxels: NDArray, ridge: NDArray, out: NDArray) -> None:
    """out[:, i] solves voxel i's system, with ridge[i] added to its diagonal.

    A row of `sums` is a packed lower triangle, then r real parts and r imaginary parts.
    """
    r = len(out)
    packed = r * (r + 1) // 2
    a, real, imag = np.zeros((r, r, LANES), f4), np.zeros((r, LANES), f4), np.zeros((r, LANES), f4)
    for start in range(0, len(voxels), LANES):
        count = min(LANES, len(voxels) - start)
        for v in range(count):
            row = voxels[start + v]
            for i in range(r):
                for j in range(i + 1):
                    a[i, j, v] = sums[row, np.uint64(i * (i + 1) // 2 + j)]
                a[i, i, v] += ridge[start + v, i]
                real[i, v], imag[i, v] = sums[row, packed + i], sums[row, packed + r + i]
        _factor(a)
        _substitute(a, real, 0)
        _substitute(a, imag, 0)
        for i in range(r):
            for v in range(count):
                out[i, start + v] = complex(real[i, v], imag[i, v])


@compiled("void(f4[:, :, ::1], f4[::1], f4[:, :, ::1], f8[::1])")
def invert(matrices: NDArray, ridge: NDArray, inverses: NDArray, log_determinants: NDArray) -> None:
    """The inverse and the log determinant of each matrix plus diag(ridge)."""
    r = len(ridge)
    a, x = np.zeros((r, r, LANES), f4), np.zeros((r, LANES), f4)
    for start in range(0, len(matrices), LANES):
        count = min(LANES, len(matrices) - start)
        for v in range(count):
            for i in range(r):
                for j in range(i + 1):
                    a[i, j, v] = matrices[start + v, i, j]
                a[i, i, v] += ridge[i]
        _factor(a)
        log_determinants[start : start + count] = 0
        for i in range(r):
            x[:] = 0
            x[i] = 1
            _substitute(a, x, i)
            for v in range(count):
                log_determinants[start + v] -= 2 * np.log(a[i, i, v])
                for j in range(i, r):
                    inverses[start + v, i, j] = inverses[start + v, j, i] = x[j, v]
