"""The loops that measure images and maps, against NumPy in double precision."""

import mrcfile
import numpy as np
import pytest

from specvols_cli.engine.images.pixels import Spread
from specvols_cli.engine.kernels import shells
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.runtime.errors import InputError


@pytest.mark.parametrize("scale", [1e-25, 1, 1e30])
def test_the_spread_of_pixels_in_any_units(scale):
    images = np.float32(scale * np.random.default_rng(0).normal(50, 1, (5, 14, 14)))
    exact = images.reshape(5, -1).astype(float)
    spread = Spread.of(images)
    assert spread.deviation == pytest.approx(exact.std(1), rel=1e-9, abs=0)
    assert spread.crest == pytest.approx(np.abs(exact - exact.mean(1)[:, None]).max(1) / exact.std(1))


def test_blank_images_have_no_spread_and_broken_ones_an_unknown_one():
    images = np.full((4, 14, 14), 0.1, np.float32)
    images[1, 3, 3] = np.nan
    images[2, 0, 0] = np.inf
    images[3, 5, 5] = -np.inf
    spread = Spread.of(images)
    for values in (spread.deviation, spread.crest):
        assert np.array_equal(values, [0, np.nan, np.nan, np.nan], equal_nan=True)


def test_the_samples_sums_by_group_and_shell():
    rng = np.random.default_rng(1)
    weight = np.float32(1e25 * rng.random((9, 40)))[:, 3:]
    data = np.complex64(1e22 * (rng.standard_normal((9, 40)) + 1j * rng.standard_normal((9, 40))))[:, 3:]
    group = np.array([2, 0, -1, 2, 2, 0, -1, 0, 2])
    shell = rng.integers(6, size=37)
    sums = np.zeros((4, 3, 6))
    shells.add_samples(weight, data, group, shell, sums)
    terms = np.array([np.abs(data.astype(complex)) ** 2, weight, weight.astype(float) ** 2, np.ones(weight.shape)])
    expected = np.einsum("tij,ig,js->tgs", terms, group[:, None] == np.arange(3), shell[:, None] == np.arange(6))
    assert sums == pytest.approx(expected)


def test_a_maps_header_has_its_statistics(tmp_path):
    volume = np.float32(np.random.default_rng(2).normal(np.arange(60)[:, None, None], 3, (60, 60, 60)))
    write_map(tmp_path / "map.mrc", volume, 1.5)
    assert mrcfile.validate(tmp_path / "map.mrc")
    with mrcfile.open(tmp_path / "map.mrc") as mrc:
        stated = [float(mrc.header[name]) for name in ("dmin", "dmax", "dmean", "rms")]
    assert stated == pytest.approx([volume.min(), volume.max(), volume.mean(dtype=float), volume.std(dtype=float)])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_map_that_is_not_finite_is_not_written(tmp_path, value):
    volume = np.zeros((60, 60, 60), np.float32)
    volume[-1, 5, 5] = value
    with pytest.raises(InputError, match="not finite"):
        write_map(tmp_path / "map.mrc", volume, 1.5)
    assert not list(tmp_path.iterdir())
