"""States: the basins of the free energy on the nodes.

A string of separate peaks explains noisy images as well as a continuum does. So a valley counts only if the images
are clearly less likely with it filled in. One that fails this test is still reported, as a possible state.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from specvols_cli.formats.jobs.landscape_findings import PossibleStates
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape.likelihoods import with_fixed_signs
from specvols_cli.stages.landscape.nodes import Nodes, by_state
from specvols_cli.stages.landscape.populations import Populations, with_interval

LEAST_BARRIER = 1.0  # kT; heat crosses a lower one freely
_FILLED = 0.5  # kT; the barrier that a filled valley may keep, for the unevenness of the nodes themselves
_EVEN_EVIDENCE = 2.0  # nats that a valley needs at even odds; chance gives more in one case of forty
_SURE_EVIDENCE = 8.0  # nats that count as sure when the odds are judged
_FEWEST = 10  # molecules in a possible state
_BORDER_ROUNDS = 30


def _ridge(nodes: Nodes, density: NDArray, start: int, goal: int) -> list[int]:
    """The nodes of a route whose lowest density is as high as can be."""
    rank = np.argsort(np.argsort(-density, kind="stable")) + 1
    costs = np.maximum.outer(rank, rank) + nodes.distances / (1 + nodes.distances)  # the length only breaks ties
    before = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(nodes.linked * costs), goal, directed=False)[1]
    route = [start]
    while route[-1] != goal:
        route.append(before[route[-1]])
    return route


class _Doubt(NamedTuple):
    """A basin that is not proven."""

    peak: int
    barrier: float
    evidence: float


@dataclass(frozen=True)
class _Flood:
    basins: NDArray  # (J,) each node's, from 0
    summits: NDArray  # (J,) the peak that each node leads up to, however slight
    peaks: list[int]  # of the basins
    doubts: list[_Doubt]


def _flood(nodes: Nodes, populations: Populations, needed: float) -> _Flood:
    """Nodes join their densest neighbour's basin, from the densest down.

    Where two basins first touch, the shallower is joined to the deeper, unless filling the valley loses more than
    `needed` nats.
    """
    quadratic = populations.quadratic
    density = nodes.pooling @ populations.shares[:-1] + 1e-30
    pooling = np.pad(nodes.pooling, ((0, 0), (0, 1)))
    peaks = np.full(len(nodes), -1)
    summits = np.arange(len(nodes))
    proven = set()
    doubts = []
    for node in np.argsort(-density, kind="stable"):
        around = np.flatnonzero(nodes.linked[node] & (peaks >= 0))
        peaks[node] = node
        if len(around):
            uphill = around[density[around].argmax()]
            peaks[node] = peaks[uphill]
            summits[node] = summits[uphill]
        deepest, *others = sorted({peaks[node], *peaks[around]}, key=lambda peak: (-density[peak], peak))
        for peak in (peak for peak in others if peak not in proven):
            members = peaks == peak
            barrier = np.log(density[peak] / density[node])
            if barrier > _FILLED:
                ridge = pooling[_ridge(nodes, density, peak, deepest)]
                lost = quadratic.cost_of_level(pooling[members], np.exp(_FILLED) * ridge)
                log.debug(f"landscape: filling a valley of {barrier:.2f} kT would lose {lost:.1f} nats")
                if barrier > LEAST_BARRIER and lost > needed:
                    proven.add(peak)
                    continue
                if populations.shares[:-1][members].sum() * quadratic.count >= _FEWEST:
                    doubts.append(_Doubt(peak, barrier, lost))
            peaks[members] = deepest
    if not proven:  # a continuum crowds a little wherever its nodes turn a corner
        doubts = [doubt for doubt in doubts if doubt.barrier > LEAST_BARRIER]
    distinct, basins = np.unique(peaks, return_inverse=True)
    return _Flood(basins, summits, distinct.tolist(), doubts)


def _find_basins(nodes: Nodes, populations: Populations) -> _Flood:
    """Equation L.9.

    The specimen itself sets the odds. Where most anchors are surely separate states, a doubtful one probably is too.
    Where most lie on a continuum, some will seem separate by chance, the more so the more axes they can move along.
    """
    sure = len(_flood(nodes, populations, _SURE_EVIDENCE).peaks)
    odds = sure / max(nodes.anchors - sure + 1, 1)
    needed = _EVEN_EVIDENCE - np.log(odds) * max(nodes.places.shape[1] / 2, 1)
    return _flood(nodes, populations, max(needed, _EVEN_EVIDENCE / 2))


def _main_axis(places: NDArray, shares: NDArray) -> NDArray:
    """Some nodes' positions along the direction in which they differ most."""
    centred = places - np.average(places, 0, shares)
    return centred @ with_fixed_signs(np.linalg.eigh(centred.T * shares @ centred)[1])[:, -1]


def _stretches(wanted: NDArray, size: int) -> NDArray:
    """Labels for so many nodes in a row, which change at about the `wanted` nodes. No stretch is empty."""
    labels = np.zeros(size, int)
    start = 0
    for part, node in enumerate(wanted, 1):
        start = int(np.clip(node, start + 1, size - len(wanted) - 1 + part))
        labels[start:] = part
    return labels


