"""Sharing one back-projection among many threads, of which no two may add to one voxel.

The samples are cut into strips of two rings. Those are wider than 2 sqrt(3), so only neighbours share voxels: the even
strips go first, and then the odd ones. A small box has too few strips for many threads, so there the images are also
dealt out to copies of the sums, which are added up afterwards. The order of all additions is fixed.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.kernels.lanes import aligned_zeros
from specvols_cli.engine.kernels.runs import Geometry
from specvols_cli.engine.kernels.spreading import Channels
from specvols_cli.runtime import threads

_COPIES_BYTES = 128 << 20  # for each team of threads after the first
_SAMPLES_PER_VOXEL = 3  # that a copy must receive, or clearing and adding it would cost more than spreading
_TASKS_PER_THREAD = 1.5  # at least, counted in the longest task's size, so that the threads finish together
_ADDED_NUMBERS = 1 << 16  # at a time, within the cache


def copies_bytes() -> int:
    """The most memory that the copies take."""
    return (threads.teams() - 1) * _COPIES_BYTES


def _copy_count(sums: NDArray, strips: list[tuple[int, int]], images: int) -> int:
    """The sums themselves included."""
    lengths = [stop - start for start, stop in strips]
    wanted = _TASKS_PER_THREAD * threads.TEAM * threads.teams() * max(lengths) / sum(lengths)
    worthwhile = images * sum(lengths) / (_SAMPLES_PER_VOXEL * 2 * sums.shape[1])
    affordable = 1 + copies_bytes() // sums.nbytes
    return max(int(min(np.ceil(wanted), worthwhile, affordable)), 1)


def spread(sums: NDArray, offsets: NDArray, part: Slices, channels: Channels, halves: NDArray) -> None:
    """Add each image to one of the two `halves` of the sums (2, V, width), or with -1 to neither."""
    strips = list(pairwise(np.unique(np.r_[part.rings[::2], part.rings[-1]]).tolist()))[::-1]
    if not strips:
        return
    count = _copy_count(sums, strips, int((halves >= 0).sum()))
    further = aligned_zeros((count - 1) * 2 * sums.shape[1], sums.shape[2]).reshape(-1, *sums.shape)
    copies = [sums, *further]
    members = [np.array_split(np.flatnonzero(halves == half), count) for half in (0, 1)]
    geometry = Geometry(part)

    def add(task: tuple[tuple[int, int], int, int]) -> None:
        strip, copy, half = task
        channels.spread(copies[copy][half], offsets, geometry.of(members[half][copy], strip))

    for turn in (strips[::2], strips[1::2]):
        threads.each(add, [(strip, copy, half) for strip in turn for copy in range(count) for half in (0, 1)])
    if count > 1:
        _add_up(sums.reshape(-1), further.reshape(count - 1, -1))


def _add_up(total: NDArray, terms: NDArray) -> None:
    def add(part: slice) -> None:
        total[part] += terms[:, part].sum(0)

    threads.each_block(add, len(total), _ADDED_NUMBERS)
