"""The learned prior, independent motions, landmarks, and the sizes that the data choose."""

import itertools
import json

import numpy as np
import pytest
from scipy import special, stats
from support import acquisition, clean_images, in_memory, ok, particle_maps, relative_error, with_noise, write_project

from specvols_cli.engine.operators.backprojection import Band, Uncertainty
from specvols_cli.imaging import masks
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.node_prior import NodePrior
from specvols_cli.inference.volumes import fit_to_weights
from specvols_cli.simulation import phantoms
from specvols_cli.stages.manifold import landmarks, learned_prior, motions, placement


def seen_through_noise(truth, rng, strength=6):
    """Posteriors under a standard prior, for particles that each see some directions well and others badly."""
    n, q = truth.shape
    design = rng.standard_normal((n, q, q)) * np.sqrt(strength / q)
    data = design @ truth[..., None] + rng.standard_normal((n, q, 1))
    covariances = np.linalg.inv(design.swapaxes(1, 2) @ design + np.eye(q))
    means = (covariances @ design.swapaxes(1, 2) @ data)[..., 0]
    return learned_prior.Gaussians(np.float32(means), np.float32(covariances)), design, data[..., 0]


def test_the_mixtures_likelihood_matches_dense_algebra():
    rng = np.random.default_rng(0)
    particles, design, data = seen_through_noise(rng.standard_normal((5, 3)), rng)
    mixture = NodePrior(rng.standard_normal((4, 3)), np.array([0.1, 0.2, 0.3, 0.4]))
    about = particles.about_nodes(0.1)
    gains = about.gain + mixture.memberships(about.terms).evidence - particles.equations().posterior(np.ones(3)).gain
    for gain, matrix, y in zip(gains, design, data, strict=True):
        spread = matrix @ matrix.T
        nodes = [stats.multivariate_normal.logpdf(y, matrix @ c, 0.1 * spread + np.eye(3)) for c in mixture.places]
        standard = stats.multivariate_normal.logpdf(y, cov=spread + np.eye(3))
        assert gain == pytest.approx(special.logsumexp(nodes, b=mixture.shares) - standard, abs=1e-3)


def test_the_learned_prior_brings_a_rare_state_back_and_leaves_a_gaussian_cloud_alone():
    rng, everyone = np.random.default_rng(1), np.ones(4000, bool)
    state = rng.choice(4, 4000, p=[0.5, 0.3, 0.19, 0.01])
    truth = np.linalg.qr(np.c_[everyone, np.eye(4)[state, 1:]])[0][:, 1:] * np.sqrt(4000)
    particles = seen_through_noise(truth, rng, 2)[0]
    found, gain = learned_prior.posterior_means(particles, everyone, rng)
    rare = state == 3
    assert gain > 0.1 and relative_error(found[rare], truth[rare]) < 0.5 * relative_error(
        particles.means[rare], truth[rare]
    )
    particles = seen_through_noise(rng.standard_normal((4000, 3)), rng)[0]
    found, gain = learned_prior.posterior_means(particles, everyone, rng)
    assert gain < 0.02 and relative_error(found, particles.means) < 0.1


@pytest.mark.parametrize(
    ("relation", "apart", "count"), [("none", 8, 2), ("none", 0, 1), ("linear", 8, 1), ("square", 8, 1)]
)
def test_parts_are_independent_only_if_they_lie_apart_and_do_not_follow_each_other(relation, apart, count):
    rng, box = np.random.default_rng(2), 24
    first, own = rng.standard_normal((2, 5000))
    second = {"none": own, "linear": 0.5 * first + own, "square": first**2 - 1 + own}[relation]
    spot = masks.centre_distance(box) < 0.15
    parts = np.array([np.roll(spot, shift, 2) * rng.standard_normal(spot.shape) for shift in (-4, apart - 4)])
    amounts = np.c_[1.5 * first, second / second.std()]
    white, values, axes = np.linalg.svd(amounts / np.sqrt(5000), full_matrices=False)
    turn = stats.ortho_group.rvs(2, random_state=3)
    factors = np.float32(np.tensordot(turn.T @ (values[:, None] * axes), parts, 1))
    found = motions.find_motions(factors, white @ turn * np.sqrt(5000), 10)
    assert len(found) == count
    if count == 2:
        assert np.allclose([motion.centre for motion in found], [[-4 / box, 0, 0], [4 / box, 0, 0]], atol=0.04)


def test_landmarks_include_a_rare_state_at_its_true_share():
    rare = np.arange(40_000) < 20
    vectors = np.c_[np.ones(40_000), (rare - rare.mean()) / rare.std()]
    (found,) = landmarks.choose_landmarks(vectors, np.array([0, 1]), np.random.default_rng(0))
    assert found.prior.shares[found.prior.places[:, 0] > 1].sum() == pytest.approx(rare.mean(), rel=0.2)


