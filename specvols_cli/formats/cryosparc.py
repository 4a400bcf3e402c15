"""cryoSPARC's `.cs` particle files."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.particle_set import Particles, assign_halves, check_acquisition, check_count
from specvols_cli.formats.stacks import Stacks, first_appearance
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.imaging.poses import rotations_from_vectors
from specvols_cli.runtime.errors import InputError

_REQUIRED = (
    "alignments3D/pose", "alignments3D/shift", "blob/path", "blob/idx", "blob/shape", "blob/psize_A",
    "ctf/df1_A", "ctf/df2_A", "ctf/df_angle_rad", "ctf/accel_kv", "ctf/cs_mm", "ctf/amp_contrast",
)  # fmt: skip
_MICROGRAPH = ("location/micrograph_uid", "location/micrograph_path")
_NOT_APPLIED = ("ctf/trefoil_A", "ctf/tetra_A", "ctf/shift_A", "ctf/anisomag")


def read_fields(path: Path) -> dict[str, NDArray]:
    try:
        table = np.load(path)
        return {name: table[name] for name in table.dtype.names}
    except (OSError, ValueError, TypeError, AttributeError, EOFError) as error:
        raise InputError(f"cannot read {path} as a cryoSPARC file ({error}). Export it again.") from error


def _find_passthrough(path: Path) -> Path | None:
    found = [other for other in path.parent.glob("*passthrough*particles*.cs") if other != path]
    return found[0] if len(found) == 1 else None


def _join(path: Path, fields: dict[str, NDArray], passthrough: Path) -> dict[str, NDArray]:
    """Add the passthrough file's fields, matched on uid. The main file's own fields win."""
    extra = read_fields(passthrough)
    if "uid" not in fields or "uid" not in extra:
        raise InputError(f"{path} and {passthrough} cannot be joined without uid fields. Export the job again.")
    place = {uid: i for i, uid in enumerate(extra["uid"].tolist())}
    rows = np.array([place.get(uid, -1) for uid in fields["uid"].tolist()], int)
    for row in np.flatnonzero(rows < 0)[:1]:
        raise InputError(f"{path}, row {row + 1}: its uid is not in {passthrough}. Give this job's --passthrough file.")
    return {name: values[rows] for name, values in extra.items()} | fields


def _check_fields(path: Path, fields: dict[str, NDArray]) -> None:
    if "alignments3D/pose" not in fields:
        found = "only 2D class alignments" if "alignments2D/pose" in fields else "no poses"
        raise InputError(f"{path} has {found} (no alignments3D/pose). Use the particles of a 3D refinement.")
    for name in _REQUIRED:
        if name not in fields:
            raise InputError(f"{path} has no {name} field. Give the job's other particle file with --passthrough.")
    check_count(path, len(fields["blob/idx"]))
    for name, values in fields.items():
        if values.dtype.kind == "f" and (name in _REQUIRED or name.startswith("ctf/") or name.endswith("psize_A")):
            for row in np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))[:1]:
                raise InputError(f"{path}, row {row + 1}: {name} is not a finite number. Remove that particle.")


def read_cryosparc(path: Path, passthrough: Path | None, search: Sequence[Path], phase_flipped: bool) -> Particles:
    fields = read_fields(path)
    if passthrough is None and any(name not in fields for name in _REQUIRED):
        passthrough = _find_passthrough(path)
    if passthrough:
        fields = _join(path, fields, passthrough)
    _check_fields(path, fields)
    n = len(fields["blob/idx"])

    def column(name: str, default: float = 0.0) -> NDArray:
        return fields[name].astype(float) if name in fields else np.full(n, default)

    names, stack = first_appearance(os.fsdecode(name).removeprefix(">") for name in fields["blob/path"].tolist())
    stacks = Stacks(path, names, stack, fields["blob/idx"].astype(np.int64), search)
    pixel_size, cs = column("blob/psize_A"), 1e7 * column("ctf/cs_mm")[:, None]
    tilt = fields.get("ctf/tilt_A", np.zeros((n, 2))) / np.where(cs == 0, np.inf, cs)
    optics = np.column_stack(
        [column("ctf/exp_group_id") + 1, fields["blob/shape"][:, 0], pixel_size, 1e3 * np.arcsin(tilt.clip(-1, 1))]
    )
    keys, group = first_appearance(map(tuple, optics.tolist()))
    numbers = [int(key[0]) for key in keys]
    numbers = numbers if len(set(numbers)) == len(keys) else list(range(1, len(keys) + 1))
    warnings = [
        f"{path}: {name} is not zero, and is not applied. Maps lose detail at the highest resolution."
        for name in _NOT_APPLIED
        if column(name).any()
    ]
    image, shift_pixel = stacks.identities(), column("alignments3D/psize_A")
    split = column("alignments3D/split").clip(0, 1)
    ctf = [
        column("ctf/df1_A"), column("ctf/df2_A"), np.degrees(column("ctf/df_angle_rad")), column("ctf/accel_kv"),
        column("ctf/cs_mm"), column("ctf/amp_contrast"), np.degrees(column("ctf/phase_shift_rad")),
        column("ctf/bfactor"), np.ones(n),
    ]  # fmt: skip
    acquisition = Acquisition(
        rotations=rotations_from_vectors(-column("alignments3D/pose")),
        shifts=column("alignments3D/shift") * np.where(shift_pixel > 0, shift_pixel, pixel_size)[:, None],
        ctf=np.column_stack(ctf),
        groups=tuple(
            OpticsGroup(number, int(box), pixel, beam_tilt=(x, y))
            for number, (_, box, pixel, x, y) in zip(numbers, keys, strict=True)
        ),
        group=group,
        half=assign_halves(split if split.any() else None, image, warnings),
        image=image,
        gain=np.ones(n),
        phase_flipped=phase_flipped,
        micrograph=next((first_appearance(fields[name].tolist())[1] for name in _MICROGRAPH if name in fields), None),
    )
    if pixel_size.min() <= 0:
        raise InputError(f"{path}, row {pixel_size.argmin() + 1}: blob/psize_A is not positive. Export the job again.")
    check_acquisition(path, acquisition, lambda row: f"{path}, row {row + 1}")
    return Particles(path, acquisition, stacks, warnings, uids=fields.get("uid"), passthrough=passthrough)
