"""Each particle's Gaussian posterior, against dense algebra on the samples themselves."""

import numpy as np
import pytest
from scipy import stats

from specvols_cli.inference import likelihood
from specvols_cli.inference.likelihood import Equations

PARTICLES, SAMPLES, VOLUMES = 11, 20, 6


@pytest.fixture(params=[np.float32, np.float64])
def problem(request):
    """Each particle's slices and samples, their equations, and prior variances."""
    rng = np.random.default_rng(7)
    design = rng.standard_normal((PARTICLES, SAMPLES, VOLUMES))
    data = rng.standard_normal((PARTICLES, SAMPLES))
    equations = Equations(request.param(design.mT @ design), request.param(np.einsum("bsi,bs->bi", design, data)))
    return design, data, equations, rng.uniform(0.1, 2, VOLUMES)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_posterior(problem, correlated):
    design, data, equations, variances = problem
    prior = np.diag(variances) + 0.3 * correlated
    fit = equations.posterior(prior if correlated else variances)
    for i, (matrix, y) in enumerate(zip(design, data, strict=True)):
        covariance = matrix @ prior @ matrix.T + np.eye(SAMPLES)
        gain = prior @ matrix.T @ np.linalg.inv(covariance)
        assert np.allclose(fit.means[i], gain @ y, atol=1e-4)
        assert np.allclose(fit.covariances[i], prior - gain @ matrix @ prior, atol=1e-4)
        expected = stats.multivariate_normal.logpdf(y, cov=covariance) - stats.norm.logpdf(y).sum()
        assert fit.gain[i] == pytest.approx(expected, abs=1e-3)


def test_the_contrast_scales_every_volume_but_the_first(problem):
    design, data, equations, variances = problem
    data = data + np.linspace(-2, 1, PARTICLES)[:, None] * design[..., 0]
    equations = Equations(equations.grams, np.einsum("bsi,bs->bi", design, data).astype(equations.grams.dtype))
    fit = equations.among(slice(-1)).posterior(variances[:-1], with_contrast=True)

    def dense(matrix, y):
        covariance = np.linalg.inv(matrix.T @ matrix + np.diag(1 / variances[:-1]))
        of_samples = matrix * variances[:-1] @ matrix.T + np.eye(SAMPLES)
        gain = stats.multivariate_normal.logpdf(y, cov=of_samples) - stats.norm.logpdf(y).sum()
        return covariance @ matrix.T @ y, covariance, gain

    for i, (matrix, y) in enumerate(zip(design[..., :-1], data, strict=True)):
        contrast = max(1 + dense(matrix, y)[0][0], likelihood.LEAST_CONTRAST)
        means, covariance, gain = dense(matrix * np.r_[1, np.full(VOLUMES - 2, contrast)], y)
        assert fit.contrast[i] == pytest.approx(contrast, abs=1e-4)
        assert np.allclose(fit.means[i], means, atol=1e-4)
        assert np.allclose(fit.covariances[i], covariance, atol=1e-4)
        assert fit.gain[i] == pytest.approx(gain, abs=1e-3)
    assert fit.contrast.min() == pytest.approx(likelihood.LEAST_CONTRAST)


def test_integrating_out_nuisances_is_counting_them_as_noise(problem):
    design, data, equations, variances = problem
    rest = equations.without_nuisances(variances[:2])
    for i, (matrix, y) in enumerate(zip(design, data, strict=True)):
        noise = np.eye(SAMPLES) + matrix[:, :2] * variances[:2] @ matrix[:, :2].T
        weighted = matrix[:, 2:].T @ np.linalg.inv(noise)
        assert np.allclose(rest.grams[i], weighted @ matrix[:, 2:], atol=1e-3)
        assert np.allclose(rest.rights[i], weighted @ y, atol=1e-4)


def test_innovations_are_what_each_volume_adds_to_those_before(problem):
    design, data, equations, _ = problem
    scores, precisions = equations.innovations(np.zeros(VOLUMES), in_turn=4)
    for i, (matrix, y) in enumerate(zip(design, data, strict=True)):
        for volume in range(VOLUMES):
            before = matrix[:, : min(volume, 4)]
            new = matrix[:, volume] - before @ np.linalg.lstsq(before, matrix[:, volume])[0]
            assert precisions[i, volume] == pytest.approx(new @ new, rel=1e-3)
            assert scores[i, volume] == pytest.approx(new @ y / np.linalg.norm(new), abs=1e-3)


def test_innovations_add_up_to_the_likelihood(problem):
    *_, equations, variances = problem
    scores, precisions = equations.innovations(1 / variances)
    gains = (scores**2 - np.log(precisions * variances)).sum(1) / 2
    assert gains == pytest.approx(equations.posterior(variances).gain, abs=30 * likelihood.ROUNDING)


def test_packed_equations_give_the_log_likelihood_anywhere(problem):
    design, data, equations, _ = problem
    places = np.random.default_rng(0).standard_normal((5, 2))
    misfits = ((data[..., None] - design[..., [4, 1]] @ places.T) ** 2).sum(1)
    expected = ((data**2).sum(1, keepdims=True) - misfits) / 2
    assert equations.packed(np.array([4, 1])) @ likelihood.monomials(places) == pytest.approx(expected, abs=1e-3)
    assert np.allclose(Equations.unpacked(equations.packed()).grams, equations.grams)


def test_variances_are_learned_by_group():
    rng = np.random.default_rng(0)
    true = np.array([2, 2, 0.3, 0, 1])
    design = rng.standard_normal((4000, 8, 5))
    data = likelihood.times(design, rng.normal(0, np.sqrt(true), (4000, 5))) + rng.standard_normal((4000, 8))
    equations = Equations(np.float32(design.mT @ design), np.float32(likelihood.times(design.mT, data)))
    learned = likelihood.fit_variances(equations, np.ones(5), [slice(0, 2), slice(2, 3), slice(3, 4)])
    assert learned == pytest.approx(true, rel=0.1, abs=0.02)
    assert learned[0] == learned[1] and learned[4] == 1
