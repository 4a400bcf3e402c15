"""Telling a refinement's particle file from RELION's other STAR files, and refusing those by name."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.star import Table, read_star
from specvols_cli.runtime.errors import InputError

_REMEDY = "Use the run_data.star of a 3D refinement of single particles."
_BLOCKS = {
    "model_general": "a model file",
    "fsc": "a post-processing or FSC file",
    "micrographs": "a list of micrographs",
    "movies": "a list of movies",
    "sampling_general": "a sampling file",
    "pipeline_general": "a pipeline file",
}
_TOMOGRAPHY = (
    "rlnTomoName",
    "rlnTomoParticleName",
    "rlnTomoVisibleFrames",
    "rlnTomoParticlesFile",
    "rlnTomoTomogramsFile",
)


def _refuse(path: Path, what: str) -> InputError:
    return InputError(f"{path} {what}. {_REMEDY}")


def _first(tables: list[Table], label: str) -> str | None:
    return next((table.value(label) for table in tables if label in table), None)


def _sibling(path: Path, kind: str) -> list[Table]:
    """The model or optimiser file that RELION wrote with this data file, if it is there."""
    stem = path.name.removesuffix("_data.star")
    for name in (f"{stem}_{kind}.star", f"{stem}_half1_{kind}.star"):
        if stem != path.name and path.with_name(name).is_file():
            return read_star(path.with_name(name))
    return []


def particle_tables(path: Path, tables: list[Table]) -> tuple[Table | None, Table]:
    """The optics table, if there is one, and the particle table."""
    if data_file := _first(tables, "rlnExperimentalDataStarFile"):
        raise InputError(f"{path} is an optimiser file. Use its data file, {data_file}.")
    if (
        any(label in table for table in tables for label in _TOMOGRAPHY)
        or _first(tables, "rlnTomoSubTomosAre2DStacks") == "1"
        or _first(tables, "rlnImageDimensionality") == "3"
    ):
        raise _refuse(path, "holds tomography data, which specvols cannot use")
    listings = [t for t in tables if "rlnImageName" in t and not t.name.startswith("images_body")]
    if not listings:
        kind = next((_BLOCKS[table.name] for table in tables if table.name in _BLOCKS), None)
        raise _refuse(path, f"is {kind}, not a particle file" if kind else "has no rlnImageName column")
    if len(listings) > 1:
        raise InputError(f"{path} has {len(listings)} particle tables. Join them with relion_star_handler --combine.")
    table = listings[0]
    for label in ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"):
        if label not in table:
            raise _refuse(path, f"has no poses: the {label} column is missing")
    if "rlnCtfImage" in table:
        raise _refuse(path, "holds tomography data (rlnCtfImage), which specvols cannot use")
    # 2D classification keeps an earlier rot and tilt but overwrites psi, so the file itself looks fine.
    in_class2d = Path(os.path.abspath(path)).parent.parent.name == "Class2D"
    if in_class2d or _first(_sibling(path, "model"), "rlnReferenceDimensionality") == "2":
        raise _refuse(path, "comes from a 2D classification, so its poses are not 3D poses")
    optics = [t for t in tables if t is not table and (t.name.lower() == "optics" or "rlnOpticsGroup" in t) and t.rows]
    return next((t for t in optics if "rlnImageName" not in t), None), table


def check_values(table: Table, columns: dict[str, NDArray]) -> list[str]:
    """Refuse 2D alignments, and return warnings about data that are not quite single particles."""
    if len(table) > 1 and not columns["rlnAngleRot"].any() and not columns["rlnAngleTilt"].any():
        raise _refuse(table.path, "has only 2D class alignments: every rot and tilt is 0")
    warnings = []
    if any(label in table for label in ("rlnHelicalTubeID", "rlnHelicalTrackLength", "rlnHelicalTrackLengthAngst")):
        warnings.append("These are helical segments. They overlap and share noise, which can pass for motion.")
    if all(np.ptp(columns.get(label, 0)) > 0 for label in ("rlnCtfBfactor", "rlnCtfScalefactor")):
        warnings.append(
            "B factors and CTF scales vary by row, as in tilt series. Each row is treated as a separate particle."
        )
    return warnings


def refinement_settings(path: Path) -> set[str]:
    """Which of the flags that only the optimiser file records are set."""
    optimiser = _sibling(path, "optimiser")
    flags = ("rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied")
    return {flag for flag in flags if _first(optimiser, flag) == "1"}
