"""When nothing moves, z is standard normal or narrower, whatever the noise's level and whoever shares it."""

from dataclasses import replace

import numpy as np
import pytest
from support import acquisition, clean_images, in_memory, lump, with_noise

from specvols_cli.imaging import masks
from specvols_cli.stages.components import significance
from specvols_cli.stages.components.covariance import estimate_covariance
from specvols_cli.stages.components.significance import Scores

N = 1200
Q = 8
DRAWS = 60
A = acquisition(N, 8)
SHARED_BY = 12
HELICAL = replace(A, filament=np.arange(N) // SHARED_BY)


def null_z_scores(a, noise):
    """Of many data sets. `noise(rng)` draws the scores (N, 2 Q) of the components and their decoys."""
    rng = np.random.default_rng(0)
    z_scores = []
    for _ in range(DRAWS):
        information = rng.lognormal(0, 1, (N, 1)) * np.tile(np.geomspace(5, 0.05, Q), 2)
        error_of_mean = np.sqrt(information) * rng.normal(0, 0.3, 2 * Q)
        scores = Scores(noise(rng) + error_of_mean, information, np.zeros(N), {})
        z_scores.append(significance.held_out(scores, np.ones(N, bool), a).z_scores)
    return np.concatenate(z_scores)


def assert_calibrated(z_scores):
    """The error bar allows for decoys that differ, so it is a little wide; a far wider one would hide motions."""
    assert abs(z_scores.mean()) < 0.2
    assert 0.7 < z_scores.std() < 1.1
    assert z_scores.max() < 4


def white(rng):
    return rng.standard_normal((N, 2 * Q))


def overlapping(rng):
    shared = rng.standard_normal((N // SHARED_BY, 2 * Q)).repeat(SHARED_BY, 0)
    return 0.8 * shared + 0.6 * white(rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        white,
        lambda rng: 1.2 * white(rng),  # the noise's level is wrong
        lambda rng: white(rng) * rng.lognormal(0, 0.2, (N, 1)),  # the ice is uneven
        lambda rng: rng.standard_t(6, (N, 2 * Q)),  # strays
    ],
)
def test_z_is_calibrated(noise):
    assert_calibrated(null_z_scores(A, noise))


@pytest.mark.slow
@pytest.mark.parametrize("label", ["image", "filament"])
def test_particles_that_share_noise_count_as_fewer(label):
    assert_calibrated(null_z_scores(replace(A, **{label: np.arange(N) // SHARED_BY}), overlapping))


def first_z_score(values, a):
    return significance.held_out(Scores(values, np.ones(values.shape), np.zeros(N), {}), np.ones(N, bool), a).z_scores[
        0
    ]


@pytest.mark.slow
def test_one_decoy_cannot_show_the_overlap_but_the_filaments_do():
    rng = np.random.default_rng(1)
    draws = [overlapping(rng)[:, :2] for _ in range(200)]
    assert np.std([first_z_score(values, A) for values in draws]) > 1.8
    assert np.std([first_z_score(values, HELICAL) for values in draws]) < 1.15


def test_a_rare_state_of_whole_filaments_is_not_taken_for_shared_noise():
    values = white(np.random.default_rng(2))
    values[: 5 * SHARED_BY, 0] += 4
    assert first_z_score(values, HELICAL) > 0.9 * first_z_score(values, A) > 5


@pytest.mark.slow
def test_z_is_calibrated_in_images_of_a_still_molecule():
    """Through the whole stage, so that any leak from the fitted half-set into the tested one would show."""
    box = 16
    phantom = lump()
    z_scores = []
    for seed in range(5):
        a = acquisition(400, box, seed)
        clean = clean_images(phantom, a)
        pixels = with_noise(clean, 4, seed)
        images = in_memory(a, pixels, noise=np.full((1, box // 2 + 1), np.var(pixels - clean)))
        mean = phantom.volume(np.zeros((1, 1)), box)
        nobody = np.zeros(len(a), bool)
        found = estimate_covariance(images, mean, masks.sphere(box), nobody, np.ones(box // 2 + 1), box=box, seed=seed)
        z_scores.append(found.test.z_scores)
    z_scores = np.concatenate(z_scores)
    assert abs(z_scores.mean()) < 0.5
    assert 0.6 < z_scores.std() < 1.3
    assert z_scores.max() < 3.5
