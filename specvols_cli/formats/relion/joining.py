"""The tables of several particle files as one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable, new_table
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion_rows
from specvols_cli.formats.relion.kinds import Listing

_GROUP = "rlnOpticsGroup"
_GROUP_NAME = "rlnOpticsGroupName"
_ZEROS = (
    "rlnPhaseShift",
    "rlnCtfBfactor",
    relion_optics.PREMULTIPLIED,
    relion_optics.PHASE_FLIPPED,
    *relion_optics.BEAM_TILT,
    *relion_rows.ORIGINS,
)
# What a file means by leaving a column out. Other columns are kept only if all the files have them.
_NEUTRAL = {
    **dict.fromkeys(_ZEROS, "0"),
    **dict.fromkeys(("rlnCtfScalefactor", "rlnNormCorrection"), "1"),
    **dict.fromkeys(relion_optics.ZERNIKE, "[0]"),
    **dict(zip(relion_optics.MAGNIFICATION, "1001", strict=True)),
}

Texts = dict[str, NDArray]


def joined_listing(path: Path, listings: Sequence[Listing], folders: Sequence[str]) -> Listing:
    """The rows one after another, each file's with optics groups of their own. All or none must have an optics table.

    `folders` are put before each file's relative names of stacks and micrographs. `path` serves in messages.
    """
    rows = [_within(_texts(listing.table), folder) for listing, folder in zip(listings, folders, strict=True)]
    optics = [_texts(listing.optics) for listing in listings if listing.optics]
    if not optics:
        return Listing(_stacked(path, "", rows))
    first = 1
    for groups, particles in zip(optics, rows, strict=True):
        _renumber(groups, particles, first)
        first += len(groups[_GROUP])
    optics_table = _stacked(path, "optics", optics)
    names = optics_table.columns(texts=[_GROUP_NAME]).get(_GROUP_NAME, np.array([]))
    if len(set(names)) < len(optics_table):  # RELION would merge groups of one name
        optics_table = optics_table.with_columns({_GROUP_NAME: [f"opticsGroup{number}" for number in range(1, first)]})
    return Listing(_stacked(path, "particles", rows), optics_table)


def _texts(table: StarTable) -> Texts:
    """Labels match in either case, so the known ones get their usual spelling."""
    usual = {label.lower(): label for label in (_GROUP, _GROUP_NAME, "rlnImageName", "rlnMicrographName", *_NEUTRAL)}
    return table.columns(texts=[usual.get(label.lower(), label) for label in table.labels])


def _within(columns: Texts, folder: str) -> Texts:
    def moved(name: str) -> str:
        return name if name.startswith("/") else f"{folder}/{name}"

    def moved_image(name: str) -> str:
        section, at, stack = name.partition("@")
        return f"{section}@{moved(stack.removeprefix('>'))}" if at else moved(name)

    for label, change in (("rlnImageName", moved_image), ("rlnMicrographName", moved)):
        if folder and label in columns:
            columns[label] = np.array(list(map(change, columns[label])), object)
    return columns


def _renumber(groups: Texts, particles: Texts, first: int) -> None:
    """In place. A row that names no group of its own file gets 0, and so none of another file's."""
    new = {_number(text): str(number) for number, text in enumerate(groups[_GROUP], first)}
    old = particles.get(_GROUP, np.full(len(particles["rlnImageName"]), groups[_GROUP][0]))
    particles[_GROUP] = np.array([new.get(_number(text), "0") for text in old], object)
    groups[_GROUP] = np.array(list(new.values()), object)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _stacked(path: Path, name: str, parts: list[Texts]) -> StarTable:
    sizes = [len(next(iter(part.values()))) for part in parts]
    columns = {}
    for label in dict.fromkeys(label for part in parts for label in part):
        if label in _NEUTRAL or all(label in part for part in parts):
            cells = [part.get(label, [_NEUTRAL.get(label)] * size) for part, size in zip(parts, sizes, strict=True)]
            columns[label] = np.concatenate([np.asarray(texts, object) for texts in cells])
    return replace(new_table(name, columns), path=path)
