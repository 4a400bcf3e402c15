"""Which sample each particle came from."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MOST_CONDITIONS = 64  # more are a measurement, or micrographs, and not samples


@dataclass(frozen=True)
class Conditions:
    """Two or more samples, each with at least one particle."""

    names: list[str]
    of_particle: NDArray  # (n,) index into `names`; symmetry copies share it

    def __len__(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> NDArray:
        """Each condition's number of particles."""
        return np.bincount(self.of_particle, minlength=len(self))

    def take(self, rows: NDArray) -> "Conditions":
        """Of the given particles, in the given order."""
        return Conditions(self.names, self.of_particle[rows])

    def centred(self, points: NDArray) -> NDArray:
        """The particles' points (n, d), each less the average of its condition."""
        sums = np.column_stack([np.bincount(self.of_particle, column, len(self)) for column in points.T])
        return points - (sums / self.counts.clip(1)[:, None])[self.of_particle]

    @property
    def digest(self) -> str:
        labels = np.asarray(self.of_particle, "<i8").tobytes()
        return hashlib.sha256(ascii(self.names).encode() + labels).hexdigest()
