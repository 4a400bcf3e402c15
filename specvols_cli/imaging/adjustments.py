"""Small changes to how particles were imaged."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.imaging.poses import rotations_from_vectors


@dataclass(frozen=True)
class Adjustments:
    """Particle s shows the map V(R x + t), where R turns about `turns[s]`. All its images get the one rigid change."""

    turns: NDArray  # (n, 3) radians, about the map's axes
    shifts: NDArray  # (n, 3) t, in angstroms
    b_factors: NDArray  # (n,) square angstroms
    defoci: NDArray  # (m,) angstroms

    def applied(self, a: Acquisition) -> Acquisition:
        rotations = a.rotations @ rotations_from_vectors(-self.turns.astype(float))[a.owner]
        shifts = a.shifts + (rotations[:, :2] @ self.shifts[a.owner, :, None])[..., 0]
        if a.ctf is None:
            return replace(a, rotations=rotations, shifts=shifts)
        ctf = a.ctf.copy()
        ctf[:, CTF_COLUMNS.index("b_factor")] += self.b_factors[a.owner]
        ctf[:, :2] += self.defoci[:, None]
        return replace(a, rotations=rotations, shifts=shifts, ctf=ctf)

    @property
    def degrees(self) -> float:
        """The turns' root mean square per axis."""
        return float(np.degrees(np.sqrt(np.mean(self.turns**2))))
