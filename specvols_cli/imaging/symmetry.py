"""RELION's point groups."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.poses import rotations_from_vectors
from specvols_cli.runtime.errors import InputError

_X, _Z = (1, 0, 0), (0, 0, 1)
_GOLDEN = (1 + np.sqrt(5)) / 2
# Generators as (fold, axis).
_GROUPS: dict[str, list[tuple[int, Any]]] = {
    "T": [(3, _Z), (2, (0, np.sqrt(2), 1))],
    "O": [(3, (1, 1, 1)), (4, _Z)],
}
# The icosahedral settings differ by a turn about y.
for _name, _turn in {
    "I": 0,
    "I1": np.pi / 2,
    "I2": 0,
    "I3": -np.arctan(1 / _GOLDEN),
    "I4": np.arctan(1 / _GOLDEN),
}.items():
    _axes = [_Z, (1, 0, _GOLDEN), (0, 1, _GOLDEN**2)] @ rotations_from_vectors(np.array([0, -_turn, 0]))
    _GROUPS[_name] = list(zip((2, 5, 3), _axes, strict=True))


def operators(name: str) -> NDArray:
    """The group's rotations G, (order, 3, 3), in the order of RELION's expansion. A @ G are the poses equal to A."""
    if match := re.fullmatch(r"([CD])([1-9]\d?)", name.upper()):
        generators = [(int(match[2]), _Z), (2, _X)][: 1 if match[1] == "C" else 2]
    elif name.upper() in _GROUPS:
        generators = _GROUPS[name.upper()]
    else:
        raise InputError(f"unknown symmetry {name!r}. Use Cn, Dn, T, O, I or I1 to I4.")
    group = [np.eye(3)]

    def add(matrix: NDArray) -> None:
        if np.abs(np.array(group) - matrix).max((1, 2)).min() > 1e-6:
            group.append(matrix)

    for fold, axis in generators:
        for step in range(1, fold):
            add(rotations_from_vectors(-2 * np.pi * step / fold * np.divide(axis, np.linalg.norm(axis))))
    for count, newest in enumerate(group, 1):  # the list grows until it is closed
        for earlier in group[:count]:
            add(earlier @ newest)
        for earlier in reversed(group[:count]):
            add(newest @ earlier)
    return np.array(group)


def relates(group: NDArray, rotations: NDArray, image: NDArray) -> bool:
    """Whether the rows that share an image look like a full or partial expansion by this group."""
    first = np.unique(image, return_index=True)[1][image]
    later = np.flatnonzero(first != np.arange(len(image)))[:1000]
    relative = rotations[first[later]].swapaxes(1, 2) @ rotations[later]
    closeness = np.einsum("nij,gij->ng", relative, group)  # 3 for equal rotations; local refinement moves them a little
    return bool(np.mean(closeness[:, 1:].max(1) > 2.9) > 0.9 and np.bincount(image).max() > len(group) / 2)
