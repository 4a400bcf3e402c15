"""A particle file's columns by name, whatever its format, with one text per particle."""

import re

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.cryosparc.rows import micrograph_names
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.runtime.errors import InputError

OPTICS_GROUP = "rlnOpticsGroup"
MICROGRAPH = "rlnMicrographName"
TOMOGRAM = "rlnTomoName"
# Columns that say how a particle was imaged or fitted, and not where it came from.
_MEASUREMENT = re.compile(
    r"^rln(Angle|Origin[XYZ]|(Centered)?Coordinate|Defocus|Ctf|PhaseShift|NormCorrection|RandomSubset|NrOf)"
    r"|^(alignments|ctf/(?!exp_group)|location/center|pick_stats)|^(uid|blob/idx)$",
    re.IGNORECASE,
)


def column_names(particles: Particles) -> list[str]:
    """Those of the particle table, then those of the optics table, then those that the reader has worked out."""
    names = [label for table in reversed(particles.tables) for label in table.labels]
    names += [name for name, values in particles.fields.items() if values.ndim == 1]
    names.append(OPTICS_GROUP)
    if particles.tilts:
        names.append(TOMOGRAM)
    if particles.fields and micrograph_names(particles.fields) is not None:
        names.append(MICROGRAPH)
    return list(dict.fromkeys(names))


def spelling(particles: Particles, name: str) -> str | None:
    """The column that the user means, who may have typed it in another case or with STAR's underscore."""
    wanted = name.removeprefix("_").lower()
    return next((known for known in column_names(particles) if known.lower() == wanted), None)


def column(particles: Particles, label: str) -> NDArray:
    """(n,) texts. `label` is one of `column_names`."""
    listing = particles.listing
    if listing and label in listing.table:
        return _by_particle(particles, label, listing.table.columns(texts=[label])[label])
    if label in particles.fields:
        values = particles.fields[label]
        texts = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values.astype(str)
        return texts.astype(object)
    a = particles.acquisition
    group_numbers = np.array([group.number for group in a.groups])[a.group[a.first]]
    if label == OPTICS_GROUP:
        return group_numbers.astype(str).astype(object)
    if listing and listing.optics and label in listing.optics:
        optics = listing.optics.columns([OPTICS_GROUP], [label])
        of_group = dict(zip(optics[OPTICS_GROUP].tolist(), optics[label], strict=True))
        return np.array([of_group[number] for number in group_numbers.tolist()], object)
    if label == TOMOGRAM:
        return np.array(particles.stacks.name_column()[TOMOGRAM], object)
    return np.array(micrograph_names(particles.fields), object)


def _by_particle(particles: Particles, label: str, of_row: NDArray) -> NDArray:
    assert particles.listing is not None
    owner = particles.particle_of_row
    texts = of_row[np.unique(owner, return_index=True)[1]]
    for row in np.flatnonzero(of_row != texts[owner])[:1]:
        raise InputError(
            f"{particles.listing.table.where(row)}: {label} differs between the tilts of one particle. "
            f"Use a column that they share, such as {TOMOGRAM}."
        )
    return texts


def labelling_columns(particles: Particles, rows: NDArray) -> dict[str, NDArray]:
    """For these particles, the texts of every column that might name their samples. The optics group comes first."""
    labels = [label for label in column_names(particles) if not _MEASUREMENT.search(label)]
    table = particles.listing.table if particles.listing else None
    in_table = {}
    if table:  # read in one go, and only these rows
        first_rows = np.unique(particles.particle_of_row, return_index=True)[1]
        in_table = table.take(first_rows[rows]).columns(texts=labels)
    labels.sort(key=lambda label: label != OPTICS_GROUP)
    return {label: in_table[label] if label in in_table else column(particles, label)[rows] for label in labels}
