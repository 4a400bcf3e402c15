"""Compiled solvers for many small positive definite systems: one per voxel, or one per particle."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.tomography.lanes import compiled, inlined

WIDE = 16  # systems solved side by side, along the last axis, so that every inner loop vectorises


@inlined
def _factor(a: NDArray) -> None:
    """Cholesky factors in the lower triangles of a (r, r, WIDE), with the diagonal inverted."""
    total = np.empty(WIDE)
    for i in range(len(a)):
        for j in range(i + 1):
            for v in range(WIDE):
                total[v] = a[i, j, v]
            for k in range(j):
                for v in range(WIDE):
                    total[v] -= a[i, k, v] * a[j, k, v]
            for v in range(WIDE):
                if i > j:
                    a[i, j, v] = total[v] * a[j, j, v]
                else:  # a direction that rounding has left without data gets no solution
                    a[i, i, v] = 1 / np.sqrt(total[v]) if total[v] > 1e-7 * a[i, i, v] else 0.0


@inlined
def _substitute(a: NDArray, x: NDArray) -> None:
    """Solve in place for right-hand sides x (r, WIDE)."""
    total = np.empty(WIDE)
    for i in range(len(a)):
        for v in range(WIDE):
            total[v] = x[i, v]
        for k in range(i):
            for v in range(WIDE):
                total[v] -= a[i, k, v] * x[k, v]
        for v in range(WIDE):
            x[i, v] = total[v] * a[i, i, v]
    for i in range(len(a) - 1, -1, -1):
        for v in range(WIDE):
            total[v] = x[i, v]
        for k in range(i + 1, len(a)):
            for v in range(WIDE):
                total[v] -= a[k, i, v] * x[k, v]
        for v in range(WIDE):
            x[i, v] = total[v] * a[i, i, v]


@compiled("void(f4[:, ::1], i8[::1], f4[:, ::1], c8[:, :])")
def solve_voxels(sums: NDArray, voxels: NDArray, ridge: NDArray, out: NDArray) -> None:
    """out[:, i] solves voxel i's system, with ridge[i] added to its diagonal.

    A row of `sums` is a packed lower triangle, then r real parts and r imaginary parts.
    """
    r = len(out)
    packed = r * (r + 1) // 2
    a, real, imag = np.zeros((r, r, WIDE)), np.zeros((r, WIDE)), np.zeros((r, WIDE))
    for start in range(0, len(voxels), WIDE):
        count = min(WIDE, len(voxels) - start)
        for v in range(count):
            row = voxels[start + v]
            for i in range(r):
                for j in range(i + 1):
                    a[i, j, v] = sums[row, np.uint64(i * (i + 1) // 2 + j)]
                a[i, i, v] += ridge[start + v, i]
                real[i, v], imag[i, v] = sums[row, packed + i], sums[row, packed + r + i]
        _factor(a)
        _substitute(a, real)
        _substitute(a, imag)
        for i in range(r):
            for v in range(count):
                out[i, start + v] = complex(real[i, v], imag[i, v])


@compiled("void(f4[:, :, ::1], f4[::1], f4[:, :, ::1], f8[::1])")
def invert(matrices: NDArray, ridge: NDArray, inverses: NDArray, log_determinants: NDArray) -> None:
    """The inverse and the log determinant of each matrix plus diag(ridge)."""
    r = len(ridge)
    a, x = np.zeros((r, r, WIDE)), np.zeros((r, WIDE))
    for start in range(0, len(matrices), WIDE):
        count = min(WIDE, len(matrices) - start)
        for v in range(count):
            for i in range(r):
                for j in range(i + 1):
                    a[i, j, v] = matrices[start + v, i, j]
                a[i, i, v] += ridge[i]
        _factor(a)
        for v in range(count):
            log_determinants[start + v] = 0
        for i in range(r):
            x[:] = 0
            x[i] = 1
            _substitute(a, x)
            for v in range(count):
                log_determinants[start + v] -= 2 * np.log(max(a[i, i, v], 1e-150))
                for j in range(r):
                    inverses[start + v, i, j] = x[j, v]
