"""The compiled loop that spreads samples with long rows, which would be bound by memory if each went to its voxels.

The samples are first sorted by cell. Each cell's sums then stay in registers until its samples end, and the cells are
visited in the order of their voxels.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine.kernels import lanes
from specvols_cli.engine.kernels.lanes import (
    LANES,
    WIDE,
    compiled,
    following,
    inlined,
    load,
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
    WITHIN,
    locate,
    new_cells,
    new_numbers,
    next_run,
    pairs,
)

_CORNERS = 8
_HELD = 64  # samples of one cell that are added at a time
_SENT_FOR = 8 * LINE  # numbers of an image's channels; the processor itself fetches what follows
_WEIGHT, _REAL, _IMAGINARY, _IMAGE, _X, _Y, _Z = range(7)  # a sorted sample's record
_RECORD = 8  # numbers, so that none straddles two cache lines
f4 = np.float32
_new_shares = lanes.on_stack(_HELD * _CORNERS, types.float32)
_new_starts = lanes.on_stack(_HELD, types.int64)
# For each axis and corner: 1 if the corner lies on the far side.
_IS_FAR = (np.arange(_CORNERS) >> np.arange(3)[:, None] & 1).astype(f4)


@inlined
def _count(offsets: NDArray, axes: NDArray, points: NDArray, runs: NDArray, places: NDArray, lines: NDArray) -> tuple:
    """The range of the voxels whose cells have samples.

    There the `places`, all zeros so far, become where each cell's records will start, and `lines` its entry of the
    offsets.
    """
    cells, numbers, first_voxels = new_cells(), new_numbers(), row(offsets, 0)
    first, last = len(places), 0
    for index in range(len(runs)):
        run = row(runs, index)
        s, start, count = run[0], run[1], run[2]
        locate(len(offsets), row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        j = 0
        while j < count:
            voxel = first_voxels[cells[RUN + j]] + cells[j]
            row(places, 0)[voxel] += 1
            row(lines, 0)[voxel] = cells[RUN + j]
            first, last = min(first, voxel), max(last, voxel)
            j = following(j, 1)
    total = 0
    for voxel in range(first, last + 1):
        places[voxel], total = total, total + places[voxel]
    return first, last + 1


@inlined
def _sort(
    offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray, runs: NDArray, places: NDArray,
    records: NDArray,
) -> None:  # fmt: skip
    """Fill the records. Each voxel's place moves from the start of its cell's records to their end."""
    cells, numbers, first_voxels, free = new_cells(), new_numbers(), row(offsets, 0), row(places, 0)
    taken = _new_starts()
    for index in range(len(runs)):
        s, start, count = next_run(runs, index, weight, data)
        locate(len(offsets), row(axes, s), row(points, 0), row(points, 1), start, count, cells, numbers)
        j = 0
        while j < count:
            voxel = first_voxels[cells[RUN + j]] + cells[j]
            taken[j] = free[voxel]
            free[voxel] += 1
            prefetch(row(records, taken[j]), 0)
            j = following(j, 1)
        weights, values, j = row(weight, s), row(data, s), 0
        while j < count:
            record = row(records, taken[j])
            record[_WEIGHT] = weights[start + j]
            record[_REAL] = values[2 * (start + j)]
            record[_IMAGINARY] = values[2 * (start + j) + 1] * numbers[SIGN + j]
            record[_IMAGE] = s  # exactly: a batch has far fewer than 2^24
            for axis in range(3):
                record[_X + axis] = numbers[WITHIN + axis * RUN + j]
            j = following(j, 1)


@inlined
def _along(is_far: Any, axis: int, fraction: np.float32) -> Any:
    """The eight corners' linear weights along one axis."""
    far = load(is_far, axis * _CORNERS)
    return (f4(1) - far) + (f4(2) * far - f4(1)) * fraction


