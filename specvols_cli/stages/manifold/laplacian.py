"""Stage 4: a graph on the particles, and its Laplacian's eigenvectors as a basis for smooth functions: equation M.7."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from specvols_cli.runtime import memory, sharing, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import graph

# Larger sets put a random sample in the graph. The other particles take their neighbours' values, which is
# as accurate as the coordinates allow, since the leading eigenvectors are smooth.
KNN_NODES = 30_000
GAUSSIAN_NODES = 4_000
EIGENVECTORS = 15  # where no images can decide: the paper's
MORE_EIGENVECTORS = 24  # likewise, for a surface
_PARTICLES_PER_EIGENVECTOR = 200  # that the larger number needs
_CURVE_GROWTH = 1.55  # of the eigenvalues with their rank: between a curve's power of 2 and a surface's of 1
_EXTENDED_AT_ONCE = 100_000
_GAUSSIAN_ROWS_AT_ONCE = 256
_FEWEST = 20  # particles that an eigenvector must rest on
_OUTLYING = 0.2  # of the peak of a narrow eigenvector's square: the particles above it are what it rests on
_LEAST_KEPT = 0.9  # share of the nodes; more than the rest are no outliers
_KNN_RETRIES = 3
_GAUSSIAN_RETRIES = 10
_LARGEST_EXPONENT = 600  # of a Gaussian weight, within double precision
_WIDEST_SIGMA = 1e100  # all weights are equal long before; its square must be finite
_JITTER = 1e-9  # of the points' range. Equal distances would tie, and ties make hubs.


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
        below_any_curve = 1e-7 * r**2
        return r > 1 and r != self.pieces and bool(self.eigenvalues[-1] < below_any_curve)

    def first(self, r: int) -> "Basis":
        return replace(self, eigenvectors=self.eigenvectors[:, :r], eigenvalues=self.eigenvalues[:r])


@dataclass(frozen=True)
class _Solved:
    """The eigenpairs of a graph on some nodes."""

    nodes: NDArray
    values: NDArray
    vectors: NDArray  # (nodes, r) of the symmetric Laplacian
    degrees: NDArray
    pieces: int = 1


def default_neighbours(n: int) -> int:
    """The square root keeps neighbourhoods both growing and local."""
    return int(np.clip(round(np.sqrt(min(n, KNN_NODES)) / 3), 10, 60))


def _choose_nodes(candidates: NDArray, most: int, rng: np.random.Generator) -> NDArray:
    return np.sort(rng.permutation(np.flatnonzero(candidates))[:most])


def _representatives(points: NDArray, included: NDArray, seed: int) -> NDArray:
    """For each row, one of the rows with the very same point: an included one if there is any."""
    order = np.random.default_rng(seed).permutation(len(points))
    order = order[np.argsort(~included[order], kind="stable")]
    shuffled = np.ascontiguousarray(points[order] + 0)  # the sum has no negative zeros
    as_bytes = shuffled.view(f"V{shuffled[0].nbytes}").ravel()  # which are compared faster than rows are
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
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


def _outliers(vectors: NDArray) -> NDArray:
    """The nodes that have taken an eigenvector for themselves."""
    squares = vectors**2
    participants = 1 / (squares**2).sum(0)
    narrow = squares[:, participants < min(_FEWEST, len(vectors) / _FEWEST)]
    return (narrow > _OUTLYING * narrow.max(0, initial=0)).any(1)


def _without_outliers(nodes: NDArray, solve: Callable[[NDArray], _Solved], retries: int) -> _Solved:
    """Solve again without them, until there are none."""
    solved = solve(nodes)
    for _ in range(retries):
        kept = solved.nodes[~_outliers(solved.vectors)]
        if not max(_LEAST_KEPT * len(solved.nodes), len(solved.values)) < len(kept) < len(solved.nodes):
            break
        solved = solve(kept)
    return solved


def _solved(nodes: NDArray, directed: sparse.csr_array, r: int, symmetric: bool, rng: np.random.Generator) -> _Solved:
    weights = directed.maximum(directed.T) if symmetric else (directed + directed.T) / 2
    values, vectors = graph.eigenpairs(weights, r, rng)
    return _Solved(nodes, values, vectors, weights.sum(1), int(graph.pieces(weights).max()) + 1)


def knn_basis(
    points: NDArray,
    image: NDArray,
    included: NDArray,
    r: int,
    k: int | None,
    symmetric: bool,
    seed: int,
    most_nodes: int | None = None,
) -> Basis:
    """The basis from a symmetric nearest-neighbour graph on points (n, d).

    `symmetric` gives the paper's: binary weights on all particles, and the eigenvectors as they come, the
    first being the square root of the degrees. Otherwise the degrees are divided out, so that it is constant.
    """
    rng = np.random.default_rng(seed)
    rows = np.arange(len(points))
    # Identical points, as from rounding, would be each other's only neighbours, so one stands for all. Class
    # labels are left as they are: each class becomes a piece of the graph.
    representative = _representatives(points, included, seed)
    if (included & (representative == rows)).sum() <= r:
        representative = rows
    distinct = representative == rows
    nodes = _choose_nodes(included & distinct, len(points) if symmetric else most_nodes or KNN_NODES, rng)
    k = k or default_neighbours(len(nodes))
    reached = k if symmetric else k + 1  # the taper gives the last neighbour no weight
    points = points + _JITTER * (np.ptp(points) or 1) * rng.standard_normal(points.shape)

    def links(rows: NDArray, nodes: NDArray) -> sparse.csr_array:
        distances, near = graph.neighbours(points[nodes], image[nodes], points[rows], image[rows], reached)
        return graph.to_matrix(np.ones(near.shape) if symmetric else graph.tapered(distances), near, len(nodes))

    def solve(nodes: NDArray) -> _Solved:
        shares = sharing.each_share(lambda part: links(nodes[part], nodes), len(nodes))
        return sharing.once(lambda: _solved(nodes, sparse.vstack(shares, "csr"), r, symmetric, rng))

    def extended(rows: NDArray, part: slice) -> NDArray:
        """The averages over their neighbours among the nodes."""
        nearby = links(rows[part], solved.nodes)
        return nearby @ vectors[solved.nodes] / nearby.sum(1)[:, None]

    solved = _without_outliers(nodes, solve, 0 if symmetric else _KNN_RETRIES)
    vectors = np.empty((len(points), r))
    vectors[solved.nodes] = solved.vectors if symmetric else solved.vectors / np.sqrt(solved.degrees)[:, None]
    others = np.setdiff1d(rows[distinct], solved.nodes, assume_unique=True)
    for start in range(0, len(others), _EXTENDED_AT_ONCE):
        some = others[start : start + _EXTENDED_AT_ONCE]
        vectors[some] = np.concatenate(sharing.each_share(partial(extended, some), len(some)))
    return Basis(normalise(vectors[representative], included), solved.values, k, solved.pieces)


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
    copies = int(np.bincount(image[nodes]).max())
    k = min(k or max(10, len(nodes) // 20), len(nodes) - copies)
    centred = np.array(points(nodes), np.float32)
    centre = centred.mean(0)
    centred -= centre

    def squares_to_nodes(rows: NDArray) -> NDArray:
        squares = graph.squared_distances(np.asarray(points(rows) - centre, np.float32), centred)
        squares[image[rows, None] == image[nodes]] = np.inf
        return squares

    among = np.concatenate(
        threads.each_block(lambda part: squares_to_nodes(nodes[part]), len(nodes), _GAUSSIAN_ROWS_AT_ONCE)
    )
    to_kth = float(np.median(np.partition(among, k - 1, 1)[:, k - 1]))
    width = 2 * min(sigma, _WIDEST_SIGMA) ** 2 if sigma else max(to_kth / 2, 1e-30)
    to_nearest = float(np.median(among.min(1)))  # taken out of every exponent, so that the weights do not underflow
    if sigma and to_nearest - float(among.min()) >= _LARGEST_EXPONENT * width:
        raise InputError(
            f"--sigma {sigma:g} is far below the spacing of the particles' coordinates, {np.sqrt(to_nearest):.2g}, "
            "so the graph would join nothing. Raise it, or leave it out."
        )

    def solve(kept: NDArray) -> _Solved:
        weights = np.exp((to_nearest - among[np.ix_(kept, kept)].astype(float)) / width)
        np.fill_diagonal(weights, weights.max(1))  # a noisy image is no closer to itself than to its nearest neighbour
        weights += 1e-9 * weights.mean()  # keeps the graph in one piece
        return _Solved(kept, *graph.lowest(weights, r, rng), weights.sum(1))

    solved = _without_outliers(np.arange(len(nodes)), solve, _GAUSSIAN_RETRIES)
    root = np.sqrt(solved.degrees)[:, None]
    at_nodes = np.linalg.qr(np.c_[root, solved.vectors[:, 1:]])[0] / root
    vectors = np.empty((len(image), r))
    degrees = np.empty(len(image))
    vectors[nodes[solved.nodes]] = at_nodes
    degrees[nodes[solved.nodes]] = solved.degrees
    others = np.setdiff1d(np.arange(len(image)), nodes[solved.nodes], assume_unique=True)

    def extend(part: slice) -> None:
        squares = squares_to_nodes(others[part])[:, solved.nodes].astype(float)
        closest = squares.min(1)
        weights = np.exp((closest[:, None] - squares) / width)
        averages = weights @ at_nodes / weights.sum(1, keepdims=True)
        vectors[others[part]] = averages / (1 - solved.values).clip(1e-9)
        remoteness = np.minimum((closest - to_nearest) / width, 1)  # bounded, or an outlier would get no map at all
        degrees[others[part]] = weights.sum(1) * np.exp(-remoteness)

    threads.each_block(extend, len(others), _GAUSSIAN_ROWS_AT_ONCE)
    if symmetric:
        vectors *= np.sqrt(degrees)[:, None]
    return Basis(normalise(vectors, included), solved.values.clip(0), k)


def _is_surface(basis: Basis) -> bool:
    """Whether the manifold has more than one dimension. By Weyl's law, eigenvalue l grows as l^(2 / dimension)."""
    first_pair = basis.eigenvalues[1:3].sum()
    fourth_pair = basis.eigenvalues[7:9].sum()
    return basis.pieces == 1 and fourth_pair < 4**_CURVE_GROWTH * first_pair


