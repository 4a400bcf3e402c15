"""The noise that two half-maps share, and its removal.

Poses and states are fitted against the other half-set's maps, so each half-set takes over some of the other's noise.
The half-maps then differ by less than their own quarters say they should. Signal takes no part in that comparison.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier
from specvols_cli.runtime.agreement import agreed

_SIGNIFICANT = 2  # standard errors. Being wrong only lowers the FSC a little.
_SMOOTHING = 1.0  # shells, as a standard deviation
_MOST = 0.8  # of the noise: more is an error of measurement in a small shell


@agreed
def shared_noise(differences: NDArray, mask: NDArray, fitted_shell: int) -> NDArray:
    """(shells,) the correlation of the half-maps' noise within a mask, from `Quartered.differences`.

    It is 0 beyond the last shell that any fit has seen, and everywhere unless it is significant over those shells.
    """
    spectra = (fourier.to_spectrum(difference * mask) for difference in differences)
    found, *expected = (fourier.cross_power(spectrum, spectrum) for spectrum in spectra)
    shortfall = 1 - found / np.mean(expected, 0).clip(1e-300)
    counts = fourier.shell_sizes(len(mask)) * np.mean(mask**2) ** 2 / np.mean(mask**4)  # of independent numbers
    fitted = slice(1, fitted_shell + 1)
    correlations = np.zeros(len(found))

    # A power's relative variance is 2 / count, and that of the mean of two others half as much. The ratio's own
    # bias is that half too.
    shortfall += 1 / counts
    if counts[fitted] @ shortfall[fitted] > _SIGNIFICANT * np.sqrt(3 * counts[fitted].sum()):
        pooled, weights = ndimage.gaussian_filter1d([(counts * shortfall)[fitted], counts[fitted]], _SMOOTHING)
        correlations[fitted] = (pooled / weights).clip(0, _MOST)
    return correlations


def without_shared_noise(halves: NDArray, correlations: NDArray, mask: NDArray) -> NDArray:
    """Half-maps (2, N, N, N) with the same average, whose difference within the mask is as large as its noise.

    With a correlation c, the average holds 1 + c times the noise of independent half-maps, and the difference 1 - c.
    """
    if not correlations.any():
        return halves
    growth = np.sqrt((1 + correlations) / (1 - correlations)) - 1
    spectrum = fourier.to_spectrum((halves[0] - halves[1]) / 2)
    change = mask * fourier.to_volume(
        spectrum * growth.astype(np.float32)[fourier.shells(len(mask)).clip(0, len(growth) - 1)]
    )
    return np.array([halves[0] + change, halves[1] - change])
