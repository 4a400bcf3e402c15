"""Coordinates under a prior that is learned from all particles, in place of the Gaussian one: equation M.6.

A particle whose view says little about a coordinate is drawn along it to the states that really occur, and not to
the centre. So a thin manifold becomes thin again, and a rare state stays apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.passes import local_rows, total_over_rows
from specvols_cli.inference import choice, likelihood
from specvols_cli.inference.clustering import spread_out
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.node_prior import AboutNodes, NodePrior, best_places
from specvols_cli.runtime import sharing, threads
from specvols_cli.runtime.agreement import agreed

_LEARNERS = 20_000
_MOST_NODES = 256
_PARTICLES_PER_NODE = 50
_HELD_OUT_SHARE = 0.2
_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)  # the nodes' variances that are tried in turn; all particles' is 1
_ROUNDS = 4  # at each width
_AT_ONCE = 2048  # particles


@dataclass(frozen=True)
class Gaussians:
    """Each particle's posterior under a standard normal prior."""

    means: NDArray  # (n, q)
    covariances: NDArray  # (n, q, q)

    def __len__(self) -> int:
        return len(self.means)

    def take(self, rows: NDArray | slice) -> "Gaussians":
        return Gaussians(self.means[rows], self.covariances[rows])

    def local(self) -> "Gaussians":
        """The part of them for `total_over_rows`."""
        return self.take(local_rows(len(self)))

    def along(self, axes: NDArray) -> "Gaussians":
        """The posteriors of some combinations (q, d) of the coordinates."""
        axes = axes.astype(np.float32)
        return Gaussians(self.means @ axes, axes.T @ self.covariances @ axes)

    def equations(self) -> Equations:
        """The likelihood that led to them."""
        q = self.means.shape[1]
        precisions = likelihood.invert(self.covariances, np.zeros(q))[0]
        return Equations(precisions - np.eye(q, dtype=np.float32), likelihood.times(precisions, self.means))

    def about_nodes(self, width: float) -> AboutNodes:
        return AboutNodes.of(self.equations(), width * np.eye(self.means.shape[1]))


def _improved(prior: NodePrior, terms: NDArray) -> NodePrior:
    """One round of EM on `local` terms.

    The places have a standard normal prior, and each share one particle's worth.
    """
    sums = total_over_rows(lambda block: prior.sums(terms[block]), len(terms), _AT_ONCE)
    members = sums.members + 1
    return NodePrior(best_places(sums.terms, ridge=1), members / members.sum())


def _ever_narrower(particles: Gaussians, rng: np.random.Generator) -> Iterator[tuple[tuple[NodePrior, float], float]]:
    """Priors with their widths, and the log likelihood per held-out particle that they gain over the standard one."""
    split = int(_HELD_OUT_SHARE * len(particles))
    held_out = particles.take(slice(split)).local()
    training = particles.take(slice(split, None))
    count = int(np.clip(len(particles) // _PARTICLES_PER_NODE, 1, _MOST_NODES))
    prior = NodePrior(spread_out(training.means, count, rng), np.full(count, 1 / count))
    for width in _WIDTHS:
        terms = _terms(training.local(), width)
        for _ in range(_ROUNDS):
            prior = _improved(prior, terms)
        yield (prior, width), _gain(held_out, prior, width) / max(split, 1)


def _terms(particles: Gaussians, width: float) -> NDArray:
    def of_block(block: slice) -> NDArray:
        return particles.take(block).about_nodes(width).terms

    return np.concatenate(threads.each_block(of_block, max(len(particles), 1), _AT_ONCE))


def _gain(particles: Gaussians, prior: NodePrior, width: float) -> float:
    """The summed log likelihood of `local` particles, over that under the standard prior."""

    def of_block(block: slice) -> NDArray:
        some = particles.take(block)
        tested = some.about_nodes(width)
        standard = some.equations().posterior(np.ones(some.means.shape[1])).gain
        return np.sum(tested.gain + prior.memberships(tested.terms).evidence - standard)

    return float(total_over_rows(of_block, len(particles), _AT_ONCE))


@agreed
def posterior_means(
    particles: Gaussians, included: NDArray, rng: np.random.Generator, axes: NDArray | None = None
) -> tuple[NDArray, float]:
    """The means (n, d) under the learned prior, and its held-out gain in log likelihood per particle.

    `axes` (q, d) give the combinations of the coordinates to use. Their prior must have been standard normal.
    """
    axes = np.eye(particles.means.shape[1]) if axes is None else axes
    learners = rng.permutation(np.flatnonzero(included))[:_LEARNERS]
    ascent = choice.climb(_ever_narrower(particles.take(learners).along(axes), rng))
    gain = max(ascent.likelihoods)
    if not gain > 0:
        return particles.means @ axes.astype(np.float32), 0
    prior, width = ascent.best

    def means_of(rows: slice) -> NDArray:
        some = particles.take(rows)

        def of_block(block: slice) -> NDArray:
            return some.take(block).along(axes).about_nodes(width).posterior_means(prior)

        return np.concatenate(threads.each_block(of_block, len(some), _AT_ONCE))

    return np.concatenate(sharing.each_share(means_of, len(included))), gain
