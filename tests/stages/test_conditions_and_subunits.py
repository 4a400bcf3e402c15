"""Comparing conditions and counting subunits, on likelihoods that are drawn directly."""

from itertools import product

import numpy as np
import pytest
from landscape_support import ball, distribution, measured, on_a_line
from support import acquisition, clean_images, in_memory, lump

from specvols_cli.formats.jobs.landscape_findings import SIGNIFICANT
from specvols_cli.imaging import symmetry
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.maps import combine
from specvols_cli.stages.landscape import conditions, envelopes, subunits
from specvols_cli.stages.landscape.anchors import sketch
from specvols_cli.stages.landscape.basins import find_states
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.distribution import Distribution
from specvols_cli.stages.landscape.grouping import Grouping
from specvols_cli.stages.landscape.likelihoods import Likelihoods
from specvols_cli.stages.landscape.populations import FOLDS, interval

N = 2000
SECOND = np.arange(N) >= N // 2
MICROGRAPH = np.arange(N) // 100


def comparison(whole, rng, condition=SECOND, micrograph=MICROGRAPH):
    grouping = Grouping(["a", "b"], condition.astype(int), micrograph, np.arange(N))
    return conditions.compare(whole, find_states(whole.nodes, whole.populations).of_nodes, grouping, rng)


def compared(places, rng, condition=SECOND):
    return comparison(distribution(measured(on_a_line(places), rng)), rng, condition)


def test_a_change_of_shares_is_measured():
    rng = np.random.default_rng(0)
    found = compared(5.0 * (np.arange(N) // FOLDS % 5 < 1 + SECOND), rng)
    assert found.shares[:, 1, 0] == pytest.approx([0.2, 0.4], abs=0.02)
    assert found.differences[0, 1, 1] < 0.2 < found.differences[0, 1, 2]
    assert found.energies[0, 1, 1] < np.log(0.2 / 0.8) - np.log(0.4 / 0.6) < found.energies[0, 1, 2] < 0
    assert found.p_values[0] < 1e-4 and not found.bounds_only.any()


def test_a_state_that_one_condition_lacks_gives_only_a_bound():
    rng = np.random.default_rng(0)
    found = compared(8.0 * (rng.random(N) < 0.4 * SECOND), rng)
    assert found.bounds_only[0, 1] and "ΔΔG against state 1 below -" in found.lines()[-1]


def test_a_shift_within_one_basin_is_a_difference():
    rng = np.random.default_rng(0)
    found = compared(rng.normal(0.6 * SECOND, 2), rng)
    assert found.shares.shape[1] == 1 and "by a shift within a basin" in found.summary()


@pytest.mark.parametrize("size", [1, 4])
def test_a_tiny_condition_differs_from_nothing(size):
    rng = np.random.default_rng(0)
    found = compared(5.0 * (rng.random(N) < 0.3), rng, np.arange(N) < size)
    assert found.p_values[0] > SIGNIFICANT and np.isfinite(found.energies).all()
    assert found.shares[1, 1, 1] < 0.3 < found.shares[1, 1, 2]


def test_a_blurred_grid_gets_its_envelope():
    box = 24
    a = acquisition(200, box)
    second = np.arange(200) >= 100
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(box, 1 / box)] * 2))
    pixels = 1e3 * clean_images(lump(), a, np.zeros((200, 1)))
    pixels[second] = np.fft.ifft2(np.fft.fft2(pixels[second]) * 0.7 * np.exp(-((radii / 12) ** 2))).real
    images = in_memory(a, pixels)
    mean = np.float32(1e3 * lump().volume(np.zeros((1, 1)), box))
    grouping = Grouping(["a", "b"], second.astype(int), np.zeros(200, int), np.arange(200))

    found = envelopes.measure(images, mean, grouping, box)
    shells = np.arange(1, 9)
    assert (found[1] / found[0])[shells] == pytest.approx(0.7 * np.exp(-((shells / 12) ** 2)), rel=0.05)
    again = envelopes.measure(envelopes.applied(images, found, grouping), mean, grouping, box)
    assert again[:, shells] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_micrographs_that_differ_are_no_difference_of_the_conditions():
    by_micrograph = []
    by_particle = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        places = 5.0 * (rng.random(N) < rng.beta(2, 4, 20)[MICROGRAPH])
        whole = distribution(measured(on_a_line(places), rng, quality=np.where(SECOND, 0.5, 1.5)))
        by_micrograph.append(comparison(whole, rng).p_values[0])
        by_particle.append(comparison(whole, rng, micrograph=np.zeros(N, int)).p_values[0])
    assert np.sum(np.array(by_micrograph) < SIGNIFICANT) <= 1
    assert np.sum(np.array(by_particle) < SIGNIFICANT) >= 5


def ising(order, neighbours, coupling, field=-0.1):
    rings = np.array(list(product([-1, 1], repeat=order)))
    odds = np.exp(coupling * rings[:, neighbours].prod(2).sum(1) + field * rings.sum(1))
    return rings, odds / odds.sum()


