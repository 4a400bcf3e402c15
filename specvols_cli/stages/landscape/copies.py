"""Symmetry copies: the rows of one molecule, and how the group turns a place in the landscape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial.distance import cdist

from specvols_cli.engine.images import passes
from specvols_cli.inference.node_prior import NodePrior
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.likelihoods import Likelihoods

MOST_TURNS = 12  # in a larger group, the axes cannot hold a change and all its turned copies
_CLOSED = 0.8  # the least correlation between an axis and its turned copy; below it, that lies outside the space
_CONSIDERABLE = 0.25  # of the largest variance, unless that is more than a particle's error


@dataclass(frozen=True)
class Copies:
    """Which of n particles are one molecule. A copy in the pose A @ G shows the map V(G x), if the first shows V(x)."""

    molecule: NDArray  # (n,) from 0
    operators: NDArray  # (g, 3, 3) the identity first; that alone if the job was given no group
    operator: NDArray  # (n,) each particle's, from the first of its molecule

    @classmethod
    def of(cls, molecule: NDArray, rotations: NDArray, operators: NDArray) -> "Copies":
        """From the particles' poses (n, 3, 3), which a refinement may have moved a little."""
        first = np.unique(molecule, return_index=True)[1][molecule]
        relative = rotations[first].mT @ rotations
        return cls(molecule, operators, (relative.reshape(-1, 9) @ operators.reshape(-1, 9).T).argmax(1))

    @property
    def order(self) -> int:
        return len(self.operators)

    @property
    def per_molecule(self) -> float:
        """How many times a typical particle's pixels occur."""
        return float(np.bincount(self.molecule)[self.molecule].mean())

    @cached_property
    def first(self) -> NDArray:
        """(n,) the first row of each particle's molecule."""
        return np.unique(self.molecule, return_index=True)[1][self.molecule]

    def likeliest(self, chances: NDArray) -> NDArray:
        """(n,) true for the one copy of each molecule with the highest of these chances (n,), unless that is 0."""
        order = np.argsort(-chances, kind="stable")
        best = np.zeros(len(chances), bool)
        best[order[np.unique(self.molecule[order], return_index=True)[1]]] = True
        return best & (chances > 0)

    @agreed
    def turns(self, likelihoods: Likelihoods, variances: NDArray) -> NDArray | None:
        """(g, d, d): a molecule whose first copy is at the place x has its others at `turns @ x`.

        The copies' right sides are related in the same way, since their pixels are the same. Lengths are in errors,
        so the matrices are rotations. None if there is no group, or if it turns an axis out of the space.
        Only the axes with considerable `variances` (d,) are held to that.
        """
        if not 1 < self.order <= MOST_TURNS:
            return None
        rights = passes.assembled(likelihoods.terms[:, : likelihoods.d], likelihoods.rows, len(self.molecule))
        of_first = rights[self.first]
        seen = rights.any(1) & of_first.any(1)
        considerable = variances >= min(_CONSIDERABLE * variances.max(), 1)
        turns = []
        for index in range(self.order):
            rows = seen & (self.operator == index)
            if rows.sum() <= likelihoods.d:
                return None
            before = of_first[rows].astype(float)
            after = rights[rows].astype(float)
            turn = linalg.polar(after.T @ before)[0]
            correlations = np.diag(np.corrcoef(after.T, turn @ before.T), likelihoods.d)
            if correlations[considerable].min() < _CLOSED:
                return None
            turns.append(turn)
        return np.array(turns)


def turned(places: NDArray, turns: NDArray) -> NDArray:
    """(g K, d): the places (K, d), and then all of them under each further turn."""
    return (places @ turns.mT).reshape(-1, places.shape[1])


@agreed
def gathered(anchors: NodePrior, turns: NDArray) -> NodePrior:
    """The anchors, each turned to lie beside the others, so that turned copies of one conformation coincide."""
    versions = anchors.places @ turns.mT
    waiting = list(np.argsort(-anchors.shares, kind="stable"))
    order = [waiting.pop(0)]
    places = [anchors.places[order[0]]]
    while waiting:
        distances = cdist(versions[:, waiting].reshape(-1, versions.shape[2]), places).min(1)
        turn, nearest = divmod(int(distances.argmin()), len(waiting))
        order.append(waiting.pop(nearest))
        places.append(versions[turn, order[-1]])
    return NodePrior(np.array(places), anchors.shares[order], anchors.strays)
