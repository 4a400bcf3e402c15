"""Priors that depend on frequency alone, learned from what two half-sets agree on."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

_FLOOR = 1e-3  # the least signal-to-noise ratio, so that nothing is exactly zero


def shell_signal(first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """Per shell, the power per voxel that two spectra share, and that of the noise in each."""
    difference = first - second
    shared = fourier.shell_means(first.real * second.real + first.imag * second.imag)
    return shared, fourier.shell_means(difference.real**2 + difference.imag**2) / 2


def shell_snr(first: NDArray, second: NDArray) -> NDArray:
    """Per shell, the signal-to-noise ratio of the two spectra's average, smoothed where it is low."""
    signal, noise = shell_signal(first, second)
    ratio = 2 * signal / np.maximum(noise, 1e-8 * np.abs(signal) + 1e-300)
    smooth = ndimage.gaussian_filter1d(ratio.clip(-1, 3), 1.0, mode="nearest")
    return np.maximum(np.where(ratio > 1, ratio, smooth), _FLOOR)


def shell_filter(halves: NDArray, snr: NDArray) -> NDArray:
    """The maps of the average of spectra (2, r, ...) after a Wiener filter with `snr` (r, shells)."""
    box = halves.shape[2]
    shell, gain = fourier.shells(box).clip(0, box // 2), np.asarray(snr / (1 + snr) / 2, np.float32)
    return np.array(
        threads.each(lambda i: fourier.to_volume((halves[0, i] + halves[1, i]) * gain[i, shell]), range(len(snr)))
    )
