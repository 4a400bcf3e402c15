"""Particles for cryoSPARC: a `.cs` file, and the `.csg` file that Import Result Group takes."""

import os
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.cryosparc.rows import STACKS_FIELD
from specvols_cli.formats.cryosparc.table import Fields
from specvols_cli.formats.io.atomic import write_text
from specvols_cli.formats.particles import notes
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition

_OUR_SLOT = "specvols"
_REFINED_CTF = {"ctf/df1_A": "defocus_u", "ctf/df2_A": "defocus_v", "ctf/bfactor": "b_factor"}
# The slots whose type is not their own name.
_SLOT_TYPES = {r"components_mode_\d+": "components", r"alignments_class_\d+": "alignments3D"}


def group_file(path: Path) -> Path:
    return path.with_suffix(".csg")


def write_cryosparc(
    path: Path, particles: Particles, rows: NDArray, columns: Mapping[str, ArrayLike], refined: Acquisition | None
) -> None:
    """These rows with every field, ours added, and the poses and CTFs of `refined` if it is given."""
    fields = particles.fields | (_refined_fields(particles, refined) if refined else {})
    written = {name: values[rows] for name, values in fields.items() if name != STACKS_FIELD}
    if ways := notes.stacks_note(particles.stacks.roots, path):
        written[STACKS_FIELD] = np.full(len(rows), os.fsencode(ways))
    for label, values in columns.items():
        written[f"{_OUR_SLOT}/{label.removeprefix('specvols').lower()}"] = np.asarray(values)
    cs_table.write_fields(path, written)
    write_text(group_file(path), _result_group(path.name, written, len(rows)))


def _refined_fields(particles: Particles, refined: Acquisition) -> Fields:
    """The fields that `refined` changes, in their own units and types. Unusable rows stay as they are."""
    from scipy.spatial.transform import Rotation

    fields = particles.fields
    declared = (particles.declared or particles).acquisition
    image_pixel = fields["blob/psize_A"]
    shift_pixel = fields.get("alignments3D/psize_A", image_pixel)
    shift_pixel = np.where(shift_pixel > 0, shift_pixel, image_pixel)
    with np.errstate(all="ignore"):  # in unusable rows
        moves = (refined.shifts - declared.shifts) / shift_pixel[:, None]
        changed = {
            "alignments3D/pose": Rotation.from_matrix(refined.rotations).inv().as_rotvec(),
            "alignments3D/shift": fields["alignments3D/shift"] + moves,
        }
    assert refined.ctf is not None and declared.ctf is not None
    for name, column in _REFINED_CTF.items():
        index = CTF_COLUMNS.index(column)
        if (refined.ctf[:, index] != declared.ctf[:, index]).any():
            changed[name] = refined.ctf[:, index]
    unusable = particles.acquisition.unusable
    usable = np.ones(len(particles), bool) if unusable is None else unusable == ""
    result = {}
    for name, values in changed.items():
        before = fields.get(name, np.zeros(len(particles), np.float32))
        result[name] = before.astype(before.dtype if before.dtype.kind == "f" else np.float32)
        result[name][usable] = values[usable]
    return result


def _result_group(name: str, fields: Fields, count: int) -> str:
    """The YAML that lists each of a file's slots. cryoSPARC has no type for ours, so that is left out."""
    slots = sorted({field.partition("/")[0] for field in fields if re.match(r"\w+/", field)} - {_OUR_SLOT})
    quoted_name = name.replace("'", "''")
    lines = [
        f"created: {datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}",
        "group:",
        "  description: Particles written by specvols",
        "  name: particles",
        "  title: Particles",
        "  type: particle",
        "results:",
    ]
    for slot in slots:
        kind = next((kind for pattern, kind in _SLOT_TYPES.items() if re.fullmatch(pattern, slot)), slot)
        lines += [
            f"  {slot}:",
            f"    metafile: '>{quoted_name}'",
            f"    num_items: {count}",
            f"    type: particle.{kind}",
        ]
    return "\n".join([*lines, "version: v4.0.0", ""])
