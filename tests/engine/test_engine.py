"""The compiled loops against direct sums, dense matrices and their adjoints."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft
from support import acquisition, clean_images, in_memory, lump, relative_error

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.kernels import spreading
from specvols_cli.engine.operators.backprojection import Band, Sums, Uncertainty
from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.engine.operators.projection import Projector, Residuals
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import ctf, fourier, masks
from specvols_cli.inference.volumes import fit_to_weights
from specvols_cli.runtime import context

OPTICS = {
    "even_zernike": (0.2, 9, 5, -7, 30, 0, 20, 0, 0),
    "odd_zernike": (2, -1, 4, 0, 0, 9),
    "beam_tilt": (0.5, -0.3),
    "magnification": (1.02, 0.01, -0.02, 0.97),
}


def random_images(n, box, seed=0, **optics):
    pixels = np.random.default_rng(seed).standard_normal((n, box, box), np.float32)
    return in_memory(acquisition(n, box, seed, **optics), pixels)


def direct_slices(volumes, batch):
    box = volumes.shape[-1]
    grid = (np.indices((box,) * 3).reshape(3, -1) - box // 2)[::-1]
    return np.exp(-2j * np.pi / box * batch.positions() @ grid) @ volumes.reshape(len(volumes), -1).T / box**3


@pytest.mark.parametrize("variant", ["plain", "flipped", "premultiplied", "no ctf"])
def test_weighing_matches_the_formulae(variant):
    box, rng = 24, np.random.default_rng(1)
    images = random_images(5, box, premultiplied=variant == "premultiplied", **OPTICS)
    a = replace(images.acquisition, gain=rng.uniform(0.5, 2, 5), phase_flipped=variant == "flipped")
    a = replace(a, ctf=None) if variant == "no ctf" else a
    images = replace(images, acquisition=a, noise=rng.uniform(1, 2, (1, 13)), contrast=rng.uniform(0.5, 2, 5), sign=-1)
    (batch,) = images.batches(box / 2)
    pixels = np.rint(batch.points @ np.linalg.inv(np.reshape(OPTICS["magnification"], (2, 2))).T).astype(int)
    factor = ctf.transfer(a, np.arange(5), pixels / images.field_of_view)
    seen = -fft.fft2(fft.ifftshift(images.read(np.arange(5)), (1, 2)))[:, pixels[:, 1], pixels[:, 0]] * a.gain[:, None]
    variance = images.noise[0, np.rint(np.hypot(*batch.points.T)).astype(int)] * box**2 * np.where(pixels.any(1), 1, 2)
    variance = variance * np.abs(factor) if variant == "premultiplied" else variance
    factor = factor * images.contrast[:, None] * box**3
    assert relative_error(batch.weight, np.abs(factor) ** 2 / variance) < 1e-5
    assert relative_error(batch.data, factor.conj() * seen / variance) < 1e-5


@pytest.mark.parametrize("r", [1, 3, 5, 8, 10, 17, 28, 41])
def test_projection_matches_direct_sums(r):
    box = 12
    (batch,) = random_images(6, box).batches(box / 2)
    volumes = np.random.default_rng(2).standard_normal((r, box, box, box), np.float32)
    slices, projector = direct_slices(volumes, batch), Projector.of(volumes, 8)
    grams, rights = projector.correlate(batch)
    # White noise up to the corners is the worst case for interpolation: 0.5% at eightfold oversampling.
    assert relative_error(grams, 2 * np.einsum("bs,bsi,bsj->bij", batch.weight, slices.conj(), slices).real) < 5e-3
    assert relative_error(rights, 2 * np.einsum("bs,bsi->bi", batch.data, slices.conj()).real) < 1e-2
    coefficients, empty = np.random.default_rng(3).standard_normal((6, r)), replace(batch, data=batch.data * 0)
    projector.subtract(empty, coefficients)
    assert relative_error(-empty.data, batch.weight * np.einsum("bsi,bi->bs", slices, coefficients)) < 1e-2


@pytest.mark.parametrize(
    ("r", "coupled"), [(1, True), (5, True), (9, False), (11, True), (37, False), (13, True), (16, True), (49, False)]
)
def test_backprojection_is_the_adjoint_of_projection(r, coupled):
    box, rng = 16, np.random.default_rng(4)
    (batch,) = random_images(9, box, **OPTICS).batches(box / 2)
    batch = batch.between(0, 6)
    volumes, weights = rng.standard_normal((r, box, box, box), np.float32), rng.standard_normal((9, r), np.float32)
    rights = Projector.of(volumes, 1).correlate(batch)[1]
    sums = Sums(Band(0, 8, coupled), r, 8)
    sums.add(batch, weights)
    sums.finish()
    voxels, parts = sums.owned(), sums.values.sum(0)[:, sums.grams : sums.grams + 2 * r]
    spectra = np.zeros((r, box, box, box // 2 + 1), complex)
    spectra.reshape(r, -1)[:, sums.ball.places(box, voxels)] = (parts[voxels, :r] + 1j * parts[voxels, r:]).T
    back = fourier.to_volume(spectra) / apodisation(box) / box**3
    assert abs(np.vdot(rights, weights) - np.vdot(back, volumes)) < 1e-5 * np.linalg.norm(rights) * np.linalg.norm(
        weights
    )


def test_grid_solver_matches_a_dense_solution():
    box, n, r, rng = 8, 150, 3, np.random.default_rng(5)
    images, weights = random_images(n, box), rng.standard_normal((n, r), np.float32)
    spread = np.tile(np.float32(0.3 * np.eye(r) + 0.1), (n, 1, 1))
    (batch,) = images.batches(box / 2)
    found = fit_to_weights(
        images, box, weights, label="", damping=0, uncertainty=Uncertainty(spread, np.arange(n), box), whole=True
    ).values
    moments = spread + weights[:, :, None] * weights[:, None]
    for voxel in itertools.product(range(3), range(-2, 3), range(-2, 3)):
        own, mate = (np.maximum(1 - np.abs(sign * batch.positions() - voxel), 0).prod(2) for sign in (1, -1))
        for index, rows in enumerate((batch.half == 0, batch.half == 1, slice(None))):
            gram = np.tensordot(((own + mate) * batch.weight).sum(1)[rows], moments[rows], 1)
            right = (own * batch.data + mate * batch.data.conj()).sum(1)[rows] @ weights[rows]
            assert relative_error(found[index, :, voxel[2], voxel[1], voxel[0]], np.linalg.solve(gram, right)) < 1e-4


@pytest.mark.parametrize(("r", "coupled"), [(13, True), (16, True), (49, False)])
def test_long_rows_are_spread_as_short_ones_are(r, coupled, monkeypatch):
    (batch,) = random_images(400, 16).batches(8)  # the first cells hold more samples than are added at a time
    weights, totals = np.random.default_rng(7).standard_normal((400, r), np.float32), []
    monkeypatch.setattr(spreading, "_LISTED_RUNS", 150)
    monkeypatch.setattr(spreading, "_CROWDED", 0)
    for long in (0, np.inf):
        monkeypatch.setattr(spreading, "_LONG", long)
        sums = Sums(Band(0, 8, coupled), r, 8)
        sums.add(batch, weights)
        totals.append(sums.finish().values)
    assert relative_error(*totals) < 1e-5


@pytest.mark.parametrize("edge", [8, 9])
def test_bands_and_threads_change_nothing(edge):
    images, weights = random_images(60, 32), np.random.default_rng(6).standard_normal((60, 4), np.float32)
    bands, budget = [Band(0, edge), Band(edge, 16, coupled=False)], 1.2e6
    assert len(gridding.plan_passes(bands, 4, 16, budget)) > 2
    with context.running(1):
        whole = fit_to_weights(images, 32, weights, label="", damping=0, bands=bands)
    with context.running(5):
        cut = fit_to_weights(images, 32, weights, label="", damping=0, bands=bands, budget=budget)
    uncut = fit_to_weights(images, 32, weights, label="", damping=0)
    assert max(relative_error(found.coverage, uncut.coverage) for found in (cut, whole)) < 1e-6
    enough = whole.coverage[:, None] > 0.3 * whole.coverage.mean()
    assert relative_error(cut.values * enough, whole.values * enough) < 1e-3


@pytest.mark.parametrize("box", [32, 80])
def test_residuals_of_the_true_map_vanish(box):
    a = acquisition(20, box)
    images, truth = in_memory(a, clean_images(lump(), a)), lump().volume(np.zeros((1, 1)), box)
    (before,), (after,) = images.batches(box / 2), Residuals(images, truth).batches(box / 2)
    assert np.linalg.norm(after.data) < 0.02 * np.linalg.norm(before.data)


def test_a_coarse_pass_over_a_large_box_subtracts_what_a_full_one_does():
    a = acquisition(5, 112)
    rough = np.random.default_rng(0).standard_normal((112,) * 3, np.float32) * masks.sphere(112)
    residuals = Residuals(in_memory(a, np.zeros((5, 112, 112), np.float32)), rough)
    (coarse,), (full,) = residuals.batches(40), residuals.batches(56)
    assert relative_error(coarse.data, full.data[:, : coarse.data.shape[1]]) < 0.01


@pytest.mark.parametrize("budget", [0, 1e9])
def test_cache_returns_what_the_source_does(budget):
    images = random_images(30, 16)
    cached, skip = Cached(images, 8, budget), np.arange(30) % 3 == 0
    for limit, skipped in ((8, skip), (4, None), (8, None), (6, skip)):
        (expected,), found = images.batches(limit, skipped), list(cached.batches(limit, skipped))
        order = np.argsort(np.concatenate([batch.rows for batch in found]))
        assert np.allclose(np.concatenate([batch.data for batch in found])[order], expected.data, rtol=1e-4, atol=1e-2)
    assert (cached.file is not None) == (budget == 0)


def test_resizing_keeps_voxel_values_and_the_origin():
    state = np.zeros((1, 1))
    assert relative_error(fourier.resize(lump().volume(state, 64), 40), lump().volume(state, 40)) < 2e-3


@pytest.fixture(params=[200, 1 << 18], ids=["in blocks", "whole"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(fourier, "_BLOCK", request.param)


@pytest.mark.parametrize("box", [6, 20])
def test_resizing_is_a_cut_or_padding_of_the_spectrum(box, blocks):
    volumes = np.random.default_rng(0).standard_normal((2, 10, 10, 10))
    spectra = fft.rfftn(fft.ifftshift(volumes, fourier.AXES), axes=fourier.AXES) / 10**3
    assert np.allclose(fourier.to_spectrum(volumes), spectra) and np.allclose(fourier.to_volume(spectra), volumes)
    assert np.allclose(fourier.resize(volumes, box), fourier.to_volume(fourier.resize_spectrum(spectra, box)))
    slab = np.repeat(volumes[0, :1], 10, 0)
    assert np.allclose(fourier.resize(slab[0], box, dimensions=2), fourier.resize(slab, box)[0])


def test_shell_correlation_matches_the_full_transform(blocks):
    a, b = np.random.default_rng(8).standard_normal((2, 10, 10, 10))
    k = fft.fftfreq(10, 0.1)
    shell = np.rint(np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k**2))
    x, y = fft.fftn(a), fft.fftn(a + b)
    expected = [
        np.vdot(x[shell == i], y[shell == i]).real / np.linalg.norm(x[shell == i]) / np.linalg.norm(y[shell == i])
        for i in range(6)
    ]
    assert np.allclose(fourier.shell_correlation(fourier.to_spectrum(a), fourier.to_spectrum(a + b)), expected)
