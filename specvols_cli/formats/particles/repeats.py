"""Rows that name one image: the copies of a symmetry expansion, one particle listed twice, or different particles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.particles.particle_set import Particles

_SAME_POSE = 15  # degrees; two refinements of one particle differ by less, and symmetry copies typically by 90 or more
_SAME_DEFOCUS = 2000  # angstroms beyond the box's depth; a refinement of the CTF moves it by far less


@dataclass(frozen=True)
class Repeats:
    contested: NDArray  # numbers, as in `Acquisition.image`, that rows from different places name
    copies: int  # the most rows that name one of the other images
    expanded: bool  # whether those rows differ in their poses
    warnings: list[str]


def find_repeats(particles: Particles) -> Repeats:
    a = particles.acquisition
    original = np.unique(a.image, return_index=True)[1][a.image]
    later = np.flatnonzero(original != np.arange(len(a)))
    if a.unusable is not None:  # whose values are stand-ins
        usable = a.unusable[a.first] == ""
        later = later[usable[later] & usable[original[later]]]
    traces = np.einsum("nij,nij->n", a.rotations[a.first[later]], a.rotations[a.first[original[later]]])
    turned = traces < 1 + 2 * np.cos(np.radians(_SAME_POSE))
    elsewhere = later[turned & _lie_apart(particles, later, original[later])]
    contested = np.unique(a.image[elsewhere])
    warnings = []
    if len(contested):
        row = elsewhere[0]
        warnings.append(
            f"{np.isin(a.image, contested).sum():,} particles from different places share their images' names "
            f"({particles.stacks.where(a.first[row])} and particle {original[row] + 1}, for one), as when joined sets "
            "overwrite each other's stacks. They are all left out. Give them unique names, and extract them again."
        )
    uncontested = ~np.isin(a.image[later], contested)
    later = later[uncontested]
    if not len(later):
        return Repeats(contested, copies=1, expanded=False, warnings=warnings)
    expanded = bool(turned[uncontested].mean() >= 0.5)
    if not expanded:
        warnings.append(
            f"{len(later):,} particles are listed again, with the same image and pose (particle {later[0] + 1} "
            f"repeats {original[later[0]] + 1}, for one). Each counts once with its original in the test of motion."
        )
    return Repeats(contested, copies=int(np.bincount(a.image[later]).max()) + 1, expanded=expanded, warnings=warnings)


def _lie_apart(particles: Particles, rows: NDArray, others: NDArray) -> NDArray:
    """Whether these pairs of particles cannot be in one box, by their centres or by their defoci."""
    a = particles.acquisition
    field_of_view = np.array([group.box * group.pixel_size or np.inf for group in a.groups])[a.group[a.first[rows]]]
    apart = np.zeros(len(rows), bool)
    if particles.places is not None:
        with np.errstate(all="ignore"):
            apart |= np.abs(particles.places[rows, 1:] - particles.places[others, 1:]).max(1) > field_of_view
    if a.ctf is not None:
        defocus = a.ctf[a.first, :2].mean(1)
        apart |= np.abs(defocus[rows] - defocus[others]) > field_of_view + _SAME_DEFOCUS
    return apart
