"""The nodes' shares of the particles, by likelihood, with their smoothing and their uncertainty.

The last share of every vector here is that of the strays. Near its maximum the log likelihood of all the images is a
quadratic in the shares. So after a few passes over the particles, each further fit is a small non-negative
least-squares problem, and hundreds can be afforded.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from specvols_cli.runtime import ranks, threads
from specvols_cli.stages.landscape.likelihoods import CHUNK, Likelihoods, relative
from specvols_cli.stages.landscape.nodes import Nodes

FOLDS = 5
DRAWS = 160  # their mean adds a twelfth of a standard error
_WIDTHS = (0, 0.6, 1, 1.5, 2, 3, 4, 6)  # of the smoothing, in steps between nodes
_WARMING_ROUNDS, _NEWTON_ROUNDS = 20, 12
_SETTLED = 0.05  # nats
_HOPELESS = 10  # nats below the best width; wider ones are then not tried
_RIDGE = 1e-6  # of the number of particles: the precision of sums in float32
_EMPTY = 0.5  # particles added to every density, so that an empty node's free energy is finite
_PENALTY = 100  # times the root of the number of particles: a constraint holds to a hundredth of a standard error


def _non_negative(matrix: NDArray, target: NDArray) -> tuple[NDArray, float]:
    return optimize.nnls(matrix, target, maxiter=30 * matrix.shape[1])


@dataclass(frozen=True)
class Quadratic:
    """The log likelihood of shares w, up to a constant, as slope.w - w.curvature w / 2: equation L.6."""

    slope: NDArray
    curvature: NDArray
    count: float  # particles

    @cached_property
    def least_squares(self) -> tuple[NDArray, NDArray]:
        """A and t such that it is -|A w - t|^2 / 2. Other particles would change t by standard normal noise."""
        values, vectors = np.linalg.eigh(self.curvature)
        roots = np.sqrt(values.clip(0) + _RIDGE * max(self.count, 1))
        return vectors.T * roots[:, None], vectors.T @ self.slope / roots

    def best(self, smoothing: NDArray | None = None, noise: NDArray | float = 0) -> NDArray:
        """The likeliest shares; with `smoothing`, among the sums of its columns."""
        matrix, target = self.least_squares
        if smoothing is None:
            shares = _non_negative(matrix, target + noise)[0]
        else:
            shares = smoothing @ _non_negative(matrix @ smoothing, target + noise)[0]
        shares[-1] = max(shares[-1], 1 / max(self.count, 1))  # so that no particle is impossible
        return shares / shares.sum()

    @cached_property
    def _least_misfit(self) -> float:
        return _non_negative(*self.least_squares)[1]

    def cost_of_level(self, below: NDArray, above: NDArray) -> float:
        """The log likelihood lost if some level must lie above all of `below` @ w and below all of `above` @ w."""
        matrix, target = self.least_squares
        gaps = np.r_[np.c_[-below, np.ones(len(below))], np.c_[above, -np.ones(len(above))]]
        constraints = _PENALTY * np.sqrt(self.count) * np.c_[gaps, -np.eye(len(gaps))]  # each gap is a slack >= 0
        widened = np.pad(matrix, ((0, 0), (0, 1 + len(gaps))))
        misfit = _non_negative(np.r_[widened, constraints], np.pad(target, (0, len(gaps))))[1]
        return max((misfit - self._least_misfit) * (misfit + self._least_misfit) / 2, 0)


@dataclass(frozen=True)
class Table:
    """This rank's particles' likelihoods (m, J + 1) at each node and as strays, over the largest of each."""

    values: NDArray
    folds: NDArray  # (m,)

    @classmethod
    def of(cls, likelihoods: Likelihoods, places: NDArray, stray_logs: NDArray, folds: NDArray) -> "Table":
        values, monomials = np.empty((len(likelihoods), len(places) + 1), np.float32), likelihoods.monomials(places)

        def fill(part: slice) -> None:
            values[part] = relative(np.c_[likelihoods.terms[part] @ monomials, stray_logs[part]])[0]

        threads.each_part(fill, len(values), CHUNK)
        return cls(values, folds)

    def _mixed(self, part: slice, shares: NDArray) -> NDArray:
        return (self.values[part] @ shares.T.astype(np.float32)).clip(1e-20)

    def evidence(self, shares: NDArray) -> NDArray:
        """(folds, S) each fold's log likelihood under each row of shares (S, J + 1)."""

        def sums(part: slice) -> NDArray:
            return np.eye(FOLDS)[self.folds[part]].T @ np.log(self._mixed(part, shares))

        return ranks.total(sum(threads.each_part(sums, len(self.values), CHUNK), np.zeros((FOLDS, len(shares)))))

    def improved(self, shares: NDArray) -> NDArray:
        """One round of expectation-maximisation."""
        parts = threads.each_part(lambda p: 1 / self._mixed(p, shares) @ self.values[p], len(self.values), CHUNK)
        members = shares * ranks.total(sum(parts, np.zeros(len(shares))))
        return members / members.sum()

    def moments(self, shares: NDArray) -> NDArray:
        """(folds, J + 2, J + 2) the summed products of each particle's likelihoods over their mixture, and of 1."""

        def sums(fold: int) -> NDArray:
            total, members = np.zeros((len(shares) + 1,) * 2), np.flatnonzero(self.folds == fold)
            for start in range(0, len(members), CHUNK):
                values = self.values[members[start : start + CHUNK]]
                ratios = np.c_[values / (values @ shares)[:, None], np.ones(len(values))]
                total += ratios.T @ ratios
            return total

        return ranks.total(np.array(threads.each(sums, range(FOLDS))))

    def memberships(self, shares: NDArray, part: slice) -> NDArray:
        """Some particles' probabilities (b, J) of the nodes. What is missing from 1 is that of being a stray."""
        chances = self.values[part, :-1] * shares[:-1].astype(np.float32)
        chances /= self._mixed(part, shares)[:, None]
        return chances


