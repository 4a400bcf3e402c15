"""Held-out choices and K-means."""

import numpy as np
import pytest
from scipy import stats

from specvols_cli.inference import choice
from specvols_cli.inference.clustering import cluster_means, drawn, k_means, spread_out


def test_a_gain_is_a_paired_t_test():
    gains = np.random.default_rng(0).normal(0.1, 1, 500)
    gain = choice.Gain.of(gains)
    assert gain.mean / gain.error == pytest.approx(stats.ttest_1samp(gains, 0).statistic)


def test_the_simplest_model_that_is_not_clearly_beaten_is_chosen():
    noise = np.random.default_rng(0).standard_normal((2500, 4))
    logs = 100 * noise[:, :1] + (noise - noise.mean(0)) * [0, 1, 1, 1]  # the particles differ far more than the models
    assert choice.simplest_unbeaten(np.add(logs, [0, 0.5, 0.55, 0.3])) == 1
    assert choice.simplest_unbeaten(np.add(logs, [0, 0.5, 0.7, 0.3])) == 2


@pytest.mark.parametrize(
    ("options", "best", "tried"), [({}, 2, 4), ({"worth": 0.02}, 2, 3), ({"worth": 0.9}, 1, 2), ({"slack": 1}, 4, 6)]
)
def test_a_climb_fits_no_more_than_it_needs(options, best, tried):
    likelihoods = [1, 2, 2.01, 1.9, 3, 0, 9]
    candidates = enumerate(likelihoods)
    ascent = choice.climb(candidates, **options)
    assert ascent.best == best and ascent.to_best == likelihoods[: best + 1]
    assert next(candidates)[0] == tried


def test_a_molecules_copies_share_a_fold_and_count_once():
    molecule = np.repeat(np.arange(300), 4)
    folds = choice.folds(molecule, 5, np.random.default_rng(0))
    assert not np.ptp(folds.reshape(-1, 4), axis=1).any() and set(folds) == set(range(5))
    assert choice.by_molecule(folds, 7 * molecule) == pytest.approx(folds[::4])


def test_k_means_gives_a_rare_state_a_cluster_of_its_own():
    rng = np.random.default_rng(0)
    true = np.array([[0, 0], [10, 0], [0, 30]])
    points = true[rng.choice(3, 2000, p=[0.7, 0.29, 0.01])] + rng.standard_normal((2000, 2))
    centres = cluster_means(points, k_means(points, [drawn(points, 3, rng) for _ in range(8)]))
    assert centres[np.argsort(centres.sum(1))] == pytest.approx(true, abs=0.6)


def test_k_means_leaves_no_cluster_empty():
    points = np.tile(np.eye(3), (10, 1))
    assert np.bincount(k_means(points, [spread_out(points, 5, np.random.default_rng(0))])).tolist() == [10] * 3
