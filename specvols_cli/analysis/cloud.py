"""The cloud of particles in coordinate space: maps at any of its points, and representative states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import LaplacianResult, MeanResult
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import graph

_SAMPLE = 20_000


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
        cloud = self.points[self.sample]
        distances, near = graph.nearest(cloud, points, self.neighbourhood)
        usual = np.quantile(graph.nearest(cloud, cloud[:500], self.neighbourhood)[0][:, -1], 0.99)
        return self.eigenvectors[self.sample[near]].mean(1), distances[:, 0] > usual

    def states(self, count: int | None = None) -> Clusters:
        """K-means clusters: by default one per piece of the graph, or five if it is whole."""
        count = count or (self.pieces if self.pieces > 1 else 5)
        cloud, rng = self.points[self.sample], np.random.default_rng(0)
        if count > len(np.unique(cloud, axis=0)):
            raise InputError(f"{count} states are more than there are distinct particles. Lower --states.")
        centres = min(
            (_k_means(cloud, count, rng) for _ in range(8)), key=lambda found: (vq(cloud, found)[1] ** 2).sum()
        )
        labels = vq(self.points, centres)[0]
        centres = centres[np.argsort(-np.bincount(labels[self.included], minlength=count), kind="stable")]
        labels, distances = vq(self.points, centres)
        labels = np.where(self.included, labels, -1)
        weights = []
        for state in range(count):  # the closer half, since the whole of a continuous stretch would blur the map
            members = np.flatnonzero(labels == state)
            weights.append(self.eigenvectors[members[distances[members] <= np.median(distances[members])]].mean(0))
        return Clusters(labels, np.array(weights), centres)


def _k_means(cloud: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Lloyd's iteration from a k-means++ start, stopped before any cluster would be left empty."""
    centres = cloud[rng.integers(len(cloud))][None]
    while len(centres) < count:
        squares = vq(cloud, centres)[1] ** 2
        centres = np.r_[centres, cloud[rng.choice(len(cloud), p=squares / squares.sum())][None]]
    labels = vq(cloud, centres)[0]
    for _ in range(30):
        moved = np.column_stack([np.bincount(labels, axis, count) for axis in cloud.T]) / np.bincount(labels)[:, None]
        before, labels = labels, vq(cloud, moved)[0]
        if not np.bincount(labels, minlength=count).all():
            break
        centres = moved
        if (before == labels).all():
            break
    return centres
