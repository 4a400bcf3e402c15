"""The states of one subunit of a symmetric molecule, how many subunits are in them at once, and their coupling.

Each symmetry copy puts another subunit in the same place. The landscape of that place gives the subunit's states.
A molecule is then one of the *patterns* of these states, and the patterns' shares are fitted by likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from specvols_cli.engine.images import passes
from specvols_cli.formats.jobs.landscape_findings import Subunits
from specvols_cli.imaging import twists
from specvols_cli.inference import node_prior
from specvols_cli.inference.likelihood import Equations, times
from specvols_cli.inference.maps import combine
from specvols_cli.inference.node_prior import AboutNodes, NodePrior
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.anchors import sketch
from specvols_cli.stages.landscape.basins import find_states
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.distribution import Distribution
from specvols_cli.stages.landscape.likelihoods import Likelihoods, with_fixed_signs
from specvols_cli.stages.landscape.populations import (
    DRAWS,
    NodeLikelihoods,
    unsmoothed_draws,
    with_interval,
    without_strays,
)

_MOST_PATTERNS = 4096  # each molecule's likelihood is computed for all of them
_SMOOTHING = 1 / 24  # of the box: about a small domain's radius
_CENTRING_ROUNDS = 4
_CONFINED = 1 / 3  # of the way from a change that all subunits share equally to one that lies wholly in one
_NEIGHBOURING = 1.1  # times the least distance between subunits
_FAINT = 0.05  # of the peak variance: where the subunit's mask ends
_ROUNDS = 12  # the marginal states are a close start
_RIDGE = 1e-2  # a hundredth of one particle's information
_LEAST_SPREAD = 1e-3  # squared errors; keeps the spread invertible
_MANY_DRAWS = 2000  # an interval's width is then known to 2%
_DRAWN_SHARES = 50_000  # in all draws together, at most
_COUPLING_ROUNDS = 40
_EMPTY = 0.5  # molecules spread over all patterns, so that the coupling stays finite


@dataclass(frozen=True)
class Site:
    """Where one subunit lies, and which directions of the landscape change it alone."""

    centre: NDArray  # (3,) x, y and z in boxes
    axes: NDArray  # (d, d) those that change the rest of the molecule, and last the subunit's
    own: int  # how many are the subunit's
    region: NDArray  # (B, B, B) true where it changes


@agreed
def find_site(motions: NDArray, variances: NDArray, operators: NDArray) -> Site | None:
    """From the maps (d, B, B, B) of the axes. None if no change is confined to one subunit: equation L.15."""
    box = motions.shape[-1]
    points = twists.grid_points(box)
    flat = motions.reshape(len(motions), -1).astype(float)
    power = ndimage.gaussian_filter(combine(variances, motions**2), _SMOOTHING * box).ravel()
    confined = 1 / len(operators) + _CONFINED * (1 - 1 / len(operators))
    # Ties between symmetric peaks go to one side, and a peak on an axis belongs to no subunit.
    from_mates = np.min([np.linalg.norm(points - points @ turn.T, axis=1) for turn in operators[1:]], 0)
    centre = points[np.argmax(power * from_mates.clip(0, 4 * _SMOOTHING) * (1 + 0.1 * points @ [3, 2, 1]))]
    for _ in range(_CENTRING_ROUNDS):
        inside = (points @ (operators @ centre).T).argmax(1) == 0
        shares, axes = linalg.eigh(flat[:, inside] @ flat[:, inside].T, flat @ flat.T)
        centre = np.average(points, 0, (axes[:, -1] @ flat) ** 4)
    own = int(np.count_nonzero(shares > confined))
    if not own:
        return None
    region = inside & (power > _FAINT * power[inside].max())
    return Site(centre, with_fixed_signs(axes / np.linalg.norm(axes, axis=0)), own, region.reshape((box,) * 3))


def _of_one_subunit(likelihoods: Likelihoods, variances: NDArray, site: Site) -> Likelihoods:
    """For the site's own axes, with the other changes of the molecule integrated out."""
    others = likelihoods.d - site.own
    inverse = np.linalg.inv(site.axes)[:others]
    root = np.linalg.cholesky(inverse * (variances + _LEAST_SPREAD) @ inverse.T)
    axes = np.c_[site.axes[:, :others] @ root, site.axes[:, others:]]
    return likelihoods.along(axes).without_nuisances(np.ones(others))


