"""What every particle reader returns, and the checks that they share."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.stacks import Stacks
from specvols_cli.formats.star import Table
from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

# Far outside these ranges a value is in the wrong unit, and would give a wrong map without a sign of it.
_PLAUSIBLE = {
    "defocus_u": (-1e6, 1e6, "angstroms"),
    "defocus_v": (-1e6, 1e6, "angstroms"),
    "voltage": (10, 5000, "kV"),
    "spherical_aberration": (-100, 100, "mm"),
    "amplitude_contrast": (0, 1, "a fraction"),
}


@dataclass(frozen=True)
class Particles:
    """A particle file's metadata. A box or pixel size that only a missing stack could tell is 0."""

    path: Path
    acquisition: Acquisition
    stacks: Stacks
    warnings: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)  # of a STAR file: optics, if any, then particles
    uids: NDArray | None = None  # of a cryoSPARC file
    passthrough: Path | None = None
    planar: bool = False  # a plain stack of images, which are not projections of anything

    def __len__(self) -> int:
        return len(self.acquisition)

    @cached_property
    def digest(self) -> str:
        """Changes with anything that changes a result, but not with how the file is laid out."""
        a = self.acquisition
        optics = [{**vars(group), "box": 0} for group in a.groups]  # the box may come from a stack
        digest = hashlib.sha256(repr((optics, a.phase_flipped, self.stacks.names)).encode())
        for values in (a.rotations, a.shifts, a.ctf, a.gain):
            if values is not None:  # rounded, since the last bit of a sine differs between processors
                digest.update(np.rint(values * 1e4 + 0.123).astype("<i8").tobytes())
        for values in (a.group, a.half, self.stacks.stack, self.stacks.section):
            digest.update(values.astype("<i8").tobytes())
        return digest.hexdigest()

    def check_images(self) -> None:
        """Refuse, before any long work, a set whose images cannot all be read."""
        a = self.acquisition
        self.stacks.check(np.array([group.box for group in a.groups])[a.group])
        if (images := int(a.image.max()) + 1) < limits.FEWEST_PARTICLES:
            raise InputError(
                f"{self.path} has too few particles: {images}, where at least {limits.FEWEST_PARTICLES} are needed. "
                "Use the whole refinement."
            )


def check_count(path: Path, rows: int) -> None:
    if rows == 0:
        raise InputError(f"{path} lists no particles. Use a refinement's run_data.star.")
    if rows > limits.ROWS:
        raise InputError(f"{path} gives {rows:,} rows, past the limit of {limits.ROWS:,}. Use a subset.")


def check_acquisition(path: Path, acquisition: Acquisition, where: Callable[[int], str]) -> None:
    """Refuse boxes that we cannot use, and values that no microscope gives."""
    for group in acquisition.groups:
        if group.box % 2:
            raise InputError(f"{path}: the box of {group.box} pixels is odd. Extract the particles with an even box.")
        if group.box and not limits.SMALLEST_BOX <= group.box <= limits.BOX:
            raise InputError(
                f"{path}: the box of {group.box} pixels is outside the limits of {limits.SMALLEST_BOX} to "
                f"{limits.BOX}. Extract the particles with another box."
            )
        if not 0 <= group.pixel_size < 1000:
            raise InputError(f"{path}: the pixel size {group.pixel_size:g} is not in angstroms. Correct it.")
        if np.abs(np.subtract(group.magnification, (1, 0, 0, 1))).max() > 0.5:
            raise InputError(f"{path}: the magnification matrix of optics group {group.number} is wrong. Correct it.")
    if acquisition.ctf is None:
        return
    for name, (low, high, unit) in _PLAUSIBLE.items():
        values = acquisition.ctf[:, CTF_COLUMNS.index(name)]
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise InputError(f"{where(row)}: {name.replace('_', ' ')} is {values[row]:g}. Give it as {unit}.")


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
