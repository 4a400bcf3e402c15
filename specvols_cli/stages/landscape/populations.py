"""The nodes' shares of the particles, by likelihood, with their smoothing and their uncertainty.

The last share of every vector here is that of the strays. Near its maximum the log likelihood of all the images is a
quadratic in the shares. So after a few passes over the particles, each further fit is a small non-negative
least-squares problem, and hundreds can be afforded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse, special

from specvols_cli.engine.images import passes
from specvols_cli.inference import choice, node_prior
from specvols_cli.inference.likelihood import monomials
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.likelihoods import CHUNK, Likelihoods
from specvols_cli.stages.landscape.nodes import Nodes

FOLDS = 5
DRAWS = 160  # their mean adds a twelfth of a standard error
_WIDTHS = (0, 0.6, 1, 1.5, 2, 3, 4, 6)  # of the smoothing, in steps between nodes
_WARMING_ROUNDS = 20
_NEWTON_ROUNDS = 12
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
    count: float  # molecules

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
class NodeLikelihoods:
    """A `local` table of the particles' likelihoods (m, J + 1) at each node and as strays. Each row sums to 1."""

    values: NDArray
    folds: NDArray  # (m,)
    copies: float = 1  # rows that show one molecule's pixels, and together count as one

    @classmethod
    def of(
        cls,
        likelihoods: Likelihoods,
        places: NDArray,
        stray_logs: NDArray,
        folds: NDArray,
        *,
        node_of_place: NDArray | None = None,
        copies: float = 1,
    ) -> "NodeLikelihoods":
        """With `node_of_place`, a node is several places that are equally likely, such as one's turned copies."""
        at_places = monomials(places)
        nodes = np.arange(len(places)) if node_of_place is None else node_of_place
        columns = np.r_[nodes, nodes.max() + 1]
        even_shares = 1 / np.bincount(columns)[columns]
        adding = sparse.csr_array((np.ones(len(columns), np.float32), (np.arange(len(columns)), columns)))

        def relative(block: slice) -> NDArray:
            logs = np.c_[likelihoods.terms[block] @ at_places, stray_logs[block]]
            chances = node_prior.memberships(logs, even_shares).chances
            return chances if node_of_place is None else chances @ adding

        return cls(likelihoods.column(relative, adding.shape[1]), folds, copies)

    def take(self, which: NDArray) -> "NodeLikelihoods":
        return NodeLikelihoods(self.values[which], self.folds[which], self.copies)

    def _mixed(self, block: slice, shares: NDArray) -> NDArray:
        return (self.values[block] @ shares.T.astype(np.float32)).clip(1e-20)

    def evidence(self, shares: NDArray) -> NDArray:
        """(folds, S) each fold's log likelihood under each row of shares (S, J + 1)."""

        def sums(block: slice) -> NDArray:
            return np.eye(FOLDS)[self.folds[block]].T @ np.log(self._mixed(block, shares))

        return passes.total_over_rows(sums, len(self.values), CHUNK) / self.copies

    def improved(self, shares: NDArray) -> NDArray:
        """One round of expectation-maximisation."""

        def members_per_share(block: slice) -> NDArray:
            return 1 / self._mixed(block, shares) @ self.values[block]

        members = shares * passes.total_over_rows(members_per_share, len(self.values), CHUNK)
        return members / members.sum()

    def moments(self, shares: NDArray) -> NDArray:
        """(folds, J + 2, J + 2) the summed products of each particle's likelihoods over their mixture, and of 1."""

        def sums(fold: int) -> NDArray:
            total = np.zeros((len(shares) + 1,) * 2)
            members = np.flatnonzero(self.folds == fold)
            for start in range(0, len(members), CHUNK):
                values = self.values[members[start : start + CHUNK]]
                ratios = np.c_[values / (values @ shares)[:, None], np.ones(len(values))]
                total += ratios.T @ ratios
            return total

        return passes.totals_by_group(sums, FOLDS) / self.copies

    def memberships(self, shares: NDArray, block: slice) -> NDArray:
        """Some particles' probabilities (b, J) of the nodes. What is missing from 1 is that of being a stray."""
        return node_prior.reweighed(self.values[block], shares).chances[:, :-1]


def _quadratic(moments: NDArray) -> Quadratic:
    count = moments[-1, -1]
    return Quadratic(2 * moments[-1, :-1] - count, moments[:-1, :-1], count)


def _near_the_maximum(table: NodeLikelihoods) -> NDArray:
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


@agreed
def unsmoothed_draws(table: NodeLikelihoods, count: int, rng: np.random.Generator) -> NDArray:
    """(count, J + 1) the shares that other molecules might have given, for a few classes that need no smoothing."""
    quadratic = _quadratic(_near_the_maximum(table).sum(0))
    return np.array([quadratic.best(noise=noise) for noise in rng.standard_normal((count, len(quadratic.slope)))])


def without_strays(shares: NDArray) -> NDArray:
    """(..., J) as shares of the particles that are no strays."""
    return shares[..., :-1] / shares[..., :-1].sum(-1, keepdims=True).clip(1e-30)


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
        """(DRAWS, J)"""
        return without_strays(self.draws)

    def energies(self, nodes: Nodes) -> tuple[NDArray, NDArray]:
        """Each node's free energy in kT above the lowest, and its standard error: equation L.8."""
        densities = self.node_draws @ nodes.pooling + _EMPTY / self.quadratic.count
        energies = -np.log(densities.mean(0))
        lowest = densities.mean(0).argmax()
        errors = np.log(densities / densities[:, [lowest]]).std(0)
        errors = np.maximum(errors, (densities.mean(0) * self.quadratic.count) ** -0.5)  # no better than by counting
        return energies - energies[lowest], errors


def _smoothing(nodes: Nodes, width: float) -> NDArray:
    """(J + 1, J + 1): columns of shares, of which smooth ones are sums. The strays' stays apart."""
    kernel = nodes.kernel(width)
    return linalg.block_diag(kernel / kernel.sum(0), 1)


@agreed
def fit_populations(table: NodeLikelihoods, nodes: Nodes, rng: np.random.Generator) -> Populations:
    """Equation L.7. Each draw takes a width of smoothing in proportion to its likelihood on held-out particles."""
    moments = _near_the_maximum(table)
    whole = _quadratic(moments.sum(0))
    trainings = [_quadratic(moments.sum(0) - of_fold) for of_fold in moments]
    widths = nodes.step * np.array(_WIDTHS)
    smoothings = [_smoothing(nodes, width) for width in widths]

    def tried() -> Iterator[tuple[NDArray, float]]:
        for smoothing in smoothings:
            fitted = threads.each(partial(Quadratic.best, smoothing=smoothing), trainings)
            yield smoothing, np.trace(table.evidence(np.array(fitted)))

    chances = special.softmax(choice.climb(tried(), slack=_HOPELESS).likelihoods)
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(DRAWS) + 0.5) / DRAWS)
    noise = rng.standard_normal((DRAWS, len(nodes) + 1))
    draws = threads.each(lambda draw: whole.best(smoothings[chosen[draw]], noise[draw]), range(DRAWS))
    return Populations(np.array(draws), whole, float(chances @ widths[: len(chances)]))


def interval(draws: NDArray) -> NDArray:
    """(..., 2) the central 95% of draws (DRAWS, ...)."""
    return np.moveaxis(np.quantile(draws, [0.025, 0.975], axis=0), 0, -1)


def with_interval(draws: NDArray) -> NDArray:
    """(..., 3) the mean of draws (DRAWS, ...), and their central 95%."""
    return np.concatenate([draws.mean(0)[..., None], interval(draws)], -1)
