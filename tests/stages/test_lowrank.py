"""The low-rank covariance's iteration."""

from dataclasses import replace

import numpy as np
import pytest
from support import acquisition, in_memory, lump, ok, summary

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging import fourier, masks
from specvols_cli.stages.components import growth, lowrank, merit
from specvols_cli.stages.poses import nuisances as rigid_nuisances


def test_factors_with_nothing_to_fit_fade():
    n, box, rng = 1000, 16, np.random.default_rng(0)
    images = in_memory(acquisition(n, box), rng.standard_normal((n, box, box), np.float32))
    mask = np.float32(masks.centre_distance(box) < 0.3)
    model = lowrank.Model(
        rng.standard_normal((3, box, box, box), np.float32), np.zeros((0, box, box, box)), np.zeros(0)
    )
    start = np.sum(model.factors**2)
    for i in range(10):
        model = lowrank.improve(model, images, np.arange(n) % 2, mask, f"round {i}")
    power = np.abs(fourier.to_spectrum(model.factors)) ** 2
    assert np.sum(model.factors**2) < 0.01 * start
    assert power[:, fourier.radii(box) > box / 2 + 1].sum() < 0.05 * power.sum()
    assert np.sum(model.factors[:, mask == 0] ** 2) < 0.1 * np.sum(model.factors**2)


@pytest.mark.slow
def test_components_too_fine_for_the_first_box_are_found(tmp_path):
    """A turning head has a pair of components for each harmonic, and the second pair is all but absent at 16 px."""
    ok("simulate", "spin", "-o", tmp_path / "data", "--box", 48, "-n", 9000, "--noise", 20)
    ok("mean", tmp_path / "data/particles.star", "-o", tmp_path / "job")
    ok("covariance", tmp_path / "job")
    assert summary(tmp_path / "job")["significant_components"] >= 4


@pytest.mark.parametrize("strength", [0, 1])
def test_only_nuisances_that_the_images_lack_go_dormant(strength):
    box, n, rng = 16, 6000, np.random.default_rng(0)
    noise = in_memory(acquisition(n, box), rng.standard_normal((n, box, box), np.float32))
    source = Cached(noise, box / 2, np.inf)
    (batch, *_), mean = list(source.batches(box / 2)), np.float32(lump().volume(np.zeros((1, 1)), box))
    nuisances = rigid_nuisances.nuisance_volumes(mean, box)
    information = np.einsum("bii->i", Projector.of(nuisances).correlate(batch)[0]) / len(batch)
    for batch in source.batches(box / 2):
        Projector.of(nuisances[2:3]).subtract(batch, rng.normal(0, np.sqrt(strength / information[2]), (len(batch), 1)))
    model = lowrank.Model(1e-6 * nuisances[7:], nuisances, 0.02 / information)  # all start as if they were absent
    for _ in range(4):
        model = lowrank.improve(model, source, np.arange(n) % 2, masks.sphere(box), "")
    assert (2 in model.active) == bool(strength) and len(model.dormant) >= 5
    assert model.strengths[2] > 0.15 if strength else model.strengths.max() < 0.05


class Spots:
    """A source of residuals in which each of some small spots comes and goes by itself."""

    def __init__(self, count, deviation, n=1500, box=24):
        rng = np.random.default_rng(1)
        spot = np.exp(-0.5 * (masks.centre_distance(box) / 0.035) ** 2)
        corners = rng.permutation(27)[:count, None] // [1, 3, 9] % 3 - 1
        self.spots = np.array([np.roll(spot, 4 * corner, (0, 1, 2)) for corner in corners])
        self.noise = in_memory(acquisition(n, box), deviation * rng.standard_normal((n, box, box), np.float32))
        self.amounts, self.rows = rng.standard_normal((n, count)), np.arange(n)
        (batch,) = self.noise.batches(box / 2)
        self.spots *= np.sqrt(6 / Projector.of(self.spots[:1]).correlate(batch)[0].mean())

    def __len__(self):
        return len(self.rows)

    def batches(self, limit, skip=None):
        for batch in self.noise.batches(limit, skip):
            Projector.of(self.spots).subtract(batch, self.amounts[batch.rows])
            yield batch


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "deviation", "options", "factors", "box", "limit"),
    [
        (2, 1, {}, 8, 16, None),
        (2, 1.2, {}, 8, 16, None),  # the noise is underestimated
        (11, 1, {"largest_box": 24}, 16, 24, None),
        (11, 1, {"q": 8}, 8, 16, None),
        (11, 1, {"spare_bytes": 0}, 8, 16, "memory"),
    ],
)
def test_the_search_grows_as_far_as_the_data_and_the_limits_allow(count, deviation, options, factors, box, limit):
    source, mask = Spots(count, deviation), masks.sphere(24)
    half = source.rows % 2
    training, mean = np.where(half, -1, source.rows // 2 % 2), np.float32(masks.centre_distance(24) < 0.3)
    mean *= source.spots.max()
    plain = growth.Growth(
        source=Cached(source, 8, 1e9),
        mean=mean,
        box=16,
        mask=mask,
        background=source.spots[:0],
        training=training,
        halves=half,
        rng=np.random.default_rng(0),
        label="",
    )
    chosen = replace(plain, **options)
    model = chosen.grow(chosen.draft(merit.FACTORS_AT_FIRST))
    assert (len(model.factors), model.box) == (factors, box)
    assert limit in chosen.record.limit if limit else chosen.record.limit is None
    decoy = chosen._random_factors(1, box)
    assert (merit.assess(model, decoy, source, half == 1, "").z_scores > 5).sum() == min(count, factors)
