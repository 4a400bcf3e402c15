"""The Wiener filter of half-maps, against its formula voxel by voxel."""

import numpy as np
import pytest
from support import relative_error

from specvols_cli.imaging import fourier
from specvols_cli.inference import half_maps

BOX = 24
SHELL = fourier.shells(BOX).clip(0, BOX // 2)


def noisy_halves(snr):
    signal, *noise = fourier.to_spectrum(np.random.default_rng(0).standard_normal((3, 1, BOX, BOX, BOX), np.float32))
    return np.float32(np.sqrt(snr / 2)) * signal + np.array(noise)


@pytest.mark.parametrize("snr", [0.5, 8])
def test_the_halves_show_their_averages_signal_to_noise_ratio(snr):
    assert half_maps.shell_snr(noisy_halves(snr))[0, 6:].mean() == pytest.approx(snr, rel=0.15)


def test_even_coverage_gives_the_textbook_filter():
    halves, snr = noisy_halves(1), np.linspace(5, 0.1, BOX // 2 + 1)[None]
    together, apart = (ratio[0, SHELL] / (1 + ratio[0, SHELL]) for ratio in (snr, snr / 2))
    assert relative_error(half_maps.by_shell(halves, snr), fourier.to_volume(halves.mean(0) * together)) < 1e-5
    assert relative_error(half_maps.by_shell(halves, snr, separately=True), fourier.to_volume(halves * apart)) < 1e-5


def test_a_half_set_counts_by_its_coverage():
    halves, snr = noisy_halves(1), np.full((1, BOX // 2 + 1), 4.0)
    coverage = np.float32([np.full(SHELL.shape, 3), np.full(SHELL.shape, 1)])
    expected = fourier.to_volume((3 * halves[0] + halves[1]) / (4 + 4 / 4))
    assert relative_error(half_maps.by_shell(halves, snr, coverage=coverage), expected) < 1e-5