@pytest.mark.parametrize("coupling", [-0.7, 0, 1.5])
def test_the_coupling_of_an_ising_ring_is_its_own(coupling):
    neighbours = np.c_[np.arange(5), np.roll(np.arange(5), 1)]
    rings, shares = ising(5, neighbours, coupling)
    assert subunits.coupling(shares[None], rings, neighbours) == pytest.approx([coupling], abs=1e-6)


def expanded(places, operators, rng):
    """The likelihoods of all symmetry copies. Axis j is the subunit that operator j brings to the first one's place."""
    order = len(operators)
    products = operators[:, None] @ operators
    shown = np.abs(products[:, :, None] - operators).sum((3, 4)).argmin(2)
    first = Equations.unpacked(measured(places - places.mean(), rng).terms)
    terms = np.stack([first.packed(axes) for axes in shown], 1).reshape(order * len(places), -1)
    rows = np.arange(len(terms))
    poses = np.tile(operators, (len(places), 1, 1))
    return Likelihoods(rows, terms), Copies.of(rows // order, poses, operators)


def symmetric_landscape(places, group, rng, joined=True):
    operators = symmetry.operators(group)
    likelihoods, copies = expanded(places, operators, rng)
    sketched = sketch(likelihoods)
    folds = copies.molecule % FOLDS
    turns = copies.turns(sketched.likelihoods, sketched.variances) if joined else None
    whole = Distribution.fitted(sketched, folds, rng, copies=len(operators), turns=turns)
    blobs = np.array([ball(centre[::-1], 0.04) for centre in operators @ [0.25, 0.05, 0.08]])
    site = subunits.find_site(combine(sketched.axes.T, blobs), sketched.variances, operators)
    states = find_states(whole.nodes, whole.populations)
    centres = whole.centres(states.of_nodes)
    found = site and subunits.find_subunits(whole, site, state_places=centres, copies=copies, folds=folds, rng=rng)
    return whole.populations.node_draws @ states.classes, found


@pytest.mark.parametrize(
    ("group", "coupling"), [("C2", -0.4), ("C3", 0.5), pytest.param("D3", 0.4, marks=pytest.mark.slow)]
)
def test_subunits_are_counted_in_molecules(group, coupling):
    rng = np.random.default_rng(0)
    operators = symmetry.operators(group)
    order = len(operators)
    rings, shares = ising(order, subunits._neighbours(np.array([0.25, 0.05, 0.08]), operators), coupling, field=-0.2)
    out = rings[rng.choice(len(rings), N, p=shares)] > 0
    _, found = symmetric_landscape(4.0 * out, group, rng)

    true = np.bincount(out.sum(1), minlength=order + 1) / N
    shares, low, high = found.counts.T
    assert shares == pytest.approx(true, abs=0.02)
    assert (high - low >= 0.9 * 2 * 1.96 * np.sqrt(true * (1 - true) / N))[true > 0.02].all()
    assert found.coupling[1] < coupling < found.coupling[2] < found.coupling[1] + 0.2
    assert max(np.mean((found.chances[::order, 1] > 0.5) == column) for column in out.T) > 0.95
    assert np.mean((found.chances[:, 1] > 0.5).reshape(N, order).sum(1) == out.sum(1)) > 0.75


def test_turned_copies_are_one_state_with_the_error_of_the_molecules():
    rng = np.random.default_rng(0)
    out = rng.random((N, 3)) < 0.3
    draws, found = symmetric_landscape(7.0 * out, "C3", rng)
    true = np.bincount(out.sum(1)) / N
    assert draws.mean(0) == pytest.approx(np.sort(true)[::-1], abs=0.01)
    assert list(found.in_states.sum(1)) == list(np.argsort(-true))
    assert np.diff(interval(draws))[0] == pytest.approx(2 * 1.96 * np.sqrt(true.max() * (1 - true.max()) / N), rel=0.25)


def test_subunits_that_all_change_at_once_are_not_counted():
    rng = np.random.default_rng(0)
    draws, found = symmetric_landscape(np.repeat(4.0 * (rng.random((N, 1)) < 0.3), 3, 1), "C3", rng)
    assert found is None and draws.mean(0) == pytest.approx([0.7, 0.3], abs=0.03)


def test_without_every_turned_axis_a_subunit_still_has_its_states():
    rng = np.random.default_rng(0)
    out = rng.random((N, 3)) < 0.3
    likelihoods, copies = expanded(5.0 * out, symmetry.operators("C3"), rng)
    assert copies.turns(likelihoods.along(np.eye(3)[:, :2]), np.full(2, 5)) is None

    _, found = symmetric_landscape(5.0 * out, "C3", rng, joined=False)
    assert found.shares[1, 0] == pytest.approx(out.mean(), abs=0.02)
    assert "not counted" in found.lines()[0] and list(found.tables()) == ["subunit_states"]
