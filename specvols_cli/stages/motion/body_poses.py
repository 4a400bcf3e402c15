"""Each particle's pose of each body: Gauss-Newton steps on its images, under a prior that all particles teach."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.imaging import twists
from specvols_cli.inference.likelihood import Equations, diagonals, times
from specvols_cli.inference.node_prior import AboutNodes, NodePrior
from specvols_cli.inference.scene import working_projector
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.motion.body_maps import Projections
from specvols_cli.stages.poses.nuisances import POSE, nuisance_volumes

_LEARNERS_PER_NODE = 60  # particles: they settle its place to an eighth of one particle's error
_FEWEST_LEARNERS = 3000  # they settle a variance to a few percent
_PRIOR_ROUNDS = 6
_START_SPREAD = 0.25  # of the states' own covariance: neighbouring states overlap widely at first
_WIDEST_START = 0.02  # boxes: about as far as a body's derivatives hold
_START_JITTER, _LEAST_JITTER = 1e-3, 1e-4  # boxes, in every direction
_LARGEST_CHANGE = 3.0  # of a variance in one round
_AT_ONCE = 200_000  # pairs of a particle and a node


def of_twists(poses: NDArray, of_steps: Equations) -> Equations:
    """The equations of the twists themselves, from those of small motions of a body at `poses` (b, 6): B.6."""
    jacobians = twists.jacobians(poses)
    grams = jacobians.mT @ of_steps.grams @ jacobians
    return Equations(grams, times(jacobians.mT, of_steps.rights)).plus(poses)


@dataclass(frozen=True)
class Prior:
    """A body lies near its pose in one of the states: equation B.7."""

    nodes: NodePrior  # at twists (K, 6)
    spread: NDArray  # (6, 6) the covariance about a node
    unit: NDArray  # (6, 6) that of motions by one box in every direction

    @classmethod
    def around(cls, poses: NDArray, shares: NDArray, metric: NDArray) -> "Prior":
        centred = poses - shares @ poses
        unit = np.linalg.inv(metric)
        variances, axes = linalg.eigh(_START_SPREAD * (centred.T * shares) @ centred, unit)
        variances = variances.clip(0, _WIDEST_START**2) + _START_JITTER**2
        moves = unit @ axes
        return cls(NodePrior(poses, shares), moves * variances @ moves.T, unit)

    def posterior_means(self, equations: Equations) -> NDArray:
        return AboutNodes.of(equations, self.spread).posterior_means(self.nodes)

    def improved(self, equations: Equations) -> "Prior":
        """A round of expectation-maximisation."""
        places = self.nodes.places

        def sums(block: slice) -> tuple[NDArray, NDArray, NDArray, NDArray]:
            particles = AboutNodes.of(equations.take(block), self.spread)
            chances = self.nodes.memberships(particles.terms).chances
            steps = particles.offsets[:, None] + places @ (particles.pulls - np.eye(6)).mT  # (b, K, 6) from each node
            weighted = chances[..., None] * steps
            scatter = weighted.reshape(-1, 6).T @ steps.reshape(-1, 6)
            return chances.sum(0), weighted.sum(0), scatter, particles.covariances.sum(0)

        n = len(equations)
        members, moves, scatter, unknown = passes.block_total(sums, n, _AT_ONCE // len(places))
        members += 1
        nodes = NodePrior(places + moves / members[:, None], members / members.sum())
        return Prior(nodes, self._next_spread(scatter / n, unknown / n), self.unit)

    def _next_spread(self, explained: NDArray, unexplained: NDArray) -> NDArray:
        """MacKay's step (equation 4.4) for a whole covariance. For weak images it is far longer than EM's."""
        root = np.linalg.cholesky(self.spread)
        whitening = np.linalg.inv(root)
        determined, axes = np.linalg.eigh(np.eye(6) - whitening @ unexplained @ whitening.T)
        scale = axes / np.sqrt(determined.clip(1e-9)) @ axes.T @ whitening
        ratios, axes = np.linalg.eigh(scale @ explained @ scale.T)
        factor = root @ axes * np.sqrt(ratios.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        return factor @ factor.T + _LEAST_JITTER**2 * self.unit


class Comparison:
    """Compares images with their own half-set's bodies (B, 2, N, N, N), up to the frequencies of a smaller box."""

    def __init__(self, halves: NDArray, box: int) -> None:
        self.projections = Projections(halves, box / 2)
        self.derivatives = [
            [working_projector(-nuisance_volumes(half, box)[POSE]) for half in of_body] for of_body in halves
        ]

    def equations(self, batch: Slices, poses: NDArray) -> list[Equations]:
        """For each body, those of small motions from its twist. `poses` is (b, B, 6)."""
        frames = self.projections.residuals(batch, poses)
        backwards = [  # the samples are still in the last body's frame
            Equations.by_half_set(self.derivatives[body], frames.of(poses[:, body]))
            for body in reversed(range(poses.shape[1]))
        ]
        return backwards[::-1]