def _graph_bytes(kind: str, image: NDArray, dimensions: int, r: int, k: int | None, symmetric: bool) -> float:
    n = len(image)
    vectors = n * (400 + 36 * r)
    if kind != "knn":
        nodes = min(n, GAUSSIAN_NODES)
        return vectors + nodes * (8 * dimensions + 32 * nodes)
    links = (k or default_neighbours(n)) + int(np.bincount(image).max())
    linked = n if symmetric else min(n, _EXTENDED_AT_ONCE)
    lanczos = min(n, KNN_NODES) * max(1000, 24 * r)
    return vectors + 32 * n * dimensions + 80 * links * linked + lanczos


@agreed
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
    nodes: int | None = None,
) -> Basis:
    """The basis of either kind of graph. `points(rows)` gives those particles' coordinates, (len(rows), d).

    r defaults to the paper's, or to more for a motion with several degrees of freedom and enough particles.
    `nodes` limits the sample in a nearest-neighbour graph.
    """
    plenty = included.sum() >= _PARTICLES_PER_EIGENVECTOR * MORE_EIGENVECTORS
    count = r or (MORE_EIGENVECTORS if plenty else EIGENVECTORS)
    check_count(count, included)
    dimensions = points(np.arange(1)).shape[1]
    memory.require("laplacian", _graph_bytes(graph, image, dimensions, count, k, symmetric), "lower -r or -k")
    if graph == "knn":
        basis = knn_basis(points(np.arange(len(image))), image, included, count, k, symmetric, seed, nodes)
    else:
        basis = gaussian_basis(points, image, included, count, k, symmetric, seed, sigma)
    return basis if r or _is_surface(basis) else basis.first(max(EIGENVECTORS, basis.pieces))


def check_count(r: int, included: NDArray) -> None:
    if r > included.sum() // 2:
        raise InputError(f"{r} spectral volumes are too many for {included.sum()} particles. Lower -r.")
