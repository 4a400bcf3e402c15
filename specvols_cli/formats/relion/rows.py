"""RELION's particle files with a row per image, from 2.x to 5."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles import plausible
from specvols_cli.formats.particles.particle_set import Particles, assign_halves, check_count, exposure_numbers
from specvols_cli.formats.particles.plausible import Range, Screen
from specvols_cli.formats.particles.stacks import Stacks, first_appearance
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.optics import CTF_LABELS, PHASE_FLIPPED, Columns
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import rotations_from_euler
from specvols_cli.runtime.errors import InputError

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")
PIXEL_ORIGINS = ("rlnOriginX", "rlnOriginY")
COORDINATES = ("rlnCoordinateX", "rlnCoordinateY")
POSE_RANGES = {
    **dict.fromkeys(ANGLES, plausible.ANGLE),
    **dict.fromkeys(ORIGINS, plausible.LENGTH),
    "rlnOpticsGroup": plausible.COUNT,
    "rlnRandomSubset": Range(0, 2),
    "rlnNormCorrection": plausible.FACTOR,
}
_RANGES = relion_optics.OPTICS_RANGES | POSE_RANGES | dict.fromkeys(PIXEL_ORIGINS, plausible.LENGTH)
TUBE = "rlnHelicalTubeID"
_TEXTS = ("rlnImageName", "rlnMicrographName", TUBE)
_IMAGE_NAME = re.compile(r"(?:(\d{1,9})@)?>?([^@\0][^\0]*?)(?::mrcs?)?")
_WEAKEST_SCALE = 1e-3  # of the typical one; a steep or late tilt may carry very little weight


def read_relion(listing: Listing, search: Sequence, phase_flipped: bool) -> Particles:
    """Each row as a particle of its own."""
    optics = listing.optics
    table = listing.table
    path = table.path
    check_count(path, len(table))
    columns, screen = relion_optics.screened(table, _RANGES, _TEXTS, COORDINATES)
    warnings = relion_kinds.check_values(table, columns)
    stacks = parse_image_names(table, columns.pop("rlnImageName"), search)
    settings = relion_kinds.refinement_settings(path)
    groups, group, shared = relion_optics.read_groups(optics, table, columns, screen, stacks, settings, warnings)
    columns = {key: values[group] for key, values in shared.items() if key in CTF_LABELS} | columns
    pixel_size, box = np.array([(g.pixel_size, g.box) for g in groups])[group].T
    shifts = _shifts(table, columns, pixel_size, optics is not None, warnings)
    b_sign = _b_factor_sign(columns)
    image = stacks.identities()
    names = columns.get("rlnMicrographName")
    micrograph = None if names is None else first_appearance(names)[1]
    acquisition = Acquisition(
        rotations=rotations_from_euler(np.column_stack([columns[label] for label in ANGLES])),
        shifts=screen.shifts("the origin", shifts, pixel_size * box),
        ctf=_ctf(table, columns, screen, b_sign, groups[0].pixel_size, warnings),
        groups=groups,
        group=group,
        half=assign_halves(subsets(columns, screen), image, warnings),
        image=image,
        gain=gains(table, columns, screen, warnings),
        micrograph=micrograph,
        filament=filaments(table, columns, stacks.stack if micrograph is None else micrograph),
        unusable=screen.reasons,
    )
    told = phase_flipped or PHASE_FLIPPED in settings
    acquisition = acquisition.with_flipped((shared.get(PHASE_FLIPPED, np.zeros(len(groups))) > 0) | told)
    places = None
    if names is not None and all(label in columns for label in COORDINATES):
        sizes = shared.get("rlnMicrographPixelSize", shared.get("rlnMicrographOriginalPixelSize"))
        unit = pixel_size if sizes is None else np.where(sizes[group] > 0, sizes[group], pixel_size)
        picks = np.column_stack([columns[label] for label in COORDINATES]) * unit[:, None]
        places = np.column_stack([exposure_numbers(names), picks - acquisition.shifts])
    return Particles(path, acquisition, stacks, warnings, listing, places=places, b_factor_sign=b_sign)


def parse_image_names(table: StarTable, names: NDArray, search: Sequence = ()) -> Stacks:
    sections = np.empty(len(names), np.int64)
    files = []
    for row, name in enumerate(names):
        parts = split_image_name(name)
        if not parts or ("@" not in name and name.endswith("mrcs")):
            raise InputError(f"{table.where(row)}: the image name is {name!r}. Write it as 000001@stack.mrcs, from 1.")
        files.append(parts[0])
        sections[row] = parts[1]
    return Stacks(table.path, *first_appearance(files), sections, search)


def split_image_name(name: str) -> tuple[str, int] | None:
    """The stack and the section, from 0. cryoSPARC's exports put a > before the stack's name."""
    match = _IMAGE_NAME.fullmatch(name)
    if not match or int(match[1] or 1) < 1 or (not match[1] and "@" in name):
        return None
    return match[2].removeprefix("./"), int(match[1] or 1) - 1


def _shifts(table: StarTable, columns: Columns, pixel_size: NDArray, has_optics: bool, warnings: list[str]) -> NDArray:
    for labels, unit in ((ORIGINS, 1.0), (PIXEL_ORIGINS, pixel_size[:, None])):
        if any(label in columns for label in labels):
            for label in labels:
                table.position(label)
            if labels is PIXEL_ORIGINS and has_optics:
                warnings.append(f"{table.path} has shifts in pixels only. They are applied; RELION would ignore them.")
            return np.column_stack([columns[label] for label in labels]) * unit
    warnings.append(f"{table.path} has no rlnOriginXAngst or rlnOriginYAngst, so the images are taken as centred.")
    return np.zeros((len(table), 2))


def _b_factor_sign(columns: Columns) -> int:
    """-1 for Warp's and M's tilt images, whose B factors fall from about 0 with the dose, and which they scale too."""
    if not all(np.ptp(columns.get(label, 0)) > 0 for label in ("rlnCtfBfactor", "rlnCtfScalefactor")):
        return 1
    b_factors = columns["rlnCtfBfactor"]
    return -1 if np.mean(b_factors > 0) < 0.1 and np.mean(b_factors < 0) >= 0.5 else 1


def _ctf(
    table: StarTable, columns: Columns, screen: Screen, b_sign: int, pixel_size: float, warnings: list[str]
) -> NDArray | None:
    if not any(label.startswith("rlnDefocus") for label in columns):
        warnings.append(f"{table.path} has no rlnDefocusU, so the images are taken to have no CTF.")
        return None
    ctf = relion_optics.ctf_rows(table, columns, warnings)
    ctf[:, 7] = screen.b_factors("rlnCtfBfactor", b_sign * ctf[:, 7], pixel_size)
    weakest = _WEAKEST_SCALE if b_sign > 0 else 0  # Warp gives the scale 0 to a tilt that it has set aside
    ctf[:, 8] = screen.factors("rlnCtfScalefactor", ctf[:, 8], warnings, weakest)
    return ctf


def filaments(table: StarTable, columns: Columns, micrograph: NDArray) -> NDArray | None:
    """A number for each helical segment's filament. RELION counts them anew in each micrograph or tomogram."""
    if not relion_kinds.is_helical(table):
        return None
    tubes = columns.get(TUBE, np.zeros(len(table)))
    return first_appearance(zip(micrograph.tolist(), tubes.tolist(), strict=True))[1]


def subsets(columns: Columns, screen: Screen) -> NDArray | None:
    """Each row's half-set, 0 or 1, if the file has them."""
    subset = columns.get("rlnRandomSubset")
    if subset is None or not subset.any():
        return None
    return screen.keep("rlnRandomSubset", subset, (subset == 1) | (subset == 2), "1 or 2") - 1


def gains(table: StarTable, columns: Columns, screen: Screen, warnings: list[str]) -> NDArray:
    """Refinement multiplies each image by the average norm correction over its own. Subtraction has done so already."""
    norm = columns.get("rlnNormCorrection")
    if norm is None or not norm.any() or relion_kinds.is_subtracted(table):
        return np.ones(len(table))
    norm = screen.factors("rlnNormCorrection", norm, warnings)
    return norm.mean() / norm
