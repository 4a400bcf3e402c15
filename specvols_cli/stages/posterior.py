"""One particle's linear model: residual = slices of (nuisance volumes, then eigenvolumes) x coefficients + noise.

An error in a particle's contrast or pose changes its image, to first order, by a multiple of the mean or of
one of its derivatives. Fitting those per particle keeps them out of the coordinates.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine import small_systems
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads
from specvols_cli.stages.junk import LEAST_CONTRAST

RIGID = 7  # the contrast, three shifts and three turns
SHIFTS, TURNS = slice(1, 4), slice(4, 7)
START_VARIANCES = np.array([0.2, 0.01, 0.01, 0.01, 0.03, 0.03, 0.03]) ** 2  # generous, so that no factor learns them


def rigid_volumes(mean: NDArray, box: int) -> NDArray:
    """The mean, its change per shift of one box along x, y and z, and per radian about them, at a smaller box."""
    working = min(len(mean), box + 8)
    spectrum = fourier.resize_spectrum(fourier.to_spectrum(mean), working)
    dx, dy, dz = (
        fourier.to_volume(spectrum * (2j * np.pi * k).astype(np.complex64)) for k in fourier.frequencies(working)
    )
    x = np.asarray((np.arange(working) - working // 2) / working, np.float32)
    y, z = x[:, None], x[:, None, None]
    turns = [y * dz - z * dy, z * dx - x * dz, x * dy - y * dx]
    return fourier.resize(np.array([fourier.to_volume(spectrum), dx, dy, dz, *turns]), box)


def oversampling(box: int) -> float:
    """Small boxes hold the strongest signal and are cheap to pad, so they are interpolated most finely."""
    return float(np.clip(64 / box, 1, 3))


@dataclass(frozen=True)
class Posterior:
    means: NDArray  # (b, m)
    covariances: NDArray  # (b, m, m)
    contrast: NDArray  # (b,) the factor on every volume but the first
    gain: NDArray  # (b,) log likelihood, less that of noise alone


def invert(matrices: NDArray, ridge: NDArray) -> tuple[NDArray, NDArray]:
    """The inverses and log determinants of matrices (b, m, m) plus diag(ridge)."""
    inverses, logs = np.empty(matrices.shape, np.float32), np.empty(len(matrices))
    matrices, ridge = np.ascontiguousarray(matrices, np.float32), np.ascontiguousarray(ridge, np.float32)
    threads.each_part(lambda p: small_systems.invert(matrices[p], ridge, inverses[p], logs[p]), len(matrices))
    return inverses, logs


def infer(grams: NDArray, rights: NDArray, variances: NDArray, with_contrast: bool) -> Posterior:
    """The Gaussian posterior of coefficients with these prior variances: the paper's Wiener estimator.

    With `with_contrast`, the first volume is the mean, and 1 plus its coefficient scales all the others.
    """
    contrast = np.ones(len(grams), np.float32)
    for step in range(1 + with_contrast):
        scale = np.repeat(contrast[:, None], grams.shape[1], 1)
        scale[:, 0] = 1
        covariances, logs = invert(grams * (scale[:, :, None] * scale[:, None]) if step else grams, 1 / variances)
        means = (covariances @ (rights * scale)[..., None])[..., 0]
        if with_contrast and not step:
            contrast = (1 + means[:, 0]).clip(LEAST_CONTRAST)
    gain = 0.5 * ((means * rights * scale).sum(1) - logs - np.log(variances).sum())
    return Posterior(means, covariances, contrast, gain)
