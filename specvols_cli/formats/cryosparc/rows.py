"""cryoSPARC's particle files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.cryosparc.table import Fields
from specvols_cli.formats.particles import notes, plausible
from specvols_cli.formats.particles.particle_set import Particles, assign_halves, check_count, exposure_numbers
from specvols_cli.formats.particles.plausible import Range, Screen
from specvols_cli.formats.particles.stacks import Stacks, first_appearance
from specvols_cli.formats.relion.kinds import HELICAL
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.imaging.ctf import wavelength
from specvols_cli.imaging.poses import rotations_from_vectors
from specvols_cli.runtime.errors import InputError

STACKS_FIELD = "specvols/stacks"  # of our subsets: the way to the folder that blob/path starts from
_RADIANS = Range(-200, 200, "radians")
_ABERRATION = Range(-1e10, 1e10, "angstroms")
# Each field's range, its shape in a row, and its default; None if it is required.
_FIELDS: dict[str, tuple[Range, tuple[int, ...], float | None]] = {
    "alignments3D/pose": (_RADIANS, (3,), None),
    "alignments3D/shift": (plausible.LENGTH, (2,), None),
    "alignments3D/psize_A": (Range(0, plausible.PIXEL_SIZE.high, "angstroms"), (), 0),
    "alignments3D/split": (plausible.COUNT, (), 0),
    "blob/idx": (Range(0, 2**31), (), None),
    "blob/shape": (plausible.COUNT, (2,), None),
    "blob/psize_A": (plausible.PIXEL_SIZE, (), None),
    "blob/sign": (Range(-1, 1), (), 0),
    "ctf/df1_A": (plausible.DEFOCUS, (), None),
    "ctf/df2_A": (plausible.DEFOCUS, (), None),
    "ctf/df_angle_rad": (_RADIANS, (), None),
    "ctf/accel_kv": (plausible.VOLTAGE, (), None),
    "ctf/cs_mm": (plausible.SPHERICAL_ABERRATION, (), None),
    "ctf/amp_contrast": (plausible.AMPLITUDE_CONTRAST, (), None),
    "ctf/phase_shift_rad": (_RADIANS, (), 0),
    "ctf/bfactor": (plausible.B_FACTOR, (), 0),
    "ctf/scale": (plausible.FACTOR, (), 1),
    "ctf/exp_group_id": (Range(0, 2**32), (), 0),
    "ctf/shift_A": (plausible.LENGTH, (2,), 0),
    "ctf/tilt_A": (_ABERRATION, (2,), 0),
    "ctf/trefoil_A": (_ABERRATION, (2,), 0),
    "ctf/tetra_A": (_ABERRATION, (4,), 0),
    "ctf/anisomag": (Range(-0.5, 0.5), (4,), 0),
}
_REQUIRED = ("blob/path", *(name for name, (_, _, default) in _FIELDS.items() if default is None))
_MICROGRAPH = ("location/micrograph_uid", "location/micrograph_path")
_JOB = re.compile(r"(cryosparc_)?(P\d+_)?J\d+_")
_PER_CLASS = re.compile(r"(alignments_class_\d+|alignments3D_multi)/pose")


def read_cryosparc(path: Path, passthrough: Path | None, search: Sequence[Path], phase_flipped: bool) -> Particles:
    fields, passthrough = _with_passthrough(path, cs_table.read_fields(path), passthrough)
    n = len(fields["blob/path"])
    check_count(path, n)
    screen = Screen(n, lambda row: f"{path}, row {row + 1}")
    values = {name: _numbers(path, fields, name, screen) for name in _FIELDS}
    warnings = [HELICAL] if any(name.startswith("filament/") for name in fields) else []

    if is_column(fields, STACKS_FIELD, "S"):
        search = [*search, *notes.noted_paths(path, texts(fields[STACKS_FIELD][:1])[0])]
    stacks = read_stacks(path, fields, values["blob/idx"], search)
    pixel_size = values["blob/psize_A"]
    shift_pixel = values["alignments3D/psize_A"]
    shifts = values["alignments3D/shift"] * np.where(shift_pixel > 0, shift_pixel, pixel_size)[:, None]
    shifts = screen.shifts("the shift", shifts - values["ctf/shift_A"], pixel_size * values["blob/shape"][:, 0])
    groups, group = _optics_groups(values)
    ctf = [
        values["ctf/df1_A"], values["ctf/df2_A"], np.degrees(values["ctf/df_angle_rad"]), values["ctf/accel_kv"],
        values["ctf/cs_mm"], values["ctf/amp_contrast"], np.degrees(values["ctf/phase_shift_rad"]),
        screen.b_factors("ctf/bfactor", values["ctf/bfactor"], groups[0].pixel_size),
        screen.factors("ctf/scale", values["ctf/scale"], []),
    ]  # fmt: skip
    image = stacks.identities()
    split = values["alignments3D/split"].clip(0, 1)
    sign = values["blob/sign"]
    micrographs = next((fields[name] for name in _MICROGRAPH if is_column(fields, name, "iuSU")), None)
    micrograph = None if micrographs is None else first_appearance(micrographs.tolist())[1]
    acquisition = Acquisition(
        rotations=rotations_from_vectors(-values["alignments3D/pose"]),
        shifts=shifts,
        ctf=np.column_stack(ctf),
        groups=groups,
        group=group,
        half=assign_halves(split if split.any() else None, image, warnings),
        image=image,
        # The sign that most images have is found from the map; merged sets may differ in it.
        gain=np.where(sign * (1 if sign.sum() > 0 else -1) < 0, -1.0, 1.0),
        phase_flipped=phase_flipped,
        micrograph=micrograph,
        unusable=screen.reasons,
        filament=_filaments(fields, micrograph),
    )
    return Particles(
        path, acquisition, stacks, warnings, fields=fields, passthrough=passthrough, places=_places(fields, acquisition)
    )


def _filaments(fields: Fields, micrograph: NDArray | None) -> NDArray | None:
    if not is_column(fields, "filament/filament_uid", "iu"):
        return None
    uids = fields["filament/filament_uid"].tolist()  # those imported from RELION may repeat between micrographs
    return first_appearance(uids if micrograph is None else zip(micrograph.tolist(), uids, strict=True))[1]


def texts(values: NDArray) -> list[str]:
    return [os.fsdecode(text).removeprefix(">").replace("\0", "") for text in values.tolist()]


def read_stacks(path: Path, fields: Fields, sections: NDArray, search: Sequence[Path] = ()) -> Stacks:
    if not is_column(fields, "blob/path", "SU"):
        raise InputError(f"{path}: blob/path does not hold file names. Export the particles again.")
    return Stacks(path, *first_appearance(texts(fields["blob/path"])), sections.astype(np.int64), search)


def is_column(fields: Fields, name: str, kinds: str, shape: tuple[int, ...] = ()) -> bool:
    return name in fields and fields[name].dtype.kind in kinds and fields[name].shape[1:] == shape


def _numbers(path: Path, fields: Fields, name: str, screen: Screen) -> NDArray:
    allowed, shape, default = _FIELDS[name]
    if name not in fields:
        return np.broadcast_to(float(default or 0), (len(fields["blob/path"]), *shape))
    if not is_column(fields, name, "fiub", shape):
        raise InputError(f"{path}: {name} should hold {max(shape, default=1)} numbers a row. Export it again.")
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return screen.within(name, fields[name].astype(float), allowed)


def _with_passthrough(path: Path, fields: Fields, passthrough: Path | None) -> tuple[Fields, Path | None]:
    if passthrough:
        fields = cs_table.join(path, fields, passthrough)
    else:  # even a file that has all we need leaves the micrographs and positions to it
        fields, passthrough = _with_file_beside(path, fields)
    if "alignments3D/pose" not in fields:
        fields = fields | _only_class(path, fields, joined=bool(passthrough))
    for name in _REQUIRED:
        if name not in fields:
            raise InputError(f"{path} has no {name} field. {_passthrough_advice(path)}")
    return fields, passthrough


def _passthrough_files(path: Path) -> list[Path]:
    """Those of a file's folder, from the most to the least like it: by the numbered words of their names."""

    def numbered_words(name: str) -> set[tuple[str, int]]:
        return {(word, int(number)) for word, number in re.findall(r"([A-Za-z]+)_?(\d+)", name)}

    words = numbered_words(path.name)
    others = [other for other in sorted(path.parent.glob("*passthrough*particles*.cs")) if other != path]
    return sorted(others, key=lambda other: -len(words & numbered_words(other.name)))


