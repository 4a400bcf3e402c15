"""Reading any kind of particle file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from specvols_cli.formats.cryosparc import read_cryosparc
from specvols_cli.formats.mrc import open_mrc
from specvols_cli.formats.particle_set import Particles, check_acquisition, check_count
from specvols_cli.formats.relion import read_relion
from specvols_cli.formats.stacks import Stacks
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.runtime.errors import InputError

__all__ = ["Particles", "read_particles"]


def read_particles(
    path: Path, *, passthrough: Path | None = None, search: Sequence[Path] = (), phase_flipped: bool = False
) -> Particles:
    """Read a RELION STAR file, a cryoSPARC `.cs` file or a plain stack. Stacks may still be missing.

    `search` lists folders to try first for the stacks.
    """
    path = Path(path)
    if path.suffix.lower() == ".cs":
        return read_cryosparc(path, passthrough, search, phase_flipped)
    if passthrough:
        raise InputError(f"{path} is not a cryoSPARC .cs file. Leave out --passthrough.")
    if path.suffix.lower() in (".mrcs", ".mrc"):
        return _read_plain_stack(path)
    return read_relion(path, search, phase_flipped)


def _read_plain_stack(path: Path) -> Particles:
    mrc = open_mrc(path)
    n, box, width = mrc.shape
    if box != width or (n == box and path.suffix.lower() == ".mrc"):
        raise InputError(f"{path} is a map or has oblong images. Give a particle file, or square images as .mrcs.")
    check_count(path, n)
    rows = np.arange(n)
    acquisition = Acquisition(
        np.broadcast_to(np.eye(3), (n, 3, 3)), np.zeros((n, 2)), None, (OpticsGroup(1, box, mrc.pixel_size or 1.0),),
        np.zeros(n, int), (rows % 2).astype(np.int8), rows, np.ones(n),
    )  # fmt: skip
    check_acquisition(path, acquisition, str)
    stacks = Stacks(path, [path.name], np.zeros(n, np.int64), rows, [Path(os.path.abspath(path)).parent])
    warning = (
        f"{path} is a plain stack without poses, so its images are denoised in 2D. For 3D maps, give the STAR file."
    )
    return Particles(path, acquisition, stacks, [warning], planar=True)
