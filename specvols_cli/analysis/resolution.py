"""The resolution that two unfiltered half-maps show: within a mask, and place by place."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.filters.places import blur
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import threads

THRESHOLD = 0.143  # of the FSC between half-maps
_RANDOMISED_BELOW = 0.8  # the unmasked FSC from which phases are randomised, as in RELION
_RANDOMISED_VOXELS = 128**3  # a smaller map is randomised several times, or chance would move its resolution
_MOST_DRAWS = 8
_SETTLING_SHELLS = 2  # that a mask spreads the true phases over
_FIRST_BAND = 4  # shells; below it a window holds no whole wave
_BAND_STEP = 1.08  # the ratio of neighbouring bands' frequencies
_BAND_WIDTH = 0.08  # of its frequency, as a standard deviation
_WINDOW = 2  # wavelengths, as a standard deviation: in a narrower one, chance carries some places to the last shell
_LOCAL_BOX = 48  # on which the local resolution is found: the windows are wider than its voxels
_TICKS = 5


def resolution_ticks(finest: float) -> dict[float, str]:
    """For a chart's axis of frequencies in 1/Å: a few of them, and their resolutions in Å."""
    frequencies = finest * np.arange(1, _TICKS + 1) / _TICKS
    return {frequency: f"{1 / frequency:.1f}" for frequency in frequencies.tolist()}


def corrected_fsc(halves: NDArray, mask: NDArray, rng: np.random.Generator) -> NDArray:
    """The FSC (shells,) of two half-maps (2, N, N, N) within a mask, less what the mask itself adds: equation B.11."""
    spectra = fourier.to_spectrum(halves)
    masked = fourier.shell_correlation(*fourier.to_spectrum(halves * mask))
    low = np.flatnonzero(fourier.shell_correlation(*spectra)[1:] < _RANDOMISED_BELOW) + 1
    if not len(low):
        return masked
    beyond = fourier.shells(len(mask)) >= low[0]

    def randomised() -> NDArray:
        for spectrum in spectra:
            spectrum[beyond] *= np.exp(2j * np.pi * rng.random(beyond.sum(), np.float32))
        return fourier.shell_correlation(*fourier.to_spectrum(fourier.to_volume(spectra) * mask))

    draws = np.clip(_RANDOMISED_VOXELS // mask.size, 1, _MOST_DRAWS)
    spurious = np.mean([randomised() for _ in range(draws)], 0)
    corrected = (masked - spurious) / np.maximum(1 - spurious, 1e-6)
    return np.where(np.arange(len(masked)) < low[0] + _SETTLING_SHELLS, masked, corrected.clip(-1, 1))


def _local_correlation(spectra: NDArray, frequency: float) -> NDArray:
    """Of two spectra's maps in a band about this frequency, within a Gaussian window at each place."""
    width = max(_BAND_WIDTH * frequency, 1)
    box = min(spectra.shape[-2], 2 * fft.next_fast_len(int(frequency + 3 * width) + 1, real=True))
    band = np.exp(-0.5 * np.minimum(((fourier.radii(box) - frequency) / width) ** 2, 50)).astype(np.float32)
    first, second = fourier.to_volume(fourier.resize_spectrum(spectra, box) * band)
    shared, power = (
        blur(masks.interpolate(product, _LOCAL_BOX), _WINDOW * _LOCAL_BOX / frequency)
        for product in (first * second, (first**2 + second**2) / 2)
    )
    return shared / power.clip(1e-30)


def local_resolution(halves: NDArray, field_of_view: float) -> NDArray:
    """(N, N, N), in angstroms: where the half-maps' correlation around each voxel first falls to the threshold."""
    box = halves.shape[-1]
    spectra = fourier.to_spectrum(halves / max(float(np.abs(halves).max()), 1e-30))
    count = max(int(np.log(box / 2 / _FIRST_BAND) / np.log(_BAND_STEP)), 1) + 1
    frequencies = np.geomspace(min(_FIRST_BAND, box / 4), box / 2, count)
    correlations = threads.each(lambda frequency: _local_correlation(spectra, frequency), frequencies.tolist())

    reached = np.full(correlations[0].shape, frequencies[0], np.float32)
    resolved = correlations[0] > THRESHOLD
    for step, (before, after) in zip(np.diff(frequencies), pairwise(correlations), strict=True):
        way = np.where(after > THRESHOLD, 1, (before - THRESHOLD) / np.maximum(before - after, 1e-6))
        reached += resolved * way * step
        resolved &= after > THRESHOLD
    return np.float32(field_of_view) / masks.interpolate(reached, box).clip(frequencies[0])
