"""One particle's linear model: residual = slices of (nuisance volumes, then eigenvolumes) x coefficients + noise.

An error in a particle's contrast, pose or B factor changes its images, to first order, by a multiple of the mean or of
one of its derivatives. Fitting those per particle keeps them out of the coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.kernels import small_systems
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging import fourier
from specvols_cli.inference.shrinkage import Measured
from specvols_cli.runtime import threads
from specvols_cli.stages.mean.junk import LEAST_CONTRAST

# The nuisances that every particle has, in the order of `nuisance_volumes`.
RIGID = 8
CONTRAST, SHIFTS, TURNS, BLUR = slice(0, 1), slice(1, 4), slice(4, 7), slice(7, 8)
POSE = slice(SHIFTS.start, TURNS.stop)
GROUPS = (CONTRAST, SHIFTS, TURNS, BLUR)  # each shares one variance
# Generous, so that no factor learns them.
START_VARIANCES = np.array([0.2, 0.01, 0.01, 0.01, 0.03, 0.03, 0.03, 3e-4]) ** 2
MARGIN = 8  # derivatives are taken on a box this much larger, since cutting disturbs the last few shells
_RARE = 25  # times the coordinates' variance, when junk is judged: a state of 1% lies ten deviations out
_VARIANCE_ROUNDS = 15
_NEGLIGIBLE = 1e-3  # of one particle's noise: the least variance, from which a fit can still recover


def nuisance_volumes(mean: NDArray, box: int) -> NDArray:
    """The mean and its derivatives at a smaller box (equation 4.2).

    They are per shift of one box along x, y and z, per radian about them, and per unit of b in exp(-b |k|^2).
    """
    working = min(len(mean), box + MARGIN)
    spectrum = fourier.resize_spectrum(fourier.to_spectrum(mean), working)
    dx, dy, dz = (
        fourier.to_volume(spectrum * (2j * np.pi * k).astype(np.complex64)) for k in fourier.frequencies(working)
    )
    x = np.asarray((np.arange(working) - working // 2) / working, np.float32)
    y, z = x[:, None], x[:, None, None]
    turns = [y * dz - z * dy, z * dx - x * dz, x * dy - y * dx]
    blur = fourier.to_volume(-(fourier.radii(working) ** 2) * spectrum)
    return fourier.resize(np.array([fourier.to_volume(spectrum), dx, dy, dz, *turns, blur]), box)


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
    """The Gaussian posterior of coefficients with these prior variances: equation 4.3, the paper's Wiener estimator.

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


def fit_variances(grams: NDArray, rights: NDArray, start: NDArray, groups: Sequence[slice]) -> NDArray:
    """The prior variances of greatest likelihood (equation 4.4). Each group shares one; the rest stay as they start."""
    variances, information = start.copy(), np.einsum("bii->i", grams, dtype=float) / len(grams)
    for _ in range(_VARIANCE_ROUNDS):
        fit = infer(grams, rights, variances, with_contrast=False)
        explained = np.mean(fit.means.astype(float) ** 2, 0)
        determined = 1 - np.einsum("bii->i", fit.covariances, dtype=float) / len(grams) / variances
        for group in groups:
            least = _NEGLIGIBLE / max(information[group].mean(), 1e-30)
            variances[group] = max(explained[group].sum() / max(determined[group].sum(), 1e-4), least)
    return variances


@dataclass(frozen=True)
class Equations:
    """Each particle's normal equations, with the first volume's part in the outline's frequencies kept apart."""

    grams: NDArray  # (b, m, m)
    rights: NDArray  # (b, m)
    outline_gram: NDArray  # (b, m) the first row of the Gram matrix, from those frequencies alone
    outline_right: NDArray  # (b,)

    @classmethod
    def of(cls, projector: Projector, batch: Slices, outline: float) -> "Equations":
        coarse, fine = (projector.correlate(batch.between(*zone)) for zone in ((0, outline), (outline, projector.stop)))
        return cls(coarse[0] + fine[0], coarse[1] + fine[1], coarse[0][:, 0], coarse[1][:, 0])

    def plus(self, coefficients: NDArray) -> "Equations":
        """As if the volumes, with these coefficients (b, m), were added to the images."""
        rights = self.rights + (self.grams @ coefficients[..., None])[..., 0]
        outline_right = self.outline_right + (self.outline_gram * coefficients).sum(1)
        return Equations(self.grams, rights, self.outline_gram, outline_right)

    def first(self, count: int) -> "Equations":
        return Equations(
            self.grams[:, :count, :count], self.rights[:, :count], self.outline_gram[:, :count], self.outline_right
        )

    def contrasts(self, variances: NDArray) -> NDArray:
        """(b, 4): the contrast of the particle's own map in outline and in detail, then their errors' variances.

        Pose and state are integrated out. Blur is not: it would excuse a lack of detail.
        """
        variances = np.r_[variances[:RIGID], _RARE * variances[RIGID:]]
        others = np.setdiff1d(np.arange(1, len(variances)), np.arange(RIGID)[BLUR])
        rows = np.stack([self.outline_gram, self.grams[:, 0] - self.outline_gram], 1)
        rights = np.column_stack([self.outline_right, self.rights[:, 0] - self.outline_right])
        leak = rows[..., others] @ invert(self.grams[:, others[:, None], others], 1 / variances[others])[0]
        own = rows[..., :1] * np.eye(2) * (1 + _NEGLIGIBLE) + 1e-6 * np.eye(2)
        covariances = np.linalg.inv(own - leak @ rows[..., others].swapaxes(1, 2))
        values = 1 + covariances @ (rights[..., None] - leak @ self.rights[:, others, None])
        return np.column_stack([values[..., 0], np.einsum("bii->bi", covariances).clip(1e-12)])


def zones(contrasts: NDArray) -> tuple[Measured, Measured]:
    """The rows of `Equations.contrasts`, as `junk.judge` takes them."""
    return Measured(contrasts[:, 0], contrasts[:, 2]), Measured(contrasts[:, 1], contrasts[:, 3])
