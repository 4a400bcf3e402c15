"""RELION's tables for particles that did not come in them: simulated ones, and cryoSPARC's."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.cryosparc import rows as cryosparc
from specvols_cli.formats.io.star import StarTable, new_table
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.optics import PREMULTIPLIED
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import euler_from_rotations

UID = "ucsfUid"  # pyem's label for cryoSPARC's uid
_PER_GROUP = ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")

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
    rows: Columns = {"rlnImageName": image_names} | angle_columns(acquisition.rotations)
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


def angle_columns(rotations: NDArray) -> Columns:
    return dict(zip(relion.ANGLES, euler_from_rotations(rotations).T, strict=True))


def converted(particles: Particles) -> Listing:
    """A cryoSPARC file in RELION's terms, with what finds its particles again: the uid, micrograph and position."""
    a = (particles.declared or particles).acquisition
    fields = particles.fields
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
