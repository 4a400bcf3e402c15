"""What every particle reader returns, and the checks that they share."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.cryosparc.table import group_files
from specvols_cli.formats.io import opening
from specvols_cli.formats.io.star import StarTable
from specvols_cli.formats.particles.plausible import PIXEL_SIZE
from specvols_cli.formats.particles.stacks import Stacks, first_appearance
from specvols_cli.formats.relion.kinds import Listing
from specvols_cli.formats.relion.tomograms import optimisation_set_beside
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

_SMALLEST_DEFOCUS = 100  # angstroms; a typical value below it is in microns or metres
_UID_PREFIX = re.compile(r"^(\d{15,21}_)+")  # which cryoSPARC puts before the names that it imports


@dataclass(frozen=True)
class Tilts:
    """What a tilt series has beyond its m images."""

    owner: NDArray  # each row of the particle table's particle
    dose: NDArray  # (m,) electrons per square angstrom before each image
    depth: NDArray | None  # (m,) the part of each image's defocus whose sign is the hand's
    tomogram_count: int
    tomograms: Path | None = None  # the file of tilt tables; None if each row is one image
    tilt: NDArray | None = None  # (m,) each image's row among those of all the tilt tables

    def with_images(self, images: NDArray) -> "Tilts":
        depth = None if self.depth is None else self.depth[images]
        tilt = None if self.tilt is None else self.tilt[images]
        return replace(self, dose=self.dose[images], depth=depth, tilt=tilt)


@dataclass(frozen=True)
class Joined:
    """The files of which a set was made."""

    parts: tuple["Particles", ...]
    names: list[str]  # of their conditions
    folders: list[str]  # put before each one's relative names, since projects often use the same


@dataclass(frozen=True)
class Particles:
    """A particle file's metadata. A box or pixel size that only a missing stack could tell is 0."""

    path: Path
    acquisition: Acquisition
    stacks: Stacks
    warnings: list[str] = field(default_factory=list)
    listing: Listing | None = None  # of a STAR file
    fields: dict[str, NDArray] = field(default_factory=dict)  # of a cryoSPARC file, with its passthrough file's
    passthrough: Path | None = None
    places: NDArray | None = None  # (n, 3 or 4) a number for the micrograph or tomogram, then the centre in angstroms
    tilts: Tilts | None = None
    b_factor_sign: int = 1  # -1 if the file has Warp's
    choices: dict[str, Any] = field(default_factory=dict)  # `tilt_series` and `max_dose`, to read the file again
    corrections: Corrections = field(default_factory=Corrections)
    declared: "Particles | None" = None  # as the file has them, if they were corrected
    planar: bool = False  # a plain stack of images, which are not projections of anything
    conditions: Conditions | None = None  # as the command names them; a job stores its own
    joined: Joined | None = None  # if they are from several files; `path` then only names them

    def __len__(self) -> int:
        return len(self.acquisition)

    @property
    def tables(self) -> list[StarTable]:
        """Of a STAR file: the optics table, if there is one, and the particles."""
        return [table for table in (self.listing.optics, self.listing.table) if table] if self.listing else []

    @property
    def uids(self) -> NDArray | None:
        return self.fields.get("uid")

    @property
    def has_tilt_stacks(self) -> bool:
        """Whether each row names a stack of tilts, as in RELION 5."""
        return bool(self.tilts and self.tilts.tomograms)

    @property
    def particle_of_row(self) -> NDArray:
        """The particle of each row in the particle table."""
        return self.tilts.owner if self.tilts else np.arange(len(self))

    @property
    def row_of_image(self) -> NDArray:
        """(m,) each image's row in the particle table."""
        return np.arange(len(self)) if self.stacks.row is None else self.stacks.row

    @property
    def files(self) -> list[Path]:
        """The tables that were read, which no output may replace."""
        if self.joined:
            return [path for part in self.joined.parts for path in part.files]
        paths = [self.path, self.stacks.listing, self.passthrough]
        if self.tilts and self.tilts.tomograms:
            paths += [self.tilts.tomograms, optimisation_set_beside(self.stacks.listing)]
        if opening.suffix(self.path) == ".csg":
            paths += group_files(self.path)
        return [path for path in paths if path]

    def corrected(self, corrections: Corrections) -> "Particles":
        """As the file has them, but for these corrections. The digest stays the file's."""
        plain = self.declared or self
        if corrections == Corrections():
            return plain
        acquisition = corrections.apply(plain.acquisition, plain.tilts.depth if plain.tilts else None)
        return replace(plain, acquisition=acquisition, corrections=corrections, declared=plain)

    def up_to_dose(self, most: float) -> "Particles":
        """Without the tilts after that dose, and those that have no weight. Each particle keeps one at least."""
        a = self.acquisition
        tilts = self.tilts
        assert tilts is not None
        if most < np.inf and not tilts.dose.any():
            raise InputError(f"{self.path} gives no doses, in rlnMicrographPreExposure or as B factors. Add them.")
        wanted = (tilts.dose <= most) & (True if a.ctf is None else a.ctf[:, 8] > 0)
        if wanted.all():
            return self
        if not wanted.any():
            raise InputError(f"{self.path} has no tilt up to a dose of {most:g}. Raise --max-dose.")
        bare = a.first[np.bincount(a.owner, wanted) == 0]
        unusable = np.full(len(wanted), "", object) if a.unusable is None else a.unusable.copy()
        unusable[bare] = "no tilt has weight and is within the dose"
        wanted[bare] = True
        kept = np.flatnonzero(wanted)
        return replace(
            self,
            acquisition=replace(a, unusable=unusable if unusable.any() else None).with_images(kept),
            stacks=self.stacks.for_images(kept, self.stacks.section[kept], self.stacks.labels),
            tilts=tilts.with_images(kept),
        )

    @cached_property
    def digest(self) -> str:
        """Changes with anything that changes a result, but not with how the file is laid out."""
        if self.declared:
            return self.declared.digest
        a = self.acquisition
        optics = [{**vars(group), "box": 0} for group in a.groups]  # the box may come from a stack
        for group in optics:
            del group["mtf"]  # which is never the particle file's own
        digest = hashlib.sha256(repr((optics, a.phase_flipped, self.stacks.names)).encode())
        for values in (a.rotations, a.shifts, a.ctf, a.gain, a.dose, a.counts):
            if values is not None:  # rounded, since the last bit of a sine differs between processors
                digest.update(np.rint(values * 1e4 + 0.123).astype("<i8").tobytes())
        # Which section holds a tilt can depend on its stack, which may be missing.
        section = self.tilts.tilt if self.tilts and self.tilts.tomograms else self.stacks.section
        for values in (a.group, a.half, self.stacks.stack, section):
            digest.update(np.asarray(values, "<i8").tobytes())
        digest.update(np.array(a.unflipped, "<i8").tobytes())
        if a.unusable is not None:
            digest.update((a.unusable != "").tobytes())
        return digest.hexdigest()

    def check_images(self) -> None:
        """Refuse, before any long work, a set whose images cannot all be read."""
        a = self.acquisition
        self.stacks.check(np.array([group.box for group in a.groups])[a.group])
        if (images := int(a.image.max()) + 1) < limits.FEWEST_PARTICLES:
            kind = " tilt series" if self.tilts else ""
            raise InputError(
                f"{self.path} has too few particles: {images}{kind}, where at least {limits.FEWEST_PARTICLES} are "
                "needed. Use the whole refinement."
            )


