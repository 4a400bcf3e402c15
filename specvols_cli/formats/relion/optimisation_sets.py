"""RELION 5's optimisation set: the file that names a tomography project's particles, tomograms and trajectories."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import new_table, read_star, split_fields, write_star
from specvols_cli.formats.particles import notes
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.relion.tomograms import PARTICLES_FILE, TOMOGRAMS_FILE, locate, optimisation_set_beside
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_TRAJECTORIES_FILE = "rlnTomoTrajectoriesFile"
_HEAD_LINES = 100  # of a trajectories file: enough to reach its first particle's block


def write_optimisation_set(path: Path, particles: Path, tomograms: Path, others: Mapping[str, Path] = {}) -> None:
    files = {PARTICLES_FILE: particles, TOMOGRAMS_FILE: tomograms, **others}
    table = new_table("", {label: [str(file)] for label, file in files.items()})
    write_star(path, [replace(table, pairs=True)])


def source_of(particles: Particles) -> Path | None:
    """The optimisation set that these particles came with."""
    assert particles.listing
    table = particles.listing.table
    if particles.path != table.path:
        return particles.path
    noted = notes.noted_paths(table.path, table.notes.get(notes.OPTIMISATION_SET, ""))
    return optimisation_set_beside(table.path) or next(iter(noted), None)


def write_beside(path: Path, written: Path, particles: Particles, count: int, same_rows: bool) -> None:
    """The optimisation set of a file that has `count` of these particles, with all else that their own set names."""
    assert particles.tilts and particles.tilts.tomograms
    source = source_of(particles)
    others = _other_files(source, path) if source else {}
    trajectories = others.get(_TRAJECTORIES_FILE)
    if trajectories and not _serves(trajectories, count, same_rows):
        del others[_TRAJECTORIES_FILE]
        log.warning(
            f"The trajectories in {trajectories} go by row, or are too few, so {path.name} leaves them out. "
            "Polish these particles again before you extract them."
        )
    tomograms = Path(os.path.abspath(particles.tilts.tomograms))
    project = next(iter(particles.stacks.roots), tomograms.parent)
    written = notes.final_path(written)

    def named(file: Path) -> Path:
        """RELION opens every file from the project's folder."""
        in_project = written.is_relative_to(project) and file.is_relative_to(project)
        return file.relative_to(project) if in_project else file

    others = {label: named(file) for label, file in others.items()}
    write_optimisation_set(path, named(written), named(tomograms), others)


def _other_files(source: Path, target: Path) -> dict[str, Path]:
    """What a set names besides the particles and tomograms: trajectories, manifolds, and the reference's files."""
    files = {}
    for table in read_star(source):
        for label in table.labels:
            name = table.value(label)
            if not name or not label.endswith("File") or label in (PARTICLES_FILE, TOMOGRAMS_FILE):
                continue
            try:
                files[label] = Path(os.path.abspath(locate(name, source, label)))
            except InputError:
                log.warning(f"{source} names {name} as its {label}, which is missing, so {target.name} leaves it out.")
    return files


def _serves(trajectories: Path, count: int, same_rows: bool) -> bool:
    """RELION finds a trajectory by its particle's name, or by row if they are numbered, and wants enough of them."""
    with closing(opening.read_lines(trajectories)) as lines:  # type: ignore[type-var]
        head = [fields for line in islice(lines, _HEAD_LINES) if (fields := split_fields(line))]
    if ["data_0"] in head:
        return same_rows
    stated = [fields[-1] for fields in head if fields[0] == "_rlnParticleNumber"]
    return not (stated and stated[0].isdecimal() and int(stated[0]) < count)
