"""The compiled loops that add each sample to its eight voxels, trilinearly.

Short rows go straight to the voxels. Long ones would be bound by memory. So where many samples share a cell, they are
first listed by cell, and each cell's sums stay in registers until its list ends.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine.kernels import lanes
from specvols_cli.engine.kernels.lanes import (
    LANES,
    NARROW,
    WIDE,
    compiled,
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
    LINE,
    RUN,
    SIGN,
    corners,
    locate,
    new_cells,
    new_numbers,
    next_run,
    pairs,
)

_LONG = 96  # numbers in a row, from which listing a sample costs less than it saves
_CROWDED = 12  # samples for each voxel, likewise
_SPARSE = 5  # samples for each voxel, below which most voxels come from memory, and are worth sending for
_SENT_FOR = 4 * LINE  # numbers of a pair of rows; the processor itself fetches what follows
_LISTED_RUNS = 1024  # at a time, so that their samples stay in cache
_HELD = 64  # samples of one cell that are added at a time
_WEIGHT, _REAL, _IMAGINARY, _RECORD = 8, 9, 10, 11  # a listed sample's numbers, after its eight corner weights
f4 = np.float32
_new_held, _new_starts = lanes.on_stack(_HELD * _RECORD, types.float32), lanes.on_stack(_HELD, types.int64)


@inlined
def _add_sample(load: Any, table: Any, width: int, places: tuple, t: tuple, i: int, sample: tuple, own: Any) -> None:
    """Add a sample's weight, real and imaginary part to as many columns from i as `load` takes."""
    (a, b, c, d), k = places, i + width
    v = sample[0] * load(own, i) + sample[1] * load(own, k) + sample[2] * load(own, k + width)
    store(table, a + i, load(table, a + i) + t[0] * v)
    store(table, a + k, load(table, a + k) + t[1] * v)
    store(table, b + i, load(table, b + i) + t[2] * v)
    store(table, b + k, load(table, b + k) + t[3] * v)
    store(table, c + i, load(table, c + i) + t[4] * v)
    store(table, c + k, load(table, c + k) + t[5] * v)
    store(table, d + i, load(table, d + i) + t[6] * v)
    store(table, d + k, load(table, d + k) + t[7] * v)


@inlined
def _send_for_voxels(table: Any, offsets: Any, side: int, width: int, cells: Any, count: int) -> None:
    j = 0
    while j < count:
        for place in pairs(offsets, side, width, cells[RUN + j], cells[j]):
            i = 0
            while i < min(2 * width, _SENT_FOR):
                prefetch(table, place + i)
                i = following(i, LINE)
        j = following(j, 1)


@compiled(f"void({GEOMETRY}, f4[:, :, ::1], b1)")
def _by_sample(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray,
    runs: NDArray, channels: NDArray, is_sparse: bool,
) -> None:  # fmt: skip
    """A sample of image s adds weight * channels[s, 0] + Re data * channels[s, 1] + Im data * channels[s, 2]."""
    width, side, table, cells, numbers = sums.shape[1], len(offsets), row(sums, 0), new_cells(), new_numbers()
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        if is_sparse:
            _send_for_voxels(table, row(offsets, 0), side, width, cells, count)
        weights, values, own, j = row(weight, s), row(data, s), row(channels, s), 0
        while j < count:
            sample = weights[start + j], values[2 * (start + j)], values[2 * (start + j) + 1] * numbers[SIGN + j]
            if width == NARROW:
                places, t = corners(row(offsets, 0), side, NARROW, cells, numbers, j)
                _add_sample(load_narrow, table, NARROW, places, t, 0, sample, own)
            else:
                places, t = corners(row(offsets, 0), side, width, cells, numbers, j)
                i = 0
                while i < width:
                    _add_sample(load, table, width, places, t, i, sample, own)
                    i = following(i, LANES)
            j = following(j, 1)


