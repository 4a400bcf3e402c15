"""Tilt series with a row per image, as Warp 1, M, nextPYP and cryoDRGN's converter write them."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles import plausible, series_names
from specvols_cli.formats.particles.particle_set import Particles, Tilts, assign_halves
from specvols_cli.formats.particles.stacks import first_appearance, occurrence
from specvols_cli.formats.relion import kinds as relion_kinds
from specvols_cli.formats.relion import optics as relion_optics
from specvols_cli.formats.relion import rows as relion
from specvols_cli.imaging.acquisition import renumbered
from specvols_cli.runtime.errors import InputError

_PRE_EXPOSURE = "rlnMicrographPreExposure"
_TILT_INDEX = "rlnTiltIndex"  # nextPYP's
_B_PER_DOSE = 4.0  # Warp's rule
_EXAMINED_ROWS = 10_000  # which decide whether a file may hold tilt series at all


def as_tilt_series(rows: Particles, choice: bool | None, qualify_names: bool = True) -> Particles:
    """Join the rows that show one particle at several tilts. `choice` overrides what the file looks like."""
    assert rows.listing is not None
    table = rows.listing.table
    label = next((label for label in series_names.PARTICLE_LABELS if label in table), None)
    if choice and not label:
        raise InputError(f"{rows.path} has no rlnGroupName to name each row's particle. Leave out --tilt-series.")
    if label and (choice or (choice is None and _exposures_differ(rows, label))):
        names = table.columns(texts=[label])[label]
        owner = series_names.particles_of_rows(rows, first_appearance(names)[1], qualify_names)
        counts = np.bincount(owner)
        steady = series_names.is_steady(rows, owner)
        if choice or (np.median(counts) >= 2 and steady[counts > 1].mean() > 0.5):
            return _joined(rows, table, owner, label, names, steady)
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
    table = rows.listing.table
    a = rows.acquisition
    if relion_kinds.is_helical(table) or a.ctf is None:
        return False
    if a.micrograph is None:
        return bool(_PRE_EXPOSURE in table or np.ptp(a.ctf[:, 7:], axis=0).any())
    head = table.take(range(min(len(table), _EXAMINED_ROWS)))
    texts = head.columns(texts=[label, _PRE_EXPOSURE, _TILT_INDEX])
    numbers = [a.micrograph, rows.stacks.stack, *(a.ctf[:, 7:].T if rows.b_factor_sign < 0 else ())]
    exposures = set(zip(*texts.values(), *(values[: len(head)].tolist() for values in numbers), strict=True))
    return len(exposures) > 0.9 * len(np.unique(a.image[: len(head)]))


def _joined(
    rows: Particles, table: StarTable, owner: NDArray, label: str, names: NDArray, steady: NDArray
) -> Particles:
    a = rows.acquisition
    coordinates = (*relion.COORDINATES, "rlnCoordinateZ")
    texts = ("rlnTomoName", "rlnMicrographName", _TILT_INDEX)
    columns, screen = relion_optics.screened(table, {_PRE_EXPOSURE: plausible.DOSE}, texts, coordinates)
    b_factors = np.zeros(len(a)) if a.ctf is None else a.ctf[:, 7]
    dose = columns.get(_PRE_EXPOSURE, b_factors / _B_PER_DOSE)
    if screen.reasons is not None:
        earlier = screen.reasons if a.unusable is None else a.unusable
        a = replace(a, unusable=np.where(earlier != "", earlier, screen.reasons))
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner)
    first = order[np.cumsum(counts) - counts]
    shape = np.array([(group.box, group.pixel_size) for group in a.groups])[a.group]
    for row in np.flatnonzero((shape != shape[first][owner]).any(1))[:1]:
        raise InputError(f"{table.where(row)}: the tilts of {names[row]} differ in box or pixel size. Correct them.")

    if a.micrograph is not None and (a.micrograph == a.micrograph[first][owner]).all():  # it names the whole series
        columns.setdefault("rlnTomoName", columns["rlnMicrographName"])
        tilt = columns.get(_TILT_INDEX, dose if dose.any() else occurrence(owner))
        a = replace(a, micrograph=series_names.numbered(a.micrograph, first_appearance(tilt.tolist())[1]))
    tomograms = columns.get("rlnTomoName", names)[first]
    if "rlnTomoName" not in columns:  # Warp numbers the particles after their series' name
        tomograms = np.array([re.sub(r"[_/]\d+$", "", name) for name in tomograms], object)
    labels = rows.stacks.name_column(first) | {label: names[first], "rlnTomoName": tomograms}
    labels |= {key: columns[key][first] for key in ("rlnMicrographName", *coordinates) if key in columns}

    warnings = [text for text in rows.warnings if "taken as centred" not in text and "half-set" not in text]
    if not steady.all():
        warnings.append(
            f"The poses of {(~steady).sum():,} tilt series do not turn about one axis ({names[first][~steady][0]}, for "
            f"one). If particles share a name, give each its own {label}."
        )
    image = first_appearance(a.image[first].tolist())[1]
    half = assign_halves(a.half[first] if "rlnRandomSubset" in table else None, image, warnings)
    images = replace(a, dose=dose if _PRE_EXPOSURE in columns and not b_factors.any() else None).take(order)
    filament = None if a.filament is None else renumbered(a.filament[first])
    return replace(
        rows,
        acquisition=replace(images, half=half, image=image, counts=counts, filament=filament),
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
