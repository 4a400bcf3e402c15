"""Particle files for the next program: subsets, symmetry expansions, refined poses and new data sets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.cryosparc import rows as cryosparc
from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import StarTable, new_table, write_star
from specvols_cli.formats.particles.particle_set import Particles, check_count
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.formats.relion import tilt_stacks
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.optics import PHASE_FLIPPED, PREMULTIPLIED
from specvols_cli.formats.relion.tomograms import PARTICLES_FILE, TOMOGRAMS_FILE
from specvols_cli.imaging.acquisition import Acquisition, runs
from specvols_cli.imaging.poses import euler_from_rotations, rotations_from_euler
from specvols_cli.runtime.errors import InputError

UID = "ucsfUid"  # pyem's label for cryoSPARC's uid
STACKS_NOTE, TOMOGRAMS_NOTE, SERIES_NOTE = "stacks", "tomograms", "tilt series"
_PER_GROUP = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")
_REFINED_CTF = ("rlnDefocusU", "rlnDefocusV", "rlnCtfBfactor")

Columns = dict[str, ArrayLike]


def relion_tables(acquisition: Acquisition, image_names: Sequence[str]) -> list[StarTable]:
    """The optics and particle tables of RELION 3.1."""
    groups = acquisition.groups
    numbers = np.array([group.number for group in groups])
    optics: Columns = {
        "rlnOpticsGroup": numbers,
        "rlnOpticsGroupName": [f"opticsGroup{number}" for number in numbers],
        "rlnImagePixelSize": [float(group.pixel_size) for group in groups],
        "rlnImageSize": [group.box for group in groups],
        "rlnImageDimensionality": [2] * len(groups),
    }
    rows: Columns = {"rlnImageName": image_names} | _angles(acquisition.rotations)
    rows |= dict(zip(relion.ORIGINS, acquisition.shifts.T, strict=True))
    rows |= {"rlnOpticsGroup": numbers[acquisition.group], "rlnRandomSubset": acquisition.half[acquisition.owner] + 1}
    if acquisition.ctf is None:  # RELION insists on these even without a CTF
        optics |= {"rlnVoltage": [300.0] * len(groups), "rlnSphericalAberration": [0.0] * len(groups)}
    else:
        first = np.unique(acquisition.group, return_index=True)[1]
        for label, values in zip(relion_optics.CTF_LABELS, acquisition.ctf.T, strict=True):
            if label in _PER_GROUP:
                optics[label] = values[first]
            if label not in _PER_GROUP or (values != values[first][acquisition.group]).any():
                rows[label] = values
    if any(group.premultiplied for group in groups):
        optics[PREMULTIPLIED] = [group.premultiplied for group in groups]
    if any(any(group.beam_tilt) for group in groups):
        optics |= dict(zip(relion_optics.BEAM_TILT, np.transpose([g.beam_tilt for g in groups]), strict=True))
    if any(group.magnification != (1, 0, 0, 1) for group in groups):
        optics |= dict(zip(relion_optics.MAGNIFICATION, np.transpose([g.magnification for g in groups]), strict=True))
    series = [g.even_zernike for g in groups], [g.odd_zernike for g in groups]
    for label, lists in zip(relion_optics.ZERNIKE, series, strict=True):
        if any(lists):
            optics[label] = [f"[{','.join(map(str, terms or [0]))}]" for terms in lists]
    return [new_table("optics", optics), new_table("particles", rows)]


def _angles(rotations: NDArray) -> Columns:
    return dict(zip(relion.ANGLES, euler_from_rotations(rotations).T, strict=True))


def _converted(particles: Particles) -> Listing:
    """A cryoSPARC file in RELION's terms, with what finds its particles again: the uid, micrograph and position."""
    a, fields = (particles.declared or particles).acquisition, particles.fields
    optics, table = relion_tables(a, particles.stacks.name_column()["rlnImageName"])
    columns: Columns = {}
    if (names := cryosparc.micrograph_names(fields)) is not None:
        columns["rlnMicrographName"] = names
    if (picks := cryosparc.picks(fields)) is not None:
        columns |= dict(zip(relion.COORDINATES, picks.T, strict=True))
    if "filament/filament_uid" in fields:
        columns["rlnHelicalTubeID"] = np.unique(fields["filament/filament_uid"], return_inverse=True)[1] + 1
    if particles.uids is not None:
        columns[UID] = particles.uids
    table = table.with_columns(columns)
    if a.unusable is not None:  # or the stand-ins for their wild values would pass for measurements
        table = table.with_columns({relion.ANGLES[2]: np.full(len(a), np.nan)}, only=a.unusable != "")
    return Listing(table, optics)


