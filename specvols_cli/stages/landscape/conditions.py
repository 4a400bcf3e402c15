"""The populations of each condition on the common nodes, and whether they differ by more than micrographs do."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from specvols_cli.engine.images import passes
from specvols_cli.formats.jobs.landscape_findings import Comparison
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.distribution import Distribution
from specvols_cli.stages.landscape.grouping import Clustering, Grouping
from specvols_cli.stages.landscape.likelihoods import CHUNK
from specvols_cli.stages.landscape.populations import DRAWS, NodeLikelihoods, fit_populations, with_interval

ALL_PAIRS_UP_TO = 8  # things to compare; more are each compared with the first
_EMPTY = 0.5  # molecules added to a share, so that an empty state's free energy is finite


def pairs_of(count: int) -> NDArray:
    """(P, 2): which of so many conditions or states are compared."""
    pairs = np.array(list(combinations(range(count), 2)), int).reshape(-1, 2)
    return pairs if count <= ALL_PAIRS_UP_TO else pairs[pairs[:, 0] == 0]


@dataclass(frozen=True)
class _Sample:
    """One condition's averages of f functions of the nodes, the first of which are the states' indicators."""

    node_shares: NDArray  # (J,)
    draws: NDArray  # (DRAWS, f)
    clustering: Clustering
    molecules: float

    def shares(self, count: int) -> NDArray:
        """(count, 3) of the states."""
        return self.clustering.widened(with_interval(self.draws))[:count]

    def variances(self) -> NDArray:
        """(f,) no less than one molecule would make."""
        return self.draws.var(0) * self.clustering.inflation + self.molecules**-2

    def energies(self, count: int) -> tuple[NDArray, NDArray]:
        """Each state's free energy (count,) above the first, and its variance."""
        shares = self.draws[:, :count] + _EMPTY / self.molecules
        inflation = np.maximum(self.clustering.inflation[:count], self.clustering.inflation[0])
        means = shares.mean(0)
        return np.log(means[0] / means), np.log(shares[:, :1] / shares).var(0) * inflation


def _posterior_means(table: NodeLikelihoods, shares: NDArray, functions: NDArray) -> NDArray:
    """(m, f) of functions (J, f) of the nodes. A stray's are the average."""
    centred = (functions - np.average(functions, 0, shares[:-1] + 1e-30)).astype(np.float32)
    blocks = threads.each_block(lambda block: table.memberships(shares, block) @ centred, len(table.values), CHUNK)
    return np.concatenate([centred[:0], *blocks])


def _sample(
    distribution: Distribution, functions: NDArray, grouping: Grouping, index: int, rng: np.random.Generator
) -> _Sample:
    rows = distribution.sketch.likelihoods.rows
    chosen = np.flatnonzero(grouping.condition[rows] == index)
    table = distribution.table.take(chosen)
    populations = fit_populations(table, distribution.nodes, rng)
    local_means = _posterior_means(table, populations.shares, functions)
    means = passes.assembled(local_means, rows[chosen], len(grouping.condition))
    return _Sample(
        node_shares=populations.node_draws.mean(0),
        draws=populations.node_draws @ functions,
        clustering=grouping.clustering(index, means[grouping.condition == index], table.copies),
        molecules=populations.quadratic.count,
    )


def _welch(values: NDArray, variances: NDArray, freedoms: NDArray) -> tuple[NDArray, NDArray]:
    """The second of two estimates (2, f) less the first, with its interval (f, 3), and the p-values (f,)."""
    variances = variances.clip(1e-30)
    total = variances.sum(0)
    freedom = 1 / ((variances / total) ** 2 / freedoms[:, None]).sum(0).clip(1e-9)
    difference = values[1] - values[0]
    margin = stats.t.ppf(0.975, freedom) * np.sqrt(total)
    intervals = difference[:, None] + np.outer(margin, [0, -1, 1])
    return intervals, 2 * stats.t.sf(np.abs(difference) / np.sqrt(total), freedom)


def _functions(distribution: Distribution, states: NDArray) -> NDArray:
    """(J, f): what is compared. That is each state's share, and the place along each axis within the states."""
    within = distribution.nodes.places - distribution.centres(states)[states]
    return np.c_[np.eye(states.max() + 1)[states], within]


def compare(distribution: Distribution, states: NDArray, grouping: Grouping, rng: np.random.Generator) -> Comparison:
    """Fit each condition's shares of the nodes, which belong to these `states` (J,)."""
    functions = _functions(distribution, states)
    samples = [_sample(distribution, functions, grouping, index, rng) for index in range(len(grouping))]
    return _compared(samples, states.max() + 1, grouping)


def compare_still(grouping: Grouping) -> Comparison:
    """For a molecule that does not move."""
    sample = _Sample(np.ones(1), np.ones((DRAWS, 1)), Clustering(np.ones(1), np.inf), molecules=1)
    return _compared([sample] * len(grouping), 1, grouping)


@agreed
def _compared(samples: list[_Sample], count: int, grouping: Grouping) -> Comparison:
    """`count` is that of the states. A pair's p-value is its least, times the number of tests that were made."""
    pairs = pairs_of(len(samples))
    shares = np.array([sample.shares(count) for sample in samples])
    means = np.array([sample.draws.mean(0) for sample in samples])
    variances = np.array([sample.variances() for sample in samples])
    freedoms = np.array([sample.clustering.freedom for sample in samples])
    energies, energy_variances = np.array([sample.energies(count) for sample in samples]).swapaxes(0, 1)

    tested = [_welch(means[pair], variances[pair], freedoms[pair]) for pair in pairs]
    differences = np.array([intervals[:count] for intervals, _ in tested])
    p_values = np.array([values for _, values in tested])
    distinct_shares = count if count > 2 else count - 1
    tests = len(pairs) * max(distinct_shares + means.shape[1] - count, 1)

    molecules = grouping.distinct(grouping.molecule)
    may_be_empty = shares[..., 1] * molecules[:, None] < 1
    may_be_empty |= may_be_empty[:, :1]
    return Comparison(
        names=np.array(grouping.names),
        molecules=molecules,
        micrographs=grouping.distinct(grouping.micrograph),
        shares=shares,
        node_shares=np.array([sample.node_shares for sample in samples]),
        pairs=pairs,
        differences=differences.clip(-1, 1) * (count > 1),
        energies=np.array([_welch(energies[pair], energy_variances[pair], freedoms[pair])[0] for pair in pairs]),
        bounds_only=may_be_empty[pairs].any(1),
        state_p_values=p_values[:, :count],
        p_values=(tests * p_values.min(1)).clip(0, 1),
        occupancies=np.zeros((0, 3)),
    )
