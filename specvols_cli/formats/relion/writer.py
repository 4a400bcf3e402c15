"""Particle files for the next program: subsets, symmetry expansions and refined poses."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.cryosparc import writer as cryosparc_writer
from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import StarTable, write_star
from specvols_cli.formats.particles import notes
from specvols_cli.formats.particles.particle_set import Particles, check_count
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optimisation_sets
from specvols_cli.formats.relion.conversion import Columns, angle_columns, converted, relion_tables
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.optics import MAGNIFICATION, PHASE_FLIPPED, PREMULTIPLIED
from specvols_cli.formats.relion.refined import refined_columns, written_poses
from specvols_cli.imaging.acquisition import Acquisition, runs
from specvols_cli.runtime.errors import InputError

__all__ = ["companions", "relion_tables", "self_contained", "write_expanded", "write_particles", "write_refined"]

EXCLUDED = "specvolsExcluded"


def write_particles(
    path: Path,
    particles: Particles,
    rows: NDArray,
    columns: Mapping[str, ArrayLike] | None = None,
    refined: Acquisition | None = None,
) -> None:
    """Write these particles (from 0), with all their tilts, and their text unchanged but for `columns`.

    `columns` have a value for each of `rows`. `refined` is the acquisition of all the particles, whose poses, shifts,
    defoci and B factors then replace the input's. A path that ends in `.cs` gives cryoSPARC's format, for particles
    that came in it. The `companions` are written too.
    """
    rows = np.asarray(rows)
    columns = columns or {}
    if opening.plain_name(path) != path.name or path.suffix.lower() in (".csg", ".csv", ".mrc", ".mrcs"):
        raise InputError(f"{path}: particles are written as plain .star or .cs files. Choose such a name.")
    if _is_cryosparc(path):
        if not particles.fields:
            raise InputError(
                f"{path}: the particles are not from a .cs file, or were expanded by --sym. Write a .star file."
            )
        cryosparc_writer.write_cryosparc(path, particles, rows, columns, refined)
        return
    listing = self_contained(particles)
    every_particle = np.array_equal(rows, np.arange(len(particles)))
    table_rows = np.arange(len(listing.table)) if every_particle else _rows_of(particles, rows)[0]
    table = listing.table.take(table_rows)
    if refined and refined is not (particles.declared or particles).acquisition:
        values, sound = refined_columns(listing, particles, refined)
        chosen = {label: np.asarray(column)[table_rows] for label, column in values.items()}
        table = table.with_columns(chosen, only=sound[table_rows])
    if columns:
        place = particles.particle_of_row if every_particle else _rows_of(particles, rows)[1]
        table = table.with_columns({label: np.asarray(column)[place] for label, column in columns.items()})
    _write(path, particles, listing, table, table_rows)
    for companion in companions(path, particles):
        optimisation_sets.write_beside(companion, path, particles, count=len(rows), same_rows=every_particle)


def write_refined(path: Path, particles: Particles, acquisition: Acquisition, excluded: NDArray | None = None) -> None:
    """Write every particle with the poses of `acquisition`: as STAR, and beside it as `.cs` if they came so.

    `excluded` (n,) marks those that took no part in the fit.
    """
    columns = {} if excluded is None else {EXCLUDED: excluded.astype(np.int32)}
    for target in [path, path.with_suffix(".cs")] if particles.fields else [path]:
        write_particles(target, particles, np.arange(len(particles)), columns, refined=acquisition)


def write_expanded(path: Path, particles: Particles, symmetry: NDArray) -> None:
    """Write each particle once for every symmetry operator, in consecutive rows with the original first."""
    listing = self_contained(particles)
    order = len(symmetry)
    check_count(particles.path, len(listing.table) * order)
    rows, copy = _rows_of(particles, np.repeat(np.arange(len(particles)), order))
    poses, sound = written_poses(listing.table)
    if particles.fields:
        poses = particles.acquisition.rotations  # with more digits than their text
    angles = angle_columns(poses[rows] @ symmetry[copy % order])
    _write(path, particles, listing, listing.table.take(rows).with_columns(angles, only=sound[rows]), rows)


def companions(path: Path, particles: Particles) -> list[Path]:
    """What `write_particles` writes beside `path`: cryoSPARC's result group, or RELION 5's optimisation set."""
    if _is_cryosparc(path):
        return [cryosparc_writer.group_file(path)]
    return [path.with_name(f"{path.stem}_optimisation_set.star")] if particles.has_tilt_stacks else []


def _is_cryosparc(path: Path) -> bool:
    return path.suffix.lower() == ".cs"


def self_contained(particles: Particles) -> Listing:
    """The input's tables, with what was known only from beside them: from other files, an option or the images."""
    listing = particles.listing or converted(particles)
    table = listing.table
    pixels_hold_norm = relion_kinds.is_subtracted(table) or particles.corrections.norm_applied
    if pixels_hold_norm and "rlnNormCorrection" in table:
        table = table.with_columns({"rlnNormCorrection": np.ones(len(table))})
    a = particles.acquisition
    by_group: Columns = {PREMULTIPLIED: [group.premultiplied for group in a.groups], PHASE_FLIPPED: a.flipped}
    if particles.corrections.magnification_inverted:
        by_group |= dict(zip(MAGNIFICATION, np.transpose([group.magnification for group in a.groups]), strict=True))
    if not listing.optics:
        group = a.group[a.first][particles.particle_of_row]
        return replace(listing, table=_with_group_values(table, by_group, group))
    index_of = {group.number: index for index, group in enumerate(a.groups)}
    numbers = listing.optics.columns(["rlnOpticsGroup"])["rlnOpticsGroup"]
    group = np.array([index_of.get(number, -1) for number in numbers.tolist()])
    return replace(listing, table=table, optics=_with_group_values(listing.optics, by_group, group))