def _cut(places: NDArray, shares: NDArray, parts: int, *, equal: bool) -> NDArray:
    """Number the nodes by stretches along their main axis: of about `equal` share, or else as narrow as can be."""
    positions = _main_axis(places, shares)
    order = np.argsort(positions, kind="stable")
    positions = positions[order]
    shares = shares[order]
    middles = np.cumsum(shares) - shares / 2
    labels = _stretches(np.searchsorted(middles, shares.sum() * np.arange(1, parts) / parts), len(order))
    for _ in range(0 if equal else _BORDER_ROUNDS):
        centres = np.bincount(labels, shares * positions) / np.bincount(labels, shares)
        labels = _stretches(np.searchsorted(positions, (centres[1:] + centres[:-1]) / 2), len(order))
    return labels[np.argsort(order)]


def _scatter(distances: NDArray, shares: NDArray) -> float:
    """Twice what some nodes add to the variance within the states, if they are one state."""
    return shares @ distances**2 @ shares / shares.sum()


def _cut_up(nodes: Nodes, shares: NDArray, basins: NDArray, count: int) -> NDArray:
    """`count` states from fewer basins. Each further cut goes where it takes away most variance.

    A lone continuum is cut into equal shares. That would halve a well that has a shelf beside it.
    """
    members = [np.flatnonzero(basins == basin) for basin in range(basins.max() + 1)]
    scatter = np.array([_scatter(nodes.distances[np.ix_(basin, basin)], shares[basin]) for basin in members])
    parts = np.ones(len(members), int)
    sizes = np.bincount(basins)
    while parts.sum() < count:
        gains = scatter * (1 / parts**2 - 1 / (parts + 1) ** 2)
        parts[np.where(parts < sizes, gains, -1).argmax()] += 1
    states = np.zeros(len(nodes), int)
    for basin, first, pieces in zip(members, np.cumsum(parts) - parts, parts, strict=True):
        states[basin] = first + _cut(nodes.places[basin], shares[basin], pieces, equal=len(members) == 1)
    return states


def _joined_once(nodes: Nodes, shares: NDArray, states: NDArray, allowed: NDArray) -> NDArray:
    """With two states joined: of those that an `allowed` (J, J) link connects, the two that add least variance."""
    sizes = np.bincount(states, shares)
    centres = by_state(nodes.places, shares, states)
    first, second = states[np.argwhere(nodes.linked & allowed & (states[:, None] < states))].T
    added = ((centres[first] - centres[second]) ** 2).sum(1) / (1 / sizes[first] + 1 / sizes[second])
    joined = np.where(states == second[added.argmin()], first[added.argmin()], states)
    return np.unique(joined, return_inverse=True)[1]


def _levels(nodes: Nodes, shares: NDArray, flood: _Flood) -> list[NDArray]:
    """Each node's state if there is 1, if there are 2, and so on until every possible state is one.

    Slighter peaks go to a neighbour first. Then the possible states do, and only then are the basins joined.
    """
    kept = [*flood.peaks, *(doubt.peak for doubt in flood.doubts)]
    same_basin = flood.basins[:, None] == flood.basins
    states = np.unique(flood.summits, return_inverse=True)[1]
    while states.max() >= len(kept):
        slight = ~np.isin(states, states[kept])
        states = _joined_once(nodes, shares, states, same_basin & (slight[:, None] | slight))
    levels = [states]
    while states.max():
        states = _joined_once(nodes, shares, states, same_basin | (states.max() < len(flood.peaks)))
        levels.append(states)
    return levels[::-1]


@dataclass(frozen=True)
class States:
    of_nodes: NDArray  # (J,) from 0, by falling share
    basins: int  # how many there are, whatever number of states was asked for
    of_finest: NDArray  # (J,) from 0, if every possible state were one
    possible: PossibleStates | None

    @classmethod
    def single(cls) -> "States":
        return cls(np.zeros(1, int), basins=1, of_finest=np.zeros(1, int), possible=None)

    @property
    def classes(self) -> NDArray:
        """(J, K) 1 where a node belongs to a state."""
        return np.eye(self.of_nodes.max() + 1)[self.of_nodes]


def _possible(
    flood: _Flood, populations: Populations, finest: NDArray, states: NDArray, nodes: Nodes
) -> PossibleStates:
    doubts = sorted(flood.doubts, key=lambda doubt: -doubt.evidence)
    peaks, barriers, evidence = map(np.array, zip(*doubts, strict=True))
    density = nodes.pooling @ populations.shares[:-1]
    summits = np.array([*flood.peaks, *peaks])
    is_deeper = (states[summits] == states[peaks, None]) & (density[summits] > density[peaks, None])
    return PossibleStates(
        peaks=peaks,
        within=states[peaks],
        taken=~is_deeper.any(1),
        shares=with_interval(populations.node_draws @ (finest[:, None] == finest[peaks])),
        barriers=barriers,
        evidence=evidence,
    )


@agreed
def find_states(nodes: Nodes, populations: Populations, count: int | None = None) -> States:
    """The basins, or `count` states that are as narrow as can be. Possible states are taken before any is cut up."""
    if count and count > len(nodes):
        raise InputError(f"these images tell only {len(nodes)} conformations apart, not {count}. Lower --states.")
    flood = _find_basins(nodes, populations)
    shares = populations.shares[:-1] + 1e-12
    levels = _levels(nodes, shares, flood)
    finest = levels[-1]
    count = count or len(flood.peaks)
    states = levels[count - 1] if count <= len(levels) else _cut_up(nodes, shares, finest, count)
    states = np.argsort(np.argsort(-np.bincount(states, shares), kind="stable"))[states]
    return States(
        of_nodes=states,
        basins=len(flood.peaks),
        of_finest=finest,
        possible=_possible(flood, populations, finest, states, nodes) if flood.doubts else None,
    )
