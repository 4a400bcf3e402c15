"""The statistics of `landscape`, on likelihoods that are drawn directly."""

import numpy as np
import pytest
from scipy import optimize, stats

from specvols_cli.inference.likelihood import Equations, monomials
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.landscape import basins, occupancy
from specvols_cli.stages.landscape.anchors import sketch
from specvols_cli.stages.landscape.likelihoods import Likelihoods
from specvols_cli.stages.landscape.nodes import cover
from specvols_cli.stages.landscape.populations import FOLDS, NodeLikelihoods, fit_populations, interval


def measured(places, rng, quality=1):
    """Likelihoods of these true places (n, d). Each particle sees some directions better than others."""
    n, d = places.shape
    views = rng.standard_normal((n, d, 4 * d)) * np.sqrt(np.reshape(quality, (-1, 1, 1)) / (4 * d))
    grams = views @ views.mT
    rights = grams @ places[..., None] + views @ rng.standard_normal((n, 4 * d, 1))
    return Likelihoods(np.arange(n), np.float32(Equations(grams, rights[..., 0]).packed()))


def fitted(likelihoods):
    found = sketch(likelihoods)
    nodes = cover(found.anchors.places, np.sqrt(found.variances[0]), found.scatter())
    table = NodeLikelihoods.of(found.likelihoods, nodes.places, found.stray_logs, likelihoods.rows % FOLDS)
    return nodes, fit_populations(table, nodes, np.random.default_rng(0)), table


def state_draws(likelihoods, count=None):
    nodes, populations, _ = fitted(likelihoods)
    states = basins.find_states(nodes, populations, count)[0]
    return populations.node_draws @ np.eye(states.max() + 1)[states]


def on_a_line(values, d=2):
    return np.pad(np.reshape(values - np.mean(values), (-1, 1)), ((0, 0), (0, d - 1)))


def three_wells(n, rng, apart=4.5):
    return on_a_line(rng.normal(rng.choice([-apart, 0, apart], n, p=[0.5, 0.15, 0.35]), 0.1 * apart))


def test_likelihoods_match_direct_sums():
    rng = np.random.default_rng(0)
    given, axes, places = measured(rng.normal(size=(5, 3)), rng), rng.normal(size=(3, 2)), rng.normal(size=(4, 2))
    grams, rights = vars(Equations.unpacked(given.terms)).values()
    full = places @ axes.T
    direct = rights @ full.T - np.einsum("ja,sab,jb->sj", full, grams, full) / 2
    turned = given.along(axes)
    assert turned.terms @ monomials(places) == pytest.approx(direct, abs=1e-4)


def test_the_covariance_is_that_of_the_true_places():
    rng = np.random.default_rng(0)
    places = rng.normal(size=(20_000, 3)) * [3, 0.5, 0]
    assert measured(places, rng).covariance() == pytest.approx(np.diag([9, 0.25, 0]), abs=0.15)


def test_the_quadratic_finds_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(0)
    _, populations, table = fitted(measured(three_wells(1500, rng), rng))
    values = table.values.astype(float)

    def cost(shares):
        mixed = values @ shares
        return len(values) * shares.sum() - np.log(mixed).sum(), len(values) - values.T @ (1 / mixed)

    start = np.full(values.shape[1], 1 / values.shape[1])
    direct = optimize.minimize(cost, start, jac=True, bounds=[(1e-9, 1)] * len(start), tol=1e-12)
    assert cost(populations.quadratic.best())[0] < direct.fun + 1.2  # one nat goes to the strays' least share


def test_intervals_cover_the_true_shares():
    covered, widths = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        draws = state_draws(measured(three_wells(2000, rng), rng))
        assert draws.shape[1] == 3
        low, high = interval(draws).T
        covered += list((low <= [0.5, 0.35, 0.15]) & (high >= [0.5, 0.35, 0.15]))
        widths += list(high - low)
    assert np.mean(covered) >= 0.85 and max(widths) < 0.07


