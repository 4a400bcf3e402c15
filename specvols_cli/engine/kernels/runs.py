"""How the compiled loops visit samples and find their voxels, for `spreading` and its adjoint, `interpolation`.

Voxels are the rows of a table laid out by `Ball`: voxel (x, y, z) is row offsets[z + R, y + R] + x.
Only x >= 0 is stored, so a sample with negative x is replaced by its Friedel mate.

The unit of work is a run: a short arc of one image's samples. All images' runs are visited in the order of their
places, so that a voxel comes from memory once for many images. A run is located in lanes, and then whole rows move.
"""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import RING, Slices
from specvols_cli.engine.kernels import lanes
from specvols_cli.engine.kernels.lanes import (
    LANES,
    compiled,
    every_lane,
    following,
    inlined,
    load,
    prefetch,
    row,
    store,
)

RUN = 32  # samples
# A run's numbers, RUN of each: the eight corner weights, then these. The last is the place in the cell: x, y and z.
SIGN, ROOT, WITHIN = 8 * RUN, 9 * RUN, 10 * RUN
_LAYER = 8  # voxels: the thickness of the shells within which runs are sorted
_SIDE = 32  # of the square of cells that directions fall into
LINE = 16  # floats in a cache line
_AHEAD = 2  # runs whose samples are on their way from memory
f4 = np.float32
new_numbers, new_cells = lanes.on_stack(13 * RUN, types.float32), lanes.on_stack(2 * RUN, types.int32)
GEOMETRY = "f4[:, ::1], i4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, :], c8[:, :], i4[:, ::1]"
# Each index with its bits moved apart: two of these interleave into an order that keeps neighbours together.
_SPACED = np.array([int(f"{index:b}", 4) for index in range(_SIDE)], np.int32)


@inlined
def _edges(layers: NDArray, first: int, last: int) -> NDArray:
    """The samples from `first` to `last`, cut where layers begin. No cut comes within the first run."""
    edges = np.empty(len(layers) + 2, np.int64)
    edges[0] = first
    count = 1
    for edge in layers:
        if first + RUN <= edge < last and edge != edges[count - 1]:
            edges[count] = edge
            count += 1
    edges[count] = last
    return edges[: count + 1]


@inlined
def _sort(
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


@compiled("i4[:, ::1](f4[:, :, ::1], f4[:, ::1], i8[::1], i8[::1], i8, i8)")
def _schedule(axes: NDArray, points: NDArray, images: NDArray, layers: NDArray, first: int, last: int) -> NDArray:
    """The runs of these images, from sample `first` to `last`, in the order in which to visit them."""
    edges = _edges(layers, first, last)
    count = 0
    for layer in range(len(edges) - 1):
        count += len(images) * ((edges[layer + 1] - edges[layer] + RUN - 1) // RUN)
    runs = np.empty((count, 3), np.int32)
    _sort(axes, points, images, edges, runs, np.empty(count, np.int32), np.empty(_SIDE**2, np.int64))
    return runs


class Geometry:
    """Where a batch's samples lie in a table with this oversampling."""

    def __init__(self, slices: Slices, oversampling: float = 1) -> None:
        strides = slices.weight.strides[1], slices.data.strides[1]
        if slices.weight.size and slices.weight.shape[1] > 1 and strides != (4, 8):
            raise ValueError("each image's samples must be consecutive")
        self.count = len(slices.points)
        points = np.zeros((2, self.count + LANES), f4)
        points[:, : self.count] = slices.points.T
        axes = np.ascontiguousarray(slices.axes * f4(oversampling))
        self.samples = axes, points, slices.weight, slices.data
        self.layers = np.array(slices.rings[:: max(int(_LAYER / RING / oversampling), 1)], np.int64)

    def of(self, images: NDArray, samples: tuple[int, int] | None = None) -> tuple:
        """What every loop takes after the table and its offsets, for some images, and all samples or a range."""
        first, last = samples or (0, self.count)
        return *self.samples, _schedule(*self.samples[:2], images, self.layers, first, last)


@inlined
def locate(side: int, a: Any, kx: Any, ky: Any, start: int, count: int, cells: Any, numbers: Any) -> None:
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
        for axis, fraction in enumerate((x, y, z)):
            store(numbers, WITHIN + axis * RUN + j, fraction)
        j = following(j, LANES)


@inlined
def pairs(offsets: Any, side: int, width: int, cell: int, x: int) -> tuple:
    """Where the first of each of a cell's four pairs of voxels lies in the table."""
    return (
        (offsets[cell] + x) * width, (offsets[cell + 1] + x) * width,
        (offsets[cell + side] + x) * width, (offsets[cell + side + 1] + x) * width,
    )  # fmt: skip


@inlined
def corner_weights(numbers: Any, j: int) -> tuple:
    return (
        numbers[j], numbers[RUN + j], numbers[2 * RUN + j], numbers[3 * RUN + j],
        numbers[4 * RUN + j], numbers[5 * RUN + j], numbers[6 * RUN + j], numbers[7 * RUN + j],
    )  # fmt: skip


@inlined
def corners(offsets: Any, side: int, width: int, cells: Any, numbers: Any, j: int) -> tuple:
    """The `pairs` of a run's sample j, and its eight weights."""
    return pairs(offsets, side, width, cells[RUN + j], cells[j]), corner_weights(numbers, j)


@inlined
def next_run(runs: NDArray, index: int, weight: NDArray, data: NDArray) -> tuple:
    """A run's image, first sample and count. The samples of a later one are sent for."""
    run, later = row(runs, index), row(runs, min(index + _AHEAD, len(runs) - 1))
    for j in range(0, RUN + 1, LINE):
        prefetch(row(weight, later[0]), later[1] + j)
    for j in range(0, 2 * RUN + 1, LINE):
        prefetch(row(data, later[0]), 2 * later[1] + j)
    return run[0], run[1], run[2]
