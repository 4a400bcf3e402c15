"""The cloud of particles in coordinate space: maps at any of its points, and representative states."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import LaplacianResult, MeanResult
from specvols_cli.inference.clustering import cluster_means, drawn, k_means
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import graph

_SAMPLE = 20_000
_FOR_REACH = 500  # particles, which are enough for the quantile below
_NEARLY_ALL = 0.99
_STATES_OF_A_CONTINUUM = 5
_ID_DIGITS = 8
_STARTS, _ROUNDS = 8, 30  # of K-means


def states_id(labels: NDArray) -> str:
    """A short name for one way of putting the particles (n,) into states."""
    return hashlib.sha256(np.asarray(labels, "<i4").tobytes()).hexdigest()[:_ID_DIGITS]


@dataclass(frozen=True)
class Clusters:
    """Representative states, found among the coordinates alone."""

    labels: NDArray  # (n,) from 0, by falling population; -1 for excluded particles
    weights: NDArray  # (K, r) of each state's map
    centres: NDArray  # (K, d)

    @property
    def counts(self) -> NDArray:
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.centres))

    def lines(self) -> list[str]:
        """The result in words."""
        total = self.counts.sum()
        return [
            f"state {number}: {count} particles ({count / total:.1%})" for number, count in enumerate(self.counts, 1)
        ]


@dataclass(frozen=True)
class Cloud:
    points: NDArray  # (n, d) the coordinates that the graph was built on
    eigenvectors: NDArray  # (n, r)
    eigenvalues: NDArray
    included: NDArray
    pieces: int

    @classmethod
    def of(cls, job: JobFolder) -> "Cloud":
        MeanResult.of(job)  # if both are missing, this is the one to ask for
        laplacian = LaplacianResult.of(job)
        return cls(
            points=laplacian.points.astype(float),
            eigenvectors=laplacian.eigenvectors.astype(float),
            eigenvalues=laplacian.eigenvalues.astype(float),
            included=~job.excluded(),
            pieces=laplacian.graph_pieces,
        )

    @cached_property
    def sample(self) -> NDArray:
        """Included rows in a fixed random order, and no more than the analyses need."""
        return np.random.default_rng(0).permutation(np.flatnonzero(self.included))[:_SAMPLE]

    @property
    def neighbourhood(self) -> int:
        """How many particles of the sample are averaged for the map at a point."""
        return int(np.clip(len(self.sample) // 100, 10, 200))

    def weights_at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The eigenvectors' values at points (m, d), and whether each point lies far from the particles."""
        if points.shape[1] != self.points.shape[1]:
            raise InputError(
                f"a point needs {self.points.shape[1]} coordinates, not {points.shape[1]}. See coords.star."
            )
        sampled = self.points[self.sample]
        distances, near = graph.nearest(sampled, points, self.neighbourhood)
        return self.eigenvectors[self.sample[near]].mean(1), distances[:, 0] > self.usual_reach(sampled)

    def usual_reach(self, sampled: NDArray) -> float:
        """The radius that holds a neighbourhood around nearly every particle of the sample, at these places (s, k)."""
        distances, _ = graph.nearest(sampled, sampled[:_FOR_REACH], self.neighbourhood)
        return np.quantile(distances[:, -1], _NEARLY_ALL)

    def states(self, count: int | None = None) -> Clusters:
        """K-means clusters: by default one per piece of the graph, or five if it is whole."""
        count = count or (self.pieces if self.pieces > 1 else _STATES_OF_A_CONTINUUM)
        sampled = self.points[self.sample]
        if count > len(np.unique(sampled, axis=0)):
            raise InputError(f"{count} states are more than there are distinct particles. Lower --states.")
        rng = np.random.default_rng(0)
        starts = [drawn(sampled, count, rng) for _ in range(_STARTS)]
        centres = cluster_means(sampled, k_means(sampled, starts, _ROUNDS))
        populations = np.bincount(vq(self.points[self.included], centres)[0], minlength=count)
        largest_first = np.argsort(-populations, kind="stable")[: np.count_nonzero(populations)]
        centres = centres[largest_first]
        labels, distances = vq(self.points, centres)
        labels = np.where(self.included, labels, -1)
        weights = []
        for state in range(len(centres)):
            members = np.flatnonzero(labels == state)
            closer_half = members[distances[members] <= np.median(distances[members])]  # all would blur a continuum
            weights.append(self.eigenvectors[closer_half].mean(0))
        return Clusters(labels, np.array(weights), centres)
