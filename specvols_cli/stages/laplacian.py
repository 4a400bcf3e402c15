"""Stage 4: a graph on the particles, and its Laplacian's eigenvectors as a basis for smooth functions of the state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from specvols_cli.runtime import memory, threads
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages import graph

# Larger sets put a random sample in the graph. The other particles take their neighbours' values, which is
# as accurate as the coordinates allow, since the leading eigenvectors are smooth.
KNN_NODES = 30_000
GAUSSIAN_NODES = 4_000
EIGENVECTORS, MORE_EIGENVECTORS = 15, 24
_EXTENDED_AT_ONCE = 100_000
_FEWEST = 20  # particles that a piece of the graph, or an eigenvector, must rest on


@dataclass(frozen=True)
class Basis:
    eigenvectors: NDArray  # (n, r), each of mean square 1 over the included particles
    eigenvalues: NDArray  # (r,)
    neighbours: int
    pieces: int = 1  # connected components

    @property
    def fragmented(self) -> bool:
        """Whether the graph has so many pieces, or nearly separate ones, that the eigenvectors only mark some."""
        r = len(self.eigenvalues)
        return r > 1 and r != self.pieces and bool(self.eigenvalues[-1] < 1e-7 * r**2)

    def first(self, r: int) -> "Basis":
        return replace(self, eigenvectors=self.eigenvectors[:, :r], eigenvalues=self.eigenvalues[:r])


def default_neighbours(n: int) -> int:
    """The square root keeps neighbourhoods both growing and local."""
    return int(np.clip(round(np.sqrt(min(n, KNN_NODES)) / 3), 10, 60))


def _choose_nodes(candidates: NDArray, most: int, rng: np.random.Generator) -> NDArray:
    return np.sort(rng.permutation(np.flatnonzero(candidates))[:most])


def _representatives(points: NDArray, included: NDArray, seed: int) -> NDArray:
    """For each row, one of the rows with the very same point: an included one if there is any."""
    order = np.random.default_rng(seed).permutation(len(points))
    order = order[np.argsort(~included[order], kind="stable")]
    _, first, inverse = np.unique(points[order], axis=0, return_index=True, return_inverse=True)
    return order[first[inverse]][np.argsort(order)]


def normalise(vectors: NDArray, included: NDArray) -> NDArray:
    """Orthonormalise in order over the included rows, with signs that repeat from run to run."""
    triangle = np.linalg.qr(vectors[included], "r") / np.sqrt(included.sum())
    vectors = vectors @ np.linalg.pinv(triangle, 1e-13)
    vectors /= np.sqrt(np.mean(vectors[included] ** 2, 0)).clip(1e-300)
    probe = np.random.default_rng(0).standard_normal(len(vectors))
    signs = np.sign(probe[included] @ vectors[included])
    signs[0] = np.sign(vectors[included, 0].sum())
    return np.asarray(vectors * signs, np.float32)


def _settle(nodes: NDArray, solve: Callable[[NDArray], tuple], retries: int) -> tuple:
    """The nodes, and `solve(nodes)`, whose first item is the eigenvectors, once none rests on a few outliers."""
    found = solve(nodes)
    squares = found[0] ** 2
    narrow = squares[:, 1 / (squares**2).sum(0) < min(_FEWEST, len(nodes) / 20)]
    outlying = (narrow > 0.2 * narrow.max(0, initial=0)).any(1)
    if retries and outlying.any() and (~outlying).sum() > max(len(nodes) * 0.9, squares.shape[1]):
        return _settle(nodes[~outlying], solve, retries - 1)
    return nodes, *found


def knn_basis(
    points: NDArray, image: NDArray, included: NDArray, r: int, k: int | None, symmetric: bool, seed: int
) -> Basis:
    """The basis from a symmetric nearest-neighbour graph on points (n, d).

    `symmetric` gives the paper's: binary weights on all particles, and the eigenvectors as they come, the
    first being the square root of the degrees. Otherwise the degrees are divided out, so that it is constant.
    """
    rng = np.random.default_rng(seed)
    # Identical points, as from rounding, would be each other's only neighbours, so one stands for all. Class
    # labels are left as they are: each class becomes a piece of the graph.
    same, own = _representatives(points, included, seed), np.arange(len(points))
    if (included & (same == own)).sum() <= r:
        same = own
    nodes = _choose_nodes(included & (same == own), len(points) if symmetric else KNN_NODES, rng)
    k = k or default_neighbours(len(nodes))
    # Equal distances would tie, and ties make hubs.
    points = points + 1e-9 * (np.ptp(points) or 1) * rng.standard_normal(points.shape)

    def links(rows: NDArray, nodes: NDArray) -> sparse.csr_array:
        distances, near = graph.neighbours(points[nodes], image[nodes], points[rows], image[rows], k + (not symmetric))
        return graph.to_matrix(np.ones(near.shape) if symmetric else graph.tapered(distances), near, len(nodes))

    def solve(nodes: NDArray) -> tuple[NDArray, NDArray, sparse.csr_array]:
        directed = links(nodes, nodes)
        weights = directed.maximum(directed.T) if symmetric else (directed + directed.T) / 2
        return *graph.eigenpairs(weights, r, rng)[::-1], weights

    nodes, vectors, values, weights = _settle(nodes, solve, 0 if symmetric else 3)
    full = np.empty((len(points), r))
    full[nodes] = vectors if symmetric else vectors / np.sqrt(weights.sum(1))[:, None]
    others = np.setdiff1d(own[same == own], nodes, assume_unique=True)
    for rows in np.array_split(others, -(-len(others) // _EXTENDED_AT_ONCE)) if len(others) else ():
        nearby = links(rows, nodes)
        full[rows] = nearby @ full[nodes] / nearby.sum(1)[:, None]
    return Basis(normalise(full[same], included), values, k, int(graph.pieces(weights).max()) + 1)


def gaussian_basis(
    points: Callable[[NDArray], NDArray],
    image: NDArray,
    included: NDArray,
    r: int,
    k: int | None,
    symmetric: bool,
    seed: int,
    sigma: float | None = None,
) -> Basis:
    """The basis from weights exp(-|x_i - x_j|^2 / 2 sigma^2), where `points(rows)` gives x, even whole images.

    By default sigma is half the median distance to the k-th neighbour. For images that are mostly noise, that
    is the paper's choice. Particles outside the graph get their values by the Nystrom formula.
    """
    rng = np.random.default_rng(seed)
    nodes = _choose_nodes(included, GAUSSIAN_NODES, rng)
    k = min(k or max(10, len(nodes) // 20), len(nodes) - int(np.bincount(image[nodes]).max()))
    centred = np.array(points(nodes), np.float32)
    centre = centred.mean(0)
    centred -= centre

    def squares(rows: NDArray) -> NDArray:
        found = graph.squared_distances(np.asarray(points(rows) - centre, np.float32), centred)
        found[image[rows, None] == image[nodes]] = np.inf
        return found

    among = np.concatenate(threads.each_part(lambda part: squares(nodes[part]), len(nodes), 256))
    width = 2 * sigma**2 if sigma else max(float(np.median(np.partition(among, k - 1, 1)[:, k - 1])) / 2, 1e-30)
    usual = float(np.median(among.min(1)))

    def solve(kept: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        weights = np.exp((usual - among[np.ix_(kept, kept)].astype(float)) / width)
        np.fill_diagonal(weights, weights.max(1))  # a noisy image is no closer to itself than to its nearest neighbour
        weights += 1e-9 * weights.mean()  # keeps the graph in one piece
        return *graph.lowest(weights, r, rng)[::-1], weights.sum(1)

    kept, vectors, values, degrees = _settle(np.arange(len(nodes)), solve, 10)
    vectors = np.linalg.qr(np.c_[np.sqrt(degrees), vectors[:, 1:]])[0] / np.sqrt(degrees)[:, None]
    full, degree = np.empty((len(image), r)), np.empty(len(image))
    full[nodes[kept]], degree[nodes[kept]] = vectors, degrees
    others = np.setdiff1d(np.arange(len(image)), nodes[kept], assume_unique=True)

    def extend(part: slice) -> None:
        found = squares(others[part])[:, kept].astype(float)
        closest = found.min(1, keepdims=True)
        near = np.exp((closest - found) / width)
        full[others[part]] = near @ vectors / near.sum(1, keepdims=True) / (1 - values).clip(1e-9)
        degree[others[part]] = near.sum(1) * np.exp(np.maximum((usual - closest[:, 0]) / width, -1))

    threads.each_part(extend, len(others), 256)
    return Basis(normalise(full * np.sqrt(degree)[:, None] if symmetric else full, included), values.clip(0), k)


def _is_surface(basis: Basis) -> bool:
    """Whether the manifold has more than one dimension. By Weyl's law, eigenvalue l grows as l^(2 / dimension)."""
    return basis.pieces == 1 and basis.eigenvalues[7:9].sum() < 4**1.55 * basis.eigenvalues[1:3].sum()


