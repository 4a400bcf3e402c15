"""Each image's error of defocus (equation 5.3).

It changes the CTF's sine into its cosine, which no map does, so it is measured apart from the other nuisances.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.noise import is_premultiplied
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging import ctf
from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.inference.shrinkage import Measured, shared_part
from specvols_cli.runtime import threads

_AT_ONCE = 256  # particles, whose temporary arrays then stay in cache
_STEEPEST = 1e3  # the cotangent beside a zero of the CTF, whose weight is its inverse square


def is_free(a: Acquisition) -> bool:
    """Whether the CTF can still be changed: not if a part of it has been applied to the pixels."""
    return a.ctf is not None and not a.phase_flipped and not is_premultiplied(a)


def equations(images: Images, residuals: Slices, mean: Projector) -> NDArray:
    """(m, 2): each image's information on its defocus, per square angstrom, and the likelihood's slope."""
    parts = threads.each_block(lambda part: _equations(images, residuals.take(part), mean), len(residuals), _AT_ONCE)
    return np.concatenate(parts)


def _equations(images: Images, residuals: Slices, mean: Projector) -> NDArray:
    a = images.acquisition
    assert a.ctf is not None
    model = replace(residuals, weight=np.ones_like(residuals.weight), data=np.zeros_like(residuals.data))
    mean.subtract(model, -np.ones((len(model), 1)))
    rows = a.ctf[residuals.images]
    frequencies = residuals.points / images.field_of_view
    phase = np.asarray(ctf.phase_coefficients(rows) @ ctf.phase_terms(frequencies), np.float32)
    squares = (frequencies**2).sum(1)
    slope = (np.cos(phase) / np.sin(phase)).clip(-_STEEPEST, _STEEPEST) * squares
    energy = residuals.weight * (model.data.real**2 + model.data.imag**2)
    overlap = (model.data.conj() * residuals.data).real
    # Before its first zero, a CTF with more defocus is only a stronger one. So contrast and blur are fitted freely too.
    smooth = np.array([np.ones(len(squares)), squares / squares.max()])
    inverse = np.linalg.pinv(np.einsum("bs,is,js->bij", energy, smooth, smooth, optimize=True))
    slope -= np.einsum("bij,bj->bi", inverse, (energy * slope) @ smooth.T) @ smooth
    information = (energy * slope**2).sum(1)
    score = (slope * overlap).sum(1)
    rate = np.pi * ctf.wavelength(rows[:, CTF_COLUMNS.index("voltage")])
    return 2 * np.column_stack([information * rate**2, score * rate])  # each sample has a Friedel mate


def measured(table: NDArray, applied: NDArray) -> Measured:
    """The whole errors, from rows of `equations` that were taken with the changes `applied` already made."""
    information = table[:, 0].clip(1e-30)
    return Measured(applied + table[:, 1] / information, 1 / information)


def gain(errors: Measured) -> float:
    """The log likelihood per image that allowing for errors of defocus gains."""
    ratio = errors.spread() / errors.variance
    return float(np.mean(errors.value**2 / errors.variance * ratio / (1 + ratio) - np.log1p(ratio)) / 2)


def corrections(errors: Measured, micrograph: NDArray | None, weights: NDArray) -> NDArray:
    """The posterior means: a micrograph's error, which its images measure together, and each image's own."""
    shared = shared_part(errors, micrograph, weights)
    rest = Measured(errors.value - shared, errors.variance)
    return shared + weights * rest.shrunk(rest.spread(weights))
