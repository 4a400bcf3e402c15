"""The compiled loops that interpolate slices from a table of voxels, trilinearly."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine.kernels import lanes
from specvols_cli.engine.kernels.lanes import (
    LANES,
    WIDE,
    compiled,
    every_lane,
    following,
    inlined,
    load,
    load_narrow,
    load_wide,
    prefetch,
    row,
    store,
)
from specvols_cli.engine.kernels.runs import (
    GEOMETRY,
    INVERSE_ROOT,
    LINE,
    ROOT,
    RUN,
    SIGN,
    corners,
    locate,
    new_cells,
    new_numbers,
    next_run,
    pairs,
)

_FEW_ROWS = 4  # of a Gram matrix: fewer are cheaper one by one than as a block of eight
f4 = np.float32
_new_data = lanes.on_stack(2 * RUN, types.float32)
_new_places = lanes.on_stack(4 * RUN, types.int64)


@inlined
def _interpolated(load: Any, table: Any, width: int, places: tuple, t: tuple, i: int) -> Any:
    """As many columns from i as `load` takes. Lanes past a row's end hold the next row's values."""
    (a, b, c, d), k = places, i + width
    u = t[0] * load(table, a + i) + t[1] * load(table, a + k) + t[2] * load(table, b + i) + t[3] * load(table, b + k)
    v = t[4] * load(table, c + i) + t[5] * load(table, c + k) + t[6] * load(table, d + i) + t[7] * load(table, d + k)
    return u + v


@compiled(f"void({GEOMETRY}, f4[:, :, ::1])")
def subtract(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, coefficients: NDArray,
) -> None:  # fmt: skip
    """data -= weight * (a slice), whose real and imaginary parts are a table row times coefficients[s, 0] and [s, 1].

    Those are padded with zeros to whole lanes.
    """
    width, stride, side = table.shape[1], coefficients.shape[2], len(offsets)
    cells, numbers = new_cells(), new_numbers()
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, values, own = row(weight, s), row(data, s), row(coefficients, s)
        for j in range(count):
            places, t = corners(row(offsets, 0), side, width, cells, numbers, j)
            v = _interpolated(load, row(table, 0), width, places, t, 0)
            real, imag, i = v * load(own, 0), v * load(own, stride), LANES
            while i < width:
                v = _interpolated(load, row(table, 0), width, places, t, i)
                real, imag, i = real + v * load(own, i), imag + v * load(own, stride + i), following(i, LANES)
            total = lanes.totals(real, imag)
            values[2 * (start + j)] -= weights[start + j] * total[0]
            values[2 * (start + j) + 1] -= weights[start + j] * numbers[SIGN + j] * total[1]


@compiled(f"void({GEOMETRY}, f4[::1])")
def subtract_one(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, coefficients: NDArray,
) -> None:  # fmt: skip
    """`subtract` for a table of one volume, where one narrow load holds a pair of voxels.

    Each step is a loop of its own over the run, so that the processor can wait for many voxels at once.
    """
    side, voxels, lines = len(offsets), row(table, 0), row(offsets, 0)
    cells, numbers, places, slices = new_cells(), new_numbers(), _new_places(), _new_data()
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        j = 0
        while j < count:
            for pair, place in enumerate(pairs(lines, side, 2, cells[RUN + j], cells[j])):
                places[4 * j + pair] = place
                prefetch(voxels, place)
            j = following(j, 1)
        j = 0
        while j < count:
            a, b = load_narrow(voxels, places[4 * j]), load_narrow(voxels, places[4 * j + 1])
            c, d = load_narrow(voxels, places[4 * j + 2]), load_narrow(voxels, places[4 * j + 3])
            near = numbers[j] * a + numbers[2 * RUN + j] * b + numbers[4 * RUN + j] * c + numbers[6 * RUN + j] * d
            far = numbers[RUN + j] * a + numbers[3 * RUN + j] * b + numbers[5 * RUN + j] * c + numbers[7 * RUN + j] * d
            lanes.store_outer_sum(slices, 2 * j, near, far)
            j = following(j, 1)
        weights, values, coefficient, j = row(weight, s), row(data, s), coefficients[s], 0
        while j < count:
            factor = coefficient * weights[start + j]
            values[2 * (start + j)] -= factor * slices[2 * j]
            values[2 * (start + j) + 1] -= factor * numbers[SIGN + j] * slices[2 * j + 1]
            j = following(j, 1)


@inlined
def _add_block(load: Any, gram: Any, n: int, values: Any, left: int, right: int, count: int) -> None:
    """Eight rows of a matrix of width n: the products of values (count, n), from column `left` and `right`."""
    at = left * n + right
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


@inlined
def _correlate(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, place: NDArray, sums: NDArray, scratch: NDArray,
) -> None:  # fmt: skip
    """Add to sums[place[s]] (n + 1, n) the lower triangle of image s's Gram matrix, and below it the right side.

    The scratch (2 RUN, n) takes a run's real and imaginary parts, times the roots of their weights.
    """
    width, n, side, values = table.shape[1], sums.shape[2], len(offsets), row(scratch, 0)
    r, cells, numbers, whitened, zero = width // 2, new_cells(), new_numbers(), _new_data(), every_lane(f4(0))
    voxels = row(table, 0)
    in_blocks = n if r % LANES >= _FEW_ROWS else r // LANES * LANES
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, samples, gram = row(weight, s), row(data, s), row(sums, place[s])
        for j in range(RUN):
            numbers[ROOT + j] = weights[start + j] if j < count else f4(0)
        for j in range(0, RUN, LANES):
            root = lanes.square_root(load(numbers, ROOT + j))
            store(numbers, ROOT + j, root)
            store(numbers, INVERSE_ROOT + j, lanes.where_positive(root, f4(1) / root, zero))
        for j in range(count):
            places, t = corners(row(offsets, 0), side, width, cells, numbers, j)
            root, inverse, i = numbers[ROOT + j], numbers[INVERSE_ROOT + j], 0
            whitened[2 * j] = inverse * samples[2 * (start + j)]
            whitened[2 * j + 1] = inverse * numbers[SIGN + j] * samples[2 * (start + j) + 1]
            line = j * LINE
            while line < n * (n + 1):  # the image's sums arrive while its voxels do
                prefetch(gram, line)
                line = following(line, RUN * LINE)
            while i + LANES < r:
                store(values, 2 * j * n + i, root * _interpolated(load_wide, voxels, width, places, t, i))
                store(values, (2 * j + 1) * n + i, root * _interpolated(load_wide, voxels, width, places, t, r + i))
                i = following(i, WIDE)
            if i < r:
                store(values, 2 * j * n + i, root * _interpolated(load, voxels, width, places, t, i))
                store(values, (2 * j + 1) * n + i, root * _interpolated(load, voxels, width, places, t, r + i))
        parts = 2 * (count + count % 2)
        for j in range(2 * count, parts):
            whitened[j] = 0
            for i in range(0, n, LANES):
                store(values, j * n + i, zero)
        for first in range(0, in_blocks, LANES):
            column = 0
            while column + WIDE <= first + LANES:
                _add_block(load_wide, gram, n, values, first, column, parts)
                column += WIDE
            if column <= first:
                _add_block(load, gram, n, values, first, column, parts)
        for column in range(0, n, LANES):
            for last in range(in_blocks, r):
                _add_row(gram, last * n + column, n, values, column, parts, values, last, n)
            _add_row(gram, n * n + column, n, values, column, parts, whitened, 0, 1)


@inlined
def _unpack(sums: NDArray, images: NDArray, grams: NDArray, rights: NDArray) -> None:
    r, n = rights.shape[1], sums.shape[2]
    for index in range(len(images)):
        own, gram, right = row(sums, index), row(grams, images[index]), row(rights, images[index])
        for i in range(r):
            right[i] = f4(2) * own[n * n + i]  # each sample stands for its Friedel mate too
            for k in range(i + 1):
                gram[i * r + k] = gram[k * r + i] = f4(2) * own[i * n + k]


@compiled(f"void({GEOMETRY}, i8[::1], f4[:, :, ::1], f4[:, ::1])")
def correlate(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, images: NDArray, grams: NDArray, rights: NDArray,
) -> None:  # fmt: skip
    """Fill these images' Gram matrices of the volumes' slices, and the slices' products with the data.

    A table row is r real parts, then r imaginary ones.
    """
    n = (rights.shape[1] + LANES - 1) // LANES * LANES
    place = np.zeros(len(rights), np.int64)
    for index in range(len(images)):
        place[images[index]] = index
    sums = lanes.zeros_in_loop(len(images), (n + 1) * n).reshape(len(images), n + 1, n)
    _correlate(table, offsets, axes, points, weight, data, runs, place, sums, lanes.zeros_in_loop(2 * RUN, n))
    _unpack(sums, images, grams, rights)