def stepped(poses: NDArray, equations: list[Equations], priors: list[Prior]) -> NDArray:
    """The posterior means (b, B, 6), from each body's equations as they were taken at `poses`."""
    means = np.empty_like(poses)

    def step(block: slice) -> None:
        for body, prior in enumerate(priors):
            means[block, body] = prior.posterior_means(of_twists(poses[block, body], equations[body].take(block)))

    threads.each_block(step, len(poses), _AT_ONCE // len(priors[0].nodes))
    return means


def reseated(
    source: SliceSource, halves: NDArray, poses: NDArray, *, body: int, others: NDArray, box: int, label: str
) -> NDArray:
    """One body's twists (n, 6): for each particle the likeliest of its own and the `others` (n, C, 6).

    Steps cannot take a particle from one state of a tumbling body to another.
    """
    projections = Projections(halves, box / 2)

    def likeliest(block: Slices) -> list[NDArray]:
        each = np.arange(len(block))
        present = poses[block.rows]
        frames = projections.residuals(block, present, but=body)
        tried = np.concatenate([present[:, body, None], others[block.rows]], 1)
        logs = np.empty(tried.shape[:2])
        for column in range(tried.shape[1]):
            equations = projections.projectors[body].equations(frames.of(tried[:, column]))
            logs[:, column] = (equations.rights - diagonals(equations.grams) / 2)[each, block.half]
        return [tried[each, logs.argmax(1)]]

    return passes.tabulate(source, box / 2, likeliest, [(6,)], label=label, given=[halves, poses], dtype=float)[0]


@agreed
def _learned(prior: Prior, equations: Equations) -> Prior:
    for _ in range(_PRIOR_ROUNDS):
        prior = prior.improved(equations)
    return prior


def refine(
    source: SliceSource,
    halves: NDArray,
    poses: NDArray,
    priors: list[Prior],
    *,
    teaching: NDArray,
    box: int,
    label: str,
) -> tuple[NDArray, list[Prior]]:
    """One step of every particle's twists (n, B, 6), and of the priors, which learn from the particles `teaching`."""
    comparison = Comparison(halves, box)

    def measure(block: Slices) -> list[NDArray]:
        by_body = comparison.equations(block, poses[block.rows])
        return [np.stack([one.grams for one in by_body], 1), np.stack([one.rights for one in by_body], 1)]

    shapes = [(len(priors), 6, 6), (len(priors), 6)]
    grams, rights = passes.tabulate(source, box / 2, measure, shapes, label=label, given=[halves, poses])
    equations = [Equations(grams[:, body], rights[:, body]) for body in range(len(priors))]

    rows = np.flatnonzero(teaching)
    learners = min(len(rows), max(_FEWEST_LEARNERS, _LEARNERS_PER_NODE * len(priors[0].nodes)))
    rows = rows[np.linspace(0, len(rows) - 1, learners).astype(int)]
    learned = [
        _learned(prior, of_twists(poses[rows, body], equations[body].take(rows))) for body, prior in enumerate(priors)
    ]
    return stepped(poses, equations, learned), learned
