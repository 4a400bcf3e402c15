"""What a pass promises of its sums."""

import numpy as np
import pytest
from support import acquisition, in_memory, relative_error

from specvols_cli.engine.images import passes
from specvols_cli.engine.kernels.shells import Powers
from specvols_cli.engine.operators import backprojection, strips
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.imaging import fourier
from specvols_cli.imaging.poses import near_planes
from specvols_cli.runtime import context

N, BOX = 1500, 8


@pytest.fixture(scope="module")
def images():
    return in_memory(acquisition(N, BOX), np.random.default_rng(0).standard_normal((N, BOX, BOX), np.float32))


def test_a_million_images_lose_nothing_at_the_origin(images):
    (batch,) = images.batches(2)
    weights = np.ones((N, 1), np.float32)
    once, often = Sums(Band(0, 2), 1, 2), Sums(Band(0, 2), 1, 2)
    once.add(batch, weights)
    for _ in range(700):
        often.add(batch, weights)
    assert often.finish().values[..., 0] == pytest.approx(700 * once.finish().values[..., 0], rel=1e-5)


def test_sums_and_tables_are_the_direct_ones_whatever_the_threads(images):
    (batch,) = images.batches(BOX / 2)
    among = np.arange(N) % 3 > 0
    totals = []
    for count in (1, 2, 5):
        with context.running(count):
            common = {"label": "", "given": [], "among": among}
            totals.append(passes.add_up(images, BOX / 2, lambda block: block.weight.sum(), (), **common))
            (table,) = passes.tabulate(images, BOX / 2, lambda block: [block.weight[:, 3]], [()], **common)
        assert np.array_equal(table, batch.weight[:, 3] * among)
    assert totals[0] == totals[1] == totals[2] == pytest.approx(batch.weight[among].sum(dtype=float), rel=1e-6)


@pytest.mark.parametrize(("r", "band"), [(1, Band(0, 4)), (3, Band(0, 4, False, True)), (14, Band(0, 4))])
def test_many_threads_with_copies_of_the_sums_add_what_one_does(images, r, band, monkeypatch):
    (batch,) = images.batches(BOX / 2)
    weights = np.random.default_rng(1).standard_normal((N, r), np.float32) * (np.arange(N) % 7 > 0)[:, None]
    copies = []
    add_up = strips._add_up
    monkeypatch.setattr(strips, "_add_up", lambda total, terms: copies.append(len(terms)) or add_up(total, terms))

    def summed(threads, teams):
        with context.running(threads) as run:
            run.teams = teams
            sums = Sums(band, r, BOX / 2)
            sums.add(batch, weights)
        return sums.finish().values

    alone = summed(1, 1)
    assert not copies
    shared = summed(16, 4)
    assert copies[0] > 3 and relative_error(shared, alone) < 1e-5
    assert np.array_equal(shared, summed(3, 4))


def test_pooled_moments_are_the_direct_sums(images, monkeypatch):
    monkeypatch.setattr(backprojection, "_POOLED_PARTICLES", 400)
    (batch,) = images.batches(BOX / 2)
    rng = np.random.default_rng(2)
    weights = rng.standard_normal((N, 3), np.float32) * (np.arange(N) % 7 > 0)[:, None]
    covariances, group = rng.random((5, 3, 3), np.float32), rng.integers(5, size=N)
    sums = Sums(Band(0, 4, False, True), 3, 4)
    sums.add(batch, weights, covariances, group)
    near = np.c_[near_planes(np.cross(batch.axes[:, 0], batch.axes[:, 1])), np.ones(N)] * weights.any(1)[:, None]
    second = np.c_[(weights[:, :, None] * weights[:, None] + covariances[group]).reshape(N, -1), np.ones(N)]
    for half in (0, 1):
        assert relative_error(sums.moments[half], near[batch.half == half].T @ second[batch.half == half]) < 1e-5


@pytest.mark.parametrize("box", [6, 90])
def test_compiled_shell_sums_are_numpys(box):
    first, second = fourier.to_spectrum(np.random.default_rng(3).standard_normal((2, box, box, box), np.float32))
    second += first
    powers = Powers(first, second)
    assert powers.shared == pytest.approx(fourier.cross_power(first, second), rel=1e-5)
    assert powers.difference == pytest.approx(fourier.cross_power(first - second, first - second), rel=1e-5)
    assert powers.correlation == pytest.approx(fourier.shell_correlation(first, second), rel=1e-5)


@pytest.mark.parametrize("which", [np.arange(N) % 3 == 0, np.arange(N)[::-2], np.zeros(0, int)])
def test_threads_copy_the_same_particles_as_an_index(images, which, monkeypatch):
    monkeypatch.setattr("specvols_cli.engine.images.slices._COPIED_SAMPLES", 1000)
    (batch,) = images.batches(BOX / 2)
    for rings in (batch, batch.between(2, 4)):
        taken = rings.take(which)
        assert np.array_equal(taken.data, rings.data[which]) and np.array_equal(taken.weight, rings.weight[which])
