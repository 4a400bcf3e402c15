"""Which rows of tilt images are one particle. Names repeat between tomograms and in joined files, so poses decide."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.particles.stacks import first_appearance, occurrence

PARTICLE_LABELS = ("rlnTomoParticleName", "rlnGroupName", "rlnGroupNumber")
_QUALIFIERS = ("rlnTomoName", *PARTICLE_LABELS[1:], "rlnMicrographName")
_ONE_AXIS = 0.95  # the mean cosine to a common tilt axis; M moves each tilt's pose by a few degrees


def numbered(*labels: NDArray) -> NDArray:
    """0, 1, 2 ... by first appearance, for each combination of these whole numbers."""
    key = labels[0]
    for label in labels[1:]:
        key = np.unique(key * (label.max() + 1) + label, return_inverse=True)[1]
    first, number = np.unique(key, return_index=True, return_inverse=True)[1:]
    return np.argsort(np.argsort(first))[number]


def particles_of_rows(rows: Particles, name: NDArray, qualify: bool) -> NDArray:
    """Each row's particle, from the number of its name.

    With `qualify`, whatever else tells rows apart is added to the name, if it parts poses that share no tilt axis
    into series that do.
    """
    # Symmetry expansion repeats each row under the same name; each repeat belongs to another copy.
    owner = numbered(name, occurrence(rows.acquisition.image))
    steady = is_steady(rows, owner)
    if not qualify or steady.all():
        return owner
    for qualifier in _qualifiers(rows, name):
        finer = numbered(owner, qualifier)
        parent = owner[np.unique(finer, return_index=True)[1]]
        parted = np.bincount(parent) > 1
        if not parted.any() or steady[parted].mean() > 0.5:
            continue
        finer_steady = is_steady(rows, finer)
        are_series = finer_steady & (np.bincount(finer) > 1)
        if are_series[parted[parent]].mean() > 0.5:
            owner = finer
            steady = finer_steady
    return owner


def _qualifiers(rows: Particles, name: NDArray) -> Iterator[NDArray]:
    """Numbers for the rows, from the surest kind to the least. The last is for each unbroken run of one name."""
    assert rows.listing is not None
    for texts in rows.listing.table.columns(texts=_QUALIFIERS).values():
        yield first_appearance(texts)[1]
    yield rows.acquisition.group
    yield rows.stacks.stack
    yield np.cumsum(np.diff(name, prepend=name[0]) != 0)


def is_steady(rows: Particles, owner: NDArray) -> NDArray:
    """For each particle, whether its poses keep one direction fixed in the image plane, as a stage's tilt axis is."""
    axes = rows.acquisition.rotations[:, :2].reshape(-1, 6)
    sums = np.column_stack([np.bincount(owner, column) for column in axes.T]).reshape(-1, 2, 3)
    longest = np.sqrt(np.linalg.eigvalsh(sums @ sums.swapaxes(1, 2))[:, -1])
    return longest / np.bincount(owner) > _ONE_AXIS
