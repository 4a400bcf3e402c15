"""RELION's particle files, from 2.x to 5."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats import relion_kinds
from specvols_cli.formats.particle_set import Particles, assign_halves, check_acquisition, check_count
from specvols_cli.formats.stacks import Stacks, first_appearance
from specvols_cli.formats.star import Table, read_star
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.imaging.poses import rotations_from_euler
from specvols_cli.runtime.errors import InputError

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
ORIGINS = ("rlnOriginXAngst", "rlnOriginYAngst")
MAGNIFICATION = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
BEAM_TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
ZERNIKE = ("rlnEvenZernike", "rlnOddZernike")
PREMULTIPLIED = "rlnCtfDataAreCtfPremultiplied"
# In the order of CTF_COLUMNS, with the defaults of those that have one.
CTF_LABELS = {
    "rlnDefocusU": None,
    "rlnDefocusV": None,
    "rlnDefocusAngle": 0.0,
    "rlnVoltage": None,
    "rlnSphericalAberration": None,
    "rlnAmplitudeContrast": 0.0,
    "rlnPhaseShift": 0.0,
    "rlnCtfBfactor": 0.0,
    "rlnCtfScalefactor": 1.0,
}
_PIXEL_ORIGINS = ("rlnOriginX", "rlnOriginY")
_NUMBERS = (
    *ANGLES, *ORIGINS, *_PIXEL_ORIGINS, *CTF_LABELS, *MAGNIFICATION, *BEAM_TILT, PREMULTIPLIED, "rlnOpticsGroup",
    "rlnImagePixelSize", "rlnImageSize", "rlnDetectorPixelSize", "rlnMagnification", "rlnRandomSubset",
    "rlnNormCorrection",
)  # fmt: skip
_IMAGE_NAME = re.compile(r"(?:(\d{1,9})@)?([^@].*?)(?::mrcs?)?")


def read_relion(path: Path, search: Sequence[Path], phase_flipped: bool) -> Particles:
    optics, table = relion_kinds.particle_tables(path, read_star(path))
    check_count(path, len(table))
    columns = table.columns(_NUMBERS, ["rlnImageName", "rlnMicrographName"])
    warnings = relion_kinds.check_values(table, columns)
    stacks = parse_image_names(table, columns.pop("rlnImageName"), search)
    group, shared = _optics_rows(optics, table, columns, stacks)
    settings = relion_kinds.refinement_settings(path)
    groups = tuple(
        _optics_group(path, {key: values[i] for key, values in shared.items()}, stacks, row, settings, warnings)
        for i, row in enumerate(np.unique(group, return_index=True)[1])
    )
    columns = {key: values[group] for key, values in shared.items() if key in CTF_LABELS} | columns
    image = stacks.identities()
    acquisition = Acquisition(
        rotations=rotations_from_euler(np.column_stack([columns[label] for label in ANGLES])),
        shifts=_shifts(table, columns, np.array([g.pixel_size for g in groups])[group], optics is not None, warnings),
        ctf=_ctf(table, columns, warnings),
        groups=groups,
        group=group,
        half=assign_halves(_subsets(table, columns), image, warnings),
        image=image,
        gain=_gain(table, columns),
        phase_flipped=phase_flipped or "rlnCtfDataArePhaseFlipped" in settings,
        micrograph=first_appearance(columns["rlnMicrographName"])[1] if "rlnMicrographName" in columns else None,
    )
    check_acquisition(path, acquisition, table.where)
    return Particles(path, acquisition, stacks, list(dict.fromkeys(warnings)), [t for t in (optics, table) if t])


def parse_image_names(table: Table, names: NDArray, search: Sequence[Path] = ()) -> Stacks:
    sections, files = np.empty(len(names), np.int64), []
    for row, name in enumerate(names):
        match = _IMAGE_NAME.fullmatch(name)
        if not match or int(match[1] or 1) < 1 or (not match[1] and ("@" in name or name.endswith("mrcs"))):
            raise InputError(f"{table.where(row)}: the image name is {name!r}. Write it as 000001@stack.mrcs, from 1.")
        sections[row] = int(match[1] or 1) - 1
        files.append(match[2].removeprefix("./"))
    return Stacks(table.path, *first_appearance(files), sections, search)


def _optics_rows(
    optics: Table | None, table: Table, columns: dict[str, NDArray], stacks: Stacks
) -> tuple[NDArray, dict[str, NDArray]]:
    """Each particle's group, and the optics columns with one row per group in use."""
    if optics is None:
        labels = (
            "rlnDetectorPixelSize",
            "rlnMagnification",
            "rlnImagePixelSize",
            "rlnVoltage",
            PREMULTIPLIED,
            *BEAM_TILT,
        )
        repeated = {label: columns[label] for label in labels if label in columns}
        boxes = np.array([file.shape[2] if file else 0 for file in stacks.files])[stacks.stack]
        group = first_appearance(map(tuple, np.column_stack([boxes, *repeated.values()]).tolist()))[1]
        first = np.unique(group, return_index=True)[1]
        return group, {"rlnOpticsGroup": np.arange(len(first)) + 1} | {k: v[first] for k, v in repeated.items()}
    shared = optics.columns(_NUMBERS, ZERNIKE)
    optics.position("rlnOpticsGroup")
    if len(optics) > 1:
        table.position("rlnOpticsGroup")
    numbers = shared["rlnOpticsGroup"]
    wanted = columns.get("rlnOpticsGroup", np.full(len(table), numbers[0]))
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{optics.path}: two optics groups have the same number. Renumber one, with its particles.")
    for row in np.flatnonzero(~np.isin(wanted, numbers))[:1]:
        raise InputError(f"{table.where(row)}: optics group {wanted[row]:g} is not in data_optics. Add it there.")
    used = np.isin(numbers, wanted)
    order = np.argsort(numbers[used])
    return order[np.searchsorted(numbers[used][order], wanted)], {k: v[used] for k, v in shared.items()}


