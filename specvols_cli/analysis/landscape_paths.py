"""Paths of low free energy between the nodes of a landscape."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from specvols_cli.analysis.paths import MoviePath, Stops
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.runtime.errors import InputError

_ENDS = 0.02  # the share of the particles beyond each end of a continuum's path


def route(landscape: Landscape, start: int, goal: int) -> NDArray:
    """The chain of nodes with the least integral of exp(free energy), which most crossings take: equation L.11."""
    first, second = landscape.links.T
    lengths = np.linalg.norm(landscape.node_axes[first] - landscape.node_axes[second], axis=1)
    costs = lengths * np.exp(landscape.energies)[landscape.links].mean(1)
    links = sparse.csr_matrix((costs, (first, second)), (len(landscape.energies),) * 2)
    before = csgraph.dijkstra(links, directed=False, indices=goal, return_predecessors=True)[1]
    chain = [start]
    while chain[-1] != goal:
        chain.append(before[chain[-1]])
    return np.array(chain)


def touching_states(landscape: Landscape) -> NDArray:
    """The pairs (P, 2) of states that have neighbouring nodes."""
    pairs = np.sort(landscape.node_states[landscape.links], 1)
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def main_route(landscape: Landscape) -> NDArray:
    """The route between the two largest states, or from end to end of a single one's first axis."""
    if len(landscape.peaks) > 1:
        return route(landscape, *landscape.peaks[:2])
    order = np.argsort(landscape.node_axes[:, 0], kind="stable")
    return route(landscape, *order[np.searchsorted(np.cumsum(landscape.node_shares[order]), [_ENDS, 1 - _ENDS])])


def movie_path(landscape: Landscape, metric: NDArray, frames: int, between: tuple[int, int] | None) -> MoviePath:
    """Frames along the main route, or that between two states (from 0). `metric` is as for `paths.find_path`."""
    chain = route(landscape, *landscape.peaks[list(between)]) if between else main_route(landscape)
    if len(chain) < 2:
        raise InputError("the path begins where it ends, so there is no motion to show.")
    empty = landscape.node_shares[chain] * landscape.counts.sum() < 1
    nodes = Stops(
        weights=landscape.node_weights[chain],
        points=landscape.node_points[chain],
        places=landscape.node_axes[chain],
        emptiness=empty[:, None],
    )
    chosen = nodes.changed(_smoothed_between_ends).spaced(metric, frames, closed=False)
    frame_of_node = cdist(landscape.node_axes, chosen.places).argmin(1)
    return chosen.as_movie(
        closed=False, frame=np.where(landscape.labels >= 0, frame_of_node[landscape.nearest_nodes], -1)
    )


def _smoothed_between_ends(values: NDArray) -> NDArray:
    smooth = ndimage.gaussian_filter1d(values.astype(float), 1, axis=0, mode="nearest")
    smooth[[0, -1]] = values[[0, -1]]
    return smooth