def check_count(path: Path, rows: int) -> None:
    if rows == 0:
        raise InputError(f"{path} lists no particles. Use a refinement's run_data.star.")
    if rows > limits.ROWS:
        raise InputError(f"{path} gives {rows:,} rows, past the limit of {limits.ROWS:,}. Use a subset.")


def check_acquisition(path: Path, acquisition: Acquisition) -> None:
    """Refuse boxes that we cannot use, and values that no microscope gives."""
    for group in acquisition.groups:
        if group.box % 2:
            raise InputError(f"{path}: the box of {group.box} pixels is odd. Extract the particles with an even box.")
        if group.box and not limits.SMALLEST_BOX <= group.box <= limits.BOX:
            raise InputError(
                f"{path}: the box of {group.box} pixels is outside the limits of {limits.SMALLEST_BOX} to "
                f"{limits.BOX}. Extract the particles with another box."
            )
        if not 0 < group.pixel_size <= PIXEL_SIZE.high:
            raise InputError(f"{path}: the pixel size {group.pixel_size:g} is not in angstroms. Correct it.")
        if np.abs(np.subtract(group.magnification, (1, 0, 0, 1))).max() > 0.5:
            raise InputError(f"{path}: the magnification matrix of optics group {group.number} is wrong. Correct it.")
    if acquisition.ctf is not None and 0 < np.abs(acquisition.ctf[:, :2]).max() < _SMALLEST_DEFOCUS:
        typical = np.median(acquisition.ctf[:, 0])
        raise InputError(f"{path}: the defocus is about {typical:.3g}, as if in microns. Give it in angstroms.")


def bare_name(path: str) -> str:
    """A file's name without what moving and converting it change: its folder, suffix and cryoSPARC's uid."""
    return _UID_PREFIX.sub("", re.split(r"[/\\]", path)[-1]).rsplit(".", 1)[0]


def exposure_numbers(micrographs: Iterable[str]) -> NDArray:
    """A number for each row's exposure, which is the same in whatever job's folder its micrograph lies."""
    names, index = first_appearance(micrographs)
    return first_appearance(map(bare_name, names))[1][index]


def assign_halves(subset: NDArray | None, image: NDArray, warnings: list[str]) -> NDArray:
    """Half-sets, 0 or 1, from the file's own (`subset`) if it has both. Copies follow their first row."""
    if subset is None or not 0.1 < subset.mean() < 0.9:
        if subset is not None:
            warnings.append("Nearly all particles are in one half-set, so they were split anew, by alternate images.")
        return (image % 2).astype(np.int8)
    half = subset[np.unique(image, return_index=True)[1]][image]
    if (half != subset).any():
        warnings.append("Copies of one image were in different half-sets; each now follows its first row.")
    return half.astype(np.int8)
