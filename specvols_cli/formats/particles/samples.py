"""Several particle files, one per sample, as one set of particles."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.particles import tilt_rows
from specvols_cli.formats.particles.particle_set import Joined, Particles
from specvols_cli.formats.relion.joining import joined_listing
from specvols_cli.formats.relion.rows import read_relion
from specvols_cli.formats.relion.writer import self_contained
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.runtime.errors import InputError

CONDITION = "specvolsCondition"
_REMEDY = "Join them with relion_star_handler --combine, and name the samples with --conditions."


def join(parts: Sequence[Particles]) -> Particles:
    """Each file is a condition, named by what tells its path from the others'. Their stacks must be there."""
    _check_kinds(parts)
    homes = list(map(_home, parts))
    common = Path(os.path.commonpath([home for home in homes if home] or parts[0].stacks.roots))
    folders = [home.relative_to(common).as_posix() if home and home != common else "" for home in homes]
    particles = rejoin(Joined(tuple(parts), names=_names([part.path for part in parts]), folders=folders), [common])
    _check_unchanged(particles, parts)
    return particles


def rejoin(joined: Joined, search: Sequence[Path]) -> Particles:
    """`search` lists the folders from which the joined names of the stacks may start."""
    parts = joined.parts
    listings = []
    for part, name in zip(parts, joined.names, strict=True):
        listing = self_contained(part)
        listings.append(replace(listing, table=listing.table.with_columns({CONDITION: [name] * len(listing.table)})))
    label = Path(" + ".join(joined.names))
    rows = read_relion(joined_listing(label, listings, joined.folders), search, phase_flipped=False)
    particles = tilt_rows.as_tilt_series(rows, choice=parts[0].tilts is not None)
    if particles.tilts:
        max_dose = parts[0].choices.get("max_dose")
        particles = particles.up_to_dose(np.inf if max_dose is None else max_dose)
    return replace(
        particles,
        joined=joined,
        choices=parts[0].choices,
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        conditions=Conditions(joined.names, np.repeat(np.arange(len(parts)), list(map(len, parts)))),
    )


def _home(particles: Particles) -> Path | None:
    """The folder from which its stacks' names start, unless they are absolute and still right."""
    stacks = particles.stacks
    if all(os.path.isabs(name) and opening.is_file(Path(name)) for name in stacks.names):
        return None
    return stacks.roots[0].resolve()


def _names(paths: list[Path]) -> list[str]:
    """The files' names if those differ, else the nearest folders that do."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    words = [[Path(opening.plain_name(path)).stem, *reversed(path.parent.parts[1:])] for path in whole]
    for level in zip(*words, strict=False):
        if len(set(level)) == len(paths):
            return list(level)
    common = os.path.commonpath(whole)
    return [os.path.relpath(path, common) for path in whole]


def _check_kinds(parts: Sequence[Particles]) -> None:
    first = parts[0]
    for index, part in enumerate(parts):
        if any(part.path.samefile(earlier.path) for earlier in parts[:index]):
            raise InputError(f"{part.path} is given twice. Give each sample's file once.")
        if part.planar:
            raise InputError(f"{part.path} is a plain stack. Several files must each have poses.")
        if part.has_tilt_stacks:
            raise InputError(f"{part.path} lists stacks of tilts, of which only one file can be read. {_REMEDY}")
        if (part.tilts is None) != (first.tilts is None):
            raise InputError(f"only one of {first.path} and {part.path} holds tilt series. Run them apart.")
        if _is_old_layout(part) != _is_old_layout(first):
            raise InputError(
                f"only one of {first.path} and {part.path} has an optics table. Convert the other with "
                "relion_convert_star."
            )


def _is_old_layout(particles: Particles) -> bool:
    return particles.listing is not None and particles.listing.optics is None


def _described(particles: Particles) -> dict[str, NDArray]:
    """What joining must keep, with a row per image."""
    a = particles.acquisition
    optics = np.array([(group.box, group.pixel_size, group.premultiplied) for group in a.groups])
    places = [str(file.path.resolve()) if file else "" for file in particles.stacks.files]
    return {
        "stacks": np.array(places, object)[particles.stacks.stack],
        "poses": np.column_stack([a.rotations.reshape(-1, 9), a.shifts]),
        "CTFs": np.zeros((len(a.group), 9)) if a.ctf is None else a.ctf,
        "optics": np.column_stack([optics, a.flipped])[a.group],
        "signs": np.sign(a.gain),
    }


def _check_unchanged(particles: Particles, parts: Sequence[Particles]) -> None:
    """Files that say the same thing in different columns would otherwise lose it."""
    files = ", ".join(str(part.path) for part in parts)
    apart = list(map(_described, parts))
    a = particles.acquisition
    if len(particles) != sum(map(len, parts)) or len(a.group) != sum(len(part["signs"]) for part in apart):
        raise InputError(f"{files} cannot be read as one, since their tilt series share names. Give each its own.")
    usable = slice(None) if a.unusable is None else a.unusable == ""  # the others' values are stand-ins
    for what, together in _described(particles).items():
        after = together[usable]
        before = np.concatenate([part[what] for part in apart])[usable]
        if not (np.array_equal(after, before) if what == "stacks" else np.allclose(after, before, atol=1e-4)):
            raise InputError(
                f"{files} cannot be read as one, since they give their {what} in different ways. {_REMEDY}"
            )
