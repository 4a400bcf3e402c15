"""The parts of the `deform` stage, each against a witness."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from support import acquisition, clean_images, in_memory, lump, relative_error

from specvols_cli.analysis import resolution
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.operators.warping import Warp
from specvols_cli.engine.solvers.descent import descend
from specvols_cli.imaging import fourier, masks, twists
from specvols_cli.inference.likelihood import Equations
from specvols_cli.stages.deformation import fields, model
from specvols_cli.stages.deformation.grid import Grid
from specvols_cli.stages.deformation.modes import Modes
from specvols_cli.stages.deformation.nodes import Nodes
from specvols_cli.stages.deformation.placing import NUISANCES, infer
from specvols_cli.stages.deformation.surrogate import Gathered

BALL = masks.soft_step(masks.centre_distance(24), 0.25, 0.1)


def test_splines_agree_on_a_grid_and_at_places_and_have_their_slopes():
    controls = np.random.default_rng(0).normal(size=(2, 8, 8, 8))
    at_places = model.at_places(controls, twists.grid_points(12))
    assert np.allclose(at_places, model.on_grid(controls, 12).reshape(2, -1), atol=1e-5)
    differences = np.gradient(model.spline_weights(5, 2000), 1 / 2000, axis=1)
    assert np.allclose(model.spline_weights(5, 2000, slopes=True)[:, 1:-1], differences[:, 1:-1], atol=1e-2)


@pytest.mark.parametrize("d", [1, 2, 16])
def test_gaussian_points_have_the_moments_asked_for(d):
    root = np.random.default_rng(d).normal(size=(d, d))
    points = model.gaussian_points(np.arange(d), root @ root.T)
    assert np.allclose(points.mean(0), np.arange(d)) and np.allclose(np.cov(points.T, bias=True), root @ root.T)


def test_features_are_orthonormal_and_have_no_mean():
    points = np.random.default_rng(0).exponential(size=(500, 4))
    values = model.Features.orthonormal(points).of(points)
    assert values.shape == (500, 10) and np.allclose(values.mean(0), 0, atol=1e-5)
    assert np.allclose(values.T @ values / 500, np.eye(10), atol=1e-4)


def test_a_turn_strains_nothing_and_a_shear_does():
    modes = Modes.of(BALL, BALL)
    places = twists.grid_points(modes.box)[modes.samples]
    roots = np.sqrt(modes.density)[:, None]
    x, y, _ = np.linalg.lstsq(modes.values * roots, places * roots, None)[0].T
    cost = modes.strain_cost(np.zeros((1, 3, len(modes))))
    turn, shear = np.r_[-y, x, 0 * x], np.r_[y, x, 0 * x]
    assert turn @ cost @ turn < 0.2 * (shear @ cost @ shear)

    weight = masks.interpolate(BALL, modes.box).ravel()[modes.samples].astype(float)
    divergences = np.hstack(list(modes.slopes))
    assert relative_error(modes.compressions(BALL), divergences.T * weight @ divergences / modes.box**3) < 1e-5

    rng = np.random.default_rng(0)
    voxels, coefficients = np.flatnonzero(BALL > 0), rng.normal(size=len(modes))
    probe = rng.normal(size=len(voxels))
    forward = model.on_voxels(modes.splines(coefficients), 24, voxels) @ probe
    assert modes.gradient(probe, 24, voxels) @ coefficients == pytest.approx(forward, rel=1e-3)


def test_the_posterior_is_that_of_the_dense_mixture():
    rng = np.random.default_rng(0)
    r, d, count, samples = 3, 2, 4, 14
    design, data = rng.normal(size=(samples, NUISANCES + r)), rng.normal(size=samples)
    offsets, variances = 0.3 * rng.normal(size=NUISANCES), rng.uniform(0.05, 0.3, NUISANCES)
    shares = rng.dirichlet(np.ones(count))
    nodes = Nodes(
        rng.normal(size=(count, d)), shares, np.array([[0.3, 0], [0.1, 0.2]]), 0.3 * rng.normal(size=(count, r))
    )
    equations = Equations(np.float32(design.T @ design)[None], np.float32(data @ design)[None])
    found = infer(equations, np.float32(offsets)[None], variances, nodes)

    spread = np.vstack([np.zeros((NUISANCES, d)), nodes.weights_spread(), nodes.spread])
    prior = spread @ spread.T + np.diag(np.r_[variances, np.zeros(r + d)])
    seen = np.pad(design, ((0, 0), (0, d)))
    total = seen @ prior @ seen.T + np.eye(samples)
    centres = np.hstack([np.tile(-offsets, (count, 1)), nodes.weights, nodes.points])
    logs = np.log(shares) + [multivariate_normal(seen @ centre, total).logpdf(data) for centre in centres]
    chances, pull = np.exp(logs - logsumexp(logs)), prior @ seen.T @ np.linalg.inv(total)
    means = centres + (data - centres @ seen.T) @ pull.T
    covariance = prior - pull @ seen @ prior + np.cov(means.T, aweights=chances, bias=True)
    noise_alone = multivariate_normal(np.zeros(samples)).logpdf(data)
    assert found.memberships.evidence[0] == pytest.approx(logsumexp(logs) - noise_alone, abs=1e-3)
    assert np.allclose(found.means[0], chances @ means, atol=1e-4)
    assert np.allclose(found.covariances[0], covariance, atol=1e-4)


def test_the_surrogate_follows_the_likelihood_of_a_shifted_map():
    box, shift = 32, np.array([0.012, -0.008, 0.01])
    poses = acquisition(600, box)
    volume = lump().volume(np.zeros((1, 1)), box)
    moved = replace(lump(), positions=lambda state: lump().positions(None) + shift)
    images = in_memory(poses, np.float32(clean_images(moved, poses)))
    grid = Grid.of(volume, masks.sphere(box), 12)
    gathered = Gathered(grid, 1, 1)
    (batch,) = Residuals(images, volume).batches(12)
    gathered.add(batch, np.ones((600, 1), np.float32), np.zeros((600, 1, 1), np.float32))
    surrogate = gathered.expected(np.array([[grid.mean]] * 2))[0]
    warp = Warp(grid.box, grid.voxels, np.ones((1, 1), np.float32), np.ones((1, 1), np.float32))

    def loss(share):
        field = np.float32(np.r_[share * shift, 0][None, :, None] * np.ones(len(grid.voxels)))
        value, _, by_field = surrogate.loss(warp, grid.masses(grid.mean * grid.window), field)
        return value, by_field[0, :3].sum(1) @ shift

    first = batch.take(batch.half == 0)
    misfit = np.sum(np.abs(first.data) ** 2 / first.weight.clip(1e-30))
    assert loss(0)[0] - loss(1)[0] == pytest.approx(misfit, rel=0.1)
    assert abs(loss(1)[1]) < 0.1 * abs(loss(0)[1])
    assert loss(0.5)[1] == pytest.approx((loss(0.6)[0] - loss(0.4)[0]) / 0.2, rel=0.01)


def test_the_stiffness_is_that_of_the_true_prior_and_noise_gains_nothing():
    rng = np.random.default_rng(0)
    information = np.geomspace(100, 0.01, 3000)
    noise = np.sqrt(information) * rng.normal(size=(2, 3000))
    stiffness, gain = fields._best_stiffness(information * rng.normal(size=3000) / 2 + noise, information)
    assert 2.5 < stiffness < 6.5 and gain > 1000
    assert fields._best_stiffness(noise, information)[1] < fields._LEAST_GAIN


def test_a_few_steps_nearly_minimise_a_quadratic_even_if_the_first_overshoots():
    curvatures, lowest = np.linspace(2, 6, 50), np.random.default_rng(0).normal(size=50)
    found = descend(lambda x: (curvatures @ (x - lowest) ** 2 / 2, curvatures * (x - lowest)), 50, 4)
    assert relative_error(found, lowest) < 0.03


def test_local_resolution_tells_a_sharp_side_from_a_blurred_one():
    box, rng = 64, np.random.default_rng(0)
    spectrum = fourier.to_spectrum(np.float32(rng.normal(size=(box,) * 3)))
    coarse, fine = (fourier.to_volume(spectrum * (fourier.radii(box) < limit)) for limit in (12, 24))
    signal = np.where(np.arange(box) < box // 2, coarse, fine)
    found = resolution.local_resolution(np.float32(signal + rng.normal(size=(2, box, box, box))), 240)
    assert relative_error(np.median(found[..., [16, 48]], (0, 1)), np.array([240 / 12, 240 / 24])) < 0.15