def estimate_basis(
    points: Callable[[NDArray], NDArray],
    image: NDArray,
    included: NDArray,
    *,
    r: int | None = None,
    k: int | None = None,
    graph: str = "knn",
    sigma: float | None = None,
    symmetric: bool = False,
    seed: int = 0,
) -> Basis:
    """The basis of either kind of graph. `points(rows)` gives those particles' coordinates, (len(rows), d).

    r defaults to the paper's, or to more for a motion with several degrees of freedom and enough particles.
    """
    n, d = len(image), points(np.arange(1)).shape[1]
    if r is None:
        most = MORE_EIGENVECTORS if included.sum() >= 200 * MORE_EIGENVECTORS else EIGENVECTORS
        basis = estimate_basis(
            points, image, included, r=most, k=k, graph=graph, sigma=sigma, symmetric=symmetric, seed=seed
        )
        return basis if _is_surface(basis) else basis.first(max(EIGENVECTORS, basis.pieces))
    if r > included.sum() // 2:
        raise InputError(f"{r} eigenvectors are too many for {included.sum()} particles. Lower -r.")
    if graph == "knn":
        links = (k or default_neighbours(n)) + int(np.bincount(image).max())
        work = 32 * n * d + 80 * links * (n if symmetric else min(n, _EXTENDED_AT_ONCE)) + 1000 * min(n, KNN_NODES)
    else:
        work = min(n, GAUSSIAN_NODES) * (8 * d + 32 * min(n, GAUSSIAN_NODES))
    memory.require("laplacian", work + n * (400 + 36 * r), "lower -r or -k")
    if graph == "knn":
        return knn_basis(points(np.arange(n)), image, included, r, k, symmetric, seed)
    return gaussian_basis(points, image, included, r, k, symmetric, seed, sigma)