@inlined
def _add_columns(
    load: Any, table: Any, width: int, places: tuple, i: int, parts: Any, channels: Any, starts: Any, held: Any,
    count: int,
) -> None:  # fmt: skip
    """Add some samples of one cell to as many columns from i as `load` takes."""
    (a, b, c, d), k = places, i + width
    weighted, real, imaginary = load(parts, i), load(parts, k), load(parts, k + width)
    s0, s1, s2, s3 = load(table, a + i), load(table, a + k), load(table, b + i), load(table, b + k)
    s4, s5, s6, s7 = load(table, c + i), load(table, c + k), load(table, d + i), load(table, d + k)
    j = 0
    while j < count:
        at = j * _RECORD
        v = held[at + _WEIGHT] * weighted + held[at + _REAL] * real + held[at + _IMAGINARY] * imaginary
        v *= load(channels, starts[j] + i)
        s0, s1, s2, s3 = s0 + held[at] * v, s1 + held[at + 1] * v, s2 + held[at + 2] * v, s3 + held[at + 3] * v
        s4, s5, s6, s7 = s4 + held[at + 4] * v, s5 + held[at + 5] * v, s6 + held[at + 6] * v, s7 + held[at + 7] * v
        j = following(j, 1)
    for place, first, second in ((a, s0, s1), (b, s2, s3), (c, s4, s5), (d, s6, s7)):
        store(table, place + i, first)
        store(table, place + k, second)


@inlined
def _list_and_add(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray, runs: NDArray,
    channels: NDArray, parts: NDArray, heads: NDArray, links: NDArray, records: NDArray,
) -> None:  # fmt: skip
    """`heads` has each voxel's last listed sample, from 1, and is zero before and after.

    A sample's link holds the one before it, its image, its cell of the offsets and its x.
    """
    width, side, table, cells, numbers = sums.shape[1], len(offsets), row(sums, 0), new_cells(), new_numbers()
    lines, last, listed, low, high = row(offsets, 0), row(heads, 0), 0, len(heads), 0
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(side, row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        weights, values = row(weight, s), row(data, s)
        for j in range(count):
            listed += 1
            link, record, voxel = row(links, listed), row(records, listed), lines[cells[RUN + j]] + cells[j]
            link[0], link[1], link[2], link[3] = last[voxel], s, cells[RUN + j], cells[j]
            last[voxel], low, high = listed, min(low, voxel), max(high, voxel)
            for corner in range(8):
                record[corner] = numbers[corner * RUN + j]
            record[_WEIGHT], record[_REAL] = weights[start + j], values[2 * (start + j)]
            record[_IMAGINARY] = values[2 * (start + j) + 1] * numbers[SIGN + j]

    held, starts = _new_held(), _new_starts()
    for voxel in range(low, high + 1):
        while last[voxel]:
            sample, count = np.int64(last[voxel]), 0
            places = pairs(lines, side, width, row(links, sample)[2], row(links, sample)[3])
            while sample and count < _HELD:
                link, record = row(links, sample), row(records, sample)
                store(held, count * _RECORD, load(record, 0))
                store(held, (count + 1) * _RECORD - LANES, load(record, _RECORD - LANES))
                starts[count], sample, count = link[1] * width, np.int64(link[0]), count + 1
            last[voxel], i = sample, 0
            while i + WIDE <= width:
                _add_columns(load_wide, table, width, places, i, row(parts, 0), row(channels, 0), starts, held, count)
                i = following(i, WIDE)
            if i < width:
                _add_columns(load, table, width, places, i, row(parts, 0), row(channels, 0), starts, held, count)


@compiled(f"void({GEOMETRY}, f4[:, ::1], f4[:, ::1], i8)")
def _by_cell(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray, runs: NDArray,
    channels: NDArray, parts: NDArray, at_once: int,
) -> None:  # fmt: skip
    most = RUN * min(len(runs), at_once) + 1
    heads = np.zeros(len(sums), np.int32)
    links = np.empty((most, 4), np.int32)
    records = np.empty((most, _RECORD), f4)
    for start in range(0, len(runs), at_once):
        listed = runs[start : start + at_once]
        _list_and_add(sums, offsets, axes, points, weight, data, listed, channels, parts, heads, links, records)


class Channels:
    """What each image's samples add to a row of sums: its `values` (m, width) times one of the sample's three numbers.

    The row of `parts` (3, width) in which a column is 1 says which: the weight, or the data's real or imaginary part.
    `crowding` is the number of these samples for each voxel.
    """

    def __init__(self, values: NDArray, parts: NDArray, crowding: float) -> None:
        self.parts = parts
        self.is_sparse = crowding < _SPARSE
        self.is_listed = values.shape[1] >= _LONG and crowding >= _CROWDED
        self.values = values if self.is_listed else values[:, None] * parts

    def spread(self, sums: NDArray, offsets: NDArray, where: tuple) -> None:
        """Add the samples that `Geometry.of` describes."""
        if self.is_listed:
            _by_cell(sums, offsets, *where, self.values, self.parts, _LISTED_RUNS)
        else:
            _by_sample(sums, offsets, *where, self.values, self.is_sparse)