def _with_file_beside(path: Path, fields: Fields) -> tuple[Fields, Path | None]:
    """Joined with the first passthrough file of its folder that has all its uids."""
    candidates = _passthrough_files(path)
    if len(candidates) > 1:  # another job's would hold other poses
        job = _JOB.match(path.name)
        candidates = [other for other in candidates if job and other.name.startswith(job[0])] or _unless_jobs(
            candidates
        )
    for candidate in candidates:
        try:
            return cs_table.join(path, fields, candidate), candidate
        except InputError:
            if len(candidates) == 1 and any(name not in fields for name in _REQUIRED):
                raise
    return fields, None


def _unless_jobs(candidates: list[Path]) -> list[Path]:
    """All of them if they come from one job, else none."""
    jobs = {match and match[0] for match in (_JOB.match(candidate.name) for candidate in candidates)}
    return candidates if len(jobs) == 1 else []


def _passthrough_advice(path: Path) -> str:
    names = [other.name for other in _passthrough_files(path)[:3]]
    beside = f" Beside it are {', '.join(names)}." if names else ""
    return f"Give the job's .csg file, or its other particle file with --passthrough.{beside}"


def _only_class(path: Path, fields: Fields, joined: bool) -> Fields:
    """The alignments of a job with one class, under the usual names. Several classes need not share a frame."""
    classes = [match[1] for name in fields if (match := _PER_CLASS.fullmatch(name))]
    if not classes:
        held = "only 2D class alignments" if "alignments2D/pose" in fields else "no poses"
        remedy = "Use the particles of a 3D refinement."
        if not joined:
            remedy = (
                f"If it comes from a job after a 3D refinement, they are in another file. {_passthrough_advice(path)}"
            )
        raise InputError(f"{path} has {held} (no alignments3D/pose). {remedy}")
    if len(classes) > 1 or fields[f"{classes[0]}/pose"].ndim > 2:
        raise InputError(
            f"{path} comes from a heterogeneous refinement or an ab-initio job, with a pose for each class. The "
            "classes are not aligned to each other. Use the output of one homogeneous refinement of all particles."
        )
    prefix = f"{classes[0]}/"
    return {name.replace(prefix, "alignments3D/"): values for name, values in fields.items() if name.startswith(prefix)}


