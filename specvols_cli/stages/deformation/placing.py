"""Each particle's conformation, pose and contrast together, against the other half-set's volumes: equation D.3."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.projection import Projector, precise_projector
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.inference.likelihood import (
    LEAST_CONTRAST,
    LEAST_STRENGTH,
    Equations,
    diagonals,
    times,
    updated_variances,
)
from specvols_cli.inference.node_prior import Memberships, NodePrior, reweighed
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.grid import Grid
from specvols_cli.stages.deformation.nodes import Nodes
from specvols_cli.stages.deformation.surrogate import Gathered, Surrogate
from specvols_cli.stages.poses.nuisances import CONTRAST, POSE, SHIFTS, TURNS, nuisance_volumes

NUISANCES = POSE.stop  # contrast, shifts and turns
OVERSAMPLING = 1.5  # of the volumes' tables: they are differences, so an error of 4% in their slices is harmless
_LEAST_PARTICLES = 256  # that are worth a thread; with fewer it mostly waits for Python's lock
_SHARE_ROUNDS = 15  # of expectation-maximisation; many more would fit the shares to the noise


@dataclass(frozen=True)
class Alignment:
    """What is known of the particles' nuisances, in the units of `nuisance_volumes`. Contrast is a logarithm."""

    images: Images  # as the earlier stages left them
    earlier: NDArray  # (n, 7) what those stages corrected: the prior bounds the whole correction
    change: NDArray  # (n, 7) since then
    variances: NDArray  # (7,)
    least_variances: NDArray  # (7,) for poses that were fitted to these images before, and so seem better than they are

    def adjustments(self) -> Adjustments:
        shifts = self.change[:, SHIFTS] * self.images.field_of_view
        defoci = np.zeros(len(self.images.acquisition.group))
        return Adjustments(self.change[:, TURNS], shifts, np.zeros(len(shifts)), defoci)

    def corrected(self) -> Images:
        contrast = np.exp(self.change[:, CONTRAST.start])
        if self.images.contrast is not None:
            contrast *= self.images.contrast
        acquisition = self.adjustments().applied(self.images.acquisition)
        return replace(self.images, acquisition=acquisition, contrast=contrast.clip(LEAST_CONTRAST))

    def stepped(self, steps: NDArray) -> "Alignment":
        return replace(self, change=self.change + steps)

    def offsets(self, rows: NDArray) -> NDArray:
        return np.asarray(self.earlier[rows] + self.change[rows], np.float32)


@dataclass(frozen=True)
class Posterior:
    """Of the steps of the nuisances, the weights of r volumes, and d coordinates, in this order."""

    means: NDArray  # (b, 7 + r + d)
    covariances: NDArray  # (b, 7 + r + d, 7 + r + d)
    memberships: Memberships


def infer(equations: Equations, offsets: NDArray, variances: NDArray, nodes: Nodes) -> Posterior:
    """For the equations of the nuisances and r volumes, in images that are already corrected by `offsets` (b, 7)."""
    r, d = nodes.weights.shape[1], len(nodes.spread)
    # The unknowns are Gaussian (the nuisances, and the spread about a node) or those of a node.
    gaussian = NUISANCES + d
    outcome = np.zeros((NUISANCES + r + d, gaussian + r + d), np.float32)
    outcome[:NUISANCES, :NUISANCES] = np.eye(NUISANCES)
    outcome[NUISANCES:, NUISANCES:gaussian] = np.vstack([nodes.weights_spread(), nodes.spread])
    outcome[NUISANCES:, gaussian:] = np.eye(r + d)
    seen = outcome[: NUISANCES + r, : gaussian + r]

    applied = np.pad(offsets, ((0, 0), (0, r)))
    whole = equations.plus(applied)
    constant = -((equations.rights + whole.rights) * applied).sum(1) / 2
    joint = Equations(seen.T @ whole.grams @ seen, whole.rights @ seen)
    at_zero = joint.among(slice(gaussian)).posterior(np.r_[variances, np.ones(d)])
    coupling = joint.grams[:, :gaussian, gaussian:]
    pushes = at_zero.covariances @ coupling
    for_node = Equations(
        joint.grams[:, gaussian:, gaussian:] - coupling.mT @ pushes,
        joint.rights[:, gaussian:] - times(coupling.mT, at_zero.means),
    )
    chances, evidence = NodePrior(nodes.weights, nodes.shares).memberships(for_node.packed())

    values = np.asarray(np.hstack([nodes.weights, nodes.points]), np.float32)
    node_means = chances @ values
    node_covariances = np.tensordot(chances, values[:, :, None] * values[:, None], 1)
    node_covariances -= node_means[:, :, None] * node_means[:, None]
    by_gaussian = outcome[:, :gaussian]
    by_node = outcome[:, gaussian:] - by_gaussian @ np.pad(pushes, ((0, 0), (0, 0), (0, d)))
    means = at_zero.means @ by_gaussian.T + times(by_node, node_means)
    means[:, :NUISANCES] -= offsets
    covariances = by_gaussian @ at_zero.covariances @ by_gaussian.T + by_node @ node_covariances @ by_node.mT
    return Posterior(means, covariances, Memberships(chances, evidence + at_zero.gain + constant))


@dataclass(frozen=True)
class Placed:
    """The particles' posteriors. Rows that were not placed are zeros."""

    steps: NDArray  # (n, 7) of the nuisances
    weights: NDArray  # (n, r)
    points: NDArray  # (n, d)
    covariances: NDArray  # (n, d, d) of the points


