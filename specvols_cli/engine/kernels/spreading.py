"""The compiled loops that add each sample to its eight voxels, trilinearly.

Short rows go straight to the voxels. Long ones go `by_cell`, where many samples share a cell.
"""

from typing import Any

from numpy.typing import NDArray

from specvols_cli.engine.kernels import by_cell
from specvols_cli.engine.kernels.lanes import (
    LANES,
    NARROW,
    compiled,
    following,
    inlined,
    load,
    load_narrow,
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

_LONG = 64  # numbers in a row, from which listing a sample costs less than it saves
_CROWDED = 10  # samples for each voxel, likewise
_SPARSE = 5  # samples for each voxel, below which most voxels come from memory, and are worth sending for
_SENT_FOR = 4 * LINE  # numbers of a pair of rows; the processor itself fetches what follows
_LISTED_RUNS = 8192  # at a time: 8 MB, which reach across enough voxels for most cells to get all their samples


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
            by_cell.spread(sums, offsets, *where, self.values, self.parts, _LISTED_RUNS)
        else:
            _by_sample(sums, offsets, *where, self.values, self.is_sparse)
