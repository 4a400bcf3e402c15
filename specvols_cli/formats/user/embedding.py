"""Another tool's coordinates for the particles."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.cryosparc import rows as cryosparc
from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.io import opening
from specvols_cli.formats.io.sheets import Sheet, read_sheet
from specvols_cli.formats.io.star import read_star
from specvols_cli.formats.particles.particle_set import Particles, bare_name
from specvols_cli.formats.particles.series_names import PARTICLE_LABELS
from specvols_cli.formats.relion import rows as relion
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_MOST_DIMENSIONS = 1024
_LARGEST = 1e15  # distances between coordinates are squared in single precision
_WHOLE = re.compile(r"[0-9]+([.,]0*)?|[0-9]\.[0-9]+e\+[0-9]+")  # the second as numpy.savetxt writes it
_OWN_COORDINATE = re.compile(r"specvols/?coord\d+", re.IGNORECASE)
# Headings, in lower case and without punctuation, of the columns that say which particle a row is.
_UIDS = ("uid", "ucsfuid", "cryosparcuid", "particleuid")
_PARTICLE_NAMES = {label.lower(): label for label in ("rlnTomoParticleName", "rlnGroupName", "rlnTomoName")}
_IMAGES = ("rlnimagename", "imagename", "image")
_ROW_NUMBERS = (
    "",
    "unnamed0",
    "row",
    "specvolsrow",
    "index",
    "idx",
    "ind",
    "id",
    "particle",
    "particleid",
    "particleindex",
)


@dataclass(frozen=True)
class _Table:
    """Coordinates in the file's order, with whatever says whose they are."""

    values: NDArray
    uids: list[str] | None = None
    images: Sequence[tuple[str, int] | None] | None = None  # stack and section
    names: dict[str, list[str]] = field(default_factory=dict)  # of tilt series, by RELION's label
    row_numbers: NDArray | None = None  # from 0


@dataclass(frozen=True)
class Embedding:
    points: NDArray  # (n, d) in the particles' order
    by_row: bool  # whether nothing but the order of its rows said whose they are


def read_embedding(path: Path, particles: Particles, columns: list[str] | None = None) -> NDArray:
    return join_embedding(path, particles, columns).points


def join_embedding(path: Path, particles: Particles, columns: list[str] | None = None) -> Embedding:
    """The file's coordinates, joined to the particles by uid or by name if it has them, else by row.

    `columns` are names, in either case, or numbers from 1 for columns without names. In an NPZ file they are arrays.
    """
    kind = opening.suffix(path)
    columns = [name.strip() for name in columns or ()]
    if kind in (".pkl", ".pickle"):
        raise InputError(f"{path} is a pickle, which could run any code when read. Save the array with numpy.save.")
    if kind == ".star":
        table = _read_star(path, columns)
    elif kind in (".cs", ".csg"):
        table = _read_cryosparc(path, columns)
    elif kind in (".npy", ".npz"):
        table = _Table(_read_npz(path, columns) if kind == ".npz" else _read_npy(path, columns))
    else:
        table = _read_text(read_sheet(path, len(particles)), columns)
    values = table.values[:, None] if table.values.ndim == 1 else table.values
    if values.ndim != 2 or values.dtype.kind not in "fiu" or not 0 < values.shape[1] <= _MOST_DIMENSIONS:
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. Give a row of numbers per particle.")
    named_rows = _rows_by_name(path, table, particles)
    values = values[_rows_by_order(path, table, particles) if named_rows is None else named_rows]
    for row in np.flatnonzero(~(np.abs(values) < np.float64(_LARGEST)).all(1))[:1]:
        raise InputError(f"{path}: the coordinates of particle {row + 1} are not finite, or absurd. Mend them.")
    if not np.ptp(values.astype(float), 0).any():
        raise InputError(f"{path} gives every particle the same coordinates. Choose other columns.")
    return Embedding(values.astype(float), by_row=named_rows is None)


def sorted_orders(particles: Particles) -> dict[str, NDArray]:
    """For each name by which another tool may have sorted the particles: each particle's row after that."""
    names = particles.stacks.name_column()
    keys = {label: names[label] for label in (*PARTICLE_LABELS, "rlnImageName") if label in names}
    if particles.uids is not None:
        keys["uid"] = particles.uids
    if particles.listing and not particles.tilts:
        keys |= particles.listing.table.columns(texts=["rlnImageName", "rlnMicrographName"])
    orders: dict[str, NDArray] = {}
    for label, values in keys.items():
        order = np.argsort(np.argsort(values, kind="stable"))
        if not any(np.array_equal(order, known) for known in (np.arange(len(order)), *orders.values())):
            orders[label] = order
    return orders


