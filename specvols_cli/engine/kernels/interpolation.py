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
    ROOT,
    RUN,
    SIGN,
    corner_weights,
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


@inlined
def _find_voxels(voxels: Any, lines: Any, side: int, width: int, cells: Any, count: int, places: Any) -> None:
    """Fill in the `pairs` of each of a run's samples, and send for their first numbers."""
    j = 0
    while j < count:
        for pair, place in enumerate(pairs(lines, side, width, cells[RUN + j], cells[j])):
            places[4 * j + pair] = place
            prefetch(voxels, place)
        j = following(j, 1)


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
        _find_voxels(voxels, lines, side, 2, cells, count, places)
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
def _add_block(load: Any, gram: Any, n: int, values: Any, r: int, left: int, right: int, count: int) -> None:
    """Eight rows of a matrix of width n: the products of values (count, r), from column `left` and `right`."""
    at = left * n + right
    for i in range(8):  # the sums so far arrive while the products are made
        prefetch(gram, at + i * n)
    g0 = g1 = g2 = g3 = g4 = g5 = g6 = g7 = f4(0) * load(values, right)  # as many zeros as `load` takes
    line = 0
    while line < count * r:  # unrolled, it would need more registers than AVX2 has
        v, i = load(values, line + right), line + left
        g0, g1, g2, g3 = g0 + values[i] * v, g1 + values[i + 1] * v, g2 + values[i + 2] * v, g3 + values[i + 3] * v
        g4, g5, g6, g7 = g4 + values[i + 4] * v, g5 + values[i + 5] * v, g6 + values[i + 6] * v, g7 + values[i + 7] * v
        line = following(line, r)
    for i, total in enumerate((g0, g1, g2, g3, g4, g5, g6, g7)):
        store(gram, at + i * n, load(gram, at + i * n) + total)


@inlined
def _add_row(gram: Any, at: int, values: Any, r: int, right: int, count: int, factors: Any, i: int, step: int) -> None:
    """One row of such a block, whose left factors lie anywhere. `count` is a multiple of four."""
    prefetch(gram, at)
    g0 = g1 = g2 = g3 = every_lane(f4(0))
    k = right
    while k < right + count * r:
        g0, g1 = g0 + factors[i] * load(values, k), g1 + factors[i + step] * load(values, k + r)
        g2 = g2 + factors[i + 2 * step] * load(values, k + 2 * r)
        g3 = g3 + factors[i + 3 * step] * load(values, k + 3 * r)
        i, k = following(i, 4 * step), following(k, 4 * r)
    store(gram, at, load(gram, at) + ((g0 + g1) + (g2 + g3)))


@inlined
def _add_products(gram: Any, n: int, values: Any, r: int, whitened: Any, count: int) -> None:
    """Add the Gram matrix of values (count, r) to the lower triangle of `gram` (n + 1, n), and the right side below."""
    in_blocks = n if r % LANES >= _FEW_ROWS else r // LANES * LANES
    for first in range(0, in_blocks, LANES):
        column = 0
        while column + WIDE <= first + LANES:
            _add_block(load_wide, gram, n, values, r, first, column, count)
            column += WIDE
        if column <= first:
            _add_block(load, gram, n, values, r, first, column, count)
    for column in range(0, n, LANES):
        for last in range(in_blocks, r):
            _add_row(gram, last * n + column, values, r, column, count, values, last, r)
        _add_row(gram, n * n + column, values, r, column, count, whitened, 0, 1)


@inlined
def _whiten(weights: Any, samples: Any, start: int, count: int, numbers: Any, whitened: Any) -> None:
    """Multiply a run's corner weights by the roots of the samples' weights, and divide its data by them."""
    for j in range(count):
        numbers[ROOT + j] = weights[start + j]
    j = 0
    while j < count:
        root = lanes.square_root(load(numbers, ROOT + j))
        for corner in range(8):
            store(numbers, corner * RUN + j, root * load(numbers, corner * RUN + j))
        store(numbers, ROOT + j, lanes.where_positive(root, f4(1) / root, every_lane(f4(0))))
        j = following(j, LANES)
    for j in range(count):
        whitened[2 * j] = numbers[ROOT + j] * samples[2 * (start + j)]
        whitened[2 * j + 1] = numbers[ROOT + j] * numbers[SIGN + j] * samples[2 * (start + j) + 1]


@inlined
def _interpolate_run(voxels: Any, width: int, places: Any, numbers: Any, count: int, values: Any) -> None:
    """Fill values (count, width). Each row's last vector spills into the next, which is written after it."""
    j = 0
    while j < count:
        own = places[4 * j], places[4 * j + 1], places[4 * j + 2], places[4 * j + 3]
        t = corner_weights(numbers, j)
        i = 0
        while True:
            store(values, j * width + i, _interpolated(load_wide, voxels, width, own, t, i))
            i = following(i, WIDE)
            if i >= width:
                break
        j = following(j, 1)


@inlined
def _correlate(
    table: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, place: NDArray, sums: NDArray, scratch: NDArray,
) -> None:  # fmt: skip
    """Add the products of image s to sums[place[s]].

    The scratch (2 RUN, r) takes a run's real and imaginary parts, times the roots of their weights. Each step is a loop
    of its own over the run, so that its numbers fit the registers.
    """
    width, n, side = table.shape[1], sums.shape[2], len(offsets)
    voxels, values, r = row(table, 0), row(scratch, 0), width // 2
    cells, numbers, places, whitened = new_cells(), new_numbers(), _new_places(), _new_data()
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        _find_voxels(voxels, row(offsets, 0), side, width, cells, count, places)
        _whiten(row(weight, s), row(data, s), start, count, numbers, whitened)
        _interpolate_run(voxels, width, places, numbers, count, values)
        if count % 2:  # a sample of zeros, since `_add_row` takes two at a time
            whitened[2 * count] = whitened[2 * count + 1] = 0
            for i in range(width):
                values[count * width + i] = 0
        gram = row(sums, place[s])
        _add_products(gram, n, values, r, whitened, 2 * (count + count % 2))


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
    r = rights.shape[1]
    n = (r + LANES - 1) // LANES * LANES
    place = np.zeros(len(rights), np.int64)
    for index in range(len(images)):
        place[images[index]] = index
    sums = lanes.zeros_in_loop(len(images), (n + 1) * n).reshape(len(images), n + 1, n)
    _correlate(table, offsets, axes, points, weight, data, runs, place, sums, lanes.zeros_in_loop(2 * RUN, r))
    _unpack(sums, images, grams, rights)
