"""The compiled loops between slices and voxels: spreading, and its adjoint, interpolation.

Voxels are the rows of a table laid out by `Ball`: voxel (x, y, z) is row offsets[z + R, y + R] + x.
Only x >= 0 is stored, so a sample with negative x is replaced by its Friedel mate.

Both directions first locate a run of samples in a loop that vectorises, then move whole rows.
The helpers stay in this file because numba's cache watches only the file of the function that it holds.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.lanes import LANES, add_scaled, compiled, inlined, load, next_vector, scaled, store

RUN = 64
# A run's numbers, RUN of each: the eight corner weights, then these.
SIGN, WEIGHT, REAL, IMAG = 8 * RUN, 9 * RUN, 10 * RUN, 11 * RUN
f4, u8 = np.float32, np.uint64
_GEOMETRY = "f4[:, ::1], i4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :], c8[:, :]"


@inlined
def _scratch() -> tuple[NDArray, NDArray, NDArray]:
    return np.empty(2 * RUN, np.int32), np.empty(4 * RUN, np.int64), np.empty(12 * RUN, f4)


@inlined
def _locate(
    width: int, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray, scratch: tuple
) -> None:
    """Fill the scratch for one image's run: the table indices of four voxel pairs per sample, and its numbers."""
    cells, corners, run = scratch
    ax, ay, az, bx, by, bz = axes[0, 0], axes[0, 1], axes[0, 2], axes[1, 0], axes[1, 1], axes[1, 2]
    side, flat, pairs, one = len(offsets), offsets.ravel(), points.ravel(), f4(1)
    centre = side // 2 * (side + 1)
    for j in range(len(points)):
        kx, ky = pairs[2 * j], pairs[2 * j + 1]
        x = kx * ax + ky * bx
        sign = -one if x < 0 else one
        x, y, z = sign * x, sign * (kx * ay + ky * by), sign * (kx * az + ky * bz)
        x0, y0, z0 = np.floor(x), np.floor(y), np.floor(z)
        x, y, z = x - x0, y - y0, z - z0
        cells[j], cells[RUN + j] = np.int32(x0), np.int32(z0 * f4(side) + y0 + f4(centre))
        a, b, c, d = (one - z) * (one - y), (one - z) * y, z * (one - y), z * y
        run[j], run[RUN + j] = a - a * x, a * x
        run[2 * RUN + j], run[3 * RUN + j] = b - b * x, b * x
        run[4 * RUN + j], run[5 * RUN + j] = c - c * x, c * x
        run[6 * RUN + j], run[7 * RUN + j] = d - d * x, d * x
        run[SIGN + j] = sign
    for j in range(len(points)):
        column, cell, value = cells[j], u8(cells[RUN + j]), data[j]
        corners[4 * j], corners[4 * j + 1] = (flat[cell] + column) * width, (flat[cell + u8(1)] + column) * width
        cell += u8(side)
        corners[4 * j + 2], corners[4 * j + 3] = (flat[cell] + column) * width, (flat[cell + u8(1)] + column) * width
        run[WEIGHT + j], run[REAL + j], run[IMAG + j] = weight[j], value.real, value.imag * run[SIGN + j]


@inlined
def _weights(run: NDArray, j: int) -> tuple:
    return (
        run[j], run[RUN + j], run[2 * RUN + j], run[3 * RUN + j],
        run[4 * RUN + j], run[5 * RUN + j], run[6 * RUN + j], run[7 * RUN + j],
    )  # fmt: skip


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, :, ::1], i8, i8)")
def spread(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    order: NDArray, channels: NDArray, first: int, last: int,
) -> None:  # fmt: skip
    """Add samples first..last of the images in `order` to their eight voxels.

    A sample of image s adds weight * channels[s, 0] + Re data * channels[s, 1] + Im data * channels[s, 2].
    """
    width, scratch = sums.shape[1], _scratch()
    _, corners, run = scratch
    for s in order:
        mine = 3 * width * s
        for start in range(first, last, RUN):
            stop = min(start + RUN, last)
            _locate(width, offsets, axes[s], points[start:stop], weight[s, start:stop], data[s, start:stop], scratch)
            for j in range(stop - start):
                a, b, c, d = corners[4 * j], corners[4 * j + 1], corners[4 * j + 2], corners[4 * j + 3]
                t, w, real, imag, i = _weights(run, j), run[WEIGHT + j], run[REAL + j], run[IMAG + j], 0
                while i < width:
                    k = i + width
                    v = add_scaled(scaled(w, load(channels, mine + i)), real, load(channels, mine + k))
                    v = add_scaled(v, imag, load(channels, mine + width + k))
                    store(sums, a + i, add_scaled(load(sums, a + i), t[0], v))
                    store(sums, a + k, add_scaled(load(sums, a + k), t[1], v))
                    store(sums, b + i, add_scaled(load(sums, b + i), t[2], v))
                    store(sums, b + k, add_scaled(load(sums, b + k), t[3], v))
                    store(sums, c + i, add_scaled(load(sums, c + i), t[4], v))
                    store(sums, c + k, add_scaled(load(sums, c + k), t[5], v))
                    store(sums, d + i, add_scaled(load(sums, d + i), t[6], v))
                    store(sums, d + k, add_scaled(load(sums, d + k), t[7], v))
                    i = next_vector(i)


