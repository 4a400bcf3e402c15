"""Reading any kind of particle file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from specvols_cli.formats.cryosparc.rows import read_cryosparc
from specvols_cli.formats.io import opening
from specvols_cli.formats.io.mrc import open_mrc
from specvols_cli.formats.io.star import read_star
from specvols_cli.formats.particles import notes, plausible, tilt_rows
from specvols_cli.formats.particles.particle_set import Particles, check_acquisition, check_count
from specvols_cli.formats.particles.repeats import find_repeats
from specvols_cli.formats.particles.stacks import Stacks
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import tilt_stacks
from specvols_cli.formats.relion.rows import read_relion
from specvols_cli.formats.relion.tomograms import PARTICLES_FILE, TOMOGRAMS_FILE, locate
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.runtime.errors import InputError

__all__ = ["Particles", "read_particles"]

_OTHER_PROGRAMS = {
    ".par": "a parameter file of cisTEM or Frealign. Export the refinement package for RELION",
    ".cistem": "a binary parameter file of cisTEM. Export the refinement package for RELION",
    ".lst": "a particle list of EMAN2. Convert it with e2refinetorelion3d.py",
    ".tbl": "a table of Dynamo. Convert it, and extract 2D stacks with RELION 5 or WarpTools",
    ".pkl": "a pickle, as cryoDRGN keeps. Give the STAR or .cs file that it was made from",
}


def read_particles(
    path: Path,
    *,
    passthrough: Path | None = None,
    search: Sequence[Path] = (),
    phase_flipped: bool = False,
    tomograms: Path | None = None,
    tilt_series: bool | None = None,
    max_dose: float | None = None,
    qualify_names: bool = True,
) -> Particles:
    """Read a STAR file, an optimisation set, a cryoSPARC file or a plain stack. Stacks may still be missing.

    `search` lists folders to try first for the stacks. `tomograms` holds the tilt tables of RELION 5's layout.
    `tilt_series` says whether the rows of one rlnGroupName are one particle; None recognises that. `max_dose`
    leaves out the tilts that were taken after more electrons per square angstrom. Without `qualify_names`, rows of
    one name are never parted, as in the jobs of earlier releases.
    """
    path = Path(path)
    kind = opening.suffix(path)
    if kind in _OTHER_PROGRAMS:
        raise InputError(f"{path} is {_OTHER_PROGRAMS[kind]}.")
    if kind in (".cs", ".csg"):
        particles = read_cryosparc(path, passthrough, search, phase_flipped)
    elif passthrough:
        raise InputError(f"{path} is not a cryoSPARC .cs file. Leave out --passthrough.")
    elif kind in (".mrcs", ".mrc"):
        particles = _read_plain_stack(path)
    else:
        particles = _read_star(path, search, phase_flipped, tomograms, tilt_series, qualify_names)
    if tomograms and not (particles.tilts and particles.tilts.tomograms):
        raise InputError(f"{path} does not list stacks of tilts, as RELION 5 does. Leave out --tomograms.")
    if particles.tilts:
        particles = particles.up_to_dose(np.inf if max_dose is None else max_dose)
    elif tilt_series or max_dose is not None:
        raise InputError(f"{path} holds no tilt series. Leave out {'--tilt-series' if tilt_series else '--max-dose'}.")
    check_acquisition(path, particles.acquisition)
    doubts = [] if particles.planar else plausible.doubts(particles.acquisition) + find_repeats(particles).warnings
    warnings = list(dict.fromkeys([*particles.warnings, *doubts]))
    choices = {"tilt_series": tilt_series, "max_dose": max_dose, "qualify_names": qualify_names}
    return replace(particles, warnings=warnings, choices=choices)


def _read_star(
    path: Path,
    search: Sequence[Path],
    phase_flipped: bool,
    tomograms: Path | None,
    tilt_series: bool | None,
    qualify_names: bool,
) -> Particles:
    given = path
    tables = read_star(path)
    if name := relion_kinds.first_value(tables, PARTICLES_FILE):
        if not tomograms and (other := relion_kinds.first_value(tables, TOMOGRAMS_FILE)):
            tomograms = locate(other, given, "tomograms file")
        path = locate(name, given, "particles file")
        tables = read_star(path)
    listing = relion_kinds.particle_tables(path, tables)
    noted = listing.table.notes
    search = [*search, *notes.noted_paths(path, noted.get(notes.STACKS, ""))]
    if tilt_series is None and notes.TILT_SERIES in noted:
        tilt_series = noted[notes.TILT_SERIES] == "yes"
    if not tomograms:
        tomograms = next(filter(opening.is_file, notes.noted_paths(path, noted.get(notes.TOMOGRAMS, ""))), None)
    if not tilt_stacks.holds_stacks(listing):
        rows = read_relion(listing, search, phase_flipped)
        return replace(tilt_rows.as_tilt_series(rows, tilt_series, qualify_names), path=given)
    if tilt_series is False:
        raise InputError(f"{path} has a stack of tilts in each row. Leave out --no-tilt-series.")
    particles = tilt_stacks.read_tilt_stacks(listing, tomograms and Path(tomograms), search)
    return replace(particles, path=given, acquisition=replace(particles.acquisition, phase_flipped=phase_flipped))


def _read_plain_stack(path: Path) -> Particles:
    mrc = open_mrc(path)
    n, box, width = mrc.shape
    if box != width or (n == box and path.suffix.lower() == ".mrc"):
        raise InputError(f"{path} is a map or has oblong images. Give a particle file, or square images as .mrcs.")
    check_count(path, n)
    rows = np.arange(n)
    acquisition = Acquisition(
        np.broadcast_to(np.eye(3), (n, 3, 3)), np.zeros((n, 2)), None, (OpticsGroup(1, box, mrc.pixel_size or 1.0),),
        np.zeros(n, int), (rows % 2).astype(np.int8), rows, np.ones(n),
    )  # fmt: skip
    stacks = Stacks(path, [path.name], np.zeros(n, np.int64), rows, [Path(os.path.abspath(path)).parent])
    warning = (
        f"{path} is a plain stack without poses, so its images are denoised in 2D. For 3D maps, give the STAR file."
    )
    return Particles(path, acquisition, stacks, [warning], planar=True)
