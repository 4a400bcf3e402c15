"""Particles that were picked twice. They share their noise, which would pass for a difference between molecules."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.imaging.acquisition import Acquisition

_NEAR = 0.1  # of the box: centres this close belong to one molecule
_MOST_PICKS = 8  # of one molecule; more at one place are coordinates that were never filled in
_COMPARED = 40  # pairs whose pixels are read
_SHARED_NOISE = 0.2  # the phase correlation of two boxes that overlap by half, less interpolation's loss
_SAME_PIXELS = 0.9
_MIXING = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23])  # weights under which different rows have different sums


def find_duplicates(
    a: Acquisition, places: NDArray | None, read: Callable[[NDArray], NDArray]
) -> list[tuple[int, int]]:
    """Pairs of a later and the earliest `Acquisition.image` that show one molecule.

    The table names suspects: those at one place, and those with the very same pose and defocus. The pixels of
    some decide whether such suspects are duplicates.
    """
    originals = np.unique(a.image, return_index=True)[1]
    if a.unusable is not None:
        originals = originals[a.unusable[a.first[originals]] == ""]
    suspects = [(_repeated_rows(a, originals), _SAME_PIXELS)]
    if places is not None:
        suspects.append((_neighbours(places, originals, _NEAR * a.box * a.pixel_size), _SHARED_NOISE))
    pairs = np.concatenate([_confirmed(a, found, read, least) for found, least in suspects])
    earliest = np.arange(a.image.max() + 1)
    first, second = a.image[pairs].T
    while (earliest[first] != earliest[second]).any():
        lower = np.minimum(earliest[first], earliest[second])
        np.minimum.at(earliest, first, lower)
        np.minimum.at(earliest, second, lower)
    later = np.flatnonzero(earliest != np.arange(len(earliest)))
    return list(zip(later.tolist(), earliest[later].tolist(), strict=True))


def _equal_pairs(keys: NDArray, rows: NDArray) -> NDArray:
    """(p, 2): each row with the first that has its key."""
    _, first, kind, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    later = (first[kind] != np.arange(len(rows))) & (counts[kind] <= _MOST_PICKS)
    return np.column_stack([rows[first[kind]], rows])[later]


def _repeated_rows(a: Acquisition, rows: NDArray) -> NDArray:
    images = a.first[rows]
    numbers = [a.rotations[images, :2].reshape(-1, 6), a.shifts[images]]
    numbers += [] if a.ctf is None else [a.ctf[images, :1] / 1e4]
    table = np.hstack(numbers)
    return _equal_pairs(table @ _MIXING[: table.shape[1]], rows)


def _neighbours(places: NDArray, rows: NDArray, distance: float) -> NDArray:
    from scipy.spatial import cKDTree

    rows = rows[(np.abs(places[rows]) < 1e9).all(1)]
    points = places[rows] * np.r_[2 * distance, np.ones(places.shape[1] - 1)]  # which keeps the micrographs apart
    cells = np.floor(points / (2 * distance)) @ _MIXING[: points.shape[1]]
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sparse = counts[cell] <= _MOST_PICKS
    return rows[sparse][cKDTree(points[sparse]).query_pairs(distance, output_type="ndarray")]


def _confirmed(a: Acquisition, pairs: NDArray, read: Callable[[NDArray], NDArray], least: float) -> NDArray:
    """All the pairs if most of those compared share their noise; else only those that were seen to."""
    pairs = pairs[np.lexsort(pairs.T)]
    compared = pairs[:: max(1, len(pairs) // _COMPARED)]
    shared = np.array(
        [_share_noise(read(a.first[[i]])[0], read(a.first[[j]])[0], least) for i, j in compared], np.bool_
    )
    return pairs if 2 * shared.sum() > len(shared) else compared[shared]


def _share_noise(first: NDArray, second: NDArray, least: float) -> bool:
    """Whether the images' phase correlation has a peak, at any shift. Whitening leaves little of the molecule in it."""
    if first.shape != second.shape or not np.isfinite([first, second]).all():
        return False
    cross = fft.rfft2(first.astype(float)) * fft.rfft2(second.astype(float)).conj()
    peak = fft.irfft2(cross / np.abs(cross).clip(1e-300)).max()
    return bool(peak > max(least, 6 / len(first)))  # unrelated images reach about 4 / N