def _self_contained(particles: Particles) -> Listing:
    """The input's tables, with what was known only from beside them: from other files, an option or the images."""
    listing, a = particles.listing or _converted(particles), particles.acquisition
    table, optics = listing.table, listing.optics
    if relion_kinds.is_subtracted(table) or particles.corrections.norm_applied:
        table = (
            table.with_columns({"rlnNormCorrection": np.ones(len(table))}) if "rlnNormCorrection" in table else table
        )
    holder = optics or table
    for label, of_group in ((PREMULTIPLIED, np.array([g.premultiplied for g in a.groups])), (PHASE_FLIPPED, a.flipped)):
        if optics:
            numbers = optics.columns(["rlnOpticsGroup"])["rlnOpticsGroup"]
            flags = np.isin(numbers, np.array([group.number for group in a.groups])[of_group])
        else:
            flags = of_group[a.group[a.first]][_owners(particles)]
        written = holder.columns([label], lenient=True)[label] if label in holder else np.zeros(len(holder))
        if (written != flags).any():
            holder = holder.with_columns({label: flags})
    return replace(listing, table=table, optics=holder) if optics else replace(listing, table=holder)


def _table_rows(particles: Particles) -> NDArray:
    """Each image's row in the particle table."""
    return np.arange(len(particles)) if particles.stacks.row is None else particles.stacks.row


def _owners(particles: Particles) -> NDArray:
    """The particle of each row in the particle table."""
    return particles.tilts.owner if particles.tilts else np.arange(len(particles))


def _rows_of(particles: Particles, chosen: NDArray) -> tuple[NDArray, NDArray]:
    """All the table's rows of these particles, and for each, its particle's place among them."""
    owner = _owners(particles)
    counts = np.bincount(owner)
    rows = np.argsort(owner, kind="stable")[runs((np.cumsum(counts) - counts)[chosen], counts[chosen])]
    return rows, np.repeat(np.arange(len(chosen)), counts[chosen])


def _notes(path: Path, particles: Particles) -> dict[str, str]:
    """What specvols needs to read a file at `path` as it read the particles, and could not tell from there."""
    folder = path.resolve().parent
    folder = (
        folder.parent if folder.name.startswith(".partial-") else folder
    )  # a stage's files move up when all are done
    notes, roots = {}, [root.resolve() for root in particles.stacks.roots]
    if not all(folder.is_relative_to(root) for root in roots):
        notes[STACKS_NOTE] = os.pathsep.join(os.path.relpath(root, folder) for root in roots)
    if particles.tilts and particles.tilts.tomograms:
        notes[TOMOGRAMS_NOTE] = os.path.relpath(particles.tilts.tomograms.resolve(), folder)
    elif (
        particles.choices.get("tilt_series") is not None
        and particles.listing
        and "rlnGroupName" in particles.listing.table
    ):
        notes[SERIES_NOTE] = "yes" if particles.tilts else "no"
    return notes


def _write(
    path: Path, particles: Particles, listing: Listing, rows: NDArray, columns: Columns, only: NDArray | None = None
) -> None:
    table = listing.table.take(rows).with_columns(columns, only) if columns else listing.table.take(rows)
    table = replace(table, name="particles" if listing.optics else "", pairs=False)
    optics = listing.optics and replace(listing.optics, name="optics", pairs=False)
    bodies = [body.take(rows) for body in listing.bodies]
    write_star(path, [*filter(None, (listing.general, optics)), table, *bodies], _notes(path, particles))


def write_particles(
    path: Path, particles: Particles, rows: NDArray, columns: Mapping[str, ArrayLike] | None = None
) -> None:
    """Write these particles (from 0), with all their tilts, and their text unchanged but for `columns`.

    A path that ends in `.cs` gives cryoSPARC's format, for particles that came in it.
    """
    if opening.plain_name(path) != path.name or path.suffix.lower() in (".csg", ".csv", ".mrc", ".mrcs"):
        raise InputError(f"{path}: particles are written as plain .star or .cs files. Choose such a name.")
    if path.suffix.lower() == ".cs":
        if not particles.fields:
            raise InputError(
                f"{path}: the particles are not from a .cs file, or were expanded by --sym. Write a .star file."
            )
        added = {f"specvols/{name.removeprefix('specvols').lower()}": v for name, v in (columns or {}).items()}
        kept = {name: values[rows] for name, values in particles.fields.items() if name != cryosparc.STACKS_FIELD}
        if way := _notes(path, particles).get(STACKS_NOTE):
            kept[cryosparc.STACKS_FIELD] = np.full(len(rows), os.fsencode(way))
        cs_table.write_fields(path, kept | {name: np.asarray(values) for name, values in added.items()})
        return
    table_rows, place = _rows_of(particles, np.asarray(rows))
    repeated: Columns = {name: np.asarray(values)[place] for name, values in (columns or {}).items()}
    _write(path, particles, _self_contained(particles), table_rows, repeated)
    _write_companions(path, particles)


def _written_poses(table: StarTable) -> tuple[NDArray, NDArray]:
    """The table's rotations, and which rows have them."""
    angles = tilt_stacks.vectors(table.columns(relion.ANGLES, lenient=True), relion.ANGLES, len(table))
    sound = (np.abs(angles) <= relion.POSE_RANGES[relion.ANGLES[0]].high).all(1)
    return rotations_from_euler(np.where(sound[:, None], angles, 0)), sound