def _optics_group(
    path: Path, values: dict, stacks: Stacks, row: int, settings: set[str], warnings: list[str]
) -> OpticsGroup:
    """One group from its optics values; what they leave out comes from the stack of its first row."""
    if "rlnImagePixelSize" in values:
        pixel_size = values["rlnImagePixelSize"]
    elif values.get("rlnMagnification") and "rlnDetectorPixelSize" in values:
        pixel_size = 1e4 * values["rlnDetectorPixelSize"] / values["rlnMagnification"]
    elif (file := stacks.files[stacks.stack[row]]) and file.pixel_size:
        pixel_size = file.pixel_size
        warnings.append(f"{path} gives no pixel size, so the stack's {pixel_size:g} A is used. Check that it is right.")
    else:
        pixel_size = 0
    if pixel_size <= 0:
        raise InputError(f"{path} gives no positive pixel size. Add rlnImagePixelSize, in angstroms.")
    if "rlnImageSize" in values:
        box = int(values["rlnImageSize"])
    else:
        box = file.shape[2] if (file := stacks.files[stacks.stack[row]]) else 0
    xx, xy, yx, yy = (float(values.get(label, i % 3 == 0)) for i, label in enumerate(MAGNIFICATION))
    return OpticsGroup(
        number=int(values["rlnOpticsGroup"]),
        box=box,
        pixel_size=float(pixel_size),
        premultiplied=bool(values.get(PREMULTIPLIED, PREMULTIPLIED in settings)),
        even_zernike=_zernike(path, ZERNIKE[0], values),
        odd_zernike=_zernike(path, ZERNIKE[1], values),
        beam_tilt=(float(values.get(BEAM_TILT[0], 0)), float(values.get(BEAM_TILT[1], 0))),
        magnification=(xx, xy, yx, yy),
    )


def _zernike(path: Path, label: str, values: dict) -> tuple[float, ...]:
    text = values.get(label, "[]")
    try:
        terms = tuple(float(term) for term in text[1:-1].split(",")) if text[1:-1] else ()
        if text[:1] + text[-1:] in ("[]", "") and np.isfinite(terms).all():
            return terms
    except ValueError:
        pass
    raise InputError(f"{path}: {label} of optics group {values['rlnOpticsGroup']:g} is {text!r}. Write it as [a,b,c].")


def _shifts(
    table: Table, columns: dict[str, NDArray], pixel_size: NDArray, has_optics: bool, warnings: list[str]
) -> NDArray:
    for labels, unit in ((ORIGINS, 1.0), (_PIXEL_ORIGINS, pixel_size[:, None])):
        if any(label in columns for label in labels):
            for label in labels:
                table.position(label)
            if labels is _PIXEL_ORIGINS and has_optics:
                warnings.append(f"{table.path} has shifts in pixels only. They are applied; RELION would ignore them.")
            return np.column_stack([columns[label] for label in labels]) * unit
    warnings.append(f"{table.path} has no rlnOriginXAngst or rlnOriginYAngst, so the images are taken as centred.")
    return np.zeros((len(table), 2))


def _ctf(table: Table, columns: dict[str, NDArray], warnings: list[str]) -> NDArray | None:
    if not any(label.startswith("rlnDefocus") for label in columns):
        warnings.append(f"{table.path} has no rlnDefocusU, so the images are taken to have no CTF.")
        return None
    for label in ("rlnDefocusU", "rlnVoltage", "rlnSphericalAberration"):
        if label not in columns:
            table.position(label)
    defaults: dict[str, Any] = CTF_LABELS | {"rlnDefocusV": columns["rlnDefocusU"]}
    return np.column_stack([np.broadcast_to(columns.get(key, value), len(table)) for key, value in defaults.items()])


def _subsets(table: Table, columns: dict[str, NDArray]) -> NDArray | None:
    subset = columns.get("rlnRandomSubset")
    if subset is None or not subset.any():
        return None
    for row in np.flatnonzero((subset != 1) & (subset != 2))[:1]:
        raise InputError(f"{table.where(row)}: rlnRandomSubset is {subset[row]:g}. Make it 1 or 2, or drop the column.")
    return subset - 1


def _gain(table: Table, columns: dict[str, NDArray]) -> NDArray:
    """Refinement multiplies each image by the average norm correction over its own."""
    norm = columns.get("rlnNormCorrection", np.ones(len(table)))
    if not norm.any():  # a column that was never filled in
        return np.ones(len(table))
    for row in np.flatnonzero(norm <= 0)[:1]:
        raise InputError(f"{table.where(row)}: rlnNormCorrection is {norm[row]:g}, not positive. Delete the row.")
    return norm.mean() / norm
