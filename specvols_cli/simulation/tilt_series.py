"""A tomography session: tomograms, their dose-symmetric tilts, and the particles that lie in them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from specvols_cli.simulation.microscope import DEFOCI

STEEPEST = 60.0  # degrees
TOTAL_DOSE = 120.0  # electrons per square angstrom
PER_TOMOGRAM = 250
SIZE = np.array([6000.0, 6000.0, 1500.0])  # of a tomogram, in angstroms


@dataclass(frozen=True)
class TiltSession:
    angles: NDArray  # (f,) of the stage, in degrees, ascending
    dose: NDArray  # (f,) before each tilt
    defocus: NDArray  # (tomograms,) at the centre
    tomogram: NDArray  # (n,) from 0
    centres: NDArray  # (n, 3) in angstroms from the tomogram's centre
    rotations: NDArray  # (n, 3, 3) from the map to the tomogram


def random_session(n: int, tilts: int, rng: np.random.Generator) -> TiltSession:
    """Uniform poses and places. The tilts are taken from the middle outwards, on alternate sides."""
    angles = np.linspace(-STEEPEST, STEEPEST, tilts)
    turn = np.argsort(np.argsort(np.abs(angles - 1e-6)))
    tomogram = np.arange(n) // PER_TOMOGRAM
    return TiltSession(
        angles=angles,
        dose=turn * TOTAL_DOSE / tilts,
        defocus=rng.choice(DEFOCI, tomogram[-1] + 1),
        tomogram=tomogram,
        centres=rng.uniform(-0.5, 0.5, (n, 3)) * SIZE,
        rotations=Rotation.random(n, rng).as_matrix(),
    )
