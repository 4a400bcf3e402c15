"""Another tool's coordinates for the particles."""

import os
import re
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats import cryosparc, relion
from specvols_cli.formats.particle_set import Particles
from specvols_cli.formats.stacks import Stacks
from specvols_cli.formats.star import read_lines, read_star
from specvols_cli.runtime.errors import InputError

_MOST_DIMENSIONS = 1024


def read_embedding(path: Path, particles: Particles, columns: list[str] | None = None) -> NDArray:
    """Coordinates (n, d) in the particles' order, joined by image name or uid if the file has them, else by row.

    `columns` names the STAR columns, the `.cs` fields or the NPZ array to use.
    """
    suffix = path.suffix.lower()
    if suffix == ".star":
        values = _read_star(path, particles, columns)
    elif suffix == ".cs":
        values = _read_cryosparc(path, particles, columns)
    elif suffix in (".npy", ".npz"):
        values = _read_numpy(path, columns)
    elif suffix in (".pkl", ".pickle"):
        raise InputError(f"{path} is a pickle, which could run any code when read. Save the array with numpy.save.")
    else:
        values = _read_text(path)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.dtype.kind not in "fiu" or not 0 < values.shape[1] <= _MOST_DIMENSIONS:
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. Give a row of numbers per particle.")
    if len(values) != len(particles):
        raise InputError(
            f"{path} has {len(values)} rows, but there are {len(particles)} particles. "
            "Give one row per particle in order, or a STAR file with rlnImageName."
        )
    for row in np.flatnonzero(~np.isfinite(values).all(1))[:1]:
        raise InputError(f"{path}: the coordinates of particle {row + 1} are not finite. Mend them.")
    if not np.ptp(values, 0).any():
        raise InputError(f"{path} gives every particle the same coordinates. Choose other columns.")
    return values.astype(float)


def _join(path: Path, theirs: list, ours: list, particles: Particles) -> NDArray:
    """For each of our keys, its row in the file. Repeated keys (symmetry copies) pair up in order."""
    places: dict = {}
    for row in range(len(theirs) - 1, -1, -1):
        places.setdefault(theirs[row], []).append(row)
    rows = np.empty(len(ours), int)
    for row, key in enumerate(ours):
        if not places.get(key):
            raise InputError(
                f"{path} has no row for {particles.stacks.where(row)}. Give coordinates for every particle."
            )
        rows[row] = places[key].pop()
    return rows


def _image_keys(stacks: Stacks) -> list[tuple[str, int]]:
    names = [os.path.normpath(name) for name in stacks.names]
    return [(names[i], section) for i, section in zip(stacks.stack.tolist(), stacks.section.tolist(), strict=True)]


def _read_star(path: Path, particles: Particles, columns: list[str] | None) -> NDArray:
    table = max(read_star(path), key=len)
    columns = [name.removeprefix("_") for name in columns or ()]
    columns = columns or [label for label in table.labels if label.startswith("specvolsCoord")]
    columns = columns or [label for label in table.labels if not label.startswith("rln")]
    if not columns:
        raise InputError(f"{path} has only RELION's own columns. Name the coordinates with --coords-columns.")
    for label in columns:
        table.position(label)
    found = table.columns(columns, ["rlnImageName"])
    values = np.column_stack([found[label] for label in columns])
    if "rlnImageName" not in found:
        return values
    theirs = _image_keys(relion.parse_image_names(table, found["rlnImageName"]))
    return values[_join(path, theirs, _image_keys(particles.stacks), particles)]


def _read_cryosparc(path: Path, particles: Particles, columns: list[str] | None) -> NDArray:
    fields = cryosparc.read_fields(path)
    modes = {int(match[1]): name for name in fields if (match := re.fullmatch(r"components_mode_(\d+)/value", name))}
    columns = columns or [modes[mode] for mode in sorted(modes)] or ["components_mode_0/value"]
    for name in columns:
        if name not in fields:
            raise InputError(f"{path} has no {name} field. Give the particles of a 3D variability job.")
    values = np.column_stack([fields[name] for name in columns])
    if particles.uids is not None and "uid" in fields:
        return values[_join(path, fields["uid"].tolist(), particles.uids.tolist(), particles)]
    return values


def _read_numpy(path: Path, columns: list[str] | None) -> NDArray:
    try:
        stored = np.load(path)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            names = columns or (["coords"] if "coords" in stored else stored.files)
            if (columns or len(names) == 1) and all(name in stored for name in names):
                return np.column_stack([stored[name] for name in names])
            raise InputError(f"{path} holds {', '.join(stored.files)}. Choose among them with --coords-columns.")
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as plain NumPy arrays ({error}). Save it with numpy.save.") from error


def _read_text(path: Path) -> NDArray:
    """Numbers split by blanks, or by commas or semicolons, under at most one line of names."""
    rows: list[list[float]] = []
    seen = 0
    for number, line in enumerate(read_lines(path), 1):
        if not line or line.startswith("#"):
            continue
        seen += 1
        fields = re.split(
            ";" if ";" in line else "," if "," in line and not re.search(r"\d\s+-?\d", line) else r"\s+", line
        )
        if seen == 1 and any(re.match(r"\s*\"?(?!nan|inf)[A-Za-z_]", text) for text in fields):
            continue
        try:
            rows.append([float(text.strip(' "')) for text in fields])
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}. Give plain numbers, with decimal points.") from error
        if len(rows[-1]) != len(rows[0]):
            raise InputError(f"{path}, line {number} has {len(rows[-1])} numbers, not {len(rows[0])}. Mend the row.")
    return np.array(rows)
