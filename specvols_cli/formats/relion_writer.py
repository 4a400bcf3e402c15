"""Particle files that RELION reads: subsets, symmetry expansions and new data sets."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats import relion
from specvols_cli.formats.particle_set import Particles, check_count
from specvols_cli.formats.star import Table, new_table, write_star
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import euler_from_rotations

_PER_GROUP = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")


def relion_tables(acquisition: Acquisition, image_names: Sequence[str]) -> list[Table]:
    """The optics and particle tables of RELION 3.1."""
    groups = acquisition.groups
    numbers = np.array([group.number for group in groups])
    optics: dict[str, ArrayLike] = {
        "rlnOpticsGroup": numbers,
        "rlnOpticsGroupName": [f"opticsGroup{number}" for number in numbers],
        "rlnImagePixelSize": [float(group.pixel_size) for group in groups],
        "rlnImageSize": [group.box for group in groups],
        "rlnImageDimensionality": [2] * len(groups),
    }
    rows: dict[str, ArrayLike] = {"rlnImageName": image_names}
    rows |= dict(zip(relion.ANGLES, euler_from_rotations(acquisition.rotations).T, strict=True))
    rows |= dict(zip(relion.ORIGINS, acquisition.shifts.T, strict=True))
    rows |= {"rlnOpticsGroup": numbers[acquisition.group], "rlnRandomSubset": acquisition.half + 1}
    if acquisition.ctf is None:  # RELION insists on these even without a CTF
        optics |= {"rlnVoltage": [300.0] * len(groups), "rlnSphericalAberration": [0.0] * len(groups)}
    else:
        first = np.unique(acquisition.group, return_index=True)[1]
        for label, values in zip(relion.CTF_LABELS, acquisition.ctf.T, strict=True):
            if label in _PER_GROUP:
                optics[label] = values[first]
            if label not in _PER_GROUP or (values != values[first][acquisition.group]).any():
                rows[label] = values
    if any(group.premultiplied for group in groups):
        optics[relion.PREMULTIPLIED] = [group.premultiplied for group in groups]
    if any(any(group.beam_tilt) for group in groups):
        optics |= dict(zip(relion.BEAM_TILT, np.transpose([g.beam_tilt for g in groups]), strict=True))
    if any(group.magnification != (1, 0, 0, 1) for group in groups):
        optics |= dict(zip(relion.MAGNIFICATION, np.transpose([g.magnification for g in groups]), strict=True))
    series = [g.even_zernike for g in groups], [g.odd_zernike for g in groups]
    for label, lists in zip(relion.ZERNIKE, series, strict=True):
        if any(lists):
            optics[label] = [f"[{','.join(map(str, terms or [0]))}]" for terms in lists]
    return [new_table("optics", optics), new_table("particles", rows)]


def write_particles(
    path: Path, particles: Particles, rows: NDArray, columns: Mapping[str, ArrayLike] | None = None
) -> None:
    """Write the given rows (from 0) with their text and optics table unchanged, but for `columns`."""
    *optics, table = particles.tables or relion_tables(
        particles.acquisition, particles.stacks.name_column()["rlnImageName"]
    )
    subset = table.take(rows).with_columns(columns) if columns else table.take(rows)
    subset.name = "particles" if optics else ""
    write_star(path, [*optics, subset])


def write_expanded(path: Path, particles: Particles, symmetry: NDArray) -> None:
    """Write one row per particle and symmetry operator, in consecutive rows with the original first."""
    check_count(particles.path, len(particles) * len(symmetry))
    a = particles.acquisition
    rows = np.repeat(np.arange(len(particles)), len(symmetry))
    angles = euler_from_rotations((a.rotations[:, None] @ symmetry).reshape(-1, 3, 3))
    columns: dict[str, ArrayLike] = dict(zip(relion.ANGLES, angles.T, strict=True))
    if len(particles.tables) == 1 and a.groups[0].premultiplied:  # RELION 3.0 says so only in the optimiser file
        columns[relion.PREMULTIPLIED] = np.ones(len(rows), int)
    write_particles(path, particles, rows, columns)
