"""Telling a refinement's particle file from other STAR files, and refusing those by name."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import StarTable, read_star
from specvols_cli.formats.particles import plausible
from specvols_cli.runtime.errors import InputError

HELICAL = "These are helical segments. They overlap and share noise, which can pass for motion."
_REMEDY = "Use the run_data.star of a 3D refinement."
_BLOCKS = {
    "model_general": "a model file",
    "fsc": "a post-processing or FSC file",
    "micrographs": "a list of micrographs",
    "movies": "a list of movies",
    "sampling_general": "a sampling file",
    "pipeline_general": "a pipeline file",
    "global": "a list of tomograms",
}
# A label by which another program's dialect is known, the program, and its way to RELION's.
_DIALECTS = {
    "cisTEMAnglePsi": ("cisTEM", "Export the refinement package for RELION"),
    "cisTEMPositionInStack": ("cisTEM", "Export the refinement package for RELION"),
    "ctfDefocusU": ("Xmipp", "Export the particles for RELION from Scipion"),
    "angleRot": ("Xmipp", "Export the particles for RELION from Scipion"),
    "wrpAngleRot1": ("M", "Export the particles with Warp"),
    "motl_idx": ("STOPGAP", "Convert the motive list, and extract 2D stacks"),
}
_EXTRACT_STACKS = (
    "Extract 2D stacks instead: 'Write output as 2D stacks' in RELION 5, or WarpTools ts_export_particles --2d."
)


@dataclass(frozen=True)
class Listing:
    """The blocks of a particle file."""

    table: StarTable
    optics: StarTable | None = None
    general: StarTable | None = None
    bodies: list[StarTable] = field(default_factory=list)  # of a multi-body refinement, row by row beside `table`


def _refuse(path: Path, what: str) -> InputError:
    return InputError(f"{path} {what}. {_REMEDY}")


def first_value(tables: list[StarTable], label: str) -> str | None:
    return next((table.value(label) for table in tables if label in table), None)


def _sibling(path: Path, kind: str) -> list[StarTable]:
    """The model or optimiser file that RELION wrote with this data file, if it is there.

    Up to RELION 3.1 the final run_data.star has no optimiser file of its own, so the last iteration's is taken.
    """
    name = opening.plain_name(path)
    stem = name.removesuffix("_data.star")
    if stem == name:
        return []
    candidates = [path.with_name(f"{stem}_{part}{kind}.star") for part in ("", "half1_")]
    if kind == "optimiser":
        pattern = re.compile(re.escape(stem) + r"_it\d+_optimiser\.star")
        candidates += sorted(
            (other for other in path.parent.glob("*.star") if pattern.fullmatch(other.name)), reverse=True
        )
    return next((read_star(other) for other in candidates if other.is_file()), [])


def particle_tables(path: Path, tables: list[StarTable]) -> Listing:
    if data_file := first_value(tables, "rlnExperimentalDataStarFile"):
        raise InputError(f"{path} is an optimiser file. Use its data file, {data_file}.")
    bodies = [table for table in tables if table.name.lower().startswith("images_body")]
    listings = [t for t in tables if "rlnImageName" in t and not t.name.lower().startswith("images_body")]
    if not listings:
        raise _no_images(path, tables)
    if len(listings) > 1:
        raise InputError(f"{path} has {len(listings)} particle tables. Join them with relion_star_handler --combine.")
    table = listings[0]
    for label in ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"):
        if label not in table:
            raise _refuse(path, f"has no poses: the {label} column is missing")
    if _holds_subtomograms(tables, table):
        raise InputError(f"{path} holds tomography data as 3D subtomograms. {_EXTRACT_STACKS}")
    if first_value(tables, "rlnCtfDataAreCtfCorrected") == "1" and "rlnTomoName" in table:
        raise InputError(
            f"{path} holds reprojections of a tomogram, not tilt images. Extract again without --real_subtomo."
        )
    # 2D classification keeps an earlier rot and tilt but overwrites psi, so the file itself looks fine.
    in_class2d = Path(os.path.abspath(path)).parent.parent.name == "Class2D"
    if in_class2d or first_value(_sibling(path, "model"), "rlnReferenceDimensionality") == "2":
        raise _refuse(path, "comes from a 2D classification, so its poses are not 3D poses")
    others = [t for t in tables if "rlnImageName" not in t and t.rows]
    optics = next((t for t in others if t.name.lower() == "optics" or "rlnOpticsGroup" in t), None)
    general = next((t for t in others if t.name.lower() == "general"), None)
    return Listing(table, optics, general, [body for body in bodies if len(body) == len(table)])


def names_sections(table: StarTable) -> bool:
    """Whether the images are named as sections of stacks. A folder's name may hold an @ too."""
    return bool(re.match(r"[^/]*@", table.value("rlnImageName") or ""))


def _holds_subtomograms(tables: list[StarTable], table: StarTable) -> bool:
    if first_value(tables, "rlnImageDimensionality") == "3":
        return True
    if "rlnTomoName" in table and first_value(tables, "rlnTomoSubTomosAre2DStacks") == "0":
        return True
    # A subtomogram has a CTF volume; a single particle may still name its micrograph's power spectrum.
    return "rlnCtfImage" in table and not names_sections(table)


def _no_images(path: Path, tables: list[StarTable]) -> InputError:
    for label, (program, remedy) in _DIALECTS.items():
        if any(label in table for table in tables):
            return InputError(f"{path} is in {program}'s format, not RELION's. {remedy}.")
    if any("rlnTomoParticleName" in table or "rlnCenteredCoordinateZAngst" in table for table in tables):
        return InputError(f"{path} lists places in tomograms, but no images. {_EXTRACT_STACKS}")
    kind = next((_BLOCKS[table.name.lower()] for table in tables if table.name.lower() in _BLOCKS), None)
    return _refuse(path, f"is {kind}, not a particle file" if kind else "has no rlnImageName column")


def is_helical(table: StarTable) -> bool:
    return any(label in table for label in ("rlnHelicalTubeID", "rlnHelicalTrackLength", "rlnHelicalTrackLengthAngst"))


def is_subtracted(table: StarTable) -> bool:
    """Whether relion_particle_subtract wrote this very file, or made it from its output by a selection."""
    if "rlnImageOriginalName" not in table or "subtract" in (table.value("rlnImageOriginalName") or "").lower():
        return False  # never subtracted, or reverted
    path = Path(os.path.abspath(table.path))
    if opening.plain_name(path).endswith("_data.star"):  # refined since, with corrections of its own
        return False
    return "subtract" in f"{path.parent.parent.name}/{path.name}".lower()


def check_values(table: StarTable, columns: dict[str, NDArray]) -> list[str]:
    """Refuse what are no 3D poses in degrees, and return warnings about data that are not quite single particles."""
    rot, tilt, psi = (columns[f"rlnAngle{name}"] for name in ("Rot", "Tilt", "Psi"))
    if len(table) > 1 and not rot.any() and not tilt.any() and "rlnTomoName" not in table:
        raise _refuse(table.path, "has only 2D class alignments: every rot and tilt is 0")
    if plausible.looks_like_radians(rot, psi) and tilt.max() < 6.3:
        raise InputError(f"{table.path}: no Euler angle passes 6.3, so they are in radians. Give them in degrees.")
    return [HELICAL] if is_helical(table) else []


def refinement_settings(path: Path) -> set[str]:
    """Which of the flags that only the optimiser file records are set."""
    optimiser = _sibling(path, "optimiser")
    flags = ("rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied")
    return {flag for flag in flags if first_value(optimiser, flag) == "1"}