@dataclass(frozen=True)
class Patterns:
    """All C ways to give each of g subunits one of S states. Operator j brings subunit j to the site."""

    count: int  # S
    operators: NDArray  # (g, 3, 3)
    turns: NDArray  # (g, d, d)

    @cached_property
    def states(self) -> NDArray:
        """(C, g)"""
        return np.array(list(product(range(self.count), repeat=len(self.operators))))

    @cached_property
    def kind(self) -> NDArray:
        """(C,) from 0; the same for patterns that are turned copies of each other."""
        order = len(self.operators)
        products = (self.operators[:, None] @ self.operators).reshape(order, order, 9)
        permutations = (products @ self.operators.reshape(order, 9).T).argmax(2)
        codes = self.states[:, permutations] @ self.count ** np.arange(order)
        return np.unique(codes.min(1), return_inverse=True)[1]

    @cached_property
    def of_kinds(self) -> NDArray:
        """(kinds, C): the patterns' shares within each kind."""
        members = np.eye(self.kind.max() + 1)[self.kind].T
        return members / members.sum(1, keepdims=True)

    @cached_property
    def design(self) -> NDArray:
        """(C, d, S d): each pattern's place, from the places of the site's S states laid end to end."""
        design = np.einsum("cjs,jba->casb", np.eye(self.count)[self.states], self.turns)
        return design.reshape(*design.shape[:2], -1)

    def best_places(self, terms: NDArray) -> NDArray:
        """(C, d) from each pattern's summed equations (C, T): equation L.16."""
        summed = Equations.unpacked(terms)
        precision = (self.design.mT @ summed.grams @ self.design).sum(0)
        right = times(self.design.mT, summed.rights).sum(0)
        return self.design @ np.linalg.solve(precision + _RIDGE * np.eye(len(right)), right)


@dataclass(frozen=True)
class _Molecules:
    """Each molecule's first copy."""

    likelihoods: Likelihoods
    stray_logs: NDArray

    def blurred(self, spread: NDArray) -> "_Molecules":
        """With a Gaussian spread (d, d) about each place integrated out."""
        terms = self.likelihoods.terms

        def integrated(block: slice) -> NDArray:
            about = AboutNodes.of(Equations.unpacked(terms[block]), spread)
            return np.c_[about.terms, self.stray_logs[block] - about.gain]

        table = self.likelihoods.column(integrated, terms.shape[1] + 1)
        return _Molecules(replace(self.likelihoods, terms=table[:, :-1]), table[:, -1])

    def sums(self, prior: NodePrior) -> tuple[NDArray, NDArray, NDArray]:
        """Each pattern's members (C,) and summed equations (C, T), and the scatter (d, d) of the slopes about them."""

        def of_block(block: slice) -> tuple[NDArray, NDArray, NDArray]:
            terms = self.likelihoods.terms[block]
            chances = prior.memberships(terms, self.stray_logs[block]).chances
            equations = Equations.unpacked(terms)
            kept = chances.sum(1)
            means = chances @ prior.places
            seconds = (chances @ products).reshape(equations.grams.shape)
            crossed = equations.rights.T @ times(equations.grams, means)
            scatter = (equations.rights.T * kept) @ equations.rights - crossed - crossed.T
            scatter += (equations.grams @ seconds @ equations.grams).sum(0)
            return chances.sum(0, float), chances.T @ terms, scatter

        products = (prior.places[:, :, None] * prior.places[:, None]).reshape(len(prior), -1)
        return self.likelihoods.total(of_block)


def _fitted(molecules: _Molecules, patterns: Patterns, prior: NodePrior) -> tuple[_Molecules, NodePrior]:
    """The patterns' places and shares, by expectation-maximisation, and the molecules' likelihoods for those.

    Whatever else varies is a Gaussian spread about the places, which is fitted by Fisher's scoring.
    """
    count = molecules.likelihoods.count()
    spread = _LEAST_SPREAD * np.eye(molecules.likelihoods.d)
    for _ in range(_ROUNDS):
        members, terms, scatter = molecules.blurred(spread).sums(prior)
        shares = np.bincount(patterns.kind, members) @ patterns.of_kinds / count
        prior = NodePrior(patterns.best_places(terms), shares, max(1 - shares.sum(), 1 / count))
        information = Equations.unpacked(terms.sum(0)).grams
        inverse = np.linalg.inv(information)
        values, vectors = np.linalg.eigh(spread + members.sum() * inverse @ (scatter - information) @ inverse)
        spread = vectors * values.clip(_LEAST_SPREAD) @ vectors.T
    return molecules.blurred(spread), prior


def coupling(shares: NDArray, signs: NDArray, neighbours: NDArray) -> NDArray:
    """(draws,) the J of the Ising model that is likeliest for the patterns' shares (draws, C): equation L.17.

    `signs` (C, g) are 1 or -1, and `neighbours` (pairs, 2).
    """

    def statistics(rings: NDArray) -> NDArray:
        return np.c_[rings.sum(1), rings[:, neighbours].prod(2).sum(1)]

    observed = shares @ statistics(signs)
    every_ring = statistics(np.array(list(product([-1, 1], repeat=signs.shape[1]))))
    values, ways = np.unique(every_ring, axis=0, return_counts=True)
    parameters = np.zeros_like(observed)
    for _ in range(_COUPLING_ROUNDS):
        chances = node_prior.memberships(parameters @ values.T, ways).chances
        centred = values - (chances @ values)[:, None]
        covariances = centred.mT @ (centred * chances[..., None])
        steps = times(np.linalg.pinv(covariances), observed - chances @ values)
        parameters += steps / np.abs(steps @ values.T).max(1, keepdims=True).clip(1)  # by at most 1 kT in any pattern
    return parameters[:, 1]


