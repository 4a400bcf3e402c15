"""RELION's and WarpTools' tomograms file: how each tilt of each series was taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import StarTable, read_star
from specvols_cli.formats.particles import plausible
from specvols_cli.formats.particles.plausible import Range
from specvols_cli.formats.particles.stacks import project_folders
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion.kinds import first_value
from specvols_cli.formats.relion.optics import CTF_RANGES, Columns
from specvols_cli.imaging.poses import rotations_from_vectors
from specvols_cli.runtime.errors import InputError

PARTICLES_FILE = "rlnTomoParticlesFile"
TOMOGRAMS_FILE = "rlnTomoTomogramsFile"
_SIZES = ("rlnTomoSizeX", "rlnTomoSizeY", "rlnTomoSizeZ")
_LENS = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")
_GLOBAL = {
    **{label: CTF_RANGES[label] for label in _LENS},
    **dict.fromkeys(_SIZES, plausible.COUNT),
    "rlnTomoHand": Range(-1, 1),
    "rlnTomoTiltSeriesPixelSize": plausible.PIXEL_SIZE,
    "rlnTomoDefocusSlope": Range(0, 10),
    "rlnCtfBfactorPerElectronDose": Range(-1e3, 1e3),
    "rlnTomoFrameCount": plausible.COUNT,
}
_STAGE_ANGLES = ("rlnTomoXTilt", "rlnTomoYTilt", "rlnTomoZRot")
_MATRIX_ROWS = ("rlnTomoProjX", "rlnTomoProjY", "rlnTomoProjZ")
_PER_TILT = CTF_RANGES | dict.fromkeys(_STAGE_ANGLES, plausible.ANGLE) | {"rlnMicrographPreExposure": plausible.DOSE}


@dataclass(frozen=True)
class TiltSeries:
    """One tomogram's f tilts, in the order of its table."""

    table: StarTable
    stage: NDArray  # (f, 3, 3) from the tomogram's coordinates to each image's
    ctf: NDArray  # (f, 9) at the tomogram's centre
    dose: NDArray  # (f,) before each tilt
    damping_dose: NDArray  # (f,) the same, or 0 where B factors stand for it
    unusable: NDArray  # (f,) a reason, or ""
    defocus_per_depth: float  # the hand times the slope
    size: NDArray | None  # (3,) in angstroms
    pixel_size: float | None  # of the unbinned tilt images
    from_warp: bool


def locate(name: str, referrer: Path, what: str, projects: Sequence[Path] = ()) -> Path:
    """A file that another names from the project's folder."""
    candidates = [folder / name.replace("\\", "/") for folder in (*projects, *project_folders(referrer))]
    for path in [*candidates, referrer.with_name(Path(name).name or "?")]:
        if opening.is_file(path):
            return path
    raise InputError(f"{referrer} names the {what} {name}, which is missing. Run from the project folder.")


def optimisation_set_beside(particles: Path) -> Path | None:
    """The optimisation set in a particle file's folder that names it, and its tomograms."""
    for path in sorted(particles.parent.glob("*optimisation_set.star")):
        tables = read_star(path)
        named = Path(first_value(tables, PARTICLES_FILE) or "").name
        if named == opening.plain_name(particles) and first_value(tables, TOMOGRAMS_FILE):
            return path
    return None


def find_tomograms(particles: Path) -> Path:
    """The tomograms file of a particle file: by an optimisation set beside it, else by its usual names."""
    if beside := optimisation_set_beside(particles):
        return locate(first_value(read_star(beside), TOMOGRAMS_FILE) or "", beside, "tomograms file")
    stem = Path(opening.plain_name(particles)).stem
    for name in (f"{stem}_tomograms.star", "tomograms.star"):
        if particles.with_name(name).is_file():
            return particles.with_name(name)
    raise InputError(
        f"{particles} holds tilt series, but no tomograms file is beside it. Give the optimisation set, or --tomograms."
    )


def read_tomograms(path: Path, lenses: dict[str, dict], warnings: list[str]) -> list[TiltSeries]:
    """The tilt series that `lenses` names, in its order. It gives optics values for those that the file lacks."""
    tables = read_star(path)
    if name := first_value(tables, TOMOGRAMS_FILE):
        path = locate(name, path, "tomograms file")
        tables = read_star(path)
    listing = next((table for table in tables if "rlnTomoName" in table and "rlnImageName" not in table), None)
    if listing is None:
        raise InputError(f"{path} is not a tomograms file: it has no data_global. Give the project's tomograms.star.")
    names = listing.columns(texts=["rlnTomoName"])["rlnTomoName"].tolist()
    series = []
    for name, lens in lenses.items():
        if names.count(name) != 1:
            raise InputError(
                f"{path} lists the tomogram {name} {names.count(name)} times, not once. "
                "Give the tomograms file that these particles were extracted with."
            )
        row = listing.take([names.index(name)])
        texts = ("rlnTomoTiltSeriesStarFile", "rlnTomoTiltSeriesName")
        shared = {key: values[0] for key, values in relion_optics.screened(row, _GLOBAL, texts, strict=True)[0].items()}
        if abs(shared.get("rlnTomoHand", 0)) != 1:
            raise InputError(f"{row.where(0)}: the tomogram {name} needs an rlnTomoHand of 1 or -1. Add it.")
        series.append(_series(name, _tilt_table(path, tables, name, shared), lens | shared, warnings))
    return series


