"""Comparing images with the maps of landmark particles, which stand for the states that occur: equation M.9."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.runtime import threads
from specvols_cli.stages.manifold.learned_prior import quadratic_terms, relative_likelihoods
from specvols_cli.stages.poses import nuisances as posterior

LANDMARKS = 800  # for all motions together
_FEWEST = 200  # for one motion
_SWEEPS = 3  # over the motions, each given the others; they overlap little, so this settles fast
_MATRIX_BYTES = 8 << 20  # of the Gram matrices that one thread holds


@dataclass(frozen=True)
class Landmarks:
    """The states of one motion."""

    columns: NDArray  # (d,) its eigenvectors
    values: NDArray  # (L, d) float32
    shares: NDArray  # (L,) the part of the particles that each stands for

    @cached_property
    def terms(self) -> NDArray:
        return quadratic_terms(self.values)

    def triangle(self, r: int) -> NDArray:
        """The flat places in an r x r matrix of the lower triangle that its `terms` multiply."""
        i, j = np.tril_indices(len(self.columns))
        return self.columns[i] * r + self.columns[j]

    def first(self, r: int) -> "Landmarks":
        return replace(self, columns=self.columns[self.columns < r], values=self.values[:, self.columns < r])


def choose_landmarks(eigenvectors: NDArray, motion: NDArray, rng: np.random.Generator) -> list[Landmarks]:
    """Draw particles for each motion: half of them evenly, and half where the eigenvectors are large.

    Those are the rare states, which an even draw could miss. The shares make good the bias.
    """
    motions = np.unique(motion[1:])
    count = min(max(LANDMARKS // len(motions), _FEWEST), len(eigenvectors) - 1)
    found = []
    for columns in (1 + np.flatnonzero(motion[1:] == own) for own in motions):
        rates = 1 + np.mean(eigenvectors[:, columns].astype(float) ** 2, 1)
        arrivals = rng.exponential(size=len(rates)) / rates
        order = np.argsort(arrivals)
        rows, deadline = order[:count], arrivals[order[count]]
        stands_for = -1 / np.expm1(-rates[rows] * deadline)
        found.append(
            Landmarks(columns, eigenvectors[rows][:, columns].astype(np.float32), stands_for / stands_for.sum())
        )
    return found


@dataclass(frozen=True)
class Atlas:
    """Each half-set's volumes, and the landmarks' coefficients. The first volume's is always 1."""

    projectors: list[Projector]  # the nuisances, then the volumes
    variances: NDArray  # of the nuisances
    motions: list[Landmarks]

    @property
    def r(self) -> int:
        return 1 + sum(len(landmarks.columns) for landmarks in self.motions)

    @property
    def shares(self) -> NDArray:
        """(motions, L)"""
        return np.array([landmarks.shares for landmarks in self.motions], np.float32)

    def first(self, r: int) -> "Atlas":
        """The atlas of the first r volumes."""
        projectors = [projector.first(len(self.variances) + r) for projector in self.projectors]
        return Atlas(projectors, self.variances, [landmarks.first(r) for landmarks in self.motions])

    def compare(self, batch: Slices) -> tuple[NDArray, NDArray]:
        """The log posteriors (b, motions, L), less any constant, and the log likelihoods (b,) over the mean's."""
        logs, gains = np.empty((len(batch), *self.shares.shape), np.float32), np.empty(len(batch), np.float32)

        def compare(own: NDArray) -> None:
            logs[own], gains[own] = _posteriors(self.motions, *self._equations(batch.take(own)))

        self._in_parts(compare, batch)
        return logs, gains

    def gains_by_size(self, batch: Slices, sizes: list[int]) -> NDArray:
        """(b, sizes): the particles' log likelihoods if only the first few volumes are used."""
        motions = [[landmarks.first(r) for landmarks in self.motions] for r in sizes]
        gains = np.empty((len(batch), len(sizes)))

        def compare(own: NDArray) -> None:
            equations = self._equations(batch.take(own))
            gains[own] = np.column_stack([_posteriors(model, *equations)[1] for model in motions])

        self._in_parts(compare, batch)
        return gains

    def _in_parts(self, work: Callable[[NDArray], None], batch: Slices) -> None:
        """In parallel, on particles of one half-set and of like views, which meet the same voxels."""
        order = batch.view_order()
        order = order[np.argsort(batch.half[order], kind="stable")]
        at_once = int(np.clip(_MATRIX_BYTES // (4 * (self.r + len(self.variances)) ** 2), 64, 1024))
        threads.each_part(lambda part: work(order[part]), len(order), at_once)

    def _equations(self, batch: Slices) -> tuple[NDArray, NDArray]:
        """Gram matrices and right sides for the other half-set's volumes, with the nuisances integrated out."""
        m = len(self.variances)
        found = [self.projectors[1 - half].correlate(batch, batch.half == half) for half in np.unique(batch.half)]
        grams, rights = found[0] if len(found) == 1 else map(np.add, *found)
        if not m:
            return grams, rights
        leak = grams[:, m:, :m] @ posterior.invert(grams[:, :m, :m], 1 / self.variances)[0]
        return grams[:, m:, m:] - leak @ grams[:, :m, m:], rights[:, m:] - (leak @ rights[:, :m, None])[..., 0]


def _posteriors(motions: list[Landmarks], grams: NDArray, rights: NDArray) -> tuple[NDArray, NDArray]:
    """Each motion's log posterior given the others' means, and the likelihood's lower bound: exact for one motion."""
    gains = rights[:, 0] - grams[:, 0, 0] / 2
    rights = rights - grams[:, :, 0]
    means = np.zeros_like(rights)
    logs = np.empty((len(rights), len(motions), len(motions[0].shares)), np.float32)
    evidence = np.empty((len(motions), len(rights)), np.float32)
    triangles = [grams.reshape(len(grams), -1).take(own.triangle(grams.shape[1]), 1) for own in motions]
    for _ in range(_SWEEPS if len(motions) > 1 else 1):
        for index, own in enumerate(motions):
            means[:, own.columns] = 0
            left = rights[:, own.columns] - (grams @ means[..., None])[:, own.columns, 0]
            logs[:, index] = np.hstack([left, triangles[index]]) @ own.terms + np.log(own.shares, dtype=np.float32)
            chances = relative_likelihoods(logs[:, index])
            totals = chances.sum(1)
            means[:, own.columns] = chances @ own.values / totals[:, None]
            evidence[index] = logs[:, index].max(1) + np.log(totals)
    for first, second in combinations([own.columns for own in motions], 2):  # both have paid for their overlap
        gains += np.einsum("bi,bij,bj->b", means[:, first], grams[:, first[:, None], second], means[:, second])
    return logs, gains + evidence.sum(0)
