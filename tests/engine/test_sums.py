"""What a pass promises of its sums."""

import numpy as np
import pytest
from support import acquisition, in_memory

from specvols_cli.engine.images import passes
from specvols_cli.engine.operators.backprojection import Band, Sums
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
