"""Passes over the particles. A pass owns its threads, its sum over the ranks and its checkpoint.

Each rank holds a share of the particles. What these functions return is that of all ranks, unless they say otherwise.
Work is cut into blocks whose size depends only on `threads.teams`, so that a run's rounding can be repeated.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.runtime import checkpoint, progress, ranks, sharing, threads

R = TypeVar("R")
Sum = TypeVar("Sum", bound=np.ndarray | tuple)

BLOCK_IMAGES = 512  # that a thread takes at a time: their matrices stay in cache, and they share their voxels
_FINGERPRINT_VALUES = 1024  # of each array that a pass is given
_SAME_INPUT = 1e-3  # a relative difference that rounding can cause, but no other round or decision


def sweep(
    source: SliceSource,
    limit: float,
    add: Callable[[Slices], None],
    *,
    label: str,
    given: Sequence[NDArray],
    totals: Sequence[NDArray] = (),
    local: Sequence[NDArray] = (),
) -> None:
    """One resumable pass over the frequencies below `limit`, in which `add` enters each batch in some arrays.

    Those start as zeros. The `totals` end as sums over all ranks, and the `local` ones stay this rank's. `given` are
    the maps and weights that `add` works with: a checkpoint serves only the pass that was given the same.
    """
    done = np.zeros(len(source), bool)
    progress_so_far = _resumed(source, limit, label, given, [done, *totals, *local])
    with progress.bar(label, len(source.rows)) as advance, ranks.apart():
        for batch in source.batches(limit, done.copy()):
            add(batch)
            done[batch.rows] = True
            advance(len(batch))
            del batch  # or two batches are held while the next is read
            progress_so_far.batch_done()
    progress_so_far.finish()
    sharing.add_up(*totals)


def _resumed(
    source: SliceSource, limit: float, label: str, given: Sequence[NDArray], sums: list[NDArray]
) -> checkpoint.Pass:
    """The pass's checkpoint, with the sums filled in if it was saved. The first of them marks the rows done."""
    layout = [(array.shape, array.dtype.str) for array in (*given, *sums)]
    rows = hashlib.sha256(source.rows.tobytes()).hexdigest()
    fingerprint = _fingerprint(given)
    saved_fingerprint = fingerprint.copy()
    state = {str(index): array for index, array in enumerate([saved_fingerprint, *sums])}
    saved = checkpoint.Pass(f"{limit:g} {rows} {layout}", state, label)
    if not saved.resumed:
        return saved

    differences = np.linalg.norm(saved_fingerprint - fingerprint, axis=1)
    if (differences <= _SAME_INPUT * np.linalg.norm(fingerprint, axis=1)).all():
        progress.log.info(f"{label}: resuming after {sums[0].sum():,} particles")
    else:
        saved_fingerprint[:] = fingerprint
        for array in sums:
            array[...] = 0
    return saved


def _fingerprint(arrays: Sequence[NDArray]) -> NDArray:
    """A row of values from all over each array. Unlike a digest, it can be compared to within rounding."""
    fractions = np.random.default_rng(0).random(_FINGERPRINT_VALUES)
    rows = [array.flat[(fractions * array.size).astype(int)] for array in arrays if array.size]
    return np.array(rows, float).reshape(-1, _FINGERPRINT_VALUES)


def in_blocks(work: Callable[[slice], R], batch: Slices, count: int | None = None, most: int = BLOCK_IMAGES) -> list[R]:
    """`work` on blocks of a batch's particles, or of `count` of them, in parallel. Each has up to `most` images."""
    count = len(batch) if count is None else count
    images = count * len(batch.images) / max(len(batch), 1)
    return threads.each_block(work, count, threads.even_size(count, images / most))


def _by_view(work: Callable[[Slices], R], batch: Slices, among: NDArray | None, most: int) -> list[R]:
    """`work` on copies of blocks of particles of one half-set and of like views, which meet the same voxels."""
    order = batch.view_order()
    order = order[np.argsort(batch.half[order], kind="stable")]
    if among is not None:
        order = order[among[batch.rows[order]]]
    return in_blocks(lambda block: work(batch.take(order[block])), batch, len(order), most)


