"""Paths of low free energy between the nodes of a landscape."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from specvols_cli.analysis.paths import MoviePath, Stops
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.imaging import fourier
from specvols_cli.runtime.errors import InputError

_ENDS = 0.02  # the share of the particles beyond each end of a continuum's path
_DAMPING = 0.03  # of the strongest change's energy: fainter volumes would get weights that no particle has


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


def matched_to_own_maps(landscape: Landscape, volumes: NDArray, mean: NDArray) -> Landscape:
    """With the nodes' weights of these volumes (r, N, N, N) that come nearest to its own maps: equation L.20.

    `mean` (N, N, N) is the job's.
    """
    if landscape.volumes is None or landscape.node_amounts is None or len(volumes) == 1:
        return landscape
    box = landscape.volumes.shape[-1]
    spectral = fourier.resize(volumes, box).reshape(len(volumes), -1)
    own = landscape.volumes.reshape(len(landscape.volumes), -1)
    changes = spectral[1:].T  # the first volume's weight stays as it is
    wanted = fourier.resize(mean, box).ravel() @ changes + landscape.node_amounts @ (own @ changes)
    gram = (spectral @ changes).astype(float)
    damped = gram[1:] + _DAMPING * np.linalg.norm(gram[1:], 2) * np.eye(len(gram) - 1)
    steps = np.linalg.solve(damped, (wanted - landscape.node_weights @ gram).T).T
    return replace(landscape, node_weights=landscape.node_weights + np.insert(steps, 0, 0, axis=1))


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
