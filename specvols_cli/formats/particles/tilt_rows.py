"""Tilt series with a row per image, as Warp 1, M and cryoDRGN's converter write them."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles import plausible
from specvols_cli.formats.particles.particle_set import Particles, Tilts, assign_halves
from specvols_cli.formats.particles.stacks import first_appearance, occurrence
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.runtime.errors import InputError

_PARTICLE_LABELS = ("rlnTomoParticleName", "rlnGroupName", "rlnGroupNumber")
_PRE_EXPOSURE = "rlnMicrographPreExposure"
_B_PER_DOSE = 4.0  # Warp's rule
_EXAMINED = 200  # names whose rows decide what the file is
_ONE_AXIS = 0.95  # the mean cosine to a common tilt axis; M moves each tilt's pose by a few degrees


def as_tilt_series(rows: Particles, choice: bool | None) -> Particles:
    """Join the rows that show one particle at several tilts. `choice` overrides what the file looks like."""
    assert rows.listing is not None
    table = rows.listing.table
    label = next((label for label in _PARTICLE_LABELS if label in table), None)
    if choice and not label:
        raise InputError(f"{rows.path} has no rlnGroupName to name each row's particle. Leave out --tilt-series.")
    if label and (choice or (choice is None and _exposures_differ(rows, label))):
        names = table.columns(texts=[label])[label]
        # Symmetry expansion repeats each row under the same name; each repeat belongs to another copy.
        keys = first_appearance(names)[1] * len(rows) + occurrence(rows.acquisition.image)
        owner = first_appearance(keys.tolist())[1]
        if choice or _turn_about_one_axis(rows, owner):
            return _joined(rows, table, owner, label, names)
    if choice is None and ("rlnTomoName" in table or "rlnTomoParticleName" in table):
        raise InputError(
            f"{rows.path} holds tomography images, but no name's rows form a tilt series. Add --tilt-series if "
            "rlnGroupName names the particles, or --no-tilt-series to take each row as one."
        )
    if rows.b_factor_sign < 0:
        reason = "" if choice is False else " Its rows do not form tilt series, so each is taken as a particle."
        advice = " If a name's rows are one particle, add --tilt-series." if label and choice is None else ""
        warning = f"{rows.path} has Warp's B factors for tilt images, whose sign is reversed here.{reason}{advice}"
        return replace(rows, warnings=[*rows.warnings, warning])
    return rows


def _exposures_differ(rows: Particles, label: str) -> bool:
    """Whether the first rows of one name come from different exposures, as those of a scale group need not."""
    assert rows.listing is not None
    table, a = rows.listing.table, rows.acquisition
    head = table.take(range(min(len(table), 50 * _EXAMINED)))
    if relion_kinds.is_helical(table) or a.ctf is None:
        return False
    weighed = _PRE_EXPOSURE in table or np.ptp(a.ctf[:, 7:], axis=0).any()
    if a.micrograph is None:
        return bool(weighed)
    name = first_appearance(head.columns(texts=[label])[label])[1]
    exposures = len(set(zip(name.tolist(), a.micrograph[: len(head)].tolist(), strict=True)))
    return exposures > 0.9 * len(np.unique(a.image[: len(head)]))


def _turn_about_one_axis(rows: Particles, owner: NDArray) -> bool:
    """Whether each name's poses keep one direction fixed in the image plane, as a stage's tilt axis is."""
    counts = np.bincount(owner)
    if np.median(counts) < 2:
        return False
    sums = np.zeros((_EXAMINED, 2, 3))
    np.add.at(sums, owner[owner < _EXAMINED], rows.acquisition.rotations[owner < _EXAMINED, :2])
    counts = counts[:_EXAMINED]
    steadiness = np.linalg.svd(sums[: len(counts)], compute_uv=False)[:, 0] / counts
    return bool(np.median(steadiness[counts > 1]) > _ONE_AXIS)


def _joined(rows: Particles, table: StarTable, owner: NDArray, label: str, names: NDArray) -> Particles:
    a, coordinates = rows.acquisition, (*relion.COORDINATES, "rlnCoordinateZ")
    texts = ("rlnTomoName", "rlnMicrographName")
    columns, screen = relion_optics.screened(table, {_PRE_EXPOSURE: plausible.DOSE}, texts, coordinates)
    b_factors = np.zeros(len(a)) if a.ctf is None else a.ctf[:, 7]
    dose = columns.get(_PRE_EXPOSURE, b_factors / _B_PER_DOSE)
    if screen.reasons is not None:
        earlier = screen.reasons if a.unusable is None else a.unusable
        a = replace(a, unusable=np.where(earlier != "", earlier, screen.reasons))
    order = np.argsort(owner, kind="stable")
    images = replace(a, dose=dose if _PRE_EXPOSURE in columns and not b_factors.any() else None).take(order)
    counts = np.bincount(owner)
    first = order[np.cumsum(counts) - counts]
    shape = np.array([(group.box, group.pixel_size) for group in a.groups])[a.group]
    for row in np.flatnonzero((shape != shape[first][owner]).any(1))[:1]:
        raise InputError(f"{table.where(row)}: the tilts of {names[row]} differ in box or pixel size. Correct them.")

    warnings = [text for text in rows.warnings if "taken as centred" not in text and "half-set" not in text]
    image = first_appearance(a.image[first].tolist())[1]
    half = assign_halves(a.half[first] if "rlnRandomSubset" in table else None, image, warnings)
    tomograms = columns.get("rlnTomoName", names)[first]
    if "rlnTomoName" not in columns:  # Warp numbers the particles after their series' name
        tomograms = np.array([re.sub(r"[_/]\d+$", "", name) for name in tomograms], object)
    labels = rows.stacks.name_column(first) | {label: names[first], "rlnTomoName": tomograms}
    labels |= {key: columns[key][first] for key in ("rlnMicrographName", *coordinates) if key in columns}
    return replace(
        rows,
        acquisition=replace(images, half=half, image=image, counts=counts),
        stacks=rows.stacks.for_images(order, rows.stacks.section[order], labels),
        warnings=warnings,
        places=None if rows.places is None else rows.places[first],
        tilts=Tilts(owner, dose[order], _depths(images.ctf, images.micrograph), len(set(tomograms))),
    )


def _depths(ctf: NDArray | None, micrograph: NDArray | None) -> NDArray | None:
    """How much more each image is defocused than the others of its tilt."""
    if ctf is None or micrograph is None:
        return None
    defocus = ctf[:, :2].mean(1)
    return defocus - (np.bincount(micrograph, defocus) / np.bincount(micrograph))[micrograph]
