"""How each particle was imaged: everything but the pixels."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# Columns of `Acquisition.ctf`, in RELION's units.
CTF_COLUMNS = (
    "defocus_u",  # angstroms, positive is underfocus
    "defocus_v",  # angstroms
    "defocus_angle",  # degrees from +x towards +y
    "voltage",  # kV
    "spherical_aberration",  # mm
    "amplitude_contrast",
    "phase_shift",  # degrees
    "b_factor",  # square angstroms
    "scale",
)


@dataclass(frozen=True)
class OpticsGroup:
    """What the particles of one optics group share."""

    number: int
    box: int
    pixel_size: float  # angstroms
    premultiplied: bool = False
    even_zernike: tuple[float, ...] = ()
    odd_zernike: tuple[float, ...] = ()
    beam_tilt: tuple[float, float] = (0.0, 0.0)  # milliradians
    magnification: tuple[float, float, float, float] = (1.0, 0.0, 0.0, 1.0)  # row by row


@dataclass(frozen=True)
class Acquisition:
    """One row per particle. Maps take the grid of the first optics group."""

    rotations: NDArray  # (n, 3, 3) float64, RELION's A: map (x, y, z) to image coordinates
    shifts: NDArray  # (n, 2) float64, RELION's origin (x, y) in angstroms
    ctf: NDArray | None  # (n, 9) float64 as in CTF_COLUMNS; None for images without a CTF
    groups: tuple[OpticsGroup, ...]
    group: NDArray  # (n,) index into `groups`
    half: NDArray  # (n,) 0 or 1; copies of an image share it
    image: NDArray  # (n,) 0, 1, 2 ... by first appearance; symmetry copies of an image share it
    gain: NDArray  # (n,) float64, the factor that each image is multiplied by when read
    phase_flipped: bool = False

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def box(self) -> int:
        return self.groups[0].box

    @property
    def pixel_size(self) -> float:
        return self.groups[0].pixel_size

    @property
    def copies(self) -> NDArray:
        """For each row, how many rows show the same image."""
        return np.bincount(self.image)[self.image]

    def take(self, rows: NDArray) -> "Acquisition":
        """The given rows, in the given order."""
        return replace(
            self,
            rotations=self.rotations[rows],
            shifts=self.shifts[rows],
            ctf=None if self.ctf is None else self.ctf[rows],
            group=self.group[rows],
            half=self.half[rows],
            image=self.image[rows],
            gain=self.gain[rows],
        )