@pytest.mark.parametrize("overlap", [0, 0.2])
def test_two_motions_likelihood_is_close_below_the_sum_over_all_pairs(overlap):
    rng = np.random.default_rng(4)
    parts = [
        landmarks.Landmarks(
            np.array(columns), NodePrior(np.float32(rng.standard_normal((6, 2))), rng.dirichlet(np.ones(6)))
        )
        for columns in ([1, 3], [2, 4])
    ]
    gram = 3 * np.eye(5) + overlap * (1 - np.eye(5)) * (np.add.outer(np.arange(5), np.arange(5)) % 2)
    rights = rng.standard_normal((9, 5))
    found = landmarks.likelihoods(parts, Equations(np.float32([gram] * 9), np.float32(rights)))[1]
    pairs = np.array(
        [[1, a[0], b[0], a[1], b[1]] for a, b in itertools.product(parts[0].prior.places, parts[1].prior.places)]
    )
    logs = rights @ pairs.T - np.einsum("ki,ij,kj->k", pairs, gram, pairs) / 2
    shortfall = special.logsumexp(logs, 1, np.outer(parts[0].prior.shares, parts[1].prior.shares).ravel()) - found
    assert shortfall.min() > -1e-4 and shortfall.max() < 1e-4 + overlap / 2


def test_pooled_gram_matrices_stand_in_for_the_exact_ones():
    """The weights are correlated, uncertain and tied to the view, so a diagonal matrix is far off."""
    n, box, rng = 4000, 12, np.random.default_rng(5)
    a = acquisition(n, box)
    weights = np.float32(np.c_[np.ones(n), 2 * a.views[:, 2] ** 2 + 0.5 * rng.standard_normal(n)])
    images = in_memory(a, rng.standard_normal((n, box, box), np.float32))
    uncertainty = Uncertainty(np.float32([np.diag([0, 0.1]), np.diag([0, 0.3])]), np.arange(n) // 2 % 2, box)
    exact, pooled, diagonal = (
        fit_to_weights(images, box, weights, label="", damping=0, bands=[band], uncertainty=uncertainty).values
        for band in (Band(3, 5), Band(3, 5, False, True), Band(3, 5, False))
    )
    assert relative_error(pooled, exact) < 0.2 and relative_error(diagonal, exact) > 0.5


def three_arms():
    rng = np.random.default_rng(6)
    body, hands = rng.uniform(-0.1, 0.1, (12, 3)), rng.uniform(-0.03, 0.03, (3, 3, 3)) + 0.27 * np.eye(3)[:, None]
    swings = 0.07 * np.roll(np.eye(3), 1, 0)[:, None]
    return phantoms.Blobs(lambda state: np.r_[body, *(hands + state[:, None, None] * swings)], 0.04)


@pytest.mark.slow
def test_three_arms_get_a_graph_each(tmp_path):
    n, box = 2500, 24
    a, states = acquisition(n, box), np.random.default_rng(7).uniform(-1, 1, (n, 3))
    star = write_project(tmp_path, a, with_noise(clean_images(three_arms(), a, states), 1))
    log = ok("run", star, "-o", tmp_path / "job").err
    facts = json.loads((tmp_path / "job/summary.json").read_text())
    assert facts["search_limit"] is None and "A, B and C move independently" in log
    places = np.array([part["centre_angstrom"] for part in facts["independent_parts"]]) / 216
    assert np.allclose(places[places.argmax(1).argsort()], 0.27 * np.eye(3), atol=0.05)
    true = np.array([three_arms().volume(state[None], box) for state in states[:40]])
    found = particle_maps(tmp_path / "job", slice(40))
    assert relative_error(found - found.mean(0), true - true.mean(0)) < 0.4
    stored = np.load(tmp_path / "job/laplacian.npz")
    assert np.allclose(stored["eigenvectors"][:, 0], 1, atol=1e-4) and (np.diff(stored["eigenvalues"]) >= 0).all()


def test_an_eigenvector_that_images_cannot_see_leaves_the_others_certain():
    rng, n = np.random.default_rng(8), 2000
    bound, angle = rng.choice([-1.0, 1.0], n), rng.standard_normal(n)
    means = np.c_[np.ones(n), bound, 0.1 * bound + 1e-3 * rng.standard_normal(n), angle]
    uncertainty = Uncertainty(np.diag([0, 0.01, 1, 0.01])[None], np.zeros(n, int), 8)
    found = placement.orthonormal(placement.Placement(means, uncertainty, []), np.ones(n, bool), np.arange(4))
    assert np.allclose(found.eigenvectors.T @ found.eigenvectors / n, np.eye(4), atol=1e-3)
    assert found.uncertainty.covariances[0, [1, 3], [1, 3]].max() < 0.02
