"""The paper's solvers against dense least squares, and the fast solver against them."""

import numpy as np
import pytest
from scipy import linalg
from support import acquisition, clean_images, in_memory, lump, ok, refused, relative_error, summary, volume

from specvols_cli.engine.solvers.conjugate import Stopping
from specvols_cli.engine.solvers.toeplitz import NormalEquations
from specvols_cli.engine.solvers.toeplitz6d import CovarianceEquations
from specvols_cli.imaging import fourier
from specvols_cli.stages.volumes.specvols import estimate_specvols

TIGHT = Stopping(1e-9, 2000)


def dense_problem(n, box):
    """Random images; an orthonormal basis of band-limited volumes; each whitened projection matrix and image."""
    images = in_memory(acquisition(n, box), np.random.default_rng(0).standard_normal((n, box, box), np.float32))
    (batch,) = images.batches(box / 2)
    impulses = np.eye(box**3).reshape(-1, box, box, box)
    basis = linalg.orth(
        fourier.to_volume(fourier.to_spectrum(impulses) * (fourier.radii(box) < box / 2)).reshape(box**3, -1), 1e-6
    )
    grid = (np.indices((box,) * 3).reshape(3, -1) - box // 2)[::-1]
    root = np.sqrt(2 * batch.weight.astype(float))
    matrices = root[..., None] * np.exp(-2j * np.pi / box * batch.positions() @ grid) @ basis / box**3
    data = 2 * batch.data / root
    return images, basis, np.concatenate([matrices.real, matrices.imag], 1), np.c_[data.real, data.imag]


@pytest.mark.slow
@pytest.mark.parametrize(("r", "prior"), [(1, False), (3, False), (2, True)])
def test_cg_matches_dense_least_squares(r, prior):
    box = 8
    images, basis, matrices, data = dense_problem(150, box)
    weights = np.random.default_rng(1).standard_normal((150, r))
    design, target = np.einsum("sl,sij->silj", weights, matrices).reshape(data.size, -1), data.ravel()
    precision = np.random.default_rng(2).uniform(1e4, 1e5, (r, box // 2 + 1)) if prior else None
    if prior:
        spectra = fourier.to_spectrum(basis.T.reshape(-1, box, box, box))
        roots = [
            fourier.to_volume(spectra * np.sqrt(row[fourier.shells(box).clip(0, 4)] / box**3)) for row in precision
        ]
        penalty = linalg.block_diag(*(root.reshape(len(root), -1).T for root in roots))
        design, target = np.r_[design, penalty], np.r_[target, np.zeros(len(penalty))]
    expected = np.linalg.lstsq(design, target)[0].reshape(r, -1) @ basis.T
    found, convergence = NormalEquations.of(images, box, weights, real=np.float64).solve(precision, TIGHT, "")
    assert not convergence.warnings
    assert relative_error(found.reshape(r, -1), expected) < 1e-4


@pytest.mark.slow
def test_diagonal_cg_solves_the_block_diagonal_equations():
    images, basis, matrices, data = dense_problem(100, 8)
    weights = np.random.default_rng(1).choice([-1.0, 1.0], (100, 2))
    normal, right = np.einsum("sij,sik->jk", matrices, matrices), np.einsum("sl,sij,si->jl", weights, matrices, data)
    found, _ = NormalEquations.of(images, 8, weights, True, np.float64).solve(None, TIGHT, "")
    assert relative_error(found.reshape(2, -1), (basis @ np.linalg.solve(normal, right)).T) < 1e-4


@pytest.mark.slow
def test_lstsq_matches_dense_least_squares():
    images, basis, matrices, data = dense_problem(200, 4)
    design = np.concatenate([np.kron(matrix, matrix) for matrix in matrices])
    target = np.concatenate([(np.outer(y, y) - np.eye(len(y))).ravel() for y in data])
    expected = basis @ np.linalg.lstsq(design, target)[0].reshape(basis.shape[1], -1) @ basis.T
    found, convergence = CovarianceEquations.of(images, 4, np.ones(200, bool), np.float64).solve(TIGHT)
    assert not convergence.warnings
    assert relative_error(found, expected) < 1e-4


@pytest.mark.slow
def test_the_6d_convolution_is_the_sum_over_particles():
    images, basis, matrices, _ = dense_problem(20, 8)
    inner = np.random.default_rng(3).standard_normal((basis.shape[1],) * 2)
    normals = matrices.swapaxes(1, 2) @ matrices
    found = CovarianceEquations.of(images, 8, np.ones(20, bool), np.float64).apply(basis @ inner @ basis.T)
    assert relative_error(basis.T @ found @ basis, (normals @ inner @ normals).sum(0)) < 1e-5


def test_grid_agrees_with_cg():
    """The tolerance is the one that docs/validation/paper.md states."""
    n, box = 2000, 32
    a, rng = acquisition(n, box), np.random.default_rng(4)
    weights = np.c_[np.ones(n), rng.standard_normal(n)]
    pixels = clean_images(lump(0), a) + 0.3 * weights[:, 1, None, None] * clean_images(lump(1), a)
    mean, motion = (lump(seed).volume(np.zeros((1, 1)), box) for seed in (0, 1))
    grid, exact = (
        estimate_specvols(in_memory(a, pixels), weights, np.zeros(n, bool), mean, solver=solver, prior="none").volumes
        for solver in ("grid", "cg")
    )
    assert relative_error(exact[1], 0.3 * motion) < 0.03
    assert relative_error(grid[0], exact[0]) < 0.01
    assert relative_error(grid[1], exact[1]) < 0.08


@pytest.mark.slow
def test_run_paper_uses_every_published_setting(tiny):
    job = tiny / "paper"
    result = ok(
        "run",
        tiny / "data/particles.star",
        "-o",
        job,
        "--paper",
        "-q",
        2,
        "--covariance-box",
        8,
        "-r",
        3,
        "--iterations",
        8,
    )
    facts, first = summary(job), np.load(job / "laplacian.npz")["eigenvectors"][:, 0]
    assert (facts["k"], facts["r"], facts["excluded"]) == (10, 3, 0)
    assert "stopped short after 8 iterations" in result.err
    assert {"mean_solves", "covariance_solves", "specvols_solves"} <= set(facts)
    assert (volume(job / "mask.mrc") == 1).all() and np.ptp(np.load(job / "mean.npz")["noise"]) == 0
    degrees = 10 * (first / first.min()) ** 2
    assert np.allclose(degrees, np.rint(degrees), atol=1e-3) and degrees.max() > 10


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--no-local-filter"], ["--diagonal"]])
def test_both_solvers_agree_under_the_prior(tiny, options):
    for solver in ("grid", "cg"):
        ok("laplacian", tiny / solver, "--from", tiny / "job", "-r", 2)
        ok("specvols", tiny / solver, "--solver", solver, *options)
    assert relative_error(volume(tiny / "cg/specvol_001.mrc"), volume(tiny / "grid/specvol_001.mrc")) < 0.35


def test_a_covariance_that_cannot_fit_is_refused_before_the_mean(spin, tmp_path):
    arguments = ("run", spin / "data/particles.star", "-o", tmp_path, "--method", "lstsq", "--covariance-box", 32)
    refused(*arguments, "--max-memory", "16G", naming=["box 32 needs about", "16.0G"])
    assert not (tmp_path / "mean.npz").exists()
