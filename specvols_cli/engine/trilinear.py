"""The compiled loops between slices and voxels: spreading, and its adjoint, interpolation.

Voxels are the rows of a table laid out by `Ball`: voxel (x, y, z) is row offsets[z + R, y + R] + x.
Only x >= 0 is stored, so a sample with negative x is replaced by its Friedel mate.

The unit of work is a run: a short arc of one image's samples. All images' runs are visited in the order of their
places, so that a voxel comes from memory once for many images. A run is located in lanes, and then whole rows move.
The helpers stay in this file because numba's cache watches only the file of the function that it holds.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine import lanes
from specvols_cli.engine.lanes import LANES, compiled, every_lane, following, inlined, load, prefetch, row, store
from specvols_cli.engine.slices import RING, Slices

RUN = 32  # samples
# A run's numbers, RUN of each: the eight corner weights, then these.
SIGN, ROOT, INVERSE_ROOT = 8 * RUN, 9 * RUN, 10 * RUN
_LAYER = 8  # voxels: the thickness of the shells within which runs are sorted
_SIDE = 32  # of the square of cells that directions fall into
_LINE = 16  # floats in a cache line
_AHEAD = 2  # runs whose samples are on their way from memory
_FEW_ROWS = 4  # of a Gram matrix: fewer are cheaper one by one than as a block of eight
f4 = np.float32
_new_numbers, _new_cells = lanes.on_stack(11 * RUN, types.float32), lanes.on_stack(2 * RUN, types.int32)
_new_data = lanes.on_stack(2 * RUN, types.float32)
_GEOMETRY = "f4[:, ::1], i4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :], c8[:, :], i4[:, ::1]"
# Each index with its bits moved apart: two of these interleave into an order that keeps neighbours together.
_SPACED = np.array([int(f"{index:b}", 4) for index in range(_SIDE)], np.int32)


@compiled("void(f4[:, :, ::1], f4[:, ::1], i8[::1], i8[::1], i4[:, ::1], i4[::1], i8[::1])")
def _schedule(
    axes: NDArray, points: NDArray, images: NDArray, edges: NDArray, runs: NDArray, keys: NDArray, places: NDArray
) -> None:
    """Fill runs (k, 3) with an image, a first sample and a count; between each two edges, sorted by direction."""
    done = 0
    for layer in range(len(edges) - 1):
        first, last, item = edges[layer], edges[layer + 1], done
        for key in range(len(places)):
            places[key] = 0
        for start in range(first, last, RUN):
            middle = (start + min(start + RUN, last)) // 2
            for s in images:
                a, kx, ky = row(axes, s), points[0, middle], points[1, middle]
                x, y, z = kx * a[0] + ky * a[3], kx * a[1] + ky * a[4], kx * a[2] + ky * a[5]
                reach = np.sqrt(x * x + y * y + z * z) + abs(x) + f4(0.1)  # a stereographic view of the half-sphere
                scale = (f4(-_SIDE / 2) if x < 0 else f4(_SIDE / 2)) / reach
                key = _SPACED[int(y * scale + f4(_SIDE / 2))] + 2 * _SPACED[int(z * scale + f4(_SIDE / 2))]
                keys[item], item = key, item + 1
                places[key] += 1
        item = done
        for key in range(len(places)):
            places[key], done = done, done + places[key]
        for start in range(first, last, RUN):
            for s in images:
                run = row(runs, places[keys[item]])
                run[0], run[1], run[2] = s, start, min(RUN, last - start)
                places[keys[item]] += 1
                item += 1


def geometry(slices: Slices, images: NDArray, oversampling: float = 1, samples: tuple[int, int] | None = None) -> tuple:
    """What every loop takes after the table and its offsets, for some images, and all samples or a range of them."""
    first, last = samples or (0, len(slices.points))
    if (
        slices.weight.size
        and slices.weight.shape[1] > 1
        and (slices.weight.strides[1], slices.data.strides[1]) != (4, 8)
    ):
        raise ValueError("each image's samples must be consecutive")
    points = np.zeros((2, len(slices.points) + LANES), f4)
    points[:, : len(slices.points)] = slices.points.T
    axes = np.ascontiguousarray(slices.axes * f4(oversampling))
    layers = slices.rings[:: max(int(_LAYER / RING / oversampling), 1)].tolist()
    edges = np.array([first, *sorted({edge for edge in layers if first + RUN <= edge < last}), last], np.int64)
    count = len(images) * int(np.sum(-(-np.diff(edges) // RUN)))
    runs = np.empty((count, 3), np.int32)
    _schedule(axes, points, images, edges, runs, np.empty(count, np.int32), np.empty(_SIDE**2, np.int64))
    return axes, points, slices.weight, slices.data, runs


@inlined
def _locate(side: int, a: Any, kx: Any, ky: Any, start: int, count: int, cells: Any, numbers: Any) -> None:
    """For a run of an image with axes `a`: each sample's x and its cell of the offsets, its corner weights and sign."""
    one, j = every_lane(f4(1)), 0
    while j < count:
        u, v = load(kx, start + j), load(ky, start + j)
        x = u * a[0] + v * a[3]
        sign = lanes.where_positive(x * f4(-1), one * f4(-1), one)
        x, y, z = sign * x, sign * (u * a[1] + v * a[4]), sign * (u * a[2] + v * a[5])
        x0, y0, z0 = lanes.floor(x), lanes.floor(y), lanes.floor(z)
        x, y, z = x - x0, y - y0, z - z0
        store(cells, j, x0)
        store(cells, RUN + j, z0 * f4(side) + y0 + f4(side // 2 * (side + 1)))
        for corner, share in enumerate(((one - z) * (one - y), (one - z) * y, z * (one - y), z * y)):
            store(numbers, 2 * corner * RUN + j, share - share * x)
            store(numbers, (2 * corner + 1) * RUN + j, share * x)
        store(numbers, SIGN + j, sign)
        j = following(j, LANES)


@inlined
def _corners(offsets: Any, side: int, width: int, cells: Any, numbers: Any, j: int) -> tuple:
    """Where the first of each of a sample's four pairs of voxels lies in the table, and the eight weights."""
    x, cell = cells[j], cells[RUN + j]
    places = (
        (offsets[cell] + x) * width, (offsets[cell + 1] + x) * width,
        (offsets[cell + side] + x) * width, (offsets[cell + side + 1] + x) * width,
    )  # fmt: skip
    weights = (
        numbers[j], numbers[RUN + j], numbers[2 * RUN + j], numbers[3 * RUN + j],
        numbers[4 * RUN + j], numbers[5 * RUN + j], numbers[6 * RUN + j], numbers[7 * RUN + j],
    )  # fmt: skip
    return places, weights


@inlined
def _interpolated(table: Any, width: int, places: tuple, t: tuple, i: int) -> Any:
    """Eight columns from i. Lanes past a row's end hold the next row's values."""
    (a, b, c, d), k = places, i + width
    u = t[0] * load(table, a + i) + t[1] * load(table, a + k) + t[2] * load(table, b + i) + t[3] * load(table, b + k)
    v = t[4] * load(table, c + i) + t[5] * load(table, c + k) + t[6] * load(table, d + i) + t[7] * load(table, d + k)
    return u + v


@inlined
def _next_run(runs: NDArray, index: int, weight: NDArray, data: NDArray) -> tuple:
    """A run's image, first sample and count. The samples of a later one are sent for."""
    run, later = row(runs, index), row(runs, min(index + _AHEAD, len(runs) - 1))
    for j in range(0, RUN + 1, _LINE):
        prefetch(row(weight, later[0]), later[1] + j)
    for j in range(0, 2 * RUN + 1, _LINE):
        prefetch(row(data, later[0]), 2 * later[1] + j)
    return run[0], run[1], run[2]


@compiled(f"void({_GEOMETRY}, f4[:, :, ::1])")
def spread(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, channels: NDArray,
) -> None:  # fmt: skip
    """Add each sample to its eight voxels.

    A sample of image s adds weight * channels[s, 0] + Re data * channels[s, 1] + Im data * channels[s, 2].
    """
    width, side, table, cells, numbers = sums.shape[1], len(offsets), row(sums, 0), _new_cells(), _new_numbers()
    for index in range(len(runs)):
        s, start, count = _next_run(runs, index, weight, data)
        _locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, values, own = row(weight, s), row(data, s), row(channels, s)
        for j in range(count):
            (a, b, c, d), t = _corners(row(offsets, 0), side, width, cells, numbers, j)
            w, real, imag = weights[start + j], values[2 * (start + j)], values[2 * (start + j) + 1] * numbers[SIGN + j]
            i = 0
            while i < width:
                k = i + width
                v = w * load(own, i) + real * load(own, k) + imag * load(own, k + width)
                store(table, a + i, load(table, a + i) + t[0] * v)
                store(table, a + k, load(table, a + k) + t[1] * v)
                store(table, b + i, load(table, b + i) + t[2] * v)
                store(table, b + k, load(table, b + k) + t[3] * v)
                store(table, c + i, load(table, c + i) + t[4] * v)
                store(table, c + k, load(table, c + k) + t[5] * v)
                store(table, d + i, load(table, d + i) + t[6] * v)
                store(table, d + k, load(table, d + k) + t[7] * v)
                i = following(i, LANES)


@compiled(f"void({_GEOMETRY}, f4[:, :, ::1])")
def subtract(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, coefficients: NDArray,
) -> None:  # fmt: skip
    """data -= weight * (a slice), whose real and imaginary parts are a table row times coefficients[s, 0] and [s, 1].

    Those are padded with zeros to whole lanes.
    """
    width, stride, side = table.shape[1], coefficients.shape[2], len(offsets)
    cells, numbers = _new_cells(), _new_numbers()
    for index in range(len(runs)):
        s, start, count = _next_run(runs, index, weight, data)
        _locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, values, own = row(weight, s), row(data, s), row(coefficients, s)
        for j in range(count):
            places, t = _corners(row(offsets, 0), side, width, cells, numbers, j)
            v = _interpolated(row(table, 0), width, places, t, 0)
            real, imag, i = v * load(own, 0), v * load(own, stride), LANES
            while i < width:
                v = _interpolated(row(table, 0), width, places, t, i)
                real, imag, i = real + v * load(own, i), imag + v * load(own, stride + i), following(i, LANES)
            total = lanes.totals(real, imag)
            values[2 * (start + j)] -= weights[start + j] * total[0]
            values[2 * (start + j) + 1] -= weights[start + j] * numbers[SIGN + j] * total[1]


@inlined
def _add_block(gram: Any, at: int, n: int, values: Any, left: int, right: int, count: int) -> None:
    """An 8 x 8 block of a matrix of width n: the products of values (count, n), from column `left` and `right`."""
    g0, g1, g2, g3 = load(gram, at), load(gram, at + n), load(gram, at + 2 * n), load(gram, at + 3 * n)
    g4, g5, g6, g7 = load(gram, at + 4 * n), load(gram, at + 5 * n), load(gram, at + 6 * n), load(gram, at + 7 * n)
    for j in range(count):
        v, i = load(values, j * n + right), j * n + left
        g0, g1, g2, g3 = g0 + values[i] * v, g1 + values[i + 1] * v, g2 + values[i + 2] * v, g3 + values[i + 3] * v
        g4, g5, g6, g7 = g4 + values[i + 4] * v, g5 + values[i + 5] * v, g6 + values[i + 6] * v, g7 + values[i + 7] * v
    for i, total in enumerate((g0, g1, g2, g3, g4, g5, g6, g7)):
        store(gram, at + i * n, total)


@inlined
def _add_row(gram: Any, at: int, n: int, values: Any, right: int, count: int, factors: Any, i: int, step: int) -> None:
    """One row of such a block, whose left factors lie anywhere. `count` is a multiple of four."""
    g0, g1, j = load(gram, at), every_lane(f4(0)), 0
    g2 = g3 = g1
    while j < count:
        k = j * n + right
        g0, g1 = g0 + factors[i] * load(values, k), g1 + factors[i + step] * load(values, k + n)
        g2 = g2 + factors[i + 2 * step] * load(values, k + 2 * n)
        g3 = g3 + factors[i + 3 * step] * load(values, k + 3 * n)
        i, j = i + 4 * step, following(j, 4)
    store(gram, at, (g0 + g1) + (g2 + g3))


@compiled(f"void({_GEOMETRY}, i8[::1], f4[:, :, ::1], f4[:, ::1])")
def _correlate(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, place: NDArray, sums: NDArray, scratch: NDArray,
) -> None:  # fmt: skip
    """Add to sums[place[s]] (n + 1, n) the lower triangle of image s's Gram matrix, and below it the right side.

    The scratch (2 RUN, n) takes a run's real and imaginary parts, times the roots of their weights.
    """
    width, n, side, values = table.shape[1], sums.shape[2], len(offsets), row(scratch, 0)
    r, cells, numbers, whitened, zero = width // 2, _new_cells(), _new_numbers(), _new_data(), every_lane(f4(0))
    in_blocks = n if r % LANES >= _FEW_ROWS else r // LANES * LANES
    for index in range(len(runs)):
        s, start, count = _next_run(runs, index, weight, data)
        _locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, samples, gram = row(weight, s), row(data, s), row(sums, place[s])
        for j in range(RUN):
            numbers[ROOT + j] = weights[start + j] if j < count else f4(0)
        for j in range(0, RUN, LANES):
            root = lanes.square_root(load(numbers, ROOT + j))
            store(numbers, ROOT + j, root)
            store(numbers, INVERSE_ROOT + j, lanes.where_positive(root, f4(1) / root, zero))
        for j in range(count):
            places, t = _corners(row(offsets, 0), side, width, cells, numbers, j)
            root, inverse, i = numbers[ROOT + j], numbers[INVERSE_ROOT + j], 0
            whitened[2 * j] = inverse * samples[2 * (start + j)]
            whitened[2 * j + 1] = inverse * numbers[SIGN + j] * samples[2 * (start + j) + 1]
            line = j * _LINE
            while line < n * (n + 1):  # the image's sums arrive while its voxels do
                prefetch(gram, line)
                line = following(line, RUN * _LINE)
            while i < r:
                store(values, 2 * j * n + i, root * _interpolated(row(table, 0), width, places, t, i))
                store(values, (2 * j + 1) * n + i, root * _interpolated(row(table, 0), width, places, t, r + i))
                i = following(i, LANES)
        parts = 2 * (count + count % 2)
        for j in range(2 * count, parts):
            whitened[j] = 0
            for i in range(0, n, LANES):
                store(values, j * n + i, zero)
        for column in range(0, n, LANES):
            for first in range(column, in_blocks, LANES):
                _add_block(gram, first * n + column, n, values, first, column, parts)
            for last in range(in_blocks, r):
                _add_row(gram, last * n + column, n, values, column, parts, values, last, n)
            _add_row(gram, n * n + column, n, values, column, parts, whitened, 0, 1)


@compiled("void(f4[:, :, ::1], i8[::1], f4[:, :, ::1], f4[:, ::1])")
def _unpack(sums: NDArray, images: NDArray, grams: NDArray, rights: NDArray) -> None:
    r, n = rights.shape[1], sums.shape[2]
    for index in range(len(images)):
        own, gram, right = row(sums, index), row(grams, images[index]), row(rights, images[index])
        for i in range(r):
            right[i] = f4(2) * own[n * n + i]  # each sample stands for its Friedel mate too
            for k in range(i + 1):
                gram[i * r + k] = gram[k * r + i] = f4(2) * own[i * n + k]


def correlate(table: NDArray, offsets: NDArray, grams: NDArray, rights: NDArray, where: tuple, images: NDArray) -> None:
    """Fill these images' Gram matrices of the volumes' slices, and the slices' products with the data.

    `where` is their `geometry`. A table row is r real parts, then r imaginary ones.
    """
    n, place = lanes.padded(rights.shape[1]), np.zeros(len(rights), np.int64)
    place[images] = np.arange(len(images))
    sums = lanes.aligned_zeros(len(images), (n + 1) * n).reshape(-1, n + 1, n)
    _correlate(table, offsets, *where, place, sums, lanes.aligned_zeros(2 * RUN, n))
    _unpack(sums, images, grams, rights)
