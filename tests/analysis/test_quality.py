"""Resolution by direction and by place, B-factors and filters."""

import numpy as np
import pytest

from specvols_cli.analysis import quality
from specvols_cli.analysis.quality import CONE_DEGREES, DIRECTIONS, Quality
from specvols_cli.analysis.sharpening import Guinier, Sharpening
from specvols_cli.imaging import fourier, masks

BOX = 32
FIELD = 64.0


def noise(seed, count=1):
    return np.random.default_rng(seed).standard_normal((count, BOX, BOX, BOX), np.float32)


def filtered(volume, factors):
    return fourier.to_volume(fourier.to_spectrum(volume) * np.float32(factors))


def falling(b_factor):
    return filtered(noise(0)[0], np.exp(b_factor * (fourier.radii(BOX) / FIELD) ** 2 / 4))


def test_the_resolution_is_the_first_crossing_beyond_the_lowest_shells():
    assert quality.last_shell_above(np.array([1, 0, 1, 1, 1, 0.1, 0.5, 0]), 0.143) == 4
    assert quality.last_shell_above(np.ones(9), 0.143) == 8


def test_a_b_factor_is_found_and_undone():
    guinier = Guinier.of(falling(-120), np.ones(BOX // 2 + 1), FIELD, resolution=4)
    assert guinier.b_factor == pytest.approx(-120, rel=0.05)
    sharp = Sharpening(np.ones(BOX // 2 + 1), BOX // 2, -120, FIELD).sharpened(falling(-120))
    assert Guinier.of(sharp, np.r_[np.ones(BOX // 2), 0], FIELD, resolution=4).b_factor == pytest.approx(0, abs=8)
    assert Guinier.of(falling(-120), np.ones(BOX // 2 + 1), FIELD, resolution=12).b_factor is None


def test_the_fsc_in_a_cone_is_the_direct_sum():
    first, second = noise(1) + noise(2, 2)
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(BOX, 1 / BOX)] * 3, indexing="ij")[::-1], -1)
    radius = np.linalg.norm(k, axis=-1)
    nearest = DIRECTIONS[np.abs(k @ DIRECTIONS.T).argmax(-1)]
    cone = (np.abs(nearest @ DIRECTIONS[70]) >= np.cos(np.radians(CONE_DEGREES))) & (np.rint(radius) == 12)
    a, b = np.fft.fftn(first)[cone], np.fft.fftn(second)[cone]
    direct = np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)
    assert quality.directional_fsc(*fourier.to_spectrum(np.array([first, second])))[70, 12] == pytest.approx(direct)


def test_a_map_that_is_smeared_along_z_is_worst_along_z():
    _, _, kz = fourier.frequencies(BOX)
    halves = 3 * filtered(noise(0)[0], np.exp(-((kz / 4) ** 2))) + noise(1, 2)
    measured = Quality.of(halves, masks.sphere(BOX), FIELD, np.random.default_rng(0))
    best, worst = measured.directional_range
    assert DIRECTIONS[measured.directional_resolutions.argmax(), 2] > 0.7 and worst > 2 * best


def test_the_local_filter_keeps_detail_only_where_it_is_resolved():
    upper = np.arange(BOX)[:, None, None] >= BOX // 2
    local_resolution = np.broadcast_to(np.where(upper, 5, 12), (BOX,) * 3).astype(np.float32)
    sharpening = Sharpening(np.ones(BOX // 2 + 1), 8, 0, FIELD)
    (volume,) = noise(0)
    local = sharpening.locally_filtered(volume, local_resolution)
    assert local[BOX // 2 :].var() > 8 * local[: BOX // 2].var()  # the spheres that pass hold 14 times as much
    assert np.allclose(sharpening.locally_filtered(volume, np.full_like(volume, 8)), sharpening.sharpened(volume))