def _tilt_table(path: Path, tables: list[StarTable], name: str, shared: dict) -> StarTable:
    if "rlnTomoTiltSeriesStarFile" in shared:
        path = locate(shared["rlnTomoTiltSeriesStarFile"], path, "tilt table")
        tables = read_star(path)
    table = next((table for table in tables if table.name == name and table.rows), None)
    if table is None:
        raise InputError(
            f"{path} has no tilt table data_{name}. Give the files that the particles were extracted with."
        )
    if shared.get("rlnTomoFrameCount", len(table)) != len(table):
        raise InputError(
            f"{path}: the tilt table data_{name} has {len(table)} rows, but rlnTomoFrameCount is "
            f"{shared['rlnTomoFrameCount']:g}. Restore the whole table."
        )
    return table


def _series(name: str, table: StarTable, shared: dict, warnings: list[str]) -> TiltSeries:
    columns, screen = relion_optics.screened(table, _PER_TILT, _MATRIX_ROWS)
    table.position("rlnMicrographPreExposure")
    lens = {label: shared[label] for label in _LENS if label in shared}
    ctf = relion_optics.ctf_rows(table, lens | columns, warnings)
    dose = columns["rlnMicrographPreExposure"]
    ctf[:, 8] = screen.factors("rlnCtfScalefactor", ctf[:, 8], warnings, 0)
    ctf[:, 7] = screen.within("rlnCtfBfactor", ctf[:, 7], Range(-500, plausible.B_FACTOR.high, "square angstroms"))
    per_dose = max(shared.get("rlnCtfBfactorPerElectronDose", 0), 0)
    ctf[:, 7] += per_dose * dose
    stage = _stage(table, columns)
    turns = np.abs(stage @ stage.swapaxes(1, 2) - np.eye(3)).max((1, 2)) < 0.2  # Warp's hold the magnification too
    stage = screen.keep("the projection matrix", stage, turns & (np.linalg.det(stage) > 0), "a rotation")
    left, _, right = np.linalg.svd(stage)
    pixel_size = shared.get("rlnTomoTiltSeriesPixelSize")
    known = pixel_size and all(label in shared for label in _SIZES)
    reasons = [""] * len(table) if screen.reasons is None else screen.reasons
    return TiltSeries(
        table=table,
        stage=left @ right,
        ctf=ctf,
        dose=dose,
        damping_dose=dose * (not per_dose),
        unusable=np.array([why and f"tilt {i} of {name}: {why}" for i, why in enumerate(reasons, 1)], object),
        defocus_per_depth=shared["rlnTomoHand"] * shared.get("rlnTomoDefocusSlope", 1),
        size=np.array([shared[label] for label in _SIZES]) * pixel_size if known else None,
        pixel_size=pixel_size,
        from_warp=name.endswith(".tomostar") or "dummy" in shared.get("rlnTomoTiltSeriesName", ""),
    )


def _stage(table: StarTable, columns: Columns) -> NDArray:
    """Each tilt's matrix: as given, else right-handed turns about x, then y, then z."""
    if all(label in columns for label in _MATRIX_ROWS):
        rows = [[_matrix_row(table, label, i, text) for i, text in enumerate(columns[label])] for label in _MATRIX_ROWS]
        return np.array(rows).swapaxes(0, 1)
    for label in _STAGE_ANGLES[1:]:
        table.position(label)
    x, y, z = (
        rotations_from_vectors(np.radians(columns.get(label, np.zeros(len(table))))[:, None] * axis)
        for label, axis in zip(_STAGE_ANGLES, np.eye(3), strict=True)
    )
    return z @ y @ x


def _matrix_row(table: StarTable, label: str, row: int, text: str) -> list[float]:
    try:
        values = [float(part) for part in text.strip("[]").split(",")]
        if len(values) == 4 and (np.abs(values[:3]) < 10).all():
            return values[:3]
    except ValueError:
        pass
    raise InputError(f"{table.where(row)}: {label} is {text!r}. Write it as a matrix's row, [a,b,c,d].")