@pytest.mark.parametrize("shape", ["even", "gaussian", "ring", "square"])
def test_a_continuum_has_one_basin(shape):
    rng, n = np.random.default_rng(1), 6000
    angles = rng.uniform(0, 2 * np.pi, n)
    places = {
        "even": on_a_line(rng.uniform(-7, 7, n)),
        "gaussian": on_a_line(rng.normal(0, 2.5, n)),
        "ring": 4 * np.c_[np.cos(angles), np.sin(angles)],
        "square": rng.uniform(-3, 3, (n, 2)),
    }[shape]
    assert state_draws(measured(places, rng)).shape[1] == 1


def test_many_states_are_found_down_to_the_rare_ones():
    rng, shares = np.random.default_rng(0), np.geomspace(0.3, 0.008, 9)
    places = (rng.normal(size=(9, 6)) * 3.2)[rng.choice(9, 8000, p=shares / shares.sum())]
    found = state_draws(measured(places - places.mean(0), rng)).mean(0)
    assert found == pytest.approx(shares / shares.sum(), rel=0.25, abs=0.003)


def test_a_faint_middle_state_keeps_its_share():
    rng = np.random.default_rng(0)
    nodes, populations, _ = fitted(measured(three_wells(30_000, rng, apart=1.6), rng))
    middle = np.abs(nodes.places[:, 0]) < 0.8
    assert populations.node_draws.mean(0)[middle].sum() == pytest.approx(0.15, abs=0.05)


def test_poor_views_and_junk_do_not_bias_the_shares():
    rng, n = np.random.default_rng(0), 10_000
    second, junk = rng.random(n) < 0.3, rng.random(n) < 0.1
    places = np.where(junk[:, None], rng.normal(0, 5, (n, 4)), on_a_line(4.0 * second, 4))
    found = state_draws(measured(places, rng, np.where(rng.random(n) < 0.7, 0.3, 2.6)))
    assert found.mean(0) == pytest.approx([0.7, 0.3], abs=0.02)


def test_the_number_of_states_can_be_set():
    rng = np.random.default_rng(0)
    nodes, populations, _ = fitted(measured(three_wells(2000, rng), rng))
    for count in (1, 2, 5, len(nodes)):
        states, found = basins.find_states(nodes, populations, count)
        assert found == 3 and set(states) == set(range(count))
        assert np.count_nonzero(np.diff(states)) == count - 1  # each is one stretch of the line
    with pytest.raises(InputError, match="Lower --states"):
        basins.find_states(nodes, populations, len(nodes) + 1)


def test_free_energy_is_that_of_the_true_density():
    rng = np.random.default_rng(0)
    nodes, populations, _ = fitted(measured(on_a_line(rng.normal(0, 3, 20_000)), rng))
    energies, errors = populations.energies(nodes)
    near = np.abs(nodes.places[:, 0]) < 6
    true = -stats.norm(0, 3).logpdf(nodes.places[near, 0])
    assert np.std(energies[near] - true) < 0.1 and errors[near].max() < 0.3


def test_two_levels_are_told_from_one_whatever_the_noise():
    rng, n = np.random.default_rng(0), 8000
    included = np.ones(n, bool)
    two = occupancy.Readings.of(measured(on_a_line(3.0 * (rng.random(n) < 0.3), 1), rng), included)
    wrong_noise = occupancy.Readings(1.2 * two.values, two.variances, 1)
    for readings in (two, wrong_noise):
        evidence, parameters = readings.best()
        assert evidence > 50 and parameters[0] == pytest.approx(0.3, abs=0.02)
    assert occupancy.Readings.of(measured(np.zeros((n, 1)), rng), included).best()[0] < occupancy.LEAST_EVIDENCE

    step, slopes = 1e-6, two.logs_and_slopes(parameters)[1]
    for slope, change in zip(slopes, np.eye(5) * step, strict=True):
        logs = [two.logs_and_slopes(parameters + sign * change / 10)[0] for sign in (1, -1)]
        assert slope == pytest.approx((logs[0] - logs[1]) / (step / 5), rel=0.02, abs=1e-3)
