"""Choosing a size or a model by the likelihood of particles that took no part in fitting it: equation 2.7."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

CLEAR = 3  # standard errors by which a larger model must beat a smaller one


@dataclass(frozen=True)
class Gain:
    """The log likelihood per held-out particle by which one model beats another."""

    mean: float
    error: float

    @classmethod
    def of(cls, gains: NDArray) -> "Gain":
        """From the gains (b,) of independent particles."""
        return cls(float(gains.mean()), float(gains.std() / np.sqrt(max(len(gains) - 1, 1))))

    @property
    def is_clear(self) -> bool:
        return self.mean > CLEAR * self.error


def simplest_unbeaten(logs: NDArray) -> int:
    """The first of some models that the best does not clearly beat, by particles' log likelihoods (b, models)."""
    best = logs[:, logs.mean(0).argmax()]
    return next(index for index, column in enumerate(logs.T) if not Gain.of(best - column).is_clear)


def is_worthwhile(added: float, total: float, worth: float) -> bool:
    """Whether a step, which has `added` to a `total` gain in log likelihood, added the share that its work is worth."""
    return bool(added > worth * abs(total))


@dataclass(frozen=True)
class Ascent(Generic[T]):
    best: T
    likelihoods: list[float]  # of the candidates that were tried, in order

    @property
    def to_best(self) -> list[float]:
        """The likelihoods up to the best one's."""
        return self.likelihoods[: int(np.argmax(self.likelihoods)) + 1]


def climb(candidates: Iterable[tuple[T, float]], *, worth: float = 0, slack: float | None = None) -> Ascent[T]:
    """The best of a sequence of models, each with its held-out log likelihood. They are fitted only as needed.

    The climb ends with the first that does not add `worth` of the likelihood. With `slack`, it goes on until one
    falls that far below the best.
    """
    remaining = iter(candidates)
    best, highest = next(remaining)
    likelihoods = [highest]
    for candidate, likelihood in remaining:
        added = likelihood - highest
        likelihoods.append(likelihood)
        if added > 0:
            best = candidate
            highest = likelihood
        if not (is_worthwhile(added, likelihood, worth) if slack is None else added > -slack):
            break
    return Ascent(best, likelihoods)


def folds(molecule: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """(n,) a random fold for each particle. Those of one `molecule` (n,) show the same pixels, and share theirs."""
    return rng.integers(count, size=molecule.max() + 1)[molecule]


def by_molecule(values: NDArray, molecule: NDArray) -> NDArray:
    """The averages of the particles' values (b,) over each molecule, which are independent."""
    number = np.unique(molecule, return_inverse=True)[1]
    return np.bincount(number, values) / np.bincount(number)


def evenly(chosen: NDArray, most: int) -> NDArray:
    """(n,) true for at most so many of the `chosen` (n,) particles, evenly spaced."""
    quota = np.cumsum(chosen) * most // max(int(chosen.sum()), most)
    return np.diff(quota, prepend=0) > 0
