"""Refined poses, shifts, defoci and B factors, as columns of the user's own table."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.formats.relion import tilt_stacks
from specvols_cli.formats.relion.conversion import Columns, angle_columns
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import rotations_from_euler

_REFINED_CTF = ("rlnDefocusU", "rlnDefocusV", "rlnCtfBfactor")


def written_poses(table: StarTable) -> tuple[NDArray, NDArray]:
    """The table's rotations (rows, 3, 3), and which rows have them."""
    angles = tilt_stacks.vectors(table.columns(relion.ANGLES, lenient=True), relion.ANGLES, len(table))
    sound = (np.abs(angles) <= relion.POSE_RANGES[relion.ANGLES[0]].high).all(1)
    return rotations_from_euler(np.where(sound[:, None], angles, 0)), sound


def refined_columns(listing: Listing, particles: Particles, refined: Acquisition) -> tuple[Columns, NDArray]:
    """The new values of every row, and which rows take them. Unusable rows stay as they are.

    A tilt series moves as one body: it takes its first image's turn, and the move in 3D that fits its shifts.
    """
    before = particles.acquisition
    poses, sound = written_poses(listing.table)
    turns = before.rotations[before.first].swapaxes(1, 2) @ refined.rotations[before.first]
    columns = angle_columns(poses @ turns[particles.particle_of_row])
    columns |= _origins(listing, particles, refined, poses)
    if not particles.has_tilt_stacks:
        columns |= _ctf(listing.table, particles, refined)
        if before.unusable is not None:
            sound[particles.row_of_image[before.unusable != ""]] = False
    return columns, sound


def _origins(listing: Listing, particles: Particles, refined: Acquisition, poses: NDArray) -> Columns:
    """In the columns and the unit that the table already uses."""
    table = listing.table
    before = particles.acquisition
    owner = particles.particle_of_row
    moves = refined.shifts - (particles.declared or particles).acquisition.shifts
    if particles.tilts:
        moves = np.einsum("rij,rj->ri", poses, _moves_in_map(before, moves)[owner])
    labels: tuple[str, ...]
    if particles.has_tilt_stacks:
        labels = tilt_stacks.ORIGINS
    elif relion.ORIGINS[0] in table or (listing.optics and relion.PIXEL_ORIGINS[0] not in table):
        labels = relion.ORIGINS
    else:
        labels = relion.PIXEL_ORIGINS
        pixel_size = np.array([group.pixel_size for group in before.groups])[before.group[before.first]]
        moves = moves / pixel_size[owner, None]
    written = table.columns(labels, lenient=True)
    return {label: written.get(label, 0) + moves[:, axis] for axis, label in enumerate(labels)}


def _moves_in_map(a: Acquisition, shifts: NDArray) -> NDArray:
    """For each particle, the vector (n, 3) in the map's frame whose projections are nearest to its images' shifts."""
    axes = a.rotations[:, :2]
    normal = np.add.reduceat(axes.swapaxes(1, 2) @ axes, a.first)
    right = np.add.reduceat(np.einsum("mij,mi->mj", axes, shifts), a.first)
    return np.einsum("nij,nj->ni", np.linalg.pinv(normal, 1e-6, hermitian=True), right)


def _ctf(table: StarTable, particles: Particles, refined: Acquisition) -> Columns:
    before = particles.acquisition
    if before.ctf is None or refined.ctf is None:
        return {}
    written = table.columns(_REFINED_CTF, lenient=True)
    columns: Columns = {}
    for label in _REFINED_CTF:
        index = list(relion_optics.CTF_LABELS).index(label)
        if (refined.ctf[:, index] != before.ctf[:, index]).any():
            sign = particles.b_factor_sign if label == "rlnCtfBfactor" else 1
            values = written.get(label, np.zeros(len(table)))
            values[particles.row_of_image] = sign * refined.ctf[:, index]
            columns[label] = values
    return columns
