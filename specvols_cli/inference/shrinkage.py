"""Noisy measurements, drawn towards those of their fellows as far as the data call for: equation 3.2."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Measured:
    value: NDArray
    variance: NDArray  # of its error

    def summed(self, labels: NDArray, weights: NDArray | float = 1) -> "Measured":
        """One measurement per label, from those that bear it."""
        precision = np.bincount(labels, weights / self.variance).clip(1e-300)
        return Measured(np.bincount(labels, weights * self.value / self.variance) / precision, 1 / precision)

    def spread(self, weights: NDArray | float = 1) -> float:
        """The variance about zero of the true values: what the measurements have beyond their errors."""
        spread = 0.0
        for _ in range(3):  # each measurement counts by its total variance, which holds the answer
            trust = weights * ((np.median(self.variance) + spread) / (self.variance + spread)) ** 2
            spread = max(float(np.sum(trust * (self.value**2 - self.variance)) / max(np.sum(trust), 1e-300)), 0)
        return spread

    def shrunk(self, spread: float) -> NDArray:
        """The posterior means, for true values of this variance about zero."""
        return self.value * spread / (spread + self.variance)


def shared_part(measured: Measured, labels: NDArray | None, weights: NDArray) -> NDArray:
    """For each measurement, the part that it shares with all of its label. They are centred on zero overall.

    `weights` say how far each is to be believed. Without labels, or with too few alike to tell, nothing is shared.
    """
    if labels is None or len(labels) < 2 * (labels.max() + 1):
        return np.zeros(len(measured.value))
    members = np.bincount(labels, weights)[labels]
    scatter = measured.value - measured.summed(labels, weights).value[labels]
    unbiased = scatter * np.sqrt(members / np.maximum(members - 1, 1))
    individual = Measured(unbiased, measured.variance).spread(weights * (members > 1.5))
    means = Measured(measured.value, measured.variance + individual).summed(labels, weights)
    return means.shrunk(means.spread(np.bincount(labels, weights) > 0.5))[labels]
