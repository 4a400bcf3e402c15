"""The maps of a job's bodies, placed as they lie in a particle or in a conformation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.moving import Movable
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime.errors import foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine

_COARSE_BOX = 32  # enough to tell how far apart two conformations are
_NEIGHBOUR_SHARE, _NEIGHBOURS = 0.01, (10, 200)  # of the particles, and at least and at most
_SAME_BRANCH = 3  # radii of the tightest half of the poses


def coarse_volumes(job: Job, box: int) -> NDArray:
    """The spectral volumes on a box of at most this size. Only one is held at full size."""
    stage = job.require("specvols")
    volumes = (stage.maps(name)[0] for name in stage.files if name.startswith("specvol_"))
    return np.array([fourier.resize(volume, min(box, len(volume))) for volume in volumes])


@dataclass(frozen=True)
class BodyModel:
    """Equation B.1's maps. If bodies did not help there are none, and the volumes are the spectral ones."""

    bodies: list[Movable]
    poses: NDArray  # (n, B, 6) twists
    metrics: NDArray  # (B, 6, 6) of each body's twists
    volumes: NDArray  # (r, N, N, N) what is not rigid
    eigenvectors: NDArray  # (n, r)
    included: NDArray
    gram: NDArray  # (r, r) of the spectral volumes

    @classmethod
    def of(cls, job: Job) -> "BodyModel":
        stage, eigenvectors, included = job.require("bodies"), job.eigenvectors(), ~job.excluded()
        if not stage.summary["bodies_help"]:
            log.warning(stage.summary["bodies_verdict"])
            none = np.zeros((len(included), 0, 6))
            return cls(
                [], none, np.zeros((0, 6, 6)), job.volumes(), eigenvectors, included, np.eye(eigenvectors.shape[1])
            )
        with foreseen():
            coarse = coarse_volumes(job, _COARSE_BOX).reshape(eigenvectors.shape[1], -1).astype(float)
            bodies = [Movable(stage.maps(body["map"])[0]) for body in stage.summary["bodies"]]
            volumes = stage.maps("nonrigid_")
        return cls(bodies, stage["twists"], stage["metrics"], volumes, eigenvectors, included, coarse @ coarse.T)

    def particle_map(self, index: int) -> NDArray:
        """Of the particle in this row of the job's arrays, counted from 0."""
        return self._map(self.eigenvectors[index], self.poses[index])

    def map_at(self, weights: NDArray) -> NDArray:
        """Of the conformation with these values (r,) of the eigenvectors."""
        return self._map(weights, self.poses_at(weights))

    def poses_at(self, weights: NDArray) -> NDArray:
        """(B, 6): the average twists of the particles whose maps are nearest.

        Where a circle closes, or a body's symmetry repeats, like maps have unlike twists: only one branch is averaged.
        """
        rows = np.flatnonzero(self.included)
        apart = self.eigenvectors[rows] - weights
        count = int(np.clip(_NEIGHBOUR_SHARE * len(rows), *_NEIGHBOURS))
        near = self.poses[rows[np.argsort(np.sum(apart @ self.gram * apart, 1))[:count]]]
        out = np.empty(near.shape[1:])
        for body, metric in enumerate(self.metrics):
            differences = near[:, None, body] - near[:, body]
            distances = np.sqrt(np.sum(differences @ metric * differences, -1))
            radii = np.quantile(distances, 0.5, 1, method="lower")
            out[body] = near[distances[radii.argmin()] <= _SAME_BRANCH * radii.min(), body].mean(0)
        return out

    def _map(self, weights: NDArray, poses: NDArray) -> NDArray:
        total = combine(weights, self.volumes)
        for body, pose in zip(self.bodies, poses, strict=True):
            body.add_to(total, pose)
        return total