def _with_group_values(table: StarTable, by_group: Columns, group: NDArray) -> StarTable:
    """With each row's group's values, in the columns that do not have them yet. Group -1 is not in use."""
    for label, values in by_group.items():
        wanted = np.asarray(values)[group]
        written = table.columns([label], lenient=True)[label] if label in table else np.zeros(len(table))
        if (written != wanted)[group >= 0].any():
            table = table.with_columns({label: wanted}, only=group >= 0)
    return table


def _rows_of(particles: Particles, chosen: NDArray) -> tuple[NDArray, NDArray]:
    """All the table's rows of these particles, and for each, its particle's place among them."""
    owner = particles.particle_of_row
    counts = np.bincount(owner)
    starts = np.cumsum(counts) - counts
    rows = np.argsort(owner, kind="stable")[runs(starts[chosen], counts[chosen])]
    return rows, np.repeat(np.arange(len(chosen)), counts[chosen])


def _notes(path: Path, particles: Particles) -> dict[str, str]:
    """What specvols needs to read a file at `path` as it read the particles, and could not tell from there."""
    has_groups = particles.listing and "rlnGroupName" in particles.listing.table
    noted = {notes.STACKS: notes.stacks_note(particles.stacks.roots, path)}
    if particles.tilts and particles.tilts.tomograms:
        noted[notes.TOMOGRAMS] = notes.ways_to([particles.tilts.tomograms], path)
        if source := optimisation_sets.source_of(particles):
            noted[notes.OPTIMISATION_SET] = notes.ways_to([source], path)
    elif particles.choices.get("tilt_series") is not None and (particles.tilts or has_groups):
        noted[notes.TILT_SERIES] = "yes" if particles.tilts else "no"
    return {key: text for key, text in noted.items() if text}


def _write(path: Path, particles: Particles, listing: Listing, table: StarTable, rows: NDArray) -> None:
    """`table` was made from these rows of the listing's."""
    table = replace(table, name="particles" if listing.optics else "", pairs=False)
    optics = listing.optics and replace(listing.optics, name="optics", pairs=False)
    bodies = [body.take(rows) for body in listing.bodies]
    write_star(path, [*filter(None, (listing.general, optics)), table, *bodies], _notes(path, particles))
