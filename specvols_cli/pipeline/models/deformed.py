"""One map, deformed as it is in a particle or in a conformation."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.warping import MOVES
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import DeformResult, MeanResult
from specvols_cli.imaging import fourier
from specvols_cli.inference.maps import combine
from specvols_cli.pipeline.models.base import Model
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.deformation.grid import window_of
from specvols_cli.stages.deformation.model import Deformable, Deformation, Features, at_places, gaussian_points


class DeformedModel(Model):
    """Equation D.1's maps. A particle's is the average over the conformations that its images allow."""

    def __init__(self, job: JobFolder) -> None:
        result = DeformResult.of(job)
        if not result.helps:
            raise InputError(f"{job.path} has no deformed map: {result.verdict} Leave out --model.")
        super().__init__(job)
        mean = MeanResult.of(job)
        self.box = mean.box
        self.field_of_view = mean.field_of_view
        self.points = result.points
        self.covariances = result.covariances
        self.remainder = result.remainder
        self.remainder_weights = result.remainder_weights
        features = Features(result.feature_mixing, self.points.shape[1])
        self.deformation = Deformation(features, result.controls.mean(0))
        self._deformable = Deformable(self.deformation, result.volume, window_of(mean.mask))
        # The eigenvectors span the smooth functions on the manifold, of which each coordinate is one.
        rows = self.cloud.included
        targets = np.hstack([self.points, self.remainder_weights])[rows]
        self._from_eigenvectors = np.linalg.lstsq(self.cloud.eigenvectors[rows], targets, None)[0]

    @classmethod
    def helps(cls, job: JobFolder) -> bool:
        return DeformResult.of(job).helps

    def particle_map(self, index: int) -> NDArray:
        return self._map(self._conformations_of(index), self.remainder_weights[index])

    def map_at(self, weights: NDArray) -> NDArray:
        return self._map(*self._conformation_at(weights))

    def displacements(self, points: NDArray, weights: NDArray, particle: int | None = None) -> NDArray:
        conformations = self._conformation_at(weights)[0] if particle is None else self._conformations_of(particle)
        controls = self.deformation.field_of(conformations)[MOVES]
        return self.field_of_view * at_places(controls, np.asarray(points, float) / self.field_of_view).T

    def _conformations_of(self, index: int) -> NDArray:
        return gaussian_points(self.points[index], self.covariances[index])

    def _conformation_at(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Its coordinates (1, d), and its weights of the remainder."""
        point, remainder_weights = np.split(weights @ self._from_eigenvectors, [self.points.shape[1]])
        return point[None], remainder_weights

    def _map(self, conformations: NDArray, remainder_weights: NDArray) -> NDArray:
        volume = self._deformable.average(conformations)
        if len(self.remainder):
            volume += fourier.resize(combine(remainder_weights, self.remainder), self.box)
        return volume