@inlined
def _hold(records: Any, count: int, is_far: Any, channels: Any, width: int, shares: Any, starts: Any) -> None:
    """Fill in some samples' corner weights and where their channels start, and send for those."""
    j = 0
    while j < count:
        at = j * _RECORD
        across = _along(is_far, 0, records[at + _X]) * _along(is_far, 1, records[at + _Y])
        store(shares, j * _CORNERS, across * _along(is_far, 2, records[at + _Z]))
        starts[j] = np.int32(records[at + _IMAGE]) * width
        i = 0
        while i < min(width, _SENT_FOR):
            prefetch(channels, starts[j] + i)
            i = following(i, LINE)
        j = following(j, 1)


@inlined
def _add_columns(
    load: Any, table: Any, width: int, places: tuple, i: int, parts: Any, channels: Any, held: tuple
) -> None:
    """Add the samples of one cell that are `held` to as many columns from i as `load` takes."""
    records, count, t, starts = held
    (a, b, c, d), k = places, i + width
    weighted, real, imaginary = load(parts, i), load(parts, k), load(parts, k + width)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = f4(0) * weighted
    j = 0
    while j < count:
        at = j * _RECORD
        v = records[at + _WEIGHT] * weighted + records[at + _REAL] * real + records[at + _IMAGINARY] * imaginary
        v *= load(channels, starts[j] + i)
        at = j * _CORNERS
        s0, s1, s2, s3 = s0 + t[at] * v, s1 + t[at + 1] * v, s2 + t[at + 2] * v, s3 + t[at + 3] * v
        s4, s5, s6, s7 = s4 + t[at + 4] * v, s5 + t[at + 5] * v, s6 + t[at + 6] * v, s7 + t[at + 7] * v
        j = following(j, 1)
    for place, first, second in ((a, s0, s1), (b, s2, s3), (c, s4, s5), (d, s6, s7)):
        store(table, place + i, load(table, place + i) + first)
        store(table, place + k, load(table, place + k) + second)
        prefetch(table, place + k + width)  # the next cell's


@inlined
def _add(
    sums: NDArray, offsets: NDArray, ends: NDArray, lines: NDArray, records: NDArray, channels: NDArray,
    parts: NDArray, is_far: NDArray, voxels: tuple,
) -> None:  # fmt: skip
    width, side, table, first_voxels = sums.shape[1], len(offsets), row(sums, 0), row(offsets, 0)
    shares, starts = _new_shares(), _new_starts()
    done = 0
    for voxel in range(voxels[0], voxels[1]):
        while done < ends[voxel]:
            count = min(ends[voxel] - done, _HELD)
            line = lines[voxel]
            places = pairs(first_voxels, side, width, line, voxel - first_voxels[line])
            _hold(row(records, done), count, row(is_far, 0), row(channels, 0), width, shares, starts)
            held = row(records, done), count, shares, starts
            i = 0
            while i + WIDE <= width:
                _add_columns(load_wide, table, width, places, i, row(parts, 0), row(channels, 0), held)
                i = following(i, WIDE)
            if WIDE > LANES and i < width:
                _add_columns(load, table, width, places, i, row(parts, 0), row(channels, 0), held)
            done += count


@compiled(f"void({GEOMETRY}, f4[:, ::1], f4[:, ::1], i8)")
def spread(
    sums: NDArray, offsets: NDArray, axes: NDArray, points: NDArray, weight: NDArray, data: NDArray, runs: NDArray,
    channels: NDArray, parts: NDArray, at_once: int,
) -> None:  # fmt: skip
    """As `spreading.Channels` describes, sorting `at_once` runs at a time."""
    records = np.empty((RUN * min(len(runs), at_once), _RECORD), f4)
    places = np.zeros(len(sums), np.int32)
    lines = np.empty(len(sums), np.int32)
    for start in range(0, len(runs), at_once):
        some = runs[start : start + at_once]
        voxels = _count(offsets, axes, points, some, places, lines)
        _sort(offsets, axes, points, weight, data, some, places, records)
        _add(sums, offsets, places, lines, records, channels, parts, _IS_FAR, voxels)
        places[voxels[0] : voxels[1]] = 0
