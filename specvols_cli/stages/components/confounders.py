"""How far the particles' coordinates follow the way in which they were imaged, as no motion should."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import threads

FOLLOWED = 0.7  # the share of a component that makes it a cause's; real states do correlate with view and micrograph
_SAMPLE = 20_000
_PER_TERM = 5  # particles, below which a fit shows nothing
_PER_LABEL = 2  # particles on average, below which there are too few pairs
_VIEW_DEGREE = 4
_LEAST_SIGNAL = 3  # standard errors: a share of less than this would be a ratio of two noises


def cubic(values: NDArray) -> NDArray:
    """The polynomials (n, 4) of the standardised values up to the third degree."""
    spread = max(values.std(), 1e-6 * abs(values.mean()), 1e-30)
    return np.vander((values - values.mean()) / spread, 4)


def view_terms(views: NDArray) -> NDArray:
    """The polynomials of a viewing direction up to the fourth degree. On the sphere, z squared adds nothing."""
    x, y, z = views.T
    size = _VIEW_DEGREE + 1
    powers = [(i, j, k) for k in (0, 1) for i in range(size) for j in range(size - i - k)]
    return np.column_stack([x**i * y**j * z**k for i, j, k in powers])


def _by_terms(values: NDArray, gains: NDArray, terms: NDArray) -> float:
    """The mean square of `values` that gains * (a combination of the terms) explains, beyond chance."""
    design = gains[:, None] * terms
    solution, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-8)
    if len(values) < _PER_TERM * rank:
        return 0
    residuals = values - design @ solution
    unexplained = np.sum(residuals**2) / (len(values) - rank)
    return float(np.mean(values**2) - unexplained)


def _over_pairs(terms: NDArray, labels: NDArray) -> float:
    """The sum of the products of different particles' terms, over all pairs that share a label."""
    return float(np.sum(np.bincount(labels, terms) ** 2 - np.bincount(labels, terms**2)))


def _by_label(values: NDArray, gains: NDArray, labels: NDArray) -> float:
    """Like `_by_terms` for one number per label, from the products of different particles that share it."""
    if len(values) < _PER_LABEL * len(np.unique(labels)):
        return 0
    shared_variance = _over_pairs(gains * values, labels) / max(_over_pairs(gains**2, labels), 1e-300)
    return float(shared_variance * np.mean(gains**2))


def _signal(scores: NDArray, noise: NDArray) -> NDArray:
    """(q,) each component's variance beyond the noise."""
    chance = np.sqrt(2 / len(scores)) * noise
    return np.maximum(np.mean(scores**2, 0) - noise, _LEAST_SIGNAL * chance)


def _sums_by(labels: NDArray, values: NDArray) -> NDArray:
    """(labels, q)"""
    return np.column_stack([np.bincount(labels, column) for column in values.T])


def _label_means(scores: NDArray, information: NDArray, labels: NDArray) -> NDArray:
    """(n, q) the part of the scores that one coordinate per label gives."""
    gains = np.sqrt(information)
    coordinates = _sums_by(labels, gains * scores) / _sums_by(labels, information).clip(1e-300)
    return gains * coordinates[labels]


def _between(scores: NDArray, information: NDArray, labels: NDArray) -> NDArray:
    """(q,) like `_by_terms`, for one coordinate per label."""
    count = len(np.unique(labels))
    if len(scores) < _PER_TERM * count:
        return np.zeros(scores.shape[1])
    residuals = scores - _label_means(scores, information, labels)
    return np.mean(scores**2, 0) - np.sum(residuals**2, 0) / (len(scores) - count)


@dataclass(frozen=True)
class TestedScores:
    """The t particles of a test. See `followed`."""

    rows: NDArray  # (t,)
    values: NDArray  # (t, q)
    information: NDArray  # (t, q)
    noise: NDArray  # (q,)

    def evenly(self, most: int) -> "TestedScores":
        """At most so many of them."""
        sample = slice(None, None, -(-len(self.rows) // most))
        return TestedScores(self.rows[sample], self.values[sample], self.information[sample], self.noise)

    def share_between(self, labels: NDArray) -> NDArray:
        """(q,) of each component, the share that lies between the groups with these few labels (t,)."""
        between = _between(self.values, self.information, labels)
        return (between / _signal(self.values, self.noise)).clip(0, 1)

    def standings(self, labels: NDArray) -> NDArray:
        """(labels, q) how many standard errors each group lies from the centre."""
        weighted = np.sqrt(self.information) * self.values
        return _sums_by(labels, weighted) / np.sqrt(_sums_by(labels, self.information).clip(1e-300))


def followed(
    scores: NDArray, information: NDArray, noise: NDArray, acquisition: Acquisition, samples: NDArray | None = None
) -> dict[str, NDArray]:
    """For each cause, the share of every component's variance beyond the `noise` (q,) that goes with it.

    `scores` (n, q) are centred coordinates times the root of their `information`, plus noise.
    `acquisition` has one image per particle. The causes are in the order in which they are blamed: a micrograph's
    images share their defocus, and often their view. Where micrographs are unknown, optics groups stand for them.
    What lies between any `samples` (n,) is put down to no cause.
    """
    n, q = scores.shape
    signal = _signal(scores, noise)
    if samples is not None:
        scores = scores - _label_means(scores, information, samples)
    stride = -(-n // _SAMPLE)
    sample = slice(None, None, stride)
    terms = {"view": view_terms(acquisition.views[sample])}
    if acquisition.ctf is not None:
        terms["defocus"] = cubic(acquisition.ctf[sample, :2].mean(1))
    labels = acquisition.group if acquisition.micrograph is None else acquisition.micrograph

    explained = {name: np.zeros(q) for name in ("view", "defocus", "micrograph")}

    def explain(index: int) -> None:
        values = scores[:, index]
        gains = np.sqrt(information[:, index])
        for name, polynomials in terms.items():
            explained[name][index] = _by_terms(values[sample], gains[sample], polynomials)
        explained["micrograph"][index] = _by_label(values, gains, labels)

    threads.each(explain, range(q))

    # Pairs count by their information, so they overlook micrographs that are both faint and far out: a poorer grid's.
    between = _between(scores, information, labels)
    overlooked = (between > FOLLOWED * signal) & (between > explained["micrograph"])
    explained["micrograph"][overlooked] = between[overlooked]
    return {name: (part / signal).clip(0, 1) for name, part in explained.items()}
