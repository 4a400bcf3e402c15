"""What every model of maps offers: the map of a particle, of a point and of a state.

A conformation is named by its weights (r,). A particle's are its row of `cloud.eigenvectors`. Those of a point, a state
or a movie's frame are an average over the particles around it. So a model has only to say which map goes with weights.
"""

import threading
from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import SpecvolsResult
from specvols_cli.runtime import words
from specvols_cli.runtime.errors import InputError, UsageError, foreseen
from specvols_cli.stages.volumes.reconstruct import combine, variance_map

_PARTICLES_FOR_VARIANCE = 200  # their maps give each voxel's variance to about 10%


class Model(ABC):
    """Maps are float32 (N, N, N) on the job's grid, indexed [z, y, x], or (N, N) for a plain stack.

    A subclass reads what it needs in `__init__`, and defines `map_at`. Several threads may ask for maps at once.
    """

    def __init__(self, job: JobFolder, cloud: Cloud | None = None) -> None:
        self.job = job
        self.cloud = cloud or Cloud.of(job)

    @classmethod
    def helps(cls, job: JobFolder) -> bool:
        """Whether its stage, which has run, found it better than the models before it."""
        return True

    @abstractmethod
    def map_at(self, weights: NDArray) -> NDArray:
        """The map of the conformation with these weights (r,)."""

    def particle_map(self, index: int) -> NDArray:
        """The map of the particle in this row of the job's arrays, counted from 0."""
        return self.map_at(self.cloud.eigenvectors[index])

    def displacements(self, points: NDArray, weights: NDArray, particle: int | None = None) -> NDArray:
        """How far (P, 3) points of the molecule at rest move, in `map_at(weights)` or else in a particle's own map.

        Points (P, 3) are (x, y, z) from the map's centre. Both they and the result are in angstroms.
        """
        raise InputError(
            "a sum of volumes says how the density changes, and not where it goes, so it cannot move atoms. "
            f"Run `specvols deform` or `specvols bodies` on {self.job.path}, and leave out --model and -r. "
            "If they find no motion, there is none to give the atoms."
        )

    @classmethod
    def moves_points(cls) -> bool:
        return cls.displacements is not Model.displacements

    def weights_at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The weights (m, r) at points (m, d), and whether each point lies far from the particles."""
        return self.cloud.weights_at(points)

    def variance_map(self) -> NDArray:
        """Each voxel's variance over the particles."""
        first, *others = self.cloud.sample[:_PARTICLES_FOR_VARIANCE]
        origin = self.particle_map(first)  # differences from one map keep their digits in single precision
        total = np.zeros_like(origin)
        squares = np.zeros_like(origin)
        for index in others:
            difference = self.particle_map(index) - origin
            total += difference
            squares += difference**2
        count = len(others) + 1
        return np.maximum(squares / count - (total / count) ** 2, 0)

    def linear_volumes(self, box: int) -> NDArray:
        """Volumes (r, B, B, B) whose weighted sums are near its maps. They space a movie's frames, and fill the report.

        The spectral volumes were fitted to be just that.
        """
        return SpecvolsResult.of(self.job).coarse_volumes(box)

    def truncated(self, terms: int) -> Self:
        """The model with only its first volumes."""
        raise UsageError("-r applies only to a model that is a sum of volumes, such as --model specvols.")


class LinearModel(Model):
    """A map is the weighted sum of some volumes, which are read when they are first needed."""

    def __init__(self, job: JobFolder, cloud: Cloud | None = None) -> None:
        super().__init__(job, cloud)
        self.terms = self.cloud.eigenvectors.shape[1]
        self._volumes: NDArray | None = None
        self._reading = threading.Lock()

    @abstractmethod
    def read_volumes(self) -> NDArray:
        """The first `terms` volumes (terms, N, N, N)."""

    @property
    def volumes(self) -> NDArray:
        """They are shared, and so read-only."""
        with self._reading, foreseen():
            if self._volumes is None:
                self._volumes = self.read_volumes()
                self._volumes.flags.writeable = False
            return self._volumes

    def map_at(self, weights: NDArray) -> NDArray:
        return combine(weights[: self.terms], self.volumes)

    def variance_map(self) -> NDArray:
        return variance_map(self.cloud.eigenvectors[self.cloud.included, : self.terms], self.volumes)

    def truncated(self, terms: int) -> Self:
        if terms > self.terms:
            raise InputError(f"{self.job.path} has only {words.counted(self.terms, 'volume')}. Lower -r.")
        shorter = copy(self)
        shorter.terms = terms
        shorter._volumes = None
        return shorter
