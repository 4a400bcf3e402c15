"""A prior of weighted nodes, each a conformation that occurs, and a particle's posterior over them: equation 2.6."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from specvols_cli.inference.likelihood import Equations, monomials, times

_LEAST_LOG = -30  # below a particle's best; keeps float32 clear of subnormal numbers, which are slow


class Memberships(NamedTuple):
    chances: NDArray  # (..., K) each particle's probability of each node
    evidence: NDArray  # (...,) its log likelihood under the mixture


def memberships(logs: NDArray, shares: NDArray, temperature: float = 1) -> Memberships:
    """From log likelihoods (..., K) and the nodes' shares. A `temperature` flattens the likelihood, not the prior."""
    joint = logs if temperature == 1 else logs * logs.dtype.type(1 / temperature)
    joint = joint + np.log(np.asarray(shares, float).clip(1e-300)).astype(logs.dtype)
    best = joint.max(-1, keepdims=True)
    joint -= best
    likelihoods = np.exp(np.maximum(joint, _LEAST_LOG, out=joint), out=joint)
    totals = likelihoods.sum(-1, keepdims=True)
    likelihoods /= totals
    return Memberships(likelihoods, (best + np.log(totals))[..., 0])


def reweighed(chances: NDArray, factors: NDArray) -> Memberships:
    """The memberships under a prior that is `factors` (..., K) times as large, and the evidence that this gains.

    It needs no exponential, so it serves where the shares are fitted and the nodes stay.
    """
    joint = chances * factors.astype(chances.dtype)
    totals = joint.sum(-1, keepdims=True).clip(np.finfo(joint.dtype).tiny)
    joint /= totals
    return Memberships(joint, np.log(totals[..., 0]))


class NodeSums(NamedTuple):
    """What some particles add to a round of expectation-maximisation."""

    members: NDArray  # (K,) summed probabilities
    terms: NDArray  # (K, T) the particles' packed equations, weighted by those
    evidence: NDArray  # () their log likelihood

    @classmethod
    def of(cls, posterior: Memberships, terms: NDArray) -> "NodeSums":
        return cls(posterior.chances.sum(0, float), posterior.chances.T @ terms, posterior.evidence.sum(dtype=float))


def best_places(terms: NDArray, ridge: float) -> NDArray:
    """The likeliest place (..., d) for each row of packed equations, under a prior of this precision about zero."""
    summed = Equations.unpacked(terms)
    precisions = summed.grams + ridge * np.eye(summed.rights.shape[-1])
    return np.linalg.solve(precisions, summed.rights[..., None])[..., 0]


@dataclass(frozen=True)
class NodePrior:
    places: NDArray  # (K, d) coefficients of the volumes
    shares: NDArray  # (K,)
    strays: float = 0  # the share of the particles that belong to no node

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def _monomials(self) -> NDArray:
        return monomials(self.places)

    def logs(self, terms: NDArray) -> NDArray:
        """The log likelihoods (b, K) at the nodes, for particles' `Equations.packed` (b, T), in their precision."""
        return terms @ (monomials(self.places, float) if terms.dtype == float else self._monomials)

    def memberships(self, terms: NDArray, stray_logs: NDArray | None = None) -> Memberships:
        """With the particles' log likelihoods (b,) as strays, the chances sum to less than 1."""
        if stray_logs is None:
            return memberships(self.logs(terms), self.shares)
        chances, evidence = memberships(np.c_[self.logs(terms), stray_logs], np.r_[self.shares, self.strays])
        return Memberships(chances[:, :-1], evidence)

    def sums(self, terms: NDArray, stray_logs: NDArray | None = None) -> NodeSums:
        return NodeSums.of(self.memberships(terms, stray_logs), terms)


@dataclass(frozen=True)
class AboutNodes:
    """Particles that each lie near a node, with a Gaussian spread about it that has been integrated out."""

    terms: NDArray  # (b, T) the packed equations for the node's own place
    gain: NDArray  # (b,) the log likelihood for a node at zero
    offsets: NDArray  # (b, d) the posterior mean for such a node
    pulls: NDArray  # (b, d, d) how far the posterior mean follows the node
    covariances: NDArray  # (b, d, d) the posterior's, whichever the node

    @classmethod
    def of(cls, equations: Equations, spread: NDArray) -> "AboutNodes":
        """`spread` (d, d) is the covariance about a node."""
        at_zero = equations.posterior(spread)
        pulls = at_zero.covariances @ np.linalg.inv(spread).astype(at_zero.covariances.dtype)
        for_node = Equations(pulls.mT @ equations.grams, times(pulls.mT, equations.rights))
        return cls(for_node.packed(), at_zero.gain, at_zero.means, pulls, at_zero.covariances)

    def posterior_means(self, prior: NodePrior) -> NDArray:
        """(b, d)"""
        chances = prior.memberships(self.terms).chances
        return self.offsets + times(self.pulls, chances @ prior.places.astype(chances.dtype))
