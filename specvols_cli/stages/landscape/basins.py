"""States: the basins of the free energy on the nodes.

A string of separate peaks explains noisy images as well as a continuum does. So a valley counts only if the images
are clearly less likely with it filled in.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape.likelihoods import with_fixed_signs
from specvols_cli.stages.landscape.nodes import Nodes
from specvols_cli.stages.landscape.populations import Populations

LEAST_BARRIER = 1.0  # kT; heat crosses a lower one freely
_FILLED = 0.5  # kT; the barrier that a filled valley may keep, for the unevenness of the nodes themselves
_EVEN_EVIDENCE = 2.0  # nats that a valley needs at even odds; chance gives more in one case of forty
_SURE_EVIDENCE = 8.0  # nats that count as sure when the odds are judged


def _ridge(nodes: Nodes, density: NDArray, start: int, goal: int) -> list[int]:
    """The nodes of a route whose lowest density is as high as can be."""
    rank = np.argsort(np.argsort(-density, kind="stable")) + 1
    costs = np.maximum.outer(rank, rank) + nodes.distances / (1 + nodes.distances)  # the length only breaks ties
    before = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(nodes.linked * costs), goal, directed=False)[1]
    route = [start]
    while route[-1] != goal:
        route.append(before[route[-1]])
    return route


def _flood(nodes: Nodes, populations: Populations, needed: float) -> NDArray:
    """Each node's basin, from 0.

    Nodes join their densest neighbour's basin, from the densest down. Where two basins first touch, the shallower
    is joined to the deeper, unless filling the valley loses more than `needed` nats.
    """
    density = nodes.pooling @ populations.shares[:-1]
    pooling = np.pad(nodes.pooling, ((0, 0), (0, 1)))
    density += 1e-30
    peaks = np.full(len(nodes), -1)
    proven = set()
    for node in np.argsort(-density, kind="stable"):
        around = np.flatnonzero(nodes.linked[node] & (peaks >= 0))
        peaks[node] = peaks[around[density[around].argmax()]] if len(around) else node
        deepest, *others = sorted({peaks[node], *peaks[around]}, key=lambda peak: (-density[peak], peak))
        for peak in (peak for peak in others if peak not in proven):
            barrier = np.log(density[peak] / density[node])
            evidence = 0.0
            if barrier > LEAST_BARRIER:
                ridge = pooling[_ridge(nodes, density, peak, deepest)]
                evidence = populations.quadratic.cost_of_level(pooling[peaks == peak], np.exp(_FILLED) * ridge)
                log.debug(f"landscape: filling a valley of {barrier:.2f} kT would lose {evidence:.1f} nats")
            if evidence > needed:
                proven.add(peak)
            else:
                peaks[peaks == peak] = deepest
    return np.unique(peaks, return_inverse=True)[1]


def find_basins(nodes: Nodes, populations: Populations) -> NDArray:
    """Each node's basin, from 0: equation L.9.

    The specimen itself sets the odds. Where most anchors are surely separate states, a doubtful one probably is too.
    Where most lie on a continuum, some will seem separate by chance, the more so the more axes they can move along.
    """
    sure = _flood(nodes, populations, _SURE_EVIDENCE).max() + 1
    odds = sure / max(nodes.anchors - sure + 1, 1)
    needed = _EVEN_EVIDENCE - np.log(odds) * max(nodes.places.shape[1] / 2, 1)
    return _flood(nodes, populations, max(needed, _EVEN_EVIDENCE / 2))


def _cut(places: NDArray, shares: NDArray, parts: int) -> NDArray:
    """Number the nodes by stretches of about equal share along their main axis. No stretch is empty."""
    centred = places - np.average(places, 0, shares)
    axis = with_fixed_signs(np.linalg.eigh(centred.T * shares @ centred)[1])[:, -1]
    order = np.argsort(centred @ axis, kind="stable")
    middles = np.cumsum(shares[order]) - shares[order] / 2
    labels = np.zeros(len(order), int)
    start = 0
    for part in range(1, parts):
        wanted = np.searchsorted(middles, shares.sum() * part / parts)
        start = int(np.clip(wanted, start + 1, len(order) - parts + part))
        labels[order[start:]] = part
    return labels


def _scatter(distances: NDArray, shares: NDArray) -> float:
    """Twice what some nodes add to the variance within the states, if they are one state."""
    return shares @ distances**2 @ shares / shares.sum()


def _cut_up(nodes: Nodes, shares: NDArray, basins: NDArray, count: int) -> NDArray:
    """`count` states from fewer basins. Each further cut goes where it takes away most variance."""
    members = [np.flatnonzero(basins == basin) for basin in range(basins.max() + 1)]
    scatter = np.array([_scatter(nodes.distances[np.ix_(basin, basin)], shares[basin]) for basin in members])
    parts = np.ones(len(members), int)
    sizes = np.bincount(basins)
    while parts.sum() < count:
        gains = scatter * (1 / parts**2 - 1 / (parts + 1) ** 2)
        parts[np.where(parts < sizes, gains, -1).argmax()] += 1
    states = np.zeros(len(nodes), int)
    for basin, first, pieces in zip(members, np.cumsum(parts) - parts, parts, strict=True):
        states[basin] = first + _cut(nodes.places[basin], shares[basin], pieces)
    return states


def _joined(nodes: Nodes, shares: NDArray, states: NDArray, count: int) -> NDArray:
    """`count` states from more basins. Each time, the two that touch and add least variance are joined."""
    while states.max() >= count:
        weights = np.eye(states.max() + 1)[states].T * shares
        sizes = weights.sum(1)
        centres = weights @ nodes.places / sizes[:, None]
        first, second = states[np.argwhere(nodes.linked & (states[:, None] < states))].T
        added = ((centres[first] - centres[second]) ** 2).sum(1) / (1 / sizes[first] + 1 / sizes[second])
        states = np.where(states == second[added.argmin()], first[added.argmin()], states)
        states = np.unique(states, return_inverse=True)[1]
    return states


@agreed
def find_states(nodes: Nodes, populations: Populations, count: int | None = None) -> tuple[NDArray, int]:
    """Each node's state, from 0 by falling share, and how many basins there are.

    With a `count`, basins are joined or cut up, so that the states are as narrow as can be.
    """
    if count and count > len(nodes):
        raise InputError(f"these images tell only {len(nodes)} conformations apart, not {count}. Lower --states.")
    states = find_basins(nodes, populations)
    shares = populations.shares[:-1] + 1e-12
    basins = int(states.max()) + 1
    if count and count != basins:
        states = (_cut_up if count > basins else _joined)(nodes, shares, states, count)
    return np.argsort(np.argsort(-np.bincount(states, shares), kind="stable"))[states], basins
