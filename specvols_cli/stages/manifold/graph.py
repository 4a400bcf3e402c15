"""Graphs on points, and the lowest eigenvectors of their normalised Laplacians."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial import cKDTree

from specvols_cli.engine.kernels.lanes import compiled, row
from specvols_cli.runtime import threads

_TREE_DIMENSIONS = 24  # above this a tree is slower than comparing all pairs
_DENSE = 600  # nodes up to which the eigenproblem is solved directly
_LEAST_LINKS = 300_000  # that are worth a thread in one product
_BLOCK = 1 << 21  # distances held at a time by one thread


def squared_distances(a: NDArray, b: NDArray) -> NDArray:
    return np.maximum(np.einsum("ij,ij->i", a, a)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * a @ b.T, 0)


@compiled("void(f4[:, ::1], i4[:, ::1])")
def _smallest(values: NDArray, smallest: NDArray) -> None:
    """The columns of each row's smallest values. Few values beat the worst so far, so a row is one quick scan."""
    k = smallest.shape[1]
    best = np.empty(k, np.float32)
    for i in range(len(values)):
        best[:] = np.inf
        worst = np.float32(np.inf)
        smallest[i] = np.arange(k)
        candidates = row(values, i)
        columns = row(smallest, i)
        for column in range(values.shape[1]):
            if candidates[column] < worst:
                place = k - 1
                while place and best[place - 1] > candidates[column]:
                    best[place] = best[place - 1]
                    columns[place] = columns[place - 1]
                    place -= 1
                best[place] = candidates[column]
                columns[place] = column
                worst = best[k - 1]


def nearest(nodes: NDArray, queries: NDArray, k: int) -> tuple[NDArray, NDArray]:
    """The distances to each query's k nearest nodes, ascending, and their indices."""
    if nodes.shape[1] <= _TREE_DIMENSIONS:
        order = cKDTree(queries, balanced_tree=False).indices  # near queries in turn stay in cache
        distances = np.empty((len(queries), k), np.float32)
        indices = np.empty((len(queries), k), np.int32)
        tree = cKDTree(nodes, leafsize=32)

        def search(part: slice) -> None:
            distances[order[part]], indices[order[part]] = tree.query(queries[order[part]], np.arange(1, k + 1))

        threads.each_part(search, len(queries), 20_000)
        return distances, indices

    centre = nodes.mean(0)
    centred = np.asarray(nodes - centre, np.float32)
    terms = np.r_[-2 * centred.T, np.einsum("ij,ij->i", centred, centred)[None]]

    def compare(part: slice) -> tuple[NDArray, NDArray]:
        """Single precision finds the neighbours; it could not give the distances of close ones."""
        centred_queries = np.asarray(np.c_[queries[part] - centre, np.ones(len(queries[part]))], np.float32)
        indices = np.empty((len(centred_queries), k), np.int32)
        _smallest(centred_queries @ terms, indices)
        distances = np.linalg.norm(nodes[indices] - queries[part, None], axis=2)
        order = distances.argsort(1)
        return np.take_along_axis(distances, order, 1), np.take_along_axis(indices, order, 1)

    blocks = threads.each_block(compare, len(queries), max(1, _BLOCK // len(nodes)))
    return np.concatenate([block[0] for block in blocks]), np.concatenate([block[1] for block in blocks])


def neighbours(
    nodes: NDArray, node_image: NDArray, queries: NDArray, query_image: NDArray, k: int
) -> tuple[NDArray, NDArray]:
    """Like `nearest`, but never a row of the query's own image: copies share their noise."""
    copies = int(np.bincount(node_image).max())
    k = min(k, len(nodes) - copies)
    distances, indices = nearest(nodes, queries, k + copies)
    others = np.argsort(node_image[indices] == query_image[:, None], 1, kind="stable")[:, :k]
    return np.take_along_axis(distances, others, 1), np.take_along_axis(indices, others, 1)


def tapered(distances: NDArray) -> NDArray:
    """Weights that fall to 0 at the last neighbour, so that a swap of two far neighbours changes nothing."""
    edge = distances[:, -1:].astype(float) ** 2
    return 1 - np.divide(distances.astype(float) ** 2, edge, out=np.zeros(distances.shape), where=edge > 0) + 1e-9


def to_matrix(weights: NDArray, indices: NDArray, columns: int) -> sparse.csr_array:
    rows, k = indices.shape
    starts = np.arange(0, indices.size + 1, k, dtype=np.int32 if indices.size < 2**31 - k else np.int64)
    return sparse.csr_array((weights.ravel(), indices.ravel(), starts), (rows, columns))


def _scaled(weights: sparse.csr_array | NDArray, scale: NDArray) -> LinearOperator:
    """diag(scale) W diag(scale), for products in which each thread takes some rows of a sparse W."""
    count = min(threads.free(), weights.size // _LEAST_LINKS + 1) if sparse.issparse(weights) else 1
    edges = np.linspace(0, len(scale), count + 1).astype(int)
    parts = [weights[start:stop] for start, stop in pairwise(edges)] if count > 1 else [weights]

    def times(vector: NDArray) -> NDArray:
        scaled = scale * vector.ravel()
        return scale * np.concatenate(threads.each(lambda part: part @ scaled, parts))

    return LinearOperator(weights.shape, times, dtype=float)


def lowest(weights: sparse.csr_array | NDArray, r: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The lowest eigenpairs of I - D^-1/2 W D^-1/2 for one connected graph."""
    n = weights.shape[0]
    scale = np.asarray(weights.sum(1), float).clip(1e-30) ** -0.5
    if n <= max(_DENSE, 3 * r + 30):
        dense = scale[:, None] * (weights if isinstance(weights, np.ndarray) else weights.toarray()) * scale
        values, vectors = linalg.eigh(dense, subset_by_index=(max(n - r, 0), n - 1))
    else:
        start = rng.standard_normal(n)
        values, vectors = eigsh(_scaled(weights, scale), r, which="LA", v0=start, ncv=2 * r + 30, tol=1e-7)
    return 1 - values[::-1], vectors[:, ::-1]


def pieces(weights: sparse.csr_array) -> NDArray:
    """Each node's connected component."""
    return csgraph.connected_components(weights, directed=False)[1]


def eigenpairs(weights: sparse.csr_array, r: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The r lowest eigenvalues of the symmetric normalised Laplacian, and orthonormal eigenvectors (n, r).

    Each connected component is solved by itself, since Lanczos iteration misses repeated eigenvalues.
    The first eigenvector is always the square root of the degrees.
    """
    piece = pieces(weights)
    root = np.sqrt(weights.sum(1))
    members = [np.flatnonzero(piece == p) for p in np.argsort(-np.bincount(piece), kind="stable")[:r]]
    null = np.zeros((len(piece), len(members)))
    null[:, 0] = root
    for column, rows in enumerate(members[1:], 1):
        null[rows, column] = root[rows]
    pairs = []
    wanted = r - len(members)
    for rows in members if wanted else ():
        of_piece = weights if len(rows) == len(piece) else weights[rows][:, rows]
        values, vectors = lowest(of_piece, wanted + 1, rng)
        pairs += [(value, rows, vector) for value, vector in zip(values[1:], vectors.T[1:], strict=True)]
    pairs = sorted(pairs, key=lambda pair: pair[0])[:wanted]
    rest = np.zeros((len(piece), len(pairs)))
    for column, (_, rows, vector) in enumerate(pairs):
        rest[rows, column] = vector
    return np.r_[np.zeros(len(members)), [pair[0] for pair in pairs]], np.c_[np.linalg.qr(null)[0], rest]
