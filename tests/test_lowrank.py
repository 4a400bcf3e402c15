"""The low-rank covariance's iteration."""

import numpy as np
from support import acquisition, in_memory, ok, summary

from specvols_cli.imaging import fourier, masks
from specvols_cli.stages import lowrank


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


def test_components_too_fine_for_the_first_box_are_found(tmp_path):
    """A turning head has a pair of components for each harmonic, and the second pair is all but absent at 16 px."""
    ok("simulate", "spin", "-o", tmp_path / "data", "--box", 48, "-n", 9000, "--noise", 20)
    ok("mean", tmp_path / "data/particles.star", "-o", tmp_path / "job")
    ok("covariance", tmp_path / "job")
    assert summary(tmp_path / "job")["significant_components"] >= 4
