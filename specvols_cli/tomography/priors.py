"""Priors on volumes, learned from what two half-sets agree on."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, threads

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
    shell, gain = fourier.shells(box).clip(0, box // 2), np.float32(snr / (1 + snr) / 2)
    return np.array(
        threads.each(lambda i: fourier.to_volume((halves[0, i] + halves[1, i]) * gain[i, shell]), range(len(snr)))
    )


def band_centres(box: int) -> list[float]:
    """Frequencies about a quarter apart, and at least four shells."""
    centres = [0.0]
    while centres[-1] < box / 2 - 2:
        centres.append(centres[-1] + max(4, round(0.2 * centres[-1])))
    return centres


def _window(centres: Sequence[float], band: int, box: int) -> NDArray:
    """One of the raised-cosine windows that sum to 1."""
    position = np.interp(fourier.radii(box), centres, np.arange(len(centres)))
    return np.float32(np.cos(np.pi / 2 * np.minimum(np.abs(position - band), 1)) ** 2)


def local_filter(halves: NDArray, mask: NDArray, floor: float = _FLOOR) -> NDArray:
    """Denoise the average of two half-sets' spectra (2, r, ...), whose maps lie within `mask`."""
    r, box = halves.shape[1], halves.shape[2]
    centres, out = band_centres(box), np.zeros_like(halves[0])
    for band in range(len(centres))[ranks.index() :: ranks.count()]:
        top = centres[min(band + 1, len(centres) - 1)]
        size = min(box, 2 * int(np.ceil(top / 4 + 0.5)) * 4)
        window, inside = _window(centres, band, size), masks.interpolate(mask, size)
        volume = float((inside**2).sum())

        def split(i: int, size: int = size, window: NDArray = window) -> NDArray:
            return fourier.to_volume(fourier.resize_spectrum(halves[:, i], size) * window)

        parts = threads.each(split, range(r))
        noise = np.array([np.sum((a - b) ** 2) / 2 / volume for a, b in parts]) + 1e-30
        signal = np.maximum([np.sum(a * b) / volume for a, b in parts], floor * noise)
        weight = signal / (noise + signal) ** 2
        pooled = sum(np.float32(w) * a * b for w, (a, b) in zip(weight, parts, strict=True)) / (weight @ signal)
        sigma = size * max(0.35 / max(centres[band], 4), 0.022)
        local = np.maximum(ndimage.gaussian_filter(np.float32(pooled), sigma), 0.02)
        for i in range(r):
            power = local * np.float32(2 * signal[i] / noise[i])
            filtered = fourier.to_spectrum(parts[i].mean(0) * power / (power + 1))
            out[i] += fourier.resize_spectrum(filtered, box)
    return ranks.total(out)
