"""Nodes: evenly spaced conformations on the lines between neighbouring anchors, and a little beyond their ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from specvols_cli.runtime.agreement import agreed

MOST_NODES = 400  # a fit's work grows with their cube
_LINES_PER_ANCHOR = 1.25  # at most: in many dimensions, each anchor has very many neighbours
_STEP = 0.5  # errors; no number of images resolves much finer detail
_STEPS_PER_DEVIATION = 6  # where the whole motion is smaller than a few errors
_BEYOND = 0.75  # of a line's length: two anchors stand for a Gaussian that reaches this far beyond them
_FARTHEST = 1.5  # errors; particles farther out would have an anchor of their own
_CROWDED = 0.7  # steps
_LINKED = 1.75  # steps; dropping a crowded node leaves a gap of at most 1.7


@dataclass(frozen=True)
class Nodes:
    places: NDArray  # (J, d) in errors
    step: float
    blur: float  # the width over which shares are pooled into a density
    anchors: int  # how many they were laid between

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def distances(self) -> NDArray:
        return cdist(self.places, self.places)

    @cached_property
    def linked(self) -> NDArray:
        """(J, J) true for neighbours. All nodes are connected."""
        tree = csgraph.minimum_spanning_tree(self.distances).toarray() > 0
        return ((self.distances < _LINKED * self.step) | tree | tree.T) & ~np.eye(len(self), dtype=bool)

    def averages(self, values: NDArray, nearest: NDArray, counts: NDArray) -> NDArray:
        """Each node's (J, e) of the values (n, e) of the particles that are `nearest` (n,) to it: equation L.19.

        A particle counts `counts` (n,) times, and a neighbouring node about once. So an empty node lies between its
        neighbours, and none lies beyond the particles.
        """
        sums = np.column_stack([np.bincount(nearest, counts * column, len(self)) for column in values.T])
        links = self.linked * self.step / self.distances.clip(_CROWDED * self.step)
        return np.linalg.solve(np.diag(np.bincount(nearest, counts, len(self))) + csgraph.laplacian(links), sums)

    def kernel(self, width: float) -> NDArray:
        """(J, J) a Gaussian of the distances, 1 on the diagonal."""
        return np.exp(-0.5 * (self.distances / width) ** 2) if width else np.eye(len(self))

    @cached_property
    def pooling(self) -> NDArray:
        """The matrix that turns shares into densities: equation L.8."""
        return self.kernel(self.blur)


def by_state(values: NDArray, shares: NDArray, states: NDArray) -> NDArray:
    """Each state's average (K, ...) of the values (J, ...) of its nodes, which have these `shares`."""
    weights = np.eye(states.max() + 1)[states].T * (shares + 1e-30)
    return weights / weights.sum(1, keepdims=True) @ values


def _neighbours(places: NDArray) -> NDArray:
    """Pairs (E, 2) with no third anchor nearer to both: a spanning tree, and then the shortest that close rings."""
    distances = cdist(places, places)
    detour = np.maximum(distances[:, None], distances[None]).min(2)
    tree = csgraph.minimum_spanning_tree(distances).toarray() > 0
    pairs = np.argwhere(np.triu(distances <= detour, 1))
    order = np.lexsort((distances[*pairs.T], ~(tree | tree.T)[*pairs.T]))
    return pairs[order[: int(np.ceil(_LINES_PER_ANCHOR * len(places)))]]


@agreed
def cover(anchors: NDArray, deviation: float, scatter: float, most: int = MOST_NODES) -> Nodes:
    """Nodes for anchors (K, d). The particles have this `deviation` overall, and `scatter` about their anchors."""
    lines = anchors[_neighbours(anchors)]
    lengths = np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1)
    step = max(min(_STEP, deviation / _STEPS_PER_DEVIATION), lengths.sum() / (most - len(anchors)), 1e-3)
    candidates: list[tuple[float, NDArray]] = []  # each with its distance beyond its line's end
    for (start, stop), length in zip(lines, lengths, strict=True):
        candidates += [(0, place) for place in np.linspace(start, stop, int(np.ceil(length / step)) + 1)[1:-1]]
        for beyond in step * np.arange(1, min(_BEYOND * length, _FARTHEST + 2 * scatter) // step + 1):
            shift = (stop - start) * beyond / length
            candidates += [(beyond, start - shift), (beyond, stop + shift)]
    places = anchors
    for _, place in sorted(candidates, key=lambda candidate: candidate[0]):
        if len(places) < most and cdist([place], places).min() > _CROWDED * step:
            places = np.r_[places, [place]]
    return Nodes(places[np.argsort(places[:, 0], kind="stable")], step, max(min(step, _STEP), scatter), len(anchors))
