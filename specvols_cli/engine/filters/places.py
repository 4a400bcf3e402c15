"""Where in a map its power lies."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier

SMOOTHING = 0.27  # of a local power, in wavelengths: about the least that evens out a wave's own ripple
_MOST_TURNS = 100  # of the search for a rotation
_SETTLED = 1e-6
_INERTIA = 1e-8  # holds volumes below a hundredth of the strongest still, or rounding alone would turn them


def localising_rotation(loadings: NDArray) -> NDArray:
    """The rotation (q, q) of volumes (q, V) after which each is as concentrated as it can be: quartimax."""
    power = np.einsum("ij,ij->j", loadings, loadings)
    strong = loadings[:, power >= 0.999 * power.mean()].astype(float)
    strong /= np.abs(strong).max() or 1
    rotation = np.linalg.eigh(strong @ strong.T)[1]
    reached = 0.0
    for _ in range(_MOST_TURNS):
        turned = rotation.T @ strong
        gradient = strong @ (turned * turned * turned).T
        left, values, right = np.linalg.svd(gradient + _INERTIA * np.abs(gradient).max() * rotation)
        rotation = left @ right
        if values.sum() <= reached * (1 + _SETTLED):
            break
        reached = values.sum()
    return rotation


def blur(values: NDArray, sigma: float) -> NDArray:
    """A periodic Gaussian blur of a cube, as three matrix products."""
    kernel = ndimage.gaussian_filter1d(np.eye(len(values), dtype=np.float32), sigma, mode="wrap")
    return fourier.along_each_axis(values, kernel)
