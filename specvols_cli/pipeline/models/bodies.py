"""The maps of a job's bodies, placed as they lie in a particle or in a conformation."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.carried_points import Carriers
from specvols_cli.engine.operators.moving import Movable
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import BodiesResult, MeanResult, SpecvolsResult
from specvols_cli.pipeline.models.base import Model
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine

_COARSE_BOX = 32  # enough to tell how far apart two conformations are
_NEIGHBOUR_SHARE = 0.01  # of the particles, whose poses are averaged
_FEWEST_NEIGHBOURS = 10
_MOST_NEIGHBOURS = 200
_SAME_BRANCH = 3  # radii of the tightest half of the poses


class BodyModel(Model):
    """Equation B.1's maps. If bodies did not help there are none, and the volumes are the spectral ones."""

    bodies: list[Movable]
    poses: NDArray  # (n, B, 6) twists
    metrics: NDArray  # (B, 6, 6) of each body's twists
    volumes: NDArray  # (r, N, N, N) what is not rigid
    gram: NDArray  # (r, r) of the spectral volumes

    def __init__(self, job: JobFolder) -> None:
        result = BodiesResult.of(job)
        specvols = SpecvolsResult.of(job)
        super().__init__(job)
        particles, r = self.cloud.eigenvectors.shape
        if result.helps:
            coarse = specvols.coarse_volumes(_COARSE_BOX).reshape(r, -1).astype(float)
            self.bodies = [Movable(volume) for volume in result.volumes]
            self.poses = result.twists
            self.metrics = result.metrics
            self.volumes = result.nonrigid
            self.gram = coarse @ coarse.T
        else:
            log.warning(result.verdict)
            self.bodies = []
            self.poses = np.zeros((particles, 0, 6))
            self.metrics = np.zeros((0, 6, 6))
            self.volumes = specvols.volumes
            self.gram = np.eye(r)

    @classmethod
    def helps(cls, job: JobFolder) -> bool:
        return BodiesResult.of(job).helps

    def particle_map(self, index: int) -> NDArray:
        """A particle has poses of its own."""
        return self._assembled(self.cloud.eigenvectors[index], self.poses[index])

    def map_at(self, weights: NDArray) -> NDArray:
        return self._assembled(weights, self.poses_at(weights))

    def displacements(self, points: NDArray, weights: NDArray, particle: int | None = None) -> NDArray:
        """A point goes with the body that is densest around it."""
        if not self.bodies:
            raise InputError(f"the bodies of {self.job.path} do not explain its motion, so they cannot move atoms.")
        poses = self.poses_at(weights) if particle is None else self.poses[particle]
        return self._carriers.displacements(points, poses)

    @cached_property
    def _carriers(self) -> Carriers:
        return Carriers.of(BodiesResult.of(self.job).volumes, MeanResult.of(self.job).field_of_view)

    def poses_at(self, weights: NDArray) -> NDArray:
        """(B, 6): the average twists of the particles whose maps are nearest.

        Where a circle closes, or a body's symmetry repeats, like maps have unlike twists: only one branch is averaged.
        """
        rows = np.flatnonzero(self.cloud.included)
        apart = self.cloud.eigenvectors[rows] - weights
        map_distances = np.sum(apart @ self.gram * apart, 1)
        count = int(np.clip(_NEIGHBOUR_SHARE * len(rows), _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        near = self.poses[rows[np.argsort(map_distances)[:count]]]
        averages = np.empty(near.shape[1:])
        for body, metric in enumerate(self.metrics):
            differences = near[:, None, body] - near[:, body]
            distances = np.sqrt(np.sum(differences @ metric * differences, -1))
            radii = np.quantile(distances, 0.5, 1, method="lower")
            on_branch = distances[radii.argmin()] <= _SAME_BRANCH * radii.min()
            averages[body] = near[on_branch, body].mean(0)
        return averages

    def _assembled(self, weights: NDArray, poses: NDArray) -> NDArray:
        total = combine(weights, self.volumes)
        for body, pose in zip(self.bodies, poses, strict=True):
            body.add_to(total, pose)
        return total