class Comparison:
    """Each half-set's volumes (2, 1 + r, B, B, B), the average first, ready to meet the other half-set's images."""

    def __init__(self, grid: Grid, volumes: NDArray) -> None:
        self.grid = grid
        self.volumes = volumes
        derivatives = [nuisance_volumes(average * grid.mask, grid.box)[:NUISANCES] for average in volumes[:, 0]]
        self.varying = np.concatenate([derivatives, volumes[:, 1:]], 1)
        self._averages = [precise_projector(half[:1], grid.limit) for half in volumes]
        self._projectors = [Projector.of(half, OVERSAMPLING, stop=grid.limit) for half in self.varying]

    def equations(self, block: Slices) -> Equations:
        """For particles of one half-set. The average is taken out of their samples."""
        other = 1 - block.half[0]
        self._averages[other].subtract(block, np.ones((len(block), 1)))
        return Equations.of(self._projectors[other], block)

    def place(
        self, alignment: Alignment, nodes: Nodes, among: NDArray, teaching: NDArray, label: str
    ) -> tuple[Placed, list[Surrogate]]:
        """One pass over the particles `among` (n,), and what those that are `teaching` (n,) say about the volumes."""
        r, d = nodes.weights_spread().shape
        m = NUISANCES + r
        means = np.zeros((len(among), m + d), np.float32)
        covariances = np.zeros((len(among), d, d), np.float32)
        gathered = Gathered(self.grid, 1 + r, m)

        def add(block: Slices) -> None:
            equations = self.equations(block)
            shared = np.zeros((len(block), 1 + r, m), np.float32)

            def fill(part: slice) -> None:
                rows = block.rows[part]
                posterior = infer(equations.take(part), alignment.offsets(rows), alignment.variances, nodes)
                means[rows] = posterior.means
                covariances[rows] = posterior.covariances[:, m:, m:]
                shared[part, 1:] = posterior.covariances[:, NUISANCES:m, :m]

            threads.each_block(fill, len(block), _LEAST_PARTICLES)
            self._projectors[1 - block.half[0]].subtract(block, means[block.rows, :m])
            weights = np.c_[np.ones(len(block), np.float32), means[block.rows, NUISANCES:m]]
            gathered.add(block, weights * teaching[block.rows, None], shared)

        passes.sweep(
            Subset(alignment.corrected(), among),
            self.grid.limit,
            _by_half_set(add),
            label=label,
            given=[self.volumes, alignment.change, nodes.shares],
            totals=[means, covariances, *gathered.arrays],
        )
        placed = Placed(means[:, :NUISANCES], means[:, NUISANCES:m], means[:, m:], covariances)
        return placed, gathered.scored(self.volumes[::-1], self.varying[::-1])


def _by_half_set(add: Callable[[Slices], None]) -> Callable[[Slices], None]:
    """Gives `add` a copy of each half-set's part of a batch."""

    def add_both(batch: Slices) -> None:
        for half in np.unique(batch.half):
            add(batch.take(batch.half == half))

    return add_both


@dataclass(frozen=True)
class Jury:
    """The equations of some particles, from which the priors are learned and by which models are judged."""

    equations: Equations
    offsets: NDArray  # (b, 7)
    averages: NDArray  # (b,) the log likelihood of the average map

    @classmethod
    def of(cls, comparison: Comparison, alignment: Alignment, chosen: NDArray, label: str) -> "Jury":
        rows = np.flatnonzero(chosen)
        m = comparison.varying.shape[1]
        grams = np.zeros((len(rows), m, m), np.float32)
        rights = np.zeros((len(rows), m), np.float32)
        averages = np.zeros(len(rows))

        def add(block: Slices) -> None:
            places = np.searchsorted(rows, block.rows)
            before = _power(block)
            equations = comparison.equations(block)
            averages[places] = before - _power(block)
            grams[places] = equations.grams
            rights[places] = equations.rights

        passes.sweep(
            Subset(alignment.corrected(), chosen),
            comparison.grid.limit,
            _by_half_set(add),
            label=label,
            given=[comparison.volumes],
            totals=[grams, rights, averages],
        )
        return cls(Equations(grams, rights), alignment.offsets(rows), averages)

    def log_likelihoods(self, variances: NDArray, nodes: Nodes) -> NDArray:
        """(b,) over that of noise alone."""
        return self.averages + infer(self.equations, self.offsets, variances, nodes).memberships.evidence

    @agreed
    def learned(self, alignment: Alignment, nodes: Nodes) -> tuple[NDArray, NDArray]:
        """The nuisances' variances and the nodes' shares that make these particles more likely."""
        posterior = infer(self.equations, self.offsets, alignment.variances, nodes)
        explained = np.mean((posterior.means[:, :NUISANCES] + self.offsets).astype(float) ** 2, 0)
        unexplained = diagonals(posterior.covariances)[:, :NUISANCES].mean(0, float)
        variances = updated_variances(alignment.variances, explained, unexplained, (CONTRAST, SHIFTS, TURNS))
        least = np.maximum(alignment.least_variances, LEAST_STRENGTH / self.equations.information[:NUISANCES])

        shares = nodes.shares
        for _ in range(_SHARE_ROUNDS):
            members = reweighed(posterior.memberships.chances, shares / nodes.shares).chances.sum(0, float) + 1
            shares = members / members.sum()
        return np.maximum(variances, least), shares


def _power(block: Slices) -> NDArray:
    def of_part(part: slice) -> NDArray:
        some = block.take(part)
        squares = some.data.real**2 + some.data.imag**2
        return some.per_particle((squares / (some.weight + np.float32(1e-30))).sum(1, float))

    return np.concatenate(threads.each_part(of_part, len(block), least=_LEAST_PARTICLES))
