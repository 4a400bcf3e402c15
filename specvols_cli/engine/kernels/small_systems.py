"""Compiled solvers for many small positive definite systems: one per voxel, or one per particle.

Eight systems are solved side by side, one in each lane, so arrays end in an axis of length LANES.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import LANES, compiled, every_lane, inlined, load, store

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


@inlined
def _invert_factored(a: NDArray, x: NDArray, inverses: NDArray, log_determinants: NDArray) -> None:
    """Fill the results of as many lanes as they have rows. `x` (r, LANES) is scratch."""
    r = len(a)
    for v in range(len(inverses)):
        log_determinants[v] = 0
    for i in range(r):
        for j in range(i, r):
            store(x, j * LANES, every_lane(f4(j == i)))
        _substitute(a, x, i)
        for v in range(len(inverses)):
            log_determinants[v] -= 2 * np.log(a[i, i, v])
            for j in range(i, r):
                inverses[v, i, j] = inverses[v, j, i] = x[j, v]


@compiled("void(f4[:, :, :], f4[:, ::1], f4[:, :, ::1], f8[::1])")
def invert(matrices: NDArray, added: NDArray, inverses: NDArray, log_determinants: NDArray) -> None:
    """The inverse and the log determinant of each matrix plus one more."""
    r = len(added)
    a, x = np.zeros((r, r, LANES), f4), np.zeros((r, LANES), f4)
    for start in range(0, len(matrices), LANES):
        stop = min(start + LANES, len(matrices))
        for v in range(stop - start):
            for i in range(r):
                for j in range(i + 1):
                    a[i, j, v] = matrices[start + v, i, j] + added[i, j]
        _factor(a)
        _invert_factored(a, x, inverses[start:stop], log_determinants[start:stop])


@inlined
def _solve_scaled(a: NDArray, x: NDArray, grams: NDArray, rights: NDArray, precision: NDArray, scale: NDArray) -> None:
    """Factor a, and solve for x, with each lane's volumes after the first multiplied by its `scale`."""
    for v in range(len(grams)):
        for i in range(len(a)):
            of_row = scale[v] if i else f4(1)
            x[i, v] = of_row * rights[v, i]
            a[i, 0, v] = of_row * grams[v, i, 0] + precision[i, 0]
            for j in range(1, i + 1):
                a[i, j, v] = of_row * of_row * grams[v, i, j] + precision[i, j]
    _factor(a)
    _substitute(a, x, 0)


@compiled("void(f4[:, :, :], f4[:, :], f4[:, ::1], b1, f4, f4[:, ::1], f4[:, :, ::1], f4[::1], f8[::1])")
def posteriors(
    grams: NDArray, rights: NDArray, precision: NDArray, with_contrast: bool, least_contrast: np.float32,
    means: NDArray, covariances: NDArray, contrast: NDArray, gain: NDArray,
) -> None:  # fmt: skip
    """Fill the parts of `likelihood.Posterior`, for a prior of this precision. The gain lacks the prior's own term."""
    r = len(precision)
    a, x = np.zeros((r, r, LANES), f4), np.zeros((r, LANES), f4)
    log_determinants = np.empty(LANES)
    for start in range(0, len(grams), LANES):
        stop = min(start + LANES, len(grams))
        scale = contrast[start:stop]
        for v in range(len(scale)):
            scale[v] = 1
        if with_contrast:
            _solve_scaled(a, x, grams[start:stop], rights[start:stop], precision, scale)
            for v in range(len(scale)):
                scale[v] = max(f4(1) + x[0, v], least_contrast)
        _solve_scaled(a, x, grams[start:stop], rights[start:stop], precision, scale)
        for v in range(len(scale)):
            explained = 0.0
            for i in range(r):
                means[start + v, i] = x[i, v]
                explained += x[i, v] * rights[start + v, i] * (scale[v] if i else f4(1))
            gain[start + v] = explained / 2
        _invert_factored(a, x, covariances[start:stop], log_determinants)
        for v in range(len(scale)):
            gain[start + v] -= log_determinants[v] / 2
