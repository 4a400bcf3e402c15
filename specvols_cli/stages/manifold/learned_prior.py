"""Coordinates under a prior that is learned from all particles, in place of the Gaussian one: equation M.6.

A particle whose view says little about a coordinate is drawn along it to the states that really occur, and not to
the centre. So a thin manifold becomes thin again, and a rare state stays apart.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import threads
from specvols_cli.stages.poses import nuisances as posterior

_LEARNERS = 20_000
_MOST_NODES, _PARTICLES_PER_NODE = 256, 50
_HELD_OUT_SHARE = 0.2
_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)  # the nodes' variances that are tried in turn; all particles' is 1
_ROUNDS = 4  # at each width
_AT_ONCE = 2048  # particles


@dataclass(frozen=True)
class Gaussians:
    """Each particle's posterior under a Gaussian prior."""

    means: NDArray  # (n, q)
    covariances: NDArray  # (n, q, q)

    def take(self, rows: NDArray | slice) -> "Gaussians":
        return Gaussians(self.means[rows], self.covariances[rows])

    def along(self, axes: NDArray) -> "Gaussians":
        """The posteriors of some combinations (q, d) of the coordinates."""
        axes = axes.astype(np.float32)
        return Gaussians(self.means @ axes, axes.T @ self.covariances @ axes)


def quadratic_terms(points: NDArray) -> NDArray:
    """For points z (k, q): columns whose product with `linear_terms` is b . z - z' G z / 2."""
    i, j = np.tril_indices(points.shape[1])
    return np.c_[points, points[:, i] * points[:, j] * np.where(i == j, -0.5, -1)].T.astype(np.float32)


def linear_terms(grams: NDArray, rights: NDArray) -> NDArray:
    """Rows of right sides b (n, q) and the lower triangles of Gram matrices G (n, q, q)."""
    i, j = np.tril_indices(rights.shape[1])
    return np.c_[rights, grams[:, i, j]]


def relative_likelihoods(logs: NDArray, temperature: float = 1) -> NDArray:
    """exp(logs) over each row's largest, floored so that no slow subnormal numbers arise."""
    return np.exp(np.maximum(logs - logs.max(-1, keepdims=True), -50) * np.float32(1 / temperature))


class _Evidence:
    """What some particles say about the centre of a node of this width."""

    def __init__(self, particles: Gaussians, width: float) -> None:
        q = particles.means.shape[1]
        precisions, covariance_logs = posterior.invert(particles.covariances, np.zeros(q))
        rights = (precisions @ particles.means[..., None])[..., 0]
        covariances, precision_logs = posterior.invert(precisions, np.full(q, 1 / width - 1))
        self.pull = covariances / np.float32(width)  # of the centre on the posterior mean
        self.offsets = (covariances @ rights[..., None])[..., 0]  # the posterior mean if the centre is 0
        self.terms = linear_terms(np.eye(q, dtype=np.float32) - self.pull, self.offsets) / np.float32(width)
        fit = np.einsum("ij,ij->i", rights, self.offsets - particles.means)
        self.gains = (fit - precision_logs - covariance_logs - q * np.log(width)) / 2  # at 0, over the standard prior


@dataclass(frozen=True)
class _Mixture:
    centres: NDArray  # (k, q)
    shares: NDArray  # (k,)
    width: float

    def chances(self, evidence: _Evidence) -> tuple[NDArray, NDArray]:
        """Each particle's posterior over the nodes, and its log likelihood over that under the standard prior."""
        logs = evidence.terms @ quadratic_terms(self.centres) + np.log(self.shares, dtype=np.float32)
        chances = relative_likelihoods(logs)
        totals = chances.sum(1, keepdims=True)
        return chances / totals, evidence.gains + logs.max(1) + np.log(totals[:, 0])

    def improved(self, parts: list[_Evidence]) -> "_Mixture":
        """One round of EM. The centres have a standard normal prior, and each share one particle's worth."""

        def sums(evidence: _Evidence) -> NDArray:
            chances = self.chances(evidence)[0]
            return np.c_[chances.sum(0), chances.T @ evidence.terms].astype(float)

        k, q = self.centres.shape
        counts, rights, triangles = np.split(sum(threads.each(sums, parts)), [1, 1 + q], 1)
        grams, (i, j) = np.zeros((k, q, q)), np.tril_indices(q)
        grams[:, i, j] = grams[:, j, i] = triangles
        centres = np.linalg.solve(grams + np.eye(q), rights[..., None])[..., 0]
        return _Mixture(centres, (counts[:, 0] + 1) / (counts.sum() + k), self.width)


def spread_out(points: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Some of the points, each drawn by its squared distance from those before, so that rare states get some."""
    chosen, squares = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((points - points[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(np.argmax(squares / rng.exponential(size=len(points)))))  # a draw that rounding leaves alone
    return points[chosen]


def _learn(particles: Gaussians, rng: np.random.Generator) -> tuple[_Mixture | None, float]:
    """Narrow the nodes while held-out particles gain. None if the standard prior is never beaten."""
    split = int(_HELD_OUT_SHARE * len(particles.means))
    held_out, training = particles.take(slice(split)), particles.take(slice(split, None))
    count = int(np.clip(len(particles.means) // _PARTICLES_PER_NODE, 1, _MOST_NODES))
    mixture = _Mixture(spread_out(training.means, count, rng), np.full(count, 1 / count), 1)
    best, best_gain, last_gain = None, 0.0, -np.inf

    def evidence(part: slice, width: float) -> _Evidence:
        return _Evidence(training.take(part), width)

    for width in _WIDTHS:
        mixture = _Mixture(mixture.centres, mixture.shares, width)
        parts = threads.each_block(partial(evidence, width=width), len(training.means), _AT_ONCE)
        for _ in range(_ROUNDS):
            mixture = mixture.improved(parts)
        gain = float(mixture.chances(_Evidence(held_out, width))[1].mean())
        if gain > best_gain:
            best, best_gain = mixture, gain
        if not gain > last_gain:
            break
        last_gain = gain
    return best, best_gain


def sharpen(
    particles: Gaussians, included: NDArray, rng: np.random.Generator, axes: NDArray | None = None
) -> tuple[NDArray, float]:
    """The posterior means (n, d) under the learned prior, and its held-out gain in log likelihood per particle.

    `axes` (q, d) give the combinations of the coordinates to use. Their prior must have been standard normal.
    """
    axes = np.eye(particles.means.shape[1]) if axes is None else axes
    learners = rng.permutation(np.flatnonzero(included))[:_LEARNERS]
    mixture, gain = _learn(particles.take(learners).along(axes), rng)
    if mixture is None:
        return particles.means @ axes.astype(np.float32), gain

    def means(part: slice) -> NDArray:
        evidence = _Evidence(particles.take(part).along(axes), mixture.width)
        centres = mixture.chances(evidence)[0] @ mixture.centres.astype(np.float32)
        return evidence.offsets + (evidence.pull @ centres[..., None])[..., 0]

    return np.concatenate(threads.each_block(means, len(included), _AT_ONCE)), gain
