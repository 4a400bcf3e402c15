"""Small particle files, and ways to alter them, that the tests of the readers share."""

import numpy as np
from scipy.spatial.transform import Rotation

from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.io import star


def edit(listing, block, drop=(), **columns):
    """Replace, add or drop columns of a STAR file's block, in place."""
    tables = star.read_star(listing)
    table = tables[block]
    texts = table.columns(texts=table.labels) | {k: np.broadcast_to(v, len(table)) for k, v in columns.items()}
    tables[block] = star.new_table(table.name, {k: v for k, v in texts.items() if k not in drop})
    star.write_star(listing, tables)
    return listing


def set_cell(listing, block, label, row, text):
    table = star.read_star(listing)[block]
    cells = table.columns(texts=[label]).get(label, np.full(len(table), "1", object))
    cells[row] = text
    return edit(listing, block, **{label: cells})


def cs_fields(a, stack=b">particles.mrcs"):
    """An acquisition as cryoSPARC keeps it."""
    n = len(a)
    names = (
        "df1_A",
        "df2_A",
        "df_angle_rad",
        "accel_kv",
        "cs_mm",
        "amp_contrast",
        "phase_shift_rad",
        "bfactor",
        "scale",
    )
    fields = {
        "uid": np.arange(n, dtype="u8") + 2**63,
        "blob/path": np.full(n, stack),
        "blob/idx": np.arange(n, dtype="u4"),
        "blob/shape": np.full((n, 2), a.box, "u4"),
        "blob/psize_A": np.full(n, a.pixel_size),
        "alignments3D/pose": Rotation.from_matrix(a.rotations).inv().as_rotvec(),
        "alignments3D/shift": a.shifts / a.pixel_size,
        "alignments3D/split": a.half.astype("u4"),
    }
    return fields | {f"ctf/{k}": np.radians(v) if "rad" in k else v.copy() for k, v in zip(names, a.ctf.T, strict=True)}


def write_cs(path, fields):
    cs_table.write_fields(path, {name: np.asarray(values) for name, values in fields.items()})
    return path