def _quadratic(moments: NDArray) -> Quadratic:
    count = moments[-1, -1]
    return Quadratic(2 * moments[-1, :-1] - count, moments[:-1, :-1], count)


def _near_the_maximum(table: Table) -> NDArray:
    """The `moments` at the likeliest shares, which Newton's method finds."""
    shares = np.full(table.values.shape[1], 1 / table.values.shape[1])
    for _ in range(_WARMING_ROUNDS):
        shares = table.improved(shares)
    lengths = np.array([0, 0.05, 0.2, 0.5, 0.9])[:, None]  # never the whole way, which would empty some nodes
    for _ in range(_NEWTON_ROUNDS):
        moments = table.moments(shares)
        trials = shares + lengths * (_quadratic(moments.sum(0)).best() - shares)
        evidence = table.evidence(trials).sum(0)
        shares = trials[evidence.argmax()]
        if evidence.max() - evidence[0] < _SETTLED:
            break
    return moments


@dataclass(frozen=True)
class Populations:
    draws: NDArray  # (DRAWS, J + 1) shares that other particles of the same kind might have given
    quadratic: Quadratic
    width: float  # of the smoothing, in errors

    @property
    def shares(self) -> NDArray:
        """(J + 1,) the estimate."""
        return self.draws.mean(0)

    @property
    def node_draws(self) -> NDArray:
        """(DRAWS, J) as shares of the particles that are no strays."""
        return self.draws[:, :-1] / self.draws[:, :-1].sum(1, keepdims=True).clip(1e-30)

    def energies(self, nodes: Nodes) -> tuple[NDArray, NDArray]:
        """Each node's free energy in kT above the lowest, and its standard error: equation L.8."""
        densities = self.node_draws @ nodes.pooling + _EMPTY / self.quadratic.count
        energies, lowest = -np.log(densities.mean(0)), densities.mean(0).argmax()
        errors = np.log(densities / densities[:, [lowest]]).std(0)
        errors = np.maximum(errors, (densities.mean(0) * self.quadratic.count) ** -0.5)  # no better than by counting
        return energies - energies[lowest], errors


def fit_populations(table: Table, nodes: Nodes, rng: np.random.Generator) -> Populations:
    """Equation L.7. Each draw takes a width of smoothing in proportion to its likelihood on held-out particles."""
    moments = _near_the_maximum(table)
    whole, trainings = _quadratic(moments.sum(0)), [_quadratic(moments.sum(0) - own) for own in moments]
    widths, smoothings, held_out = nodes.step * np.array(_WIDTHS), [], list[float]()
    for kernel in map(nodes.kernel, widths):
        smoothings.append(linalg.block_diag(kernel / kernel.sum(0), 1))
        fitted = threads.each(lambda training: training.best(smoothings[-1]), trainings)
        held_out.append(np.trace(table.evidence(np.array(fitted))))
        if held_out[-1] < max(held_out) - _HOPELESS:
            break
    chances = special.softmax(held_out)
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(DRAWS) + 0.5) / DRAWS)
    noise = rng.standard_normal((DRAWS, len(nodes) + 1))
    draws = threads.each(lambda i: whole.best(smoothings[chosen[i]], noise[i]), range(DRAWS))
    return Populations(np.array(draws), whole, float(chances @ widths[: len(chances)]))


def interval(draws: NDArray) -> NDArray:
    """(..., 2) the central 95% of draws (DRAWS, ...)."""
    return np.moveaxis(np.quantile(draws, [0.025, 0.975], axis=0), 0, -1)
