import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import graph, laplacian


def ring(n, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, n)
    return np.c_[np.cos(angles), np.sin(angles)] + noise * rng.standard_normal((n, 2)), angles


def basis(points, included=None, image=None, **options):
    n = len(points)
    image, included = np.arange(n) if image is None else image, np.ones(n, bool) if included is None else included
    return laplacian.estimate_basis(points.__getitem__, image, included, **options)


def captured(vectors, function):
    return 1 - np.var(function - vectors @ np.linalg.lstsq(vectors, function)[0]) / np.var(function)


@pytest.mark.slow
def test_the_papers_graph_matches_a_dense_laplacian():
    points, _ = ring(900, noise=0.15)
    weights = np.zeros((900, 900))
    np.put_along_axis(weights, cdist(points, points).argsort(1)[:, 1:11], 1, 1)
    weights = np.maximum(weights, weights.T)
    values, vectors = np.linalg.eigh(np.eye(900) - weights / np.sqrt(np.outer(weights.sum(1), weights.sum(1))))
    found = basis(points, r=7, k=10, symmetric=True)
    assert np.allclose(found.eigenvalues, values[:7], atol=1e-7)
    assert np.allclose(np.abs(found.eigenvectors.T @ vectors[:, :7]) / 30, np.eye(7), atol=1e-3)


def test_gaussian_weights_match_a_dense_laplacian():
    points, _ = ring(500)
    weights = np.exp(-cdist(points, points, "sqeuclidean") / (2 * 0.3**2))
    values, vectors = np.linalg.eigh(np.eye(500) - weights / np.sqrt(np.outer(weights.sum(1), weights.sum(1))))
    found = basis(points, r=5, graph="gaussian", sigma=0.3, symmetric=True)
    assert np.allclose(found.eigenvalues, values[:5], atol=1e-3)
    assert linalg.subspace_angles(found.eigenvectors, vectors[:, :5]).max() < 1e-2


@pytest.mark.parametrize("kind", ["knn", "gaussian"])
def test_particles_outside_the_graph_get_their_neighbours_values(kind, monkeypatch):
    monkeypatch.setattr(laplacian, "KNN_NODES", 700)
    monkeypatch.setattr(laplacian, "GAUSSIAN_NODES", 700)
    (points, angles), included = ring(3000), np.arange(3000) % 7 > 0
    vectors = basis(points, included, r=5, graph=kind).eigenvectors
    assert np.allclose(vectors[included].T @ vectors[included] / included.sum(), np.eye(5), atol=1e-4)
    assert np.allclose(vectors[:, 0], 1, atol=1e-4)
    assert captured(vectors[~included], np.cos(angles[~included])) > 0.97


def test_a_split_graph_gives_an_indicator_per_piece():
    rng = np.random.default_rng(1)
    state = rng.choice(3, 2000, p=[0.6, 0.35, 0.05])
    found = basis(20 * np.eye(3)[state] + rng.standard_normal((2000, 3)), r=5)
    assert found.pieces == 3 and np.allclose(found.eigenvalues[:3], 0)
    assert all(captured(found.eigenvectors[:, :3], 1.0 * (state == i)) > 0.9999 for i in range(3))


@pytest.mark.parametrize("levels, dimensions", [(20, 2), (6, 2), (100, 1), (25, 1), (18, 1)])
def test_rounded_coordinates_still_give_smooth_functions(levels, dimensions):
    rng = np.random.default_rng(3)
    grid = rng.integers(levels, size=(5000, dimensions))
    included = np.arange(5000) % 9 > 0
    found = basis(grid @ rng.standard_normal((dimensions, 3)), included, r=15)
    assert found.pieces == 1 and not found.fragmented
    assert min(captured(found.eigenvectors[:, :9], column / levels) for column in grid.T) > 0.97
    assert np.ptp(found.eigenvectors[(grid == grid[0]).all(1)], axis=0).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 15, 20])
def test_class_labels_give_an_indicator_each(classes):
    label = np.arange(5000) % classes
    found = basis(1.0 * label[:, None])
    assert found.pieces == classes and not found.fragmented
    assert all(captured(found.eigenvectors, 1.0 * (label == i)) > 0.9999 for i in range(classes))


@pytest.mark.parametrize("kind", ["knn", "gaussian"])
def test_more_pieces_than_eigenvectors_are_noticed(kind):
    points = 100 * np.eye(8)[np.arange(800) % 8] + np.random.default_rng(4).standard_normal((800, 8))
    assert basis(points, r=5, graph=kind).fragmented and not basis(points, r=12, graph=kind).fragmented


@pytest.mark.parametrize("kind", ["knn", "gaussian"])
def test_outliers_do_not_take_eigenvectors(kind):
    points, angles = ring(2000)
    points[:12] = 30 + 0.01 * points[:12] if kind == "knn" else 30 * points[:12]
    vectors = basis(points, r=3, k=10 if kind == "knn" else None, graph=kind).eigenvectors
    assert min(captured(vectors[12:], wave(angles[12:])) for wave in (np.cos, np.sin)) > 0.95


def test_copies_of_an_image_are_never_neighbours():
    points, image = np.repeat(ring(100)[0], 4, 0), np.repeat(np.arange(100), 4)
    _, near = graph.neighbours(points, image, points, image, 10)
    assert (image[near] != image[:, None]).all()


def test_both_neighbour_searches_agree():
    points = np.random.default_rng(2).standard_normal((300, 5))
    tree, pairs = (graph.nearest(p, p[:50], 6)[1] for p in (points, np.pad(points, ((0, 0), (0, 40)))))
    assert (tree == pairs).all()


@pytest.mark.parametrize("sigma", [1e-320, 1e-30, 1e-4, 1e308])
def test_any_sigma_gives_a_basis_or_names_the_spacing(sigma):
    points = np.random.default_rng(0).standard_normal((200, 3))
    arguments = points.__getitem__, np.arange(200), np.ones(200, bool)
    if sigma < 1:
        with pytest.raises(InputError, match="spacing"):
            laplacian.estimate_basis(*arguments, r=4, graph="gaussian", sigma=sigma)
    else:
        assert np.isfinite(laplacian.estimate_basis(*arguments, r=4, graph="gaussian", sigma=sigma).eigenvectors).all()