@inlined
def _gather(table: NDArray, corners: NDArray, run: NDArray, count: int, out: NDArray) -> None:
    """Interpolate the table's rows at a run of samples. Lanes past a row's end hold junk."""
    width, stride = table.shape[1], out.shape[1]
    for j in range(count):
        a, b, c, d = corners[4 * j], corners[4 * j + 1], corners[4 * j + 2], corners[4 * j + 3]
        t, i = _weights(run, j), 0
        while i < width:
            k = i + width
            u = add_scaled(scaled(t[0], load(table, a + i)), t[1], load(table, a + k))
            v = add_scaled(scaled(t[2], load(table, b + i)), t[3], load(table, b + k))
            u = add_scaled(add_scaled(u, t[4], load(table, c + i)), t[5], load(table, c + k))
            v = add_scaled(add_scaled(v, t[6], load(table, d + i)), t[7], load(table, d + k))
            store(out, j * stride + i, add_scaled(u, f4(1), v))
            i = next_vector(i)


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, ::1])")
def subtract(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    order: NDArray, coefficients: NDArray,
) -> None:  # fmt: skip
    """data -= weight * (the slice of the volumes' combination); a table row is r real parts, then r imaginary."""
    r, scratch = table.shape[1] // 2, _scratch()
    _, corners, run = scratch
    values, real, imag = np.zeros((RUN, 2 * r + LANES), f4), np.empty(RUN, f4), np.empty(RUN, f4)
    for s in order:
        for start in range(0, len(points), RUN):
            stop = min(start + RUN, len(points))
            own = data[s, start:stop]
            _locate(2 * r, offsets, axes[s], points[start:stop], weight[s, start:stop], own, scratch)
            _gather(table, corners, run, len(own), values)
            real[:], imag[:] = 0, 0
            for i in range(r):
                coefficient = coefficients[s, i]
                for j in range(len(own)):
                    real[j] += coefficient * values[j, i]
                    imag[j] += coefficient * values[j, u8(r + i)]
            for j in range(len(own)):
                own[j] -= np.complex64(complex(run[WEIGHT + j] * real[j], run[WEIGHT + j] * run[SIGN + j] * imag[j]))


@inlined
def _add_block(gram: NDArray, row: int, column: int, left: NDArray, right: NDArray, offset: int, count: int) -> None:
    """gram[row:, column:] += left[:, offset + row:]' right[:, offset + column:], for one 8 x 8 block."""
    n, stride, flat = gram.shape[1], left.shape[1], left.ravel()
    at = row * n + column
    g0, g1, g2, g3 = load(gram, at), load(gram, at + n), load(gram, at + 2 * n), load(gram, at + 3 * n)
    g4, g5, g6, g7 = load(gram, at + 4 * n), load(gram, at + 5 * n), load(gram, at + 6 * n), load(gram, at + 7 * n)
    for j in range(count):
        v, i = load(right, j * stride + offset + column), u8(j * stride + offset + row)
        g0, g1 = add_scaled(g0, flat[i], v), add_scaled(g1, flat[i + u8(1)], v)
        g2, g3 = add_scaled(g2, flat[i + u8(2)], v), add_scaled(g3, flat[i + u8(3)], v)
        g4, g5 = add_scaled(g4, flat[i + u8(4)], v), add_scaled(g5, flat[i + u8(5)], v)
        g6, g7 = add_scaled(g6, flat[i + u8(6)], v), add_scaled(g7, flat[i + u8(7)], v)
    store(gram, at, g0)
    store(gram, at + n, g1)
    store(gram, at + 2 * n, g2)
    store(gram, at + 3 * n, g3)
    store(gram, at + 4 * n, g4)
    store(gram, at + 5 * n, g5)
    store(gram, at + 6 * n, g6)
    store(gram, at + 7 * n, g7)


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, :, ::1], f4[:, ::1])")
def correlate(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    order: NDArray, grams: NDArray, rights: NDArray,
) -> None:  # fmt: skip
    """For each image in `order`, its Gram matrix of the volumes' slices and their products with the data."""
    r, scratch = table.shape[1] // 2, _scratch()
    _, corners, run = scratch
    size = -(-r // LANES) * LANES
    stride = -(-(r + size) // LANES) * LANES
    values, weighted = np.zeros((RUN, stride), f4), np.zeros((RUN, stride), f4)
    gram, right = np.empty((size, size), f4), np.empty(size, f4)
    for s in order:
        gram[:], right[:] = 0, 0
        for start in range(0, len(points), RUN):
            stop = min(start + RUN, len(points))
            count = stop - start
            _locate(2 * r, offsets, axes[s], points[start:stop], weight[s, start:stop], data[s, start:stop], scratch)
            _gather(table, corners, run, count, values)
            for i in range(0, 2 * r, LANES):
                for j in range(count):
                    store(weighted, j * stride + i, scaled(run[WEIGHT + j], load(values, j * stride + i)))
            for row in range(0, size, LANES):
                u, v = load(right, row), scaled(f4(0), load(right, row))
                for j in range(count):
                    u = add_scaled(u, run[REAL + j], load(values, j * stride + row))
                    v = add_scaled(v, run[IMAG + j], load(values, j * stride + r + row))
                store(right, row, add_scaled(u, f4(1), v))
                for column in range(0, row + 1, LANES):
                    for offset in (0, r):
                        _add_block(gram, row, column, weighted, values, offset, count)
        for i in range(r):
            rights[s, i] = f4(2) * right[i]  # each sample stands for its Friedel mate too
            for k in range(r):
                grams[s, i, k] = f4(2) * gram[max(i, k), min(i, k)]
