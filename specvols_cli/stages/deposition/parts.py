"""The parts that move rigidly between the states' maps, and by how much."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from specvols_cli.formats.jobs.deposits import Movement
from specvols_cli.imaging import fourier, twists
from specvols_cli.stages.motion.body_finding import States, find_bodies

BOX = 48  # a domain spans several voxels, and a search takes a second or two
_BLUR = 0.7  # voxels: smooth enough for linear interpolation
_MOST_PARTS = 6


@dataclass(frozen=True)
class Parts:
    masses: NDArray  # (B, W, W, W) each one's density, the stillest first
    poses: NDArray  # (K, B, 6) its twist in each state

    @classmethod
    def between(cls, maps: NDArray, shares: NDArray) -> "Parts | None":
        """From K `coarse` maps. None if no rigid movement explains much of how they differ."""
        bodies = find_bodies(States(maps, shares, nearest=np.zeros((0, 1), int)), _MOST_PARTS)
        if len(bodies) == 1:
            return None
        return cls(np.array([body.mass for body in bodies]), np.stack([body.poses for body in bodies], 1))

    def movements(self, numbers: list[int], field_of_view: float) -> list[Movement]:
        """Between every two states, which have these numbers."""
        rotations, shifts = twists.motions(self.poses)
        turned = rotations[:, :1].mT @ rotations  # (K, B, 3, 3) in the frame of the first part
        moved = np.einsum("kji,kbj->kbi", rotations[:, 0], shifts - shifts[:, :1])
        movements = []
        for part, mass in enumerate(self.masses[1:], 1):
            centre = np.average(twists.grid_points(len(mass)), 0, mass.ravel())
            centres = (turned[:, part] @ centre + moved[:, part] + 0.5) * field_of_view
            for first, second in combinations(range(len(numbers)), 2):
                turn = Rotation.from_matrix(turned[second, part] @ turned[first, part].T).as_rotvec(degrees=True)
                degrees = float(np.linalg.norm(turn))
                movement = Movement(
                    part=part + 1,
                    first=numbers[first],
                    second=numbers[second],
                    degrees=round(degrees, 2),
                    axis=(turn / max(degrees, 1e-30)).round(3).tolist(),
                    angstroms=round(float(np.linalg.norm(centres[second] - centres[first])), 2),
                    centre=centres[first].round(1).tolist(),
                    share=round(float(mass.sum() / self.masses.sum()), 3),
                )
                movements.append(movement)
        return movements


def exaggeration(maps: NDArray, expected: NDArray, shares: NDArray) -> float:
    """The factor by which K maps differ from one another more than the `expected` ones do, in the same way."""
    rows = np.reshape([maps, expected], (2, len(shares), -1))
    found, wanted = rows - (shares @ rows)[:, None]
    return float(shares @ np.sum(found * wanted, 1) / max(shares @ np.sum(wanted**2, 1), 1e-300))


def coarse(volume: NDArray) -> NDArray:
    """A map, as `Parts.between` takes it."""
    return ndimage.gaussian_filter(fourier.resize(volume, min(BOX, len(volume))), _BLUR)
