"""How far the particles' coordinates follow the way in which they were imaged, as no motion should."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition

_SAMPLE = 20_000
_PER_TERM = 5  # particles, below which a fit shows nothing
_VIEW_DEGREE = 4


def cubic(values: NDArray) -> NDArray:
    return np.vander((values - values.mean()) / max(values.std(), 1e-6 * abs(values.mean()), 1e-30), 4)


def view_terms(views: NDArray) -> NDArray:
    """The polynomials of a viewing direction up to the fourth degree."""
    x, y, z = views.T
    size = _VIEW_DEGREE + 1
    return np.column_stack([x**i * y**j * z**k for k in (0, 1) for i in range(size) for j in range(size - i - k)])


def _by_terms(values: NDArray, gains: NDArray, terms: NDArray) -> float:
    """The mean square of `values` that gains * (a combination of the terms) explains, beyond chance."""
    design = gains[:, None] * terms
    solution, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-8)
    if len(values) < _PER_TERM * rank:
        return 0
    return float(np.mean(values**2) - np.sum((values - design @ solution) ** 2) / (len(values) - rank))


def _by_label(values: NDArray, gains: NDArray, labels: NDArray) -> float:
    """Likewise for one number per label, from the products of different particles that share it."""
    products = np.bincount(labels, gains * values) ** 2 - np.bincount(labels, (gains * values) ** 2)
    pairs = np.bincount(labels, gains**2) ** 2 - np.bincount(labels, gains**4)
    if len(values) < 2 * len(np.unique(labels)):
        return 0
    return float(products.sum() / max(pairs.sum(), 1e-300) * np.mean(gains**2))


def followed(scores: NDArray, information: NDArray, noise: NDArray, a: Acquisition) -> dict[str, NDArray]:
    """For each cause, the share of every component's variance beyond the `noise` (q,) that goes with it.

    `scores` (n, q) are centred coordinates times the root of their `information`, plus noise.
    `a` has one image per particle.
    """
    rows = np.arange(len(a))[:: -(-len(a) // _SAMPLE)]
    views, shares = view_terms(a.views[rows]), np.zeros((3, scores.shape[1]))
    for i, (values, gains) in enumerate(zip(scores.T, np.sqrt(information).T, strict=True)):
        explained = [
            _by_label(values, gains, a.group if a.micrograph is None else a.micrograph),
            0 if a.ctf is None else _by_terms(values[rows], gains[rows], cubic(a.ctf[rows, :2].mean(1))),
            _by_terms(values[rows], gains[rows], views),
        ]
        chance = np.sqrt(2 / len(values)) * noise[i]
        shares[:, i] = np.divide(explained, max(np.mean(values**2) - noise[i], 3 * chance))
    micrograph, defocus, view = shares.clip(0, 1)
    return {"view": view, "defocus": defocus, "micrograph": micrograph}  # a micrograph's images share their defocus
