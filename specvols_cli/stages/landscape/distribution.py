"""From the anchors to nodes and their populations: for whole molecules, and again for one subunit."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.inference.node_prior import NodePrior
from specvols_cli.runtime import memory
from specvols_cli.stages.landscape import needs
from specvols_cli.stages.landscape.anchors import Sketch
from specvols_cli.stages.landscape.copies import turned
from specvols_cli.stages.landscape.features import Classes
from specvols_cli.stages.landscape.nodes import MOST_NODES, Nodes, by_state, cover
from specvols_cli.stages.landscape.populations import NodeLikelihoods, Populations, fit_populations

_MOST_TURNED = 2 * MOST_NODES  # nodes with their turned copies, which only the maps need


@dataclass(frozen=True)
class Distribution:
    sketch: Sketch
    nodes: Nodes
    table: NodeLikelihoods
    populations: Populations
    turns: NDArray | None  # (g, d, d) if each node stands for its turned copies too

    @classmethod
    def fitted(
        cls,
        sketch: Sketch,
        folds: NDArray,
        rng: np.random.Generator,
        *,
        copies: float = 1,
        turns: NDArray | None = None,
    ) -> "Distribution":
        """`folds` (n,) are for all particles. Each molecule has so many `copies`."""
        likelihoods = sketch.likelihoods
        anchors = sketch.distinct_anchors(turns)
        room = MOST_NODES if turns is None else max(_MOST_TURNED // len(turns), 2 * len(anchors))
        nodes = cover(anchors, deviation=np.sqrt(sketch.variances[0]), scatter=sketch.scatter(), most=room)
        memory.expect(needs.populating(len(folds), len(nodes)))
        table = NodeLikelihoods.of(
            likelihoods,
            nodes.places if turns is None else turned(nodes.places, turns),
            sketch.stray_logs,
            folds[likelihoods.rows],
            node_of_place=None if turns is None else np.tile(np.arange(len(nodes)), len(turns)),
            copies=copies,
        )
        return cls(sketch, nodes, table, fit_populations(table, nodes, rng), turns)

    def centres(self, states: NDArray) -> NDArray:
        """(K, d) the mean place of each of the nodes' `states` (J,)."""
        return by_state(self.nodes.places, self.populations.shares[:-1], states)

    def members(self) -> Classes:
        """Of the J nodes, and after them of their turned copies if those count as the same."""
        likelihoods = self.sketch.likelihoods
        shares = self.populations.shares
        if self.turns is None:
            return Classes(likelihoods.rows, partial(self.table.memberships, shares), self.nodes.places)
        order = len(self.turns)
        prior = NodePrior(turned(self.nodes.places, self.turns), np.tile(shares[:-1] / order, order), shares[-1])

        def chances(block: slice) -> NDArray:
            return prior.memberships(likelihoods.terms[block], self.sketch.stray_logs[block]).chances

        return Classes(likelihoods.rows, chances, prior.places)