def _neighbours(centre: NDArray, operators: NDArray) -> NDArray:
    """(pairs, 2) of subunits."""
    centres = operators @ centre
    distances = cdist(centres, centres)
    return np.argwhere(np.triu(distances <= _NEIGHBOURING * distances[0, 1:].min(), 1))


def _chances(likelihoods: Likelihoods, memberships: Callable[[slice], NDArray], summing: NDArray, n: int) -> NDArray:
    """(n, e): sums of all particles' memberships, given that they are no strays."""

    def summed(block: slice) -> NDArray:
        chances = memberships(block)
        return chances @ summing / chances.sum(1, keepdims=True).clip(1e-30)

    return passes.assembled(likelihoods.column(summed, summing.shape[1]), likelihoods.rows, n)


def _with_counts(
    alone: Subunits,
    whole: Distribution,
    *,
    patterns: Patterns,
    start: NDArray,
    neighbours: NDArray,
    state_places: NDArray,
    copies: Copies,
    rng: np.random.Generator,
) -> Subunits:
    """What the subunits of one molecule do together. `start` (S, d) are the first places of the site's states."""
    n = len(copies.molecule)
    rows = whole.sketch.likelihoods.rows
    first = np.flatnonzero(copies.first[rows] == rows)
    molecules = _Molecules(whole.sketch.likelihoods.take(first), whole.sketch.stray_logs[first])
    independent = alone.shares[patterns.states, 0].prod(1)
    prior = NodePrior(patterns.design @ start.ravel(), independent, whole.sketch.anchors.strays)
    molecules, prior = _fitted(molecules, patterns, prior)

    likelihoods = molecules.likelihoods
    one_fold = np.zeros(len(likelihoods), int)
    table = NodeLikelihoods.of(likelihoods, prior.places, molecules.stray_logs, one_fold, node_of_place=patterns.kind)
    count = int(np.clip(_DRAWN_SHARES // len(patterns.of_kinds), DRAWS, _MANY_DRAWS))
    draws = without_strays(unsmoothed_draws(table, count, rng)) @ patterns.of_kinds

    def memberships(block: slice) -> NDArray:
        return prior.memberships(likelihoods.terms[block], molecules.stray_logs[block]).chances

    in_state = np.eye(patterns.count)[patterns.states]  # (C, g, S)
    by_share = np.argsort(-draws.mean(0) @ in_state.mean(1), kind="stable")
    in_state = in_state[..., by_share]
    states = in_state.argmax(2)
    of_first = _chances(likelihoods, memberships, in_state.reshape(len(states), -1), n).reshape(n, copies.order, -1)
    floored = draws + _EMPTY / likelihoods.count() / len(states)
    return replace(
        alone,
        shares=with_interval(draws @ in_state.mean(1)),
        chances=of_first[copies.first, copies.operator],
        counts=with_interval(draws @ np.eye(copies.order + 1)[(states > 0).sum(1)]),
        coupling=with_interval(coupling(floored / floored.sum(1)[:, None], np.where(states, 1, -1), neighbours)),
        in_states=states[cdist(state_places, prior.places).argmin(1)],
    )


def find_subunits(
    whole: Distribution, site: Site, *, state_places: NDArray, copies: Copies, folds: NDArray, rng: np.random.Generator
) -> Subunits:
    """From the landscape of the `whole` molecule, whose states lie at `state_places` (K, d)."""
    sketched = sketch(_of_one_subunit(whole.sketch.likelihoods, whole.sketch.variances, site))
    subunit = Distribution.fitted(sketched, folds, rng, copies=copies.per_molecule)
    states = find_states(subunit.nodes, subunit.populations).of_nodes
    classes = np.eye(states.max() + 1)[states]
    alone = Subunits(
        shares=with_interval(subunit.populations.node_draws @ classes),
        chances=_chances(sketched.likelihoods, subunit.members().chances, classes, len(copies.molecule)),
        molecules=copies.molecule,
        operators=copies.operator,
        counts=np.zeros((0, 3)),
        coupling=np.zeros(0),
        in_states=np.zeros((0, copies.order), int),
    )
    count = classes.shape[1]
    if count == 1 or whole.turns is None or count**copies.order > _MOST_PATTERNS:
        return alone
    return _with_counts(
        alone,
        whole,
        patterns=Patterns(count, copies.operators, whole.turns),
        start=subunit.centres(states) @ (site.axes[:, -site.own :] @ sketched.axes).T,
        neighbours=_neighbours(site.centre, copies.operators),
        state_places=state_places,
        copies=copies,
        rng=rng,
    )
