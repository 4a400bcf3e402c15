"""RELION's numeric columns, and the optics groups that they make."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles import plausible
from specvols_cli.formats.particles.plausible import Range, Screen
from specvols_cli.formats.particles.stacks import Stacks, first_appearance
from specvols_cli.imaging.acquisition import OpticsGroup
from specvols_cli.runtime.errors import InputError

MAGNIFICATION = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
BEAM_TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
ZERNIKE = ("rlnEvenZernike", "rlnOddZernike")
PREMULTIPLIED = "rlnCtfDataAreCtfPremultiplied"
PHASE_FLIPPED = "rlnCtfDataArePhaseFlipped"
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
CTF_RANGES = {
    "rlnDefocusU": plausible.DEFOCUS,
    "rlnDefocusV": plausible.DEFOCUS,
    "rlnDefocusAngle": plausible.ANGLE,
    "rlnVoltage": plausible.VOLTAGE,
    "rlnSphericalAberration": plausible.SPHERICAL_ABERRATION,
    "rlnAmplitudeContrast": plausible.AMPLITUDE_CONTRAST,
    "rlnPhaseShift": plausible.ANGLE,
    "rlnCtfBfactor": plausible.B_FACTOR,
    "rlnCtfScalefactor": plausible.FACTOR,
}
# What an optics table may hold. Before RELION 3.1, each particle's row repeats it.
OPTICS_RANGES = {
    **CTF_RANGES,
    **dict.fromkeys(MAGNIFICATION, Range(-2, 2)),
    **dict.fromkeys(BEAM_TILT, plausible.BEAM_TILT),
    PREMULTIPLIED: plausible.FLAG,
    PHASE_FLIPPED: plausible.FLAG,
    "rlnOpticsGroup": plausible.COUNT,
    "rlnImageSize": plausible.COUNT,
    "rlnImagePixelSize": plausible.PIXEL_SIZE,
    "rlnDetectorPixelSize": Range(0, 1e4, "microns"),
    "rlnMagnification": Range(0, 1e8),
}
_REPEATED = (
    "rlnDetectorPixelSize", "rlnMagnification", "rlnImagePixelSize", "rlnVoltage", PREMULTIPLIED, PHASE_FLIPPED,
    *BEAM_TILT,
)  # fmt: skip
_LARGEST_ZERNIKE = 1e6
_MOST_ZERNIKE_TERMS = 100

Columns = dict[str, NDArray]


def screened(
    table: StarTable, ranges: dict[str, Range], texts: tuple[str, ...] = (), loose: tuple[str, ...] = (),
    strict: bool = False,
) -> tuple[Columns, Screen]:  # fmt: skip
    """Those of the columns that exist, with wild cells replaced and noted. `loose` numbers may be anything, or NaN."""
    columns = table.columns([*ranges, *loose], texts, lenient=True)
    screen = Screen(len(table), table.where, table.cell, strict)
    for label in [label for label in ranges if label in columns]:
        columns[label] = screen.within(label, columns[label], ranges[label])
    return columns, screen


def read_groups(
    optics: StarTable | None, table: StarTable, columns: Columns, screen: Screen, stacks: Stacks, settings: set[str],
    warnings: list[str],
) -> tuple[tuple[OpticsGroup, ...], NDArray, Columns]:  # fmt: skip
    """The optics groups in use, each row's index into them, and the groups' own columns."""
    group, shared = _repeated(columns, stacks) if optics is None else _joined(optics, table, columns, screen)
    groups = tuple(
        _group(table.path, {key: values[i] for key, values in shared.items()}, stacks, row, settings, warnings)
        for i, row in enumerate(np.unique(group, return_index=True)[1])
    )
    return groups, group, shared


def _repeated(columns: Columns, stacks: Stacks) -> tuple[NDArray, Columns]:
    repeated = {label: columns[label] for label in _REPEATED if label in columns}
    boxes = np.array([file.shape[2] if file else 0 for file in stacks.files])[stacks.stack]
    group = first_appearance(map(tuple, np.column_stack([boxes, *repeated.values()]).tolist()))[1]
    first = np.unique(group, return_index=True)[1]
    return group, {"rlnOpticsGroup": np.arange(len(first)) + 1} | {k: v[first] for k, v in repeated.items()}


def _joined(optics: StarTable, table: StarTable, columns: Columns, screen: Screen) -> tuple[NDArray, Columns]:
    optics.position("rlnOpticsGroup")
    if len(optics) > 1:
        table.position("rlnOpticsGroup")
    numbers = optics.columns(["rlnOpticsGroup"])["rlnOpticsGroup"]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{optics.path}: two optics groups have the same number. Renumber one, with its particles.")
    wanted = columns.get("rlnOpticsGroup", np.full(len(table), numbers[0]))
    known = np.isin(wanted, numbers)
    expected = f"a group of data_optics, which lacks optics group {wanted[np.argmin(known)]:g}"
    wanted = screen.keep("rlnOpticsGroup", wanted, known, expected)
    used = np.flatnonzero(np.isin(numbers, wanted))
    sizes = ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize")
    shared, _ = screened(optics.take(used), OPTICS_RANGES, ZERNIKE, sizes, strict=True)
    order = np.argsort(numbers[used])
    return order[np.searchsorted(numbers[used][order], wanted)], shared


def _group(path: Path, values: dict, stacks: Stacks, row: int, settings: set[str], warnings: list[str]) -> OpticsGroup:
    """One group from its optics values; what they leave out comes from the stack of its first row."""
    if "rlnImagePixelSize" in values:
        pixel_size = values["rlnImagePixelSize"]
    elif values.get("rlnMagnification") and "rlnDetectorPixelSize" in values:
        pixel_size = 1e4 * values["rlnDetectorPixelSize"] / values["rlnMagnification"]
    elif (file := stacks.files[stacks.stack[row]]) and file.pixel_size:
        pixel_size = file.pixel_size
        warnings.append(f"{path} gives no pixel size, so the stack's {pixel_size:g} Å is used. Check that it is right.")
    else:
        pixel_size = 0
    if pixel_size <= 0:
        raise InputError(f"{path} gives no positive pixel size. Add rlnImagePixelSize, in angstroms.")
    if "rlnImageSize" in values:
        box = int(values["rlnImageSize"])
    else:
        box = file.shape[2] if (file := stacks.files[stacks.stack[row]]) else 0
    xx, xy, yx, yy = (float(values.get(label, i % 3 == 0)) for i, label in enumerate(MAGNIFICATION))
    if not (xx or xy or yx or yy):  # as converters write cryoSPARC's, which is stored less the identity
        xx = yy = 1.0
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
        sound = len(terms) <= _MOST_ZERNIKE_TERMS and (np.abs(terms) < _LARGEST_ZERNIKE).all()
        if text[:1] + text[-1:] in ("[]", "") and sound:
            return terms
    except ValueError:
        pass
    raise InputError(f"{path}: {label} of optics group {values['rlnOpticsGroup']:g} is {text!r}. Write it as [a,b,c].")


def ctf_rows(table: StarTable, columns: Columns, warnings: list[str]) -> NDArray:
    """Rows as in `CTF_COLUMNS`, with the defaults filled in and the doubtful ones named."""
    for label in ("rlnDefocusU", "rlnVoltage", "rlnSphericalAberration"):
        if label not in columns:
            table.position(label)
    defocus = columns["rlnDefocusU"]
    if "rlnAmplitudeContrast" not in columns:
        warnings.append(f"{table.path} has no rlnAmplitudeContrast column, so 0 is taken, as in RELION. Add it.")
    if "rlnDefocusV" not in columns:
        warnings.append(f"{table.path} has no rlnDefocusV column, so there is taken to be no astigmatism.")
    elif "rlnDefocusAngle" not in columns and (columns["rlnDefocusV"] != defocus).any():
        warnings.append(f"{table.path} has astigmatism but no rlnDefocusAngle column, so 0 is taken. Add it.")
    defaults: dict = CTF_LABELS | {"rlnDefocusV": defocus}
    return np.column_stack([np.broadcast_to(columns.get(key, value), len(defocus)) for key, value in defaults.items()])
