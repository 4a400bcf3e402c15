"""Which particles belong to which condition, and how far those of one micrograph count as independent.

Particles of one micrograph share their ice and their place on the grid, so they may resemble each other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats
from scipy.sparse import csgraph

from specvols_cli.imaging.acquisition import Acquisition, renumbered
from specvols_cli.imaging.conditions import Conditions

NORMAL_95 = stats.norm.ppf(0.975)


@dataclass(frozen=True)
class Clustering:
    """How much less f estimates are worth than if the molecules were independent."""

    inflation: NDArray  # (f,) of their variances
    freedom: float  # the degrees of freedom with which that is known

    @classmethod
    def of(cls, values: NDArray, cluster: NDArray, copies: float = 1) -> "Clustering":
        """From the particles' contributions (m, f), if the estimates already allow for `copies`: equation L.14."""
        cluster = renumbered(cluster)
        sizes = np.bincount(cluster)
        if len(sizes) < 2:
            return cls(np.ones(values.shape[1]), freedom=1)
        deviations = values - values.mean(0, float)
        sums = np.array([np.bincount(cluster, column) for column in deviations.T])
        between = (sums**2 / (1 - sizes / sizes.sum())).sum(1)
        within = copies * (deviations**2).sum(0)
        equal_clusters = sizes.sum() ** 2 / (sizes**2).sum()
        return cls(np.maximum(between / within.clip(1e-30), 1), freedom=max(equal_clusters - 1, 1))

    def widened(self, intervals: NDArray) -> NDArray:
        """For shares with their 95% intervals (f, 3)."""
        values = intervals[:, :1]
        widening = np.sqrt(self.inflation) * stats.t.ppf(0.975, self.freedom) / NORMAL_95
        return (values + (intervals - values) * widening[:, None]).clip(0, 1)


def _micrographs(acquisition: Acquisition) -> NDArray:
    """(n,) from 0. For a tilt series that is the tomogram: all the particles that are linked by shared tilts."""
    n = len(acquisition)
    if acquisition.micrograph is None:
        return np.zeros(n, int)
    owners = acquisition.owner
    size = n + acquisition.micrograph.max() + 1
    links = sparse.coo_array((np.ones(len(owners)), (owners, n + acquisition.micrograph)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][:n]


@dataclass(frozen=True)
class Grouping:
    """The conditions that have included particles."""

    names: list[str]
    condition: NDArray  # (n,) from 0; -1 for excluded particles
    micrograph: NDArray  # (n,)
    molecule: NDArray  # (n,)

    @classmethod
    def of(cls, conditions: Conditions, acquisition: Acquisition, included: NDArray) -> "Grouping":
        present, numbers = np.unique(conditions.of_particle[included], return_inverse=True)
        condition = np.full(len(included), -1)
        condition[included] = numbers
        names = [conditions.names[index] for index in present]
        return cls(names, condition, _micrographs(acquisition), acquisition.image)

    def __len__(self) -> int:
        return len(self.names)

    def distinct(self, labels: NDArray) -> NDArray:
        """(C,) how many different labels (n,) each condition has."""
        return np.array([len(np.unique(labels[self.condition == index])) for index in range(len(self))])

    def clustering(self, index: int, values: NDArray, copies: float = 1) -> Clustering:
        """Of one condition, from its particles' contributions (m, f).

        A single micrograph has no scatter to show, so there the molecules have to count as independent.
        """
        rows = self.condition == index
        micrograph = self.micrograph[rows]
        return Clustering.of(values, micrograph if np.ptp(micrograph) else self.molecule[rows], copies)
