"""Tilt series with a row and a stack per particle, as RELION 5 and WarpTools write them.

A particle with pose E and origin o lies in its tomogram turned by S, and tilt f turns the tomogram by P. Its
image has the pose P S E and the shift P S o, and is defocused further by the particle's depth along the beam.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles import plausible
from specvols_cli.formats.particles.particle_set import Particles, Tilts, assign_halves, check_count
from specvols_cli.formats.particles.stacks import Stacks, first_appearance
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.optics import Columns
from specvols_cli.formats.relion.tomograms import TiltSeries, find_tomograms, read_tomograms
from specvols_cli.imaging.acquisition import Acquisition, renumbered, runs
from specvols_cli.imaging.poses import rotations_from_euler
from specvols_cli.runtime.errors import InputError

ORIGINS = (*relion.ORIGINS, "rlnOriginZAngst")
SUBTOMOGRAM_ANGLES = ("rlnTomoSubtomogramRot", "rlnTomoSubtomogramTilt", "rlnTomoSubtomogramPsi")
CENTRES = tuple(f"rlnCenteredCoordinate{axis}Angst" for axis in "XYZ")
VISIBLE = "rlnTomoVisibleFrames"
_COORDINATES = (*relion.COORDINATES, "rlnCoordinateZ")
_RANGES = {
    **relion.POSE_RANGES,
    **dict.fromkeys((*ORIGINS, *CENTRES, *_COORDINATES), plausible.LENGTH),
    **dict.fromkeys(SUBTOMOGRAM_ANGLES, plausible.ANGLE),
}
_TEXTS = ("rlnImageName", "rlnTomoName", "rlnTomoParticleName", VISIBLE)
_FLAGS = re.compile(r"\[[01](,[01])*\]")


def holds_stacks(listing: Listing) -> bool:
    return "rlnTomoName" in listing.table and not relion_kinds.names_sections(listing.table)


def vectors(columns: Columns, labels: Sequence[str], count: int) -> NDArray:
    """Three columns side by side; 0 for those that are absent."""
    return np.column_stack([columns.get(label, np.zeros(count)) for label in labels])


def read_tilt_stacks(listing: Listing, tomograms: Path | None, search: Sequence[Path]) -> Particles:
    table = listing.table
    n = len(listing.table)
    check_count(table.path, n)
    if VISIBLE not in table or listing.optics is None:
        raise InputError(
            f"{table.path} holds tomography data without {VISIBLE} or an optics table, as 3D subtomograms do. "
            "Extract 2D stacks with RELION 5 or WarpTools."
        )
    columns, screen = relion_optics.screened(table, _RANGES, (*_TEXTS, relion.TUBE))
    warnings = relion_kinds.check_values(table, columns)
    names = [name.removeprefix("./").removesuffix(":mrcs") for name in columns["rlnImageName"]]
    stacks = Stacks(table.path, *first_appearance(names), np.zeros(n, np.int64), search)
    groups, group, shared = relion_optics.read_groups(listing.optics, table, columns, screen, stacks, set(), warnings)
    # Extraction has taken the odd aberrations out of the stacks.
    groups = tuple(replace(optics, odd_zernike=(), beam_tilt=(0.0, 0.0)) for optics in groups)
    pixel_size, box = np.array([(g.pixel_size, g.box) for g in groups])[group].T

    tomogram_names, tomogram = first_appearance(columns["rlnTomoName"])
    first = np.unique(tomogram, return_index=True)[1]
    lenses = {tomogram_names[t]: {k: v[group[row]] for k, v in shared.items()} for t, row in enumerate(first)}
    tomograms = tomograms or find_tomograms(table.path)
    series = read_tomograms(tomograms, lenses, warnings)

    turn = rotations_from_euler(vectors(columns, SUBTOMOGRAM_ANGLES, n))
    pose = turn @ rotations_from_euler(vectors(columns, relion.ANGLES, n))
    if len(table) > 1 and np.ptp(pose, axis=0).max() == 0:
        raise InputError(f"{table.path} gives every particle the same pose. Use the particles of a 3D refinement.")
    origin = np.einsum("nij,nj->ni", turn, screen.shifts("the origin", vectors(columns, ORIGINS, n), pixel_size * box))
    position = _centres(table, columns, series, tomogram, pixel_size) - origin
    half = assign_halves(relion.subsets(columns, screen), stacks.stack, warnings)
    gain = relion.gains(table, columns, screen, warnings)

    unseen = np.array(["1" not in text for text in columns[VISIBLE]])
    screen.keep(VISIBLE, np.zeros(n), ~unseen, "a list with a visible tilt")
    owner, tilt, section = _visible_images(table, columns[VISIBLE], series, tomogram, stacks)

    def by_tilt(name: str) -> NDArray:
        return np.concatenate([getattr(one, name) for one in series])[tilt]

    stage = by_tilt("stage")
    ctf = by_tilt("ctf")
    unusable = by_tilt("unusable")
    slope = np.array([one.defocus_per_depth for one in series])[tomogram]
    depth = slope[owner] * np.einsum("mj,mj->m", stage[:, 2], position[owner])
    ctf[:, :2] += depth[:, None]
    if screen.reasons is not None:
        unusable = np.where(screen.reasons[owner] != "", screen.reasons[owner], unusable)
    acquisition = Acquisition(
        rotations=stage @ pose[owner],
        shifts=np.einsum("mij,mj->mi", stage[:, :2], origin[owner]),
        ctf=ctf,
        groups=groups,
        group=group[owner],
        half=half,
        image=stacks.stack,
        gain=gain[owner],
        counts=np.bincount(owner, minlength=n),
        micrograph=renumbered(tilt),
        filament=relion.filaments(table, columns, tomogram),
        unusable=unusable if unusable.any() else None,
        dose=by_tilt("damping_dose"),
    )
    labels = {label: columns[label] for label in _TEXTS[:3] if label in columns}
    labels |= dict(zip(CENTRES, position.T, strict=True))
    return Particles(
        table.path, acquisition, stacks.for_images(owner, section, labels), warnings, listing,
        places=np.column_stack([tomogram, position]),
        tilts=Tilts(np.arange(n), by_tilt("dose"), depth, len(series), tomograms, tilt),
    )  # fmt: skip


def _centres(
    table: StarTable, columns: Columns, series: list[TiltSeries], tomogram: NDArray, pixel_size: NDArray
) -> NDArray:
    """Where each box was cut, in angstroms from its tomogram's centre."""
    if all(label in columns for label in CENTRES):
        return vectors(columns, CENTRES, len(table))
    for label in _COORDINATES:
        table.position(label)
    for one in series:
        if one.size is None:
            raise InputError(
                f"{table.path} has coordinates in pixels, but the tomogram {one.table.name} has no rlnTomoSizeX, Y, Z "
                "or rlnTomoTiltSeriesPixelSize. Add them to the tomograms file."
            )
    # Warp counts in pixels of the particle images, even where it gives the tomogram's size unbinned.
    from_warp = np.array([one.from_warp for one in series])[tomogram]
    unit = np.where(from_warp, pixel_size, np.array([one.pixel_size for one in series])[tomogram])
    sizes = np.array([one.size for one in series])[tomogram]
    return vectors(columns, _COORDINATES, len(table)) * unit[:, None] - sizes / 2


