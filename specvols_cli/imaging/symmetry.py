"""RELION's point groups."""

import re

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from specvols_cli.runtime.errors import InputError

_X, _Y, _Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_A, _B = np.sqrt((5 - np.sqrt(5)) / 10), np.sqrt((5 + np.sqrt(5)) / 10)
# Generators as (fold, axis).
_GROUPS: dict[str, list[tuple[int, tuple[float, ...]]]] = {
    "T": [(3, _Z), (2, (0, np.sqrt(2), 1))],
    "O": [(3, (1, 1, 1)), (4, _Z)],
    "I1": [(2, _X), (5, (0, _A, _B)), (2, _Z)],
    "I2": [(2, _Z), (5, (_A, 0, _B)), (2, _X)],
    "I3": [(2, (-_A, 0, _B)), (5, _Z), (2, _Y)],
    "I4": [(2, (_A, 0, _B)), (5, _Z), (2, _Y)],
}


def operators(name: str) -> NDArray:
    """The group's rotations G, (order, 3, 3), the identity first. The poses equivalent to A are A @ G."""
    key = {"I": "I2"}.get(name.upper(), name.upper())
    if match := re.fullmatch(r"([CD])([1-9]\d?)", key):
        generators = [(int(match[2]), _Z), (2, _X)][: 1 if match[1] == "C" else 2]
    elif key not in _GROUPS:
        raise InputError(f"unknown symmetry {name!r}. Use Cn, Dn, T, O, I or I1 to I4.")
    group = [np.eye(3)]

    def add(matrix: NDArray) -> None:
        if np.abs(np.array(group) - matrix).max((1, 2)).min() > 1e-6:
            group.append(matrix)

    for fold, axis in generators if match else _GROUPS[key]:
        for step in range(1, fold):
            add(Rotation.from_rotvec(2 * np.pi * step / fold * np.divide(axis, np.linalg.norm(axis))).as_matrix())
    for i, first in enumerate(group):  # the list grows until it is closed
        for second in group[: i + 1]:
            add(first @ second)
            add(second @ first)
    return np.array(group)


def relates(group: NDArray, rotations: NDArray, image: NDArray) -> bool:
    """Whether the rows that share an image look like a full or partial expansion by this group."""
    first = np.unique(image, return_index=True)[1][image]
    later = np.flatnonzero(first != np.arange(len(image)))[:1000]
    relative = rotations[first[later]].swapaxes(1, 2) @ rotations[later]
    closeness = np.einsum("nij,gij->ng", relative, group)  # 3 for equal rotations; local refinement moves them a little
    return bool(np.mean(closeness[:, 1:].max(1) > 2.9) > 0.9 and np.bincount(image).max() > len(group) / 2)
