"""The statistics of `landscape`, on likelihoods that are drawn directly."""

import numpy as np
import pytest
from landscape_support import ball, distribution, measured, on_a_line, three_wells
from scipy import optimize, stats

from specvols_cli.imaging import fourier, masks
from specvols_cli.inference.likelihood import Equations, monomials
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.landscape import basins, differences, occupancy, parts
from specvols_cli.stages.landscape.nodes import Nodes
from specvols_cli.stages.landscape.populations import interval


def fitted(likelihoods):
    found = distribution(likelihoods)
    return found.nodes, found.populations, found.table


def state_draws(likelihoods, count=None):
    nodes, populations, _ = fitted(likelihoods)
    return populations.node_draws @ basins.find_states(nodes, populations, count).classes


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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_lone_continuum_is_cut_into_equal_shares():
    rng = np.random.default_rng(0)
    found = state_draws(measured(on_a_line(rng.normal(0, 3, 4000)), rng), count=3)
    assert found.mean(0) == pytest.approx([1 / 3] * 3, abs=0.06)


def test_a_well_that_fails_the_test_is_possible_and_is_taken_first():
    listed = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        places = rng.normal(rng.choice([-3, 0, 5], 3000, p=[0.5, 0.15, 0.35]), 0.6)
        nodes, populations, _ = fitted(measured(on_a_line(places), rng))
        three = basins.find_states(nodes, populations, 3)
        assert populations.node_draws.mean(0) @ three.classes == pytest.approx([0.5, 0.35, 0.15], abs=0.05)
        found = basins.find_states(nodes, populations)
        if found.basins == 2 and found.possible and len(found.possible.peaks) == 1:
            listed += 1
            assert found.possible.within[0] == 0 and not found.possible.taken[0]
            assert three.possible.within[0] == 2 and three.possible.taken[0]
            assert found.possible.shares[0, 0] == pytest.approx(0.15, abs=0.05)
    assert listed


@pytest.mark.slow
def test_many_states_are_found_down_to_the_rare_ones():
    rng, shares = np.random.default_rng(0), np.geomspace(0.3, 0.008, 9)
    places = (rng.normal(size=(9, 6)) * 3.2)[rng.choice(9, 8000, p=shares / shares.sum())]
    found = state_draws(measured(places - places.mean(0), rng)).mean(0)
    assert found == pytest.approx(shares / shares.sum(), rel=0.25, abs=0.003)


@pytest.mark.slow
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
        states = basins.find_states(nodes, populations, count)
        assert states.basins == 3 and set(states.of_nodes) == set(range(count))
        assert np.count_nonzero(np.diff(states.of_nodes)) == count - 1  # each is one stretch of the line
    with pytest.raises(InputError, match="Lower --states"):
        basins.find_states(nodes, populations, len(nodes) + 1)


@pytest.mark.slow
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


def test_parts_that_go_are_named_and_those_that_move_are_not():
    body = ball([0, 0, 0], 0.1, 32)
    first, second, moved = (ball(centre, 0.05, 32) for centre in ([0, 0, 0.3], [0, -0.3, 0], [0.15, 0, 0.26]))
    places = np.array([[0, 0], [1, 0], [1, 1]])
    shares = np.array([0.5, 0.3, 0.2])
    mean = body + first + second

    found = parts.find_parts(mean, np.array([-first, -second]), places, shares, np.arange(3))
    found.sort(key=lambda part: shares @ part.in_nodes)
    assert [shares @ part.in_nodes for part in found] == pytest.approx([0.5, 0.8])
    assert np.array([part.centre for part in found]) == pytest.approx(np.array([[0.3, 0, 0], [0, -0.3, 0]]), abs=0.02)

    (only,) = parts.find_parts(mean, np.array([moved - first, -second]), places, shares, np.arange(3))
    assert only.centre == pytest.approx([0, -0.3, 0], abs=0.02)


def test_a_motion_elsewhere_does_not_make_a_lost_part_reappear():
    part, moved, before, after = (ball([z, 0, x], 0.05, 32) for z, x in ((0, 0.2), (0.2, 0.2), (0, 0), (-0.15, 0)))
    assert parts.Balance.of(moved - part, part > 0.1).reappearing > 0.9
    assert parts.Balance.of(after - before - part, part > 0.1).reappearing < 0.1


def test_z_scores_are_standard_where_nothing_differs():
    maps = np.random.default_rng(0).standard_normal((2, 2, 32, 32, 32), np.float32)
    site = ball([0, 0, 0.2], 0.03, 32)
    maps[:, 1] += 12 * site
    spectra = differences.HalfSpectra(fourier.to_spectrum(maps * masks.sphere(32)), box=32)
    z = spectra.z_scores(0, 1)
    assert z.ravel()[site.argmax()] > 10
    assert z[(site < 1e-4) & (z != 0)].std() == pytest.approx(1, abs=0.15)
    assert spectra.difference(1, 0).argmin() == site.argmax()


def test_a_nodes_values_are_its_particles_and_an_empty_one_lies_between_its_neighbours():
    line = Nodes(np.arange(6.0)[:, None], step=1, blur=1, anchors=2)
    nearest = np.repeat([1, 4, 5], 500)
    values = np.repeat([10.0, 40, 1000], 500)[:, None]
    averages = line.averages(values, nearest, counts=nearest != 5)
    assert averages[:, 0] == pytest.approx([10, 10, 20, 30, 40, 40], abs=0.1)
