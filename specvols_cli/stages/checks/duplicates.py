"""Particles that were picked twice, or whose boxes overlap. They share their noise, which would pass for motion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.runtime import words
from specvols_cli.stages.checks.findings import Findings

_NEAR = 0.1  # of the box: centres this close belong to one molecule
_MOST_PICKS = 8  # of one molecule; more at one place are coordinates that were never filled in
_COMPARED = 40  # pairs whose pixels are read
_SHARED_NOISE = 0.2  # the phase correlation of two boxes that overlap by half, less interpolation's loss
_SAME_PIXELS = 0.9
_LONGEST_FILAMENT = 2 / 3  # of the segments; a longer one would leave the other half-set too few
_MIXING = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23])  # weights under which different rows have different sums


@dataclass(frozen=True)
class Overlaps:
    """Pairs of a later and the earliest `Acquisition.image` among those that share their noise."""

    duplicates: list[tuple[int, int]]  # picks of one molecule
    chains: list[tuple[int, int]]  # boxes that each overlap the next, as along a filament that the file does not mark


def check_overlaps(
    a: Acquisition, places: NDArray | None, read: Callable[[NDArray], NDArray], findings: Findings
) -> None:
    """Keep the particles that share noise in one half-set, so that it cannot vouch for itself."""
    overlaps = find_overlaps(a, places, read)
    if overlaps.duplicates:
        later, earlier = (int(np.argmax(a.image == number)) + 1 for number in overlaps.duplicates[0])
        duplicates = words.counted(len(overlaps.duplicates), "particle is a duplicate", "particles are duplicates")
        findings.add(
            f"{duplicates} (particle {later} of {earlier}, for one). "
            "Each shares its original's half-set and counts once with it in the test of motion.",
            duplicates=overlaps.duplicates,
        )
    if overlaps.chains and a.filament is None:
        findings.add(
            f"The boxes of {len(overlaps.chains):,} particles overlap in long rows, as along filaments. They share "
            "noise, which can pass for motion.",
            chains=overlaps.chains,
        )
        a = Corrections(chains=overlaps.chains).apply(a)
    if a.filament is None:
        return
    sizes = np.bincount(a.filament)
    in_second_half = np.bincount(a.filament, a.half)
    divided = int(((in_second_half > 0) & (in_second_half < sizes)).sum())
    if divided and sizes.max() <= _LONGEST_FILAMENT * len(a):
        filaments = words.counted(divided, "filament")
        warning = f"{filaments} had segments in both half-sets, so the halves were made anew, of whole ones."
        findings.add(warning, whole_filaments=True)
    elif divided:
        findings.add("One filament has most of the segments, so the half-sets share noise and their FSC is optimistic.")


def find_overlaps(a: Acquisition, places: NDArray | None, read: Callable[[NDArray], NDArray]) -> Overlaps:
    """The table names suspects: those at one place, and those with the very same pose and defocus.

    The pixels of some decide whether such suspects share their noise. Segments of one filament are never suspects.
    """
    originals = np.unique(a.image, return_index=True)[1]
    usable = originals if a.unusable is None else originals[a.unusable[a.first[originals]] == ""]
    near = _NEAR * a.box * a.pixel_size
    suspects = [(_repeated_rows(a, usable), _SAME_PIXELS)]
    if places is not None:
        suspects.append((_neighbours(places, usable, near), _SHARED_NOISE))
    if a.filament is not None:
        suspects = [(pairs[np.not_equal(*a.filament[pairs].T)], least) for pairs, least in suspects]
    confirmed = np.concatenate([_confirmed(a, pairs, read, least) for pairs, least in suspects])
    earliest = _earliest_joined(len(originals), a.image[confirmed])
    too_wide = np.bincount(earliest) > _MOST_PICKS
    if places is not None:
        with np.errstate(all="ignore"):
            offsets = places[originals] - places[originals[earliest]]
            astray = (offsets[:, 0] == 0) & (np.linalg.norm(offsets, axis=1) > 2 * near)
        too_wide[earliest[astray]] = True

    def pairs_of(chosen: NDArray) -> list[tuple[int, int]]:
        later = np.flatnonzero(chosen & (earliest != np.arange(len(earliest))))
        return list(zip(later.tolist(), earliest[later].tolist(), strict=True))

    in_chain = too_wide[earliest]
    return Overlaps(duplicates=pairs_of(~in_chain), chains=pairs_of(in_chain))


def _earliest_joined(count: int, pairs: NDArray) -> NDArray:
    """For each of `count` numbers, the lowest that these pairs (p, 2) connect it with."""
    if not len(pairs):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    component = csgraph.connected_components(links, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]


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
