"""The volumes that every particle has beside its conformation.

An error in a particle's contrast, pose or B factor changes its images, to first order, by a multiple of the mean or of
one of its derivatives. Fitting those per particle keeps them out of the coordinates.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging import fourier

# The nuisances that every particle has, in the order of `nuisance_volumes`.
RIGID = 8
CONTRAST = slice(0, 1)
SHIFTS = slice(1, 4)
TURNS = slice(4, 7)
BLUR = slice(7, 8)
POSE = slice(SHIFTS.start, TURNS.stop)
GROUPS = (CONTRAST, SHIFTS, TURNS, BLUR)  # each shares one variance
# Generous, so that no factor learns them.
START_VARIANCES = np.array([0.2, 0.01, 0.01, 0.01, 0.03, 0.03, 0.03, 3e-4]) ** 2
MARGIN = 8  # derivatives are taken on a box this much larger, since cutting disturbs the last few shells


@dataclass(frozen=True)
class PoseError:
    """Root mean squares per axis."""

    degrees: float
    angstroms: float  # of the shifts, along the axes that the images show

    @classmethod
    def of(cls, turn_variance: float, shift_variance: float, field_of_view: float) -> "PoseError":
        """From variances in the units of `nuisance_volumes`."""
        return cls(float(np.degrees(np.sqrt(turn_variance))), float(field_of_view * np.sqrt(shift_variance)))


def pose_variances(grams: NDArray, second_moments: NDArray) -> NDArray:
    """(b, 2): the turns' and the shifts' variance per axis, from the nuisances' second moments (b, m, m).

    Shifts count as far as the Gram matrices show them, so one along the beam does not.
    """
    turns = np.einsum("bii->b", second_moments[:, TURNS, TURNS]) / 3
    seen = grams[:, SHIFTS, SHIFTS]
    shifts = np.einsum("bij,bij->b", seen, second_moments[:, SHIFTS, SHIFTS]) / np.einsum("bii->b", seen).clip(1e-30)
    return np.column_stack([turns, shifts])


def nuisance_volumes(mean: NDArray, box: int) -> NDArray:
    """The mean and its derivatives at a smaller box (equation 4.2).

    They are per shift of one box along x, y and z, per radian about them, and per unit of b in exp(-b |k|^2).
    """
    working = min(len(mean), box + MARGIN)
    spectrum = fourier.to_spectrum(fourier.resize(mean, working))
    dx, dy, dz = (
        fourier.to_volume(spectrum * (2j * np.pi * k).astype(np.complex64)) for k in fourier.frequencies(working)
    )
    x = np.asarray((np.arange(working) - working // 2) / working, np.float32)
    y = x[:, None]
    z = x[:, None, None]
    turns = [y * dz - z * dy, z * dx - x * dz, x * dy - y * dx]
    blur = fourier.to_volume(-(fourier.radii(working) ** 2) * spectrum)
    return fourier.resize(np.array([fourier.to_volume(spectrum), dx, dy, dz, *turns, blur]), box)