def _visible_images(
    table: StarTable, texts: NDArray, series: list[TiltSeries], tomogram: NDArray, stacks: Stacks
) -> tuple[NDArray, NDArray, NDArray]:
    """For each image: its particle, its tilt among those of all series, and its section."""
    lengths = np.array([len(one.table) for one in series])
    texts = np.array([text.replace(" ", "") for text in texts], object)
    for row, text in enumerate(texts):
        one = series[tomogram[row]].table
        if not _FLAGS.fullmatch(text):
            raise InputError(f"{table.where(row)}: {VISIBLE} is {text!r}. Write it as [0,1,1], or delete the row.")
        if len(text) // 2 != len(one):
            raise InputError(
                f"{table.where(row)}: {VISIBLE} has {len(text) // 2} flags, but the tilt table data_{one.name} of "
                f"{one.path} has {len(one)} rows. Give the tomograms file that the particles were extracted with."
            )
    seen = np.array(["1" in text for text in texts])
    flags = (
        text[1::2] if "1" in text else "1" + text[3::2] for text in texts
    )  # an excluded particle needs an image too
    visible = np.frombuffer("".join(flags).encode(), np.uint8) == ord("1")
    listed = lengths[tomogram]
    owner = np.repeat(np.arange(len(table)), listed)[visible]
    frame = runs(np.zeros_like(listed), listed)[visible]
    flagged = np.bincount(owner)
    # Older WarpTools keep a section for every row of the table; the others only for the flagged ones.
    sections = np.array([file.shape[0] if file else 0 for file in stacks.files])[stacks.stack]
    for row in np.flatnonzero(seen & (sections > 0) & (sections != flagged) & (sections != listed))[:1]:
        sharing = np.setdiff1d(np.flatnonzero(stacks.stack == stacks.stack[row]), row)
        remedy = "Use the particle file of that extraction."
        if len(sharing):
            remedy = (
                f"Row {sharing[0] + 1} names the same stack, and may have overwritten it. Give each particle its own "
                "rlnTomoParticleName, and extract them again."
            )
        raise InputError(
            f"{table.where(row)}: the stack {stacks.names[stacks.stack[row]]} has {sections[row]} images, but "
            f"{flagged[row]} of {listed[row]} tilts are visible. {remedy}"
        )
    section = np.where((sections == listed)[owner], frame, runs(np.zeros_like(flagged), flagged))
    return owner, (np.cumsum(lengths) - lengths)[tomogram[owner]] + frame, section