def _optics_groups(values: dict[str, NDArray]) -> tuple[tuple[OpticsGroup, ...], NDArray]:
    shared = ("ctf/exp_group_id", "blob/shape", "blob/psize_A", "ctf/tilt_A", "ctf/trefoil_A", "ctf/tetra_A")
    varying = [values[name] for name in (*shared, "ctf/anisomag") if np.ptp(values[name], axis=0).any()]
    keys = np.column_stack([np.zeros(len(values["blob/idx"])), *varying])
    group = first_appearance(map(tuple, keys.tolist()))[1]
    first = np.unique(group, return_index=True)[1]
    numbers = values["ctf/exp_group_id"][first].astype(int) + 1
    numbers = numbers if len(set(numbers)) == len(first) else np.arange(len(first)) + 1
    rows = [{name: column[row] for name, column in values.items()} for row in first]
    return tuple(_optics_group(int(number), row) for number, row in zip(numbers, rows, strict=True)), group


def _optics_group(number: int, row: dict[str, NDArray]) -> OpticsGroup:
    """cryoSPARC's aberrations in RELION's terms. With wavelength L, frequency k and its azimuth a, they are

    odd:  -2 pi L^2 k^3 [tilt . (cos a, sin a) + trefoil . (cos 3a, sin 3a) / 3]
    even:  2 pi L^3 k^4 [tetra[:2] . (cos 2a, sin 2a) + tetra[2:] . (cos 4a, sin 4a) / 4]
    """
    length = float(wavelength(row["ctf/accel_kv"]))
    cs = 1e7 * float(row["ctf/cs_mm"])
    tilt = row["ctf/tilt_A"]
    odd = np.zeros(6)
    even = np.zeros(9)
    beam_tilt = np.zeros(2)
    if np.abs(tilt).max() < 0.1 * abs(cs):
        beam_tilt = 1e3 * np.arcsin(tilt / cs)
    else:  # a corrected lens has coma that no tilt of the beam explains; k^3 is (R31 + 2 R11) / 3
        odd[[4, 3]] = -2 * np.pi * length**2 * tilt / 3
        odd[[1, 0]] = 2 * odd[[4, 3]]
    odd[[5, 2]] = -2 * np.pi * length**2 * row["ctf/trefoil_A"] / 3
    even[[7, 5]] = 2 * np.pi * length**3 * row["ctf/tetra_A"][:2] / 4  # k^4 is (R42 + 3 R22) / 4
    even[[3, 1]] = 3 * even[[7, 5]]
    even[[8, 4]] = 2 * np.pi * length**3 * row["ctf/tetra_A"][2:] / 4
    xx, xy, yx, yy = (row["ctf/anisomag"] + np.eye(2).ravel()).tolist()
    return OpticsGroup(
        number=number,
        box=int(row["blob/shape"][0]),
        pixel_size=float(row["blob/psize_A"]),
        even_zernike=tuple(even.tolist()) if even.any() else (),
        odd_zernike=tuple(odd.tolist()) if odd.any() else (),
        beam_tilt=(float(beam_tilt[0]), float(beam_tilt[1])),
        magnification=(xx, xy, yx, yy),
    )


def picks(fields: Fields) -> NDArray | None:
    """Each particle's (x, y) in pixels of its micrograph, counted from the start of the file's rows and columns."""
    fractions = ("location/center_x_frac", "location/center_y_frac")
    if not all(is_column(fields, name, "f") for name in fractions):
        return None
    if not is_column(fields, "location/micrograph_shape", "iuf", (2,)):
        return None
    with np.errstate(all="ignore"):
        return np.column_stack([fields[name] for name in fractions]) * fields["location/micrograph_shape"][:, ::-1]


def micrograph_names(fields: Fields) -> list[str] | None:
    return texts(fields["location/micrograph_path"]) if is_column(fields, "location/micrograph_path", "SU") else None


def _places(fields: Fields, acquisition: Acquisition) -> NDArray | None:
    centres = picks(fields)
    names = micrograph_names(fields)
    exposure = acquisition.micrograph if names is None else exposure_numbers(names)
    if centres is None or exposure is None:
        return None
    unit = np.array([group.pixel_size for group in acquisition.groups])[acquisition.group]
    with np.errstate(all="ignore"):
        if is_column(fields, "location/micrograph_psize_A", "f"):
            unit = np.where(fields["location/micrograph_psize_A"] > 0, fields["location/micrograph_psize_A"], unit)
        return np.column_stack([exposure, centres * unit[:, None] - acquisition.shifts])
