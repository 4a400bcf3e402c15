"""Users' own conformations for `simulate`, and the truth file that it writes."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.mrc import read_volume
from specvols_cli.formats.jobs.folder import FORMAT_VERSION
from specvols_cli.runtime.errors import InputError


def read_maps(paths: Sequence[Path]) -> tuple[NDArray, float]:
    """Maps that share an even box, and their pixel size (0 if unknown). An odd box loses its last plane."""
    maps = [read_volume(path) for path in paths]
    for path, (volume, pixel_size) in zip(paths, maps, strict=True):
        if volume.shape != maps[0][0].shape or abs(pixel_size - maps[0][1]) > 1e-3 * pixel_size:
            raise InputError(f"{path} has another box or pixel size than {paths[0]}. Put the maps on one grid.")
    even = slice(len(maps[0][0]) // 2 * 2)
    return np.array([volume[even, even, even] for volume, _ in maps]), maps[0][1]


def read_models(paths: Sequence[Path]) -> NDArray:
    """The heavy atoms (models, atoms, 3) of PDB or mmCIF files, in angstroms about their common centre."""
    from specvols_cli.formats.user.atoms import read_structure  # loads gemmi

    frames: list[list] = []
    for path in paths:
        structure = read_structure(path)[0]
        structure.remove_hydrogens()
        structure.remove_waters()
        structure.remove_alternative_conformations()
        for number, model in enumerate(structure if len(structure) else [None], 1):
            frames.append([site.atom.pos.tolist() for site in model.all()] if model else [])
            if not frames[-1] or len(frames[-1]) != len(frames[0]):
                raise InputError(
                    f"{path}, model {number} has {len(frames[-1])} atoms. Give models with the same atoms."
                )
    atoms = np.array(frames)
    return atoms - (atoms.min((0, 1)) + atoms.max((0, 1))) / 2


def read_truth(path: Path) -> dict[str, NDArray]:
    """A simulation's truth.npz, or the folder that holds it."""
    path = path / "truth.npz" if path.is_dir() else path
    try:
        with np.load(path) as stored:
            if int(stored["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer release. Upgrade specvols.")
            return {name: stored[name] for name in ("kind", "states", *stored.files)}
    except (OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a truth file. Give the folder that `specvols simulate` wrote.") from error