def _rows_by_name(path: Path, table: _Table, particles: Particles) -> NDArray | None:
    """Each particle's row in the file, unless it has none of their names."""
    best = None
    for theirs, ours in _keys(table, particles):
        rows = _join(theirs, ours)
        if (rows >= 0).all():
            return rows
        best = rows if best is None or (rows >= 0).sum() > (best >= 0).sum() else best
    same_count = len(table.values) == len(particles)
    if best is not None and ((best >= 0).any() or not same_count):
        image = particles.acquisition.first[np.argmin(best >= 0)]
        raise InputError(f"{path} has no row for {particles.stacks.where(image)}. Give coordinates for every particle.")
    return None


def _rows_by_order(path: Path, table: _Table, particles: Particles) -> NDArray:
    if len(table.values) != len(particles):
        raise InputError(
            f"{path} has {len(table.values)} rows, but there are {len(particles)} particles. "
            "Give one row per particle in order, or a column of image names."
        )
    if table.row_numbers is not None:
        return np.argsort(table.row_numbers)
    if table.uids or table.images or table.names:
        log.warning(
            f"No name or uid in {path} singles out one of these particles, so it is joined by row. Check its order."
        )
    return np.arange(len(particles))


def _keys(table: _Table, particles: Particles) -> Iterator[tuple[Sequence, Sequence]]:
    """The file's keys beside the particles', from the surest kind to the least."""
    if table.uids and (uids := _uids(particles)):
        yield table.uids, uids
    labels = particles.stacks.labels or {}
    shared = [label for label in table.names if label in labels]
    molecules = int(particles.acquisition.image.max()) + 1
    for label in [label for label in shared if label != "rlnTomoName"]:
        for key in ([label], [label, "rlnTomoName"]):  # a name may repeat between tomograms
            ours = list(zip(*(labels[part] for part in key if part in shared), strict=True))
            if len(set(ours)) >= molecules:
                yield list(zip(*(table.names[part] for part in key if part in shared), strict=True)), ours
                break
    if table.images:
        images = [relion.split_image_name(name) for name in particles.stacks.name_column()["rlnImageName"]]
        for simplify in (os.path.normpath, bare_name):
            simple = [{key[0]: simplify(key[0]) for key in set(keys) if key} for keys in (table.images, images)]
            if all(len(set(names.values())) == len(names) for names in simple) or simplify is os.path.normpath:
                yield (
                    [key and (simple[0][key[0]], key[1]) for key in table.images],
                    [key and (simple[1][key[0]], key[1]) for key in images],
                )


def _uids(particles: Particles) -> list[str] | None:
    if particles.uids is not None:
        return list(map(str, particles.uids.tolist()))
    table = particles.listing and particles.listing.table
    return table.columns(texts=["ucsfUid"])["ucsfUid"].tolist() if table and "ucsfUid" in table else None


def _join(theirs: Sequence, ours: Sequence) -> NDArray:
    """For each of our keys, its row in the file, or -1. Repeated keys (symmetry copies) pair up in order."""
    places: dict = {}
    for row in range(len(theirs) - 1, -1, -1):
        places.setdefault(theirs[row], []).append(row)
    return np.array([places[key].pop() if places.get(key) else -1 for key in ours])


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _chosen(path: Path, names: Sequence[str], columns: list[str], count: int) -> list[int]:
    """The places of the columns that the user names. `names` is empty if the file has none."""
    lower = [name.lower() for name in names]
    places = []
    for column in columns:
        if column in names:
            places.append(names.index(column))
        elif column.lower().removeprefix("_") in lower:
            places.append(lower.index(column.lower().removeprefix("_")))
        elif re.fullmatch(r"[0-9]{1,6}", column) and 1 <= int(column) <= count and "0" not in names:
            places.append(int(column) - 1)
        else:
            there = f"It has {', '.join(names[:20])}" if names else f"Its columns are numbered from 1 to {count}"
            raise InputError(f"{path} has no {column} column, which --coords-columns names. {there}.")
    return places


def _named(values: NDArray, texts: dict[str, list[str]], row_numbers: NDArray | None = None) -> _Table:
    """A table whose text columns, by their plain headings, may say whose each row is."""
    images = next((texts[name] for name in _IMAGES if name in texts), None)
    images = images or next((cells for cells in texts.values() if re.match(r"\d+@", cells[0])), None)
    return _Table(
        values,
        next((texts[name] for name in _UIDS if name in texts), None),
        [relion.split_image_name(name) for name in images] if images else None,
        {label: texts[name] for name, label in _PARTICLE_NAMES.items() if name in texts},
        row_numbers,
    )


