"""The compiled loops between slices and voxels: spreading, and its adjoint, interpolation.

Voxels are the rows of a table laid out by `Ball`: voxel (x, y, z) is row offsets[z + R, y + R] + x.
Only x >= 0 is stored, so a sample with negative x is replaced by its Friedel mate.

Both directions first locate a run of samples in a loop that vectorises, then move whole rows.
The helpers stay in this file because numba's cache watches only the file of the function that it holds.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.tomography.lanes import LANES, add_scaled, compiled, inlined, load, scaled, store

RUN = 64
f4 = np.float32
_GEOMETRY = "f4[:, ::1], i4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :], c8[:, :]"


@inlined
def _locate(
    axes: NDArray, s: int, points: NDArray, start: int, count: int, side: int, cells: NDArray, parts: NDArray
) -> None:
    """For a run of image s: cells (x, then the index into the offsets) and parts (8 corner weights, then the sign)."""
    ax, ay, az, bx, by, bz = axes[s, 0, 0], axes[s, 0, 1], axes[s, 0, 2], axes[s, 1, 0], axes[s, 1, 1], axes[s, 1, 2]
    centre, one = side // 2 * (side + 1), f4(1)
    for j in range(count):
        kx, ky = points[np.uint64(start + j), 0], points[np.uint64(start + j), 1]
        x = kx * ax + ky * bx
        sign = -one if x < 0 else one
        x, y, z = sign * x, sign * (kx * ay + ky * by), sign * (kx * az + ky * bz)
        x0, y0, z0 = np.floor(x), np.floor(y), np.floor(z)
        x, y, z = x - x0, y - y0, z - z0
        cells[j] = np.int32(x0)
        cells[RUN + j] = np.int32(z0 * f4(side) + y0 + f4(centre))
        a, b, c, d = (one - z) * (one - y), (one - z) * y, z * (one - y), z * y
        parts[j], parts[RUN + j] = a - a * x, a * x
        parts[2 * RUN + j], parts[3 * RUN + j] = b - b * x, b * x
        parts[4 * RUN + j], parts[5 * RUN + j] = c - c * x, c * x
        parts[6 * RUN + j], parts[7 * RUN + j] = d - d * x, d * x
        parts[8 * RUN + j] = sign


@inlined
def _corners(offsets: NDArray, side: int, width: int, cells: NDArray, j: int) -> tuple[int, int, int, int]:
    """The flat table indices of the four voxel pairs around sample j."""
    x, cell, up, one = cells[j], np.uint64(cells[RUN + j]), np.uint64(side), np.uint64(1)
    return (
        (offsets[cell] + x) * width,
        (offsets[cell + one] + x) * width,
        (offsets[cell + up] + x) * width,
        (offsets[cell + up + one] + x) * width,
    )


@inlined
def _weights(parts: NDArray, j: int) -> tuple:
    return (
        parts[j], parts[RUN + j], parts[2 * RUN + j], parts[3 * RUN + j],
        parts[4 * RUN + j], parts[5 * RUN + j], parts[6 * RUN + j], parts[7 * RUN + j],
    )  # fmt: skip


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, :, ::1], i8, i8)")
def spread(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    order: NDArray, channels: NDArray, first: int, last: int,
) -> None:  # fmt: skip
    """Add samples first..last of the images in `order` to their eight voxels.

    A sample of image s adds weight * channels[s, 0] + Re data * channels[s, 1] + Im data * channels[s, 2].
    """
    width, side, flat = sums.shape[1], len(offsets), offsets.ravel()
    cells, parts = np.empty(2 * RUN, np.int32), np.empty(9 * RUN, f4)
    for s in order:
        mine = 3 * width * s
        for start in range(first, last, RUN):
            count = min(RUN, last - start)
            _locate(axes, s, points, start, count, side, cells, parts)
            for j in range(count):
                a, b, c, d = _corners(flat, side, width, cells, j)
                t = _weights(parts, j)
                w, value = weight[s, start + j], data[s, start + j]
                real, imag = value.real, value.imag * parts[8 * RUN + j]
                for i in range(0, width, LANES):
                    v = scaled(w, load(channels, mine + i))
                    v = add_scaled(v, real, load(channels, mine + width + i))
                    v = add_scaled(v, imag, load(channels, mine + 2 * width + i))
                    k = i + width
                    store(sums, a + i, add_scaled(load(sums, a + i), t[0], v))
                    store(sums, a + k, add_scaled(load(sums, a + k), t[1], v))
                    store(sums, b + i, add_scaled(load(sums, b + i), t[2], v))
                    store(sums, b + k, add_scaled(load(sums, b + k), t[3], v))
                    store(sums, c + i, add_scaled(load(sums, c + i), t[4], v))
                    store(sums, c + k, add_scaled(load(sums, c + k), t[5], v))
                    store(sums, d + i, add_scaled(load(sums, d + i), t[6], v))
                    store(sums, d + k, add_scaled(load(sums, d + k), t[7], v))


@inlined
def _gather(
    table: NDArray, offsets: NDArray, side: int, cells: NDArray, parts: NDArray, count: int, out: NDArray
) -> None:
    """Interpolate the table's rows at a run of samples. Lanes past a row's end hold junk."""
    width, stride = table.shape[1], out.shape[1]
    for j in range(count):
        a, b, c, d = _corners(offsets, side, width, cells, j)
        t = _weights(parts, j)
        for i in range(0, width, LANES):
            k = i + width
            u = add_scaled(scaled(t[0], load(table, a + i)), t[1], load(table, a + k))
            v = add_scaled(scaled(t[2], load(table, b + i)), t[3], load(table, b + k))
            u = add_scaled(add_scaled(u, t[4], load(table, c + i)), t[5], load(table, c + k))
            v = add_scaled(add_scaled(v, t[6], load(table, d + i)), t[7], load(table, d + k))
            store(out, j * stride + i, add_scaled(u, f4(1), v))


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, ::1])")
def subtract(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    order: NDArray, coefficients: NDArray,
) -> None:  # fmt: skip
    """data -= weight * (the slice of the volumes' combination); a table row is r real parts, then r imaginary."""
    r, side, flat = table.shape[1] // 2, len(offsets), offsets.ravel()
    cells, parts = np.empty(2 * RUN, np.int32), np.empty(9 * RUN, f4)
    values = np.zeros((RUN, 2 * r + LANES), f4)
    for s in order:
        for start in range(0, len(points), RUN):
            count = min(RUN, len(points) - start)
            _locate(axes, s, points, start, count, side, cells, parts)
            _gather(table, flat, side, cells, parts, count, values)
            for j in range(count):
                real = imag = f4(0)
                for i in range(r):
                    real += coefficients[s, i] * values[j, i]
                    imag += coefficients[s, i] * values[j, np.uint64(r + i)]
                w = weight[s, start + j]
                data[s, start + j] -= np.complex64(complex(w * real, w * imag * parts[8 * RUN + j]))


@inlined
def _add_block(gram: NDArray, row: int, column: int, left: NDArray, right: NDArray, offset: int, count: int) -> None:
    """gram[row:, column:] += left[:, offset + row:]' right[:, offset + column:], for one 8 x 8 block."""
    n, stride, flat = gram.shape[1], left.shape[1], left.ravel()
    at = row * n + column
    g0, g1, g2, g3 = load(gram, at), load(gram, at + n), load(gram, at + 2 * n), load(gram, at + 3 * n)
    g4, g5, g6, g7 = load(gram, at + 4 * n), load(gram, at + 5 * n), load(gram, at + 6 * n), load(gram, at + 7 * n)
    for j in range(count):
        v, i = load(right, j * stride + offset + column), np.uint64(j * stride + offset + row)
        g0, g1 = add_scaled(g0, flat[i], v), add_scaled(g1, flat[i + np.uint64(1)], v)
        g2, g3 = add_scaled(g2, flat[i + np.uint64(2)], v), add_scaled(g3, flat[i + np.uint64(3)], v)
        g4, g5 = add_scaled(g4, flat[i + np.uint64(4)], v), add_scaled(g5, flat[i + np.uint64(5)], v)
        g6, g7 = add_scaled(g6, flat[i + np.uint64(6)], v), add_scaled(g7, flat[i + np.uint64(7)], v)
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
    """For each image in `order`, add its Gram matrix of the volumes' slices and their products with the data."""
    r, side, flat = table.shape[1] // 2, len(offsets), offsets.ravel()
    size = -(-r // LANES) * LANES
    stride = -(-(r + size) // LANES) * LANES
    cells, parts = np.empty(2 * RUN, np.int32), np.empty(9 * RUN, f4)
    values, weighted = np.zeros((RUN, stride), f4), np.zeros((RUN, stride), f4)
    gram, right = np.empty((size, size), f4), np.empty(size, f4)
    for s in order:
        gram[:], right[:] = 0, 0
        for start in range(0, len(points), RUN):
            count = min(RUN, len(points) - start)
            _locate(axes, s, points, start, count, side, cells, parts)
            _gather(table, flat, side, cells, parts, count, values)
            for j in range(count):
                w, value, at = weight[s, start + j], data[s, start + j], j * stride
                for i in range(0, 2 * r, LANES):
                    store(weighted, at + i, scaled(w, load(values, at + i)))
                for i in range(0, size, LANES):
                    v = add_scaled(load(right, i), value.real, load(values, at + i))
                    store(right, i, add_scaled(v, value.imag * parts[8 * RUN + j], load(values, at + r + i)))
            for row in range(0, size, LANES):
                for column in range(0, row + 1, LANES):
                    for offset in (0, r):
                        _add_block(gram, row, column, weighted, values, offset, count)
        for i in range(r):
            rights[s, i] += f4(2) * right[i]  # each sample stands for its Friedel mate too
            for k in range(r):
                grams[s, i, k] += f4(2) * gram[max(i, k), min(i, k)]
