"""The conformations that occur, as weighted nodes, and a few volumes that stand for all their maps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.warping import OCCUPANCY, Warp
from specvols_cli.imaging import fourier
from specvols_cli.inference.clustering import cluster_means, k_means, spread_out
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.fit import Fit
from specvols_cli.stages.deformation.model import Features

DRAWS = 6000  # conformations from which nodes are made: some forty for each
MOST_NODES = 160
MOST_VOLUMES = 20
_NODES_ON_A_LINE = 25
_MORE_PER_DIMENSION = 2.6  # times as many
_JITTER = 0.25  # of the coordinates' spread, added to the draws, so that the nodes can reach further each round
_CLUSTER_ROUNDS = 8
_ENERGY = 0.995  # of the differences between the nodes' images, that the volumes must hold
_SPARE_VOLUMES = 2  # beyond one for each coordinate, at least, so that a curve can show
_LEAST_STRENGTH = 0.03  # of a coordinate's effect on an image, over the noise: with less it is only a guess
_LEAST_SHARE = 0.02  # of the strongest effect, for a displacement: a motion's curvature leaves about that much


def with_fixed_signs(vectors: NDArray) -> NDArray:
    """Columns whose largest entries are positive, so that runs repeat."""
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(vectors.shape[1])])


@dataclass(frozen=True)
class Nodes:
    """A particle's coordinates are those of a node, plus a Gaussian `spread` that fills the gaps between nodes."""

    points: NDArray  # (K, d) coordinates
    shares: NDArray  # (K,)
    spread: NDArray  # (d, d) a root of the covariance about a node
    weights: NDArray  # (K, r) of the volumes after the first, which is the average

    @staticmethod
    @agreed
    def of(draws: NDArray, count: int, scales: NDArray, rng: np.random.Generator) -> "Nodes":
        """For conformations (m, d) whose coordinates are the weights too. `scales` (d,) say how much each matters."""
        scaled = draws * scales
        labels = k_means(scaled, [spread_out(scaled, min(count, len(draws)), rng)], _CLUSTER_ROUNDS)
        points = cluster_means(draws, labels)
        apart = draws - points[labels]
        spread = np.linalg.cholesky(apart.T @ apart / len(draws) + 1e-8 * np.eye(draws.shape[1]))
        return Nodes(points, np.bincount(labels) / len(draws), spread, points)

    def widened(self) -> "Nodes":
        """With the spread's variance given to the nodes themselves."""
        centre = self.shares @ self.points
        centred = self.points - centre
        between = (centred.T * self.shares) @ centred + 1e-8 * np.eye(len(centre))
        whole = np.linalg.cholesky(between + self.spread @ self.spread.T)
        points = centre + np.linalg.solve(np.linalg.cholesky(between), centred.T).T @ whole.T
        return Nodes(points, self.shares, np.zeros_like(self.spread), points)

    def _regression(self, values: NDArray) -> NDArray:
        """(1 + c, K): takes what the nodes have to its best fit by a constant and these values (K, c)."""
        design = np.column_stack([np.ones(len(values)), values])
        weighted = design.T * self.shares
        return np.linalg.lstsq(weighted @ design, weighted, 1e-10)[0]

    def warp(self, fit: Fit) -> Warp:
        """It gives the volumes."""
        mixing = np.asarray(self._regression(self.weights).T, np.float32)
        return Warp(fit.grid.box, fit.grid.voxels, fit.features.of(self.points), mixing)

    def weights_spread(self) -> NDArray:
        """(r, d): how the weights change with the spread, on average over the nodes."""
        return (self._regression(self.points) @ self.weights)[1:].T @ self.spread

    def draws(self, rng: np.random.Generator) -> NDArray:
        """(DRAWS, d) conformations, in random order."""
        chosen = np.searchsorted(np.cumsum(self.shares), (rng.permutation(DRAWS) + 0.5) / DRAWS)
        return self.points[chosen] + rng.normal(size=(DRAWS, len(self.spread))) @ self.spread.T


@agreed
def renewed(fit: Fit, draws: NDArray, rng: np.random.Generator) -> tuple[Fit, Nodes] | None:
    """The same fields in new coordinates, strongest first and only those that matter, with nodes. None if none does.

    `draws` (m, d) are conformations that occur.
    """
    dimensions = fit.features.dimensions
    strengths, axes = np.linalg.eigh(fit.effects[:dimensions, :dimensions])
    weighs = fit.coefficients[:, :dimensions, OCCUPANCY].any((0, 2))
    mostly_displaces = weighs @ axes**2 < 0.5
    least = np.maximum(_LEAST_STRENGTH, _LEAST_SHARE * strengths[-1] * mostly_displaces)
    kept = np.flatnonzero(strengths > least)[::-1]
    if not len(kept):
        return None
    axes = with_fixed_signs(axes[:, kept])

    turned = fit.features.of(draws)[:, :dimensions] @ axes
    jitter = _JITTER * rng.normal(size=turned.shape)
    points = turned / turned.std(0) + jitter
    features = Features.orthonormal(points)

    # Each old feature is regressed on the new ones. So a dropped coordinate that only bent the motion lives on.
    jittered_draws = draws + (jitter * turned.std(0)) @ axes.T @ np.linalg.inv(_linear_part(fit.features))
    carried = features.of(points).T.astype(float) @ fit.features.of(jittered_draws) / len(points)
    coefficients = np.einsum("ij,hjcm->hicm", carried, fit.coefficients)
    fit = replace(fit, features=features, coefficients=coefficients, effects=carried @ fit.effects @ carried.T)

    count = min(round(_NODES_ON_A_LINE * _MORE_PER_DIMENSION ** (len(kept) - 1)), MOST_NODES)
    nodes = Nodes.of(points, count, fit.scales, rng)
    return fit, replace(nodes, weights=_principal_weights(fit, nodes))


def _linear_part(features: Features) -> NDArray:
    """(d, d): the coordinates times this are the first d features, but for a constant."""
    return features.mixing[1 : 1 + features.dimensions, : features.dimensions]


def _principal_weights(fit: Fit, nodes: Nodes) -> NDArray:
    """(K, r): the nodes' weights of the principal components of their maps, each of mean square 1."""
    grid = fit.grid
    masses = grid.masses(fourier.to_volume(fit.whitened_spectrum()))
    each = Warp(grid.box, grid.voxels, fit.features.of(nodes.points), np.eye(len(nodes.shares), dtype=np.float32))
    fields = fit.fields(fit.coefficients.mean(0))
    maps = each.simplest(fields).maps(masses / np.abs(masses).max(), fields).reshape(len(each.mixing), -1)
    maps = maps[:, maps.any(0)]
    roots = np.sqrt(nodes.shares, dtype=np.float32)[:, None]
    maps -= nodes.shares.astype(np.float32) @ maps
    maps *= roots
    energies, vectors = np.linalg.eigh((maps @ maps.T).astype(float))
    needed = 1 + np.searchsorted(np.cumsum(energies[::-1]), _ENERGY * energies.sum())
    count = min(max(needed, fit.features.dimensions + _SPARE_VOLUMES), MOST_VOLUMES, len(vectors) - 1)
    vectors = vectors[:, ::-1][:, :count]
    return with_fixed_signs(vectors) / roots