def _read_star(path: Path, columns: list[str]) -> _Table:
    table = max(read_star(path), key=lambda table: (len(table), not table.name.lower().startswith("images_body")))
    labels = table.labels
    keys = [label for label in labels if _plain(label) in (*_UIDS, *_PARTICLE_NAMES, *_IMAGES)]
    chosen = [labels[i] for i in _chosen(path, labels, columns, len(labels))]
    chosen = chosen or [label for label in labels if _OWN_COORDINATE.fullmatch(label)]
    chosen = chosen or [label for label in labels if not label.lower().startswith("rln") and label not in keys]
    if not chosen or not len(table):
        raise InputError(
            f"{path} has only RELION's own columns, or no rows. Name the coordinates with --coords-columns."
        )
    cells = table.columns(chosen, keys)
    return _named(np.column_stack([cells[label] for label in chosen]), {_plain(k): cells[k].tolist() for k in keys})


def _read_cryosparc(path: Path, columns: list[str]) -> _Table:
    fields = cs_table.read_fields(path)
    names = list(fields)
    modes = {int(match[1]): name for name in names if (match := re.fullmatch(r"components_mode_(\d+)/value", name))}
    chosen = [names[i] for i in _chosen(path, names, columns, len(names))]
    chosen = chosen or [name for name in names if _OWN_COORDINATE.fullmatch(name)] or [modes[m] for m in sorted(modes)]
    if not chosen or any(fields[name].dtype.kind not in "fiu" or fields[name].ndim > 2 for name in chosen):
        raise InputError(f"{path} has no components_mode_0/value field. Give a 3D variability or 3D Flex job's file.")
    images = None
    if "blob/path" in fields and cryosparc.is_column(fields, "blob/idx", "iu"):
        stacks = cryosparc.read_stacks(path, fields, fields["blob/idx"])
        images = [(stacks.names[i], j) for i, j in zip(stacks.stack.tolist(), stacks.section.tolist(), strict=True)]
    uids = list(map(str, fields["uid"].tolist())) if "uid" in fields else None
    return _Table(np.column_stack([fields[name] for name in chosen]), uids, images)


def _read_npy(path: Path, columns: list[str]) -> NDArray:
    values = cs_table.read_array(path, "a file of plain NumPy arrays")
    if not columns or values.ndim not in (1, 2):
        return values
    values = values[:, None] if values.ndim == 1 else values
    return values[:, _chosen(path, [], columns, values.shape[1])]


def _read_npz(path: Path, columns: list[str]) -> NDArray:
    try:
        with zipfile.ZipFile(path) as stored:
            held = [name.removesuffix(".npy") for name in stored.namelist()]
            names = columns or (["coords"] if "coords" in held else held)
            if (not columns and len(names) != 1) or any(name not in held for name in names):
                raise InputError(f"{path} holds {', '.join(held)}. Choose among them with --coords-columns.")
            arrays = [
                cs_table.parse_array(stored.open(f"{name}.npy"), path, "a file of plain NumPy arrays") for name in names
            ]
        return np.column_stack(arrays)
    except (OSError, ValueError, TypeError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path} as plain NumPy arrays ({error}). Save it with numpy.save.") from error


def _read_text(sheet: Sheet, columns: list[str]) -> _Table:
    count = len(sheet.columns)
    headings = [_plain(name) for name in sheet.names] if sheet.names else [f"column{i}" for i in range(count)]
    numeric = [i for i in range(count) if sheet.is_numeric(i) and headings[i] not in _UIDS]
    texts = {headings[i]: sheet.columns[i] for i in range(count) if i not in numeric}
    chosen = _chosen(sheet.path, sheet.names or [], columns, count)
    counters = [i for i in numeric if i not in chosen and _counts_rows(sheet, i, headings[i]) and len(numeric) > 1]
    ours = [i for i in numeric if _OWN_COORDINATE.fullmatch(headings[i])]
    chosen = chosen or ours or [i for i in numeric if i not in counters]
    if not chosen:
        raise InputError(f"{sheet.path} has no column of coordinates. Name them with --coords-columns.")
    if len(chosen) < count and not columns:
        used = ", ".join(sheet.names[i] if sheet.names else str(i + 1) for i in chosen)
        log.info(f"{sheet.path}: the coordinates are the columns {used}")
    numbers = [sheet.numbers(i) for i in counters]
    complete = next((n - n.min() for n in numbers if (np.sort(n) == n.min() + np.arange(len(n))).all()), None)
    return _named(np.column_stack([sheet.numbers(i) for i in chosen]), texts, complete)


def _counts_rows(sheet: Sheet, column: int, heading: str) -> bool:
    """Whether a column numbers the particles: by its heading, or because it runs 0, 1, 2 ..."""
    cells = sheet.columns[column]
    if not all(map(_WHOLE.fullmatch, cells)) or len(set(cells)) < len(cells):
        return False
    values = sheet.numbers(column)
    return (heading in _ROW_NUMBERS and not (values % 1).any()) or (
        values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    )
