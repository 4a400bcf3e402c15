"""Users' atomic models, PDB or mmCIF, and their moved copies."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import gemmi
import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import atomic, opening
from specvols_cli.runtime.errors import InputError

_PDB = ".pdb"
_MMCIF = ".cif"
_COMMENT = {_PDB: "REMARK 999 ", _MMCIF: "# "}
_FARTHEST = 1e5  # angstroms; no map is that large


@dataclass(frozen=True)
class AtomicModel:
    """One model. Its coordinates count from the first voxel of a map, as ChimeraX, Coot and Phenix have them."""

    path: Path
    structure: gemmi.Structure
    suffix: str  # of its format

    @cached_property
    def positions(self) -> NDArray:
        """(P, 3) in angstroms."""
        return np.array([site.atom.pos.tolist() for site in self.structure[0].all()])

    @cached_property
    def masses(self) -> NDArray:
        """(P,) how much each atom adds to a map: its atomic number, times its occupancy if any atom has one."""
        atoms = [site.atom for site in self.structure[0].all()]
        numbers = np.array([atom.element.atomic_number for atom in atoms], float).clip(1)
        occupancies = np.nan_to_num([atom.occ for atom in atoms]).clip(0, 1)
        return numbers * occupancies if occupancies.any() else numbers

    def write(self, path: Path, conformations: Sequence[NDArray]) -> None:
        """A file in the input's format, with a model for each set of positions (P, 3)."""
        structure = self.structure.clone()
        del structure[0]
        for positions in conformations:
            model = self.structure[0].clone()
            for site, position in zip(model.all(), positions.tolist(), strict=True):
                site.atom.pos = gemmi.Position(*position)
            structure.add_model(model)
        structure.renumber_models()
        text = structure.make_pdb_string() if self.suffix == _PDB else structure.make_mmcif_document().as_string()
        atomic.write_text(path, _signature(text.encode(), self.suffix) + text)


def read_structure(path: Path) -> tuple[gemmi.Structure, str]:
    """A file's models, and the suffix of its format, which its content tells. It may be compressed."""
    lines = [line.encode("ascii", "replace").decode() for line in opening.read_lines(path)]
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    text = "\n".join([*lines, ""])
    try:
        if not first.lstrip().lower().startswith("data_"):
            return gemmi.read_pdb_string(text), _PDB
        return gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0]), _MMCIF
    except (RuntimeError, ValueError, IndexError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot read {path} as a PDB or mmCIF file ({reason}). Check the file.") from error


def read_model(path: Path) -> AtomicModel:
    structure, suffix = read_structure(path)
    if not len(structure) or not structure[0].count_atom_sites():
        raise InputError(f"{path} holds no atoms. Give a PDB or mmCIF file.")
    if len(structure) > 1:
        raise InputError(f"{path} holds {len(structure)} models. Give a file with the one that was built into the map.")
    model = AtomicModel(path, structure, suffix)
    unusable = np.flatnonzero(~(np.abs(model.positions) < _FARTHEST).all(1))
    if len(unusable):
        raise InputError(f"{path}, atom {unusable[0] + 1} has no usable position. Mend or remove it.")
    return model


def _signature(content: bytes, suffix: str) -> str:
    """The first line of a file of ours. It no longer fits once someone has changed the rest."""
    return f"{_COMMENT[suffix]}MOVED BY SPECVOLS {zlib.crc32(content):08x}\n"


def written_beside(maps: Iterable[Path]) -> list[Path]:
    """The models that we wrote under these maps' names, and that nobody has changed. They go when their maps do."""
    candidates = [path.with_suffix(suffix) for path in maps for suffix in _COMMENT]
    return [path for path in candidates if opening.is_file(path) and _is_ours(path)]


def _is_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.readline() == _signature(file.read(), path.suffix).encode()
    except OSError:
        return False
