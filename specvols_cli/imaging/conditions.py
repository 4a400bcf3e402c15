"""Which sample each particle came from."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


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

    @property
    def digest(self) -> str:
        labels = np.asarray(self.of_particle, "<i8").tobytes()
        return hashlib.sha256(ascii(self.names).encode() + labels).hexdigest()