def add_up(
    source: SliceSource,
    limit: float,
    measure: Callable[[Slices], NDArray],
    shape: tuple[int, ...],
    *,
    label: str,
    given: Sequence[NDArray],
    among: NDArray | None = None,
) -> NDArray:
    """The sum of what `measure` gives for blocks of the particles, or of those where `among` (n,) is true."""
    total = np.zeros(shape)

    def add(batch: Slices) -> None:
        for term in _by_view(measure, batch, among, BLOCK_IMAGES):
            total[...] += term

    sweep(source, limit, add, label=label, given=given, totals=[total])
    return total


def tabulate(
    source: SliceSource,
    limit: float,
    measure: Callable[[Slices], Sequence[NDArray]],
    shapes: Sequence[tuple[int, ...]],
    *,
    label: str,
    given: Sequence[NDArray],
    among: NDArray | None = None,
    local: bool = False,
    dtype: DTypeLike = np.float32,
    most: int = BLOCK_IMAGES,
) -> list[NDArray]:
    """Tables with a row of each of these `shapes` for every particle, which `measure` gives for a block.

    Rows that the source lacks, or where `among` (n,) is false, are zeros. `local` tables have only `source.rows`.
    """
    rows = source.rows if local else np.arange(len(source))
    tables = [np.zeros((len(rows), *shape), dtype) for shape in shapes]

    def fill(block: Slices) -> None:
        places = np.searchsorted(rows, block.rows)
        for table, values in zip(tables, measure(block), strict=True):
            table[places] = values

    def add(batch: Slices) -> None:
        _by_view(fill, batch, among, most)

    totals, kept = ([], tables) if local else (tables, [])
    sweep(source, limit, add, label=label, given=given, totals=totals, local=kept)
    return tables


def block_total(measure: Callable[[slice], Sum], count: int, size: int) -> Sum:
    """The sum, in double precision, of an array or a tuple of arrays that `measure` gives for blocks of rows."""
    terms: list[Any] = threads.each_block(measure, count, size) or [measure(slice(0, 0))]
    if not isinstance(terms[0], tuple):
        return _added(terms)
    return _like(terms[0], [_added(column) for column in zip(*terms, strict=True)])


def _added(terms: Sequence[NDArray]) -> Any:
    total = np.zeros(np.shape(terms[0]))
    for term in terms:
        total += term
    return total


def _like(example: tuple, values: list) -> Any:
    """A tuple of the same kind, named or not."""
    return getattr(example, "_make", tuple)(values)


def total_over_rows(measure: Callable[[slice], Sum], count: int, size: int) -> Sum:
    """A pass over a `local` table of `count` rows: `block_total`, over the tables of all ranks."""
    total = block_total(measure, count, size)
    for array in total if isinstance(total, tuple) else [total]:
        ranks.total(array)
    return total


def totals_by_group(measure: Callable[[int], NDArray], groups: int) -> NDArray:
    """(groups, ...): the sums that `measure` gives for each group of the rows of a `local` table, over all ranks."""
    return ranks.total(np.array(threads.each(measure, range(groups)), float))


def local_rows(count: int) -> slice:
    """Those of so many rows that go into a `local` table, if all ranks have them all."""
    return ranks.share(count)


def rows_held(particles: int) -> float:
    """About how many rows a `local` table of so many particles has."""
    return particles / ranks.count()


def assembled(values: NDArray, rows: NDArray, n: int) -> NDArray:
    """The table of all n particles, from `local` values for these rows. Rows that no rank has are zeros."""
    table = np.zeros((n, *values.shape[1:]), values.dtype)
    table[rows] = values
    return ranks.total(table)


def leading(values: NDArray, count: int) -> NDArray:
    """The first rows of the `local` tables of all ranks, in the particles' order."""
    return np.concatenate(ranks.gather(values[:count]))[:count]
