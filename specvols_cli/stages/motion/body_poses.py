"""Each particle's pose of each body: Gauss-Newton steps on its images, under a prior that all particles teach."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import softmax

from specvols_cli.engine.images.slices import Slices, SliceSource, sweep
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging import twists
from specvols_cli.runtime import ranks, threads
from specvols_cli.stages.motion.body_maps import Projections
from specvols_cli.stages.poses import nuisances as posterior

_LEARNERS_PER_NODE = 60  # particles: they settle its place to an eighth of one particle's error
_FEWEST_LEARNERS = 3000  # they settle a variance to a few percent
_PRIOR_ROUNDS = 6
_START_SPREAD = 0.25  # of the states' own covariance: neighbouring states overlap widely at first
_WIDEST_START = 0.02  # boxes: about as far as a body's derivatives hold
_START_JITTER, _LEAST_JITTER = 1e-3, 1e-4  # boxes, in every direction
_LARGEST_CHANGE = 3.0  # of a variance in one round
_AT_ONCE = 200_000  # pairs of a particle and a node


@dataclass(frozen=True)
class Evidence:
    """The log likelihood of b particles' twists x is about rights . x - x' grams x / 2: equation B.6."""

    grams: NDArray  # (b, 6, 6)
    rights: NDArray  # (b, 6)

    @classmethod
    def at(cls, poses: NDArray, equations: NDArray) -> "Evidence":
        """From the Gram matrices and right sides (b, 7, 6) of small motions of a body that lies at `poses`."""
        jacobians = twists.jacobians(poses)
        grams = jacobians.swapaxes(1, 2) @ equations[:, :6] @ jacobians
        return cls(grams, (equations[:, 6:] @ jacobians + poses[:, None] @ grams)[:, 0])


@dataclass(frozen=True)
class Prior:
    """A body lies near its pose in one of the states: equation B.7."""

    nodes: NDArray  # (K, 6)
    shares: NDArray  # (K,)
    spread: NDArray  # (6, 6) the covariance about a node
    unit: NDArray  # (6, 6) that of motions by one box in every direction

    @classmethod
    def around(cls, nodes: NDArray, shares: NDArray, metric: NDArray) -> "Prior":
        centred, unit = nodes - shares @ nodes, np.linalg.inv(metric)
        variances, axes = linalg.eigh(_START_SPREAD * (centred.T * shares) @ centred, unit)
        variances, moves = variances.clip(0, _WIDEST_START**2) + _START_JITTER**2, unit @ axes
        return cls(nodes, shares, moves * variances @ moves.T, unit)

    def _given_nodes(self, evidence: Evidence) -> tuple[NDArray, NDArray, NDArray]:
        """Each node's probability (b, K), the posterior mean's step from it (b, K, 6), and the covariance (b, 6, 6)."""
        covariances = np.linalg.inv(evidence.grams + np.linalg.inv(self.spread))
        pulls = evidence.rights[:, None] - self.nodes @ evidence.grams
        steps = pulls @ covariances
        at_nodes = np.einsum("bka,ka->bk", evidence.rights[:, None] + pulls, self.nodes)
        logs = (at_nodes + np.einsum("bka,bka->bk", steps, pulls)) / 2
        return softmax(logs + np.log(self.shares), 1), steps, covariances

    def posterior_means(self, evidence: Evidence) -> NDArray:
        chances, steps, _ = self._given_nodes(evidence)
        return chances @ self.nodes + (chances[:, None] @ steps)[:, 0]

    def improved(self, evidence: Evidence) -> "Prior":
        """A round of expectation-maximisation. The spread takes MacKay's step, which is far longer for weak images."""

        def sums(part: slice) -> list[NDArray]:
            chances, steps, covariances = self._given_nodes(Evidence(evidence.grams[part], evidence.rights[part]))
            weighted = chances[..., None] * steps
            return [
                chances.sum(0),
                weighted.sum(0),
                weighted.reshape(-1, 6).T @ steps.reshape(-1, 6),
                covariances.sum(0),
            ]

        n = len(evidence.grams)
        parts = threads.each_part(sums, n, _AT_ONCE // len(self.nodes))
        counts, moves, scatter, unknown = (np.sum(values, 0) for values in zip(*parts, strict=True))
        counts, root = counts + 1, np.linalg.cholesky(self.spread)
        whiten = np.linalg.inv(root)
        found = whiten @ scatter @ whiten.T / n
        expected, axes = np.linalg.eigh(np.eye(6) - whiten @ unknown @ whiten.T / n)
        scale = axes / np.sqrt(expected.clip(1e-9)) @ axes.T
        ratios, axes = np.linalg.eigh(scale @ found @ scale)
        factor = root @ axes * np.sqrt(ratios.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        spread = factor @ factor.T + _LEAST_JITTER**2 * self.unit
        return Prior(self.nodes + moves / counts[:, None], counts / counts.sum(), spread, self.unit)


class Comparison:
    """Compares images with their own half-set's bodies (B, 2, N, N, N), up to the frequencies of a smaller box."""

    def __init__(self, halves: NDArray, box: int) -> None:
        self.projections = Projections(halves, box / 2)
        self.derivatives = [
            [Projector.of(-posterior.nuisance_volumes(half, box)[1:7], posterior.oversampling(box)) for half in own]
            for own in halves
        ]

    def equations(self, batch: Slices, poses: NDArray) -> NDArray:
        """(b, B, 7, 6): for small motions of each body from its twist, the Gram matrix and then the right side."""
        frames, out = self.projections.residuals(batch, poses), np.zeros((*poses.shape[:2], 7, 6), np.float32)
        for body in reversed(range(poses.shape[1])):
            seen = frames.of(poses[:, body])
            for half, projector in enumerate(self.derivatives[body]):
                grams, rights = projector.correlate(seen, batch.half == half)
                out[:, body] += np.concatenate([grams, rights[:, None]], 1)
        return out


def stepped(poses: NDArray, equations: NDArray, priors: list[Prior]) -> NDArray:
    """The posterior means (b, B, 6), from the equations that were taken at `poses`."""
    out = np.empty_like(poses)

    def step(part: slice) -> None:
        for body, prior in enumerate(priors):
            out[part, body] = prior.posterior_means(Evidence.at(poses[part, body], equations[part, body]))

    threads.each_part(step, len(poses), _AT_ONCE // len(priors[0].nodes))
    return out


def reseated(
    source: SliceSource, halves: NDArray, poses: NDArray, body: int, others: NDArray, box: int, label: str
) -> NDArray:
    """One body's twists (n, 6): for each particle the likeliest of its own and the `others` (n, C, 6).

    Steps cannot take a particle from one state of a tumbling body to another.
    """
    projections, chosen = Projections(halves, box / 2), np.zeros((len(poses), 6))
    tables = projections.tables[body]
    for batch in sweep(source, box / 2, label, chosen=chosen):
        each, own = np.arange(len(batch)), poses[batch.rows]
        frames = projections.residuals(batch, own, but=body)
        tried = np.concatenate([own[:, body, None], others[batch.rows]], 1)
        logs = np.empty(tried.shape[:2])
        for column in range(tried.shape[1]):
            grams, rights = tables.correlate(frames.of(tried[:, column]))
            logs[:, column] = rights[each, batch.half] - grams[each, batch.half, batch.half] / 2
        chosen[batch.rows] = tried[each, logs.argmax(1)]
    return ranks.total(chosen)


def refine(
    source: SliceSource, halves: NDArray, poses: NDArray, priors: list[Prior], teaching: NDArray, box: int, label: str
) -> tuple[NDArray, list[Prior]]:
    """One step of every particle's twists (n, B, 6), and of the priors, which learn from the particles `teaching`."""
    comparison, equations = Comparison(halves, box), np.zeros((*poses.shape[:2], 7, 6), np.float32)
    for batch in sweep(source, box / 2, label, equations=equations):
        equations[batch.rows] = comparison.equations(batch, poses[batch.rows])
    ranks.total(equations)
    rows, learners = np.flatnonzero(teaching), max(_FEWEST_LEARNERS, _LEARNERS_PER_NODE * len(priors[0].nodes))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), learners)).astype(int)]

    def learn(body: int) -> Prior:
        prior, evidence = priors[body], Evidence.at(poses[rows, body], equations[rows, body])
        for _ in range(_PRIOR_ROUNDS):
            prior = prior.improved(evidence)
        return prior

    learned = [learn(body) for body in range(len(priors))]
    return stepped(poses, equations, learned), learned