def write_expanded(path: Path, particles: Particles, symmetry: NDArray) -> None:
    """Write each particle once for every symmetry operator, in consecutive rows with the original first."""
    listing, order = _self_contained(particles), len(symmetry)
    check_count(particles.path, len(listing.table) * order)
    rows, copy = _rows_of(particles, np.repeat(np.arange(len(particles)), order))
    poses, sound = _written_poses(listing.table)
    if particles.fields:
        poses = particles.acquisition.rotations  # with more digits than their text
    _write(path, particles, listing, rows, _angles(poses[rows] @ symmetry[copy % order]), sound[rows])


def write_refined(path: Path, particles: Particles, acquisition: Acquisition) -> None:
    """Write every row with the poses, shifts, defoci and B factors of `acquisition` in place of the particles' own.

    A tilt series moves as one body: it takes its first image's turn, and the move in 3D that fits its shifts.
    Unusable rows stay as they are.
    """
    listing, before = _self_contained(particles), particles.acquisition
    table, owner, stacked = listing.table, _owners(particles), bool(particles.tilts and particles.tilts.tomograms)
    poses, sound = _written_poses(table)
    turns = before.rotations[before.first].swapaxes(1, 2) @ acquisition.rotations[before.first]
    changes: dict[str, NDArray] = {}
    moves = acquisition.shifts - (particles.declared or particles).acquisition.shifts
    if particles.tilts:
        moves = np.einsum("rij,rj->ri", poses, _moves_in_map(before, moves)[owner])[:, : 3 if stacked else 2]
    if stacked:
        changes |= dict(zip(tilt_stacks.ORIGINS, moves.T, strict=True))
    elif relion.ORIGINS[0] in table or (listing.optics and relion.PIXEL_ORIGINS[0] not in table):
        changes |= dict(zip(relion.ORIGINS, moves.T, strict=True))
    else:
        pixel_size = np.array([group.pixel_size for group in before.groups])[before.group[before.first]]
        changes |= dict(zip(relion.PIXEL_ORIGINS, moves.T / pixel_size[owner], strict=True))
    columns = _angles(poses @ turns[owner])
    written = table.columns(changes, lenient=True)
    columns |= {label: written.get(label, 0) + change for label, change in changes.items()}
    if not stacked:
        columns |= _refined_ctf(table, particles, acquisition)
        if before.unusable is not None:
            sound[_table_rows(particles)[before.unusable != ""]] = False
    _write(path, particles, listing, np.arange(len(table)), columns, sound)


def _moves_in_map(a: Acquisition, shifts: NDArray) -> NDArray:
    """For each particle, the vector (n, 3) in the map's frame whose projections are nearest to its images' shifts."""
    axes = a.rotations[:, :2]
    normal = np.add.reduceat(axes.swapaxes(1, 2) @ axes, a.first)
    right = np.add.reduceat(np.einsum("mij,mi->mj", axes, shifts), a.first)
    return np.einsum("nij,nj->ni", np.linalg.pinv(normal, 1e-6, hermitian=True), right)


def _refined_ctf(table: StarTable, particles: Particles, after: Acquisition) -> Columns:
    before, columns = particles.acquisition, {}
    if before.ctf is None or after.ctf is None:
        return {}
    written = table.columns(_REFINED_CTF, lenient=True)
    for label in _REFINED_CTF:
        index = list(relion_optics.CTF_LABELS).index(label)
        if (after.ctf[:, index] != before.ctf[:, index]).any():
            sign = particles.b_factor_sign if label == "rlnCtfBfactor" else 1
            columns[label] = written.get(label, np.zeros(len(table)))
            columns[label][_table_rows(particles)] = sign * after.ctf[:, index]
    return dict(columns)


def companions(path: Path, particles: Particles) -> list[Path]:
    """What `write_particles` writes beside `path`: for stacks of tilts, the optimisation set that RELION 5 asks for."""
    stacked = particles.tilts and particles.tilts.tomograms
    return [path.with_name(f"{path.stem}_optimisation_set.star")] if stacked else []


def _write_companions(path: Path, particles: Particles) -> None:
    for companion in companions(path, particles):
        assert particles.tilts and particles.tilts.tomograms
        files = [Path(os.path.abspath(file)) for file in (path, particles.tilts.tomograms)]
        project = next(iter(particles.stacks.roots), files[1].parent)
        if files[0].is_relative_to(project):  # RELION opens both from there
            files = [file.relative_to(project) if file.is_relative_to(project) else file for file in files]
        write_optimisation_set(companion, *files)


def write_optimisation_set(path: Path, particles: Path, tomograms: Path) -> None:
    table = new_table("", {PARTICLES_FILE: [str(particles)], TOMOGRAMS_FILE: [str(tomograms)]})
    write_star(path, [replace(table, pairs=True)])
