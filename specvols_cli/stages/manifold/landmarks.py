"""Comparing images with the maps of landmark particles, which stand for the states that occur: equation M.9."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.inference import node_prior
from specvols_cli.inference.likelihood import Equations, times
from specvols_cli.inference.node_prior import NodePrior
from specvols_cli.inference.scene import HalfSetVolumes

LANDMARKS = 800  # for all motions together
_FEWEST = 200  # for one motion
_SWEEPS = 3  # over the motions, each given the others; they overlap little, so this settles fast
_MATRIX_BYTES = 8 << 20  # of the Gram matrices that one thread holds
_BLOCK_IMAGES = 64, 1024  # at least and at most


@dataclass(frozen=True)
class Landmarks:
    """The states of one motion."""

    columns: NDArray  # (d,) its eigenvectors
    prior: NodePrior  # their values (L, d) at the landmarks, and the part of the particles that each stands for

    def first(self, r: int) -> "Landmarks":
        kept = self.columns < r
        return Landmarks(self.columns[kept], NodePrior(self.prior.places[:, kept], self.prior.shares))


def choose_landmarks(eigenvectors: NDArray, motion: NDArray, rng: np.random.Generator) -> list[Landmarks]:
    """Draw particles for each motion: half of them evenly, and half where the eigenvectors are large.

    Those are the rare states, which an even draw could miss. The shares make good the bias.
    """
    motions = np.unique(motion[1:])
    count = min(max(LANDMARKS // len(motions), _FEWEST), len(eigenvectors) - 1)
    chosen = []
    for number in motions:
        columns = 1 + np.flatnonzero(motion[1:] == number)
        rates = 1 + np.mean(eigenvectors[:, columns].astype(float) ** 2, 1)
        arrivals = rng.exponential(size=len(rates)) / rates
        order = np.argsort(arrivals)
        rows = order[:count]
        deadline = arrivals[order[count]]
        stands_for = -1 / np.expm1(-rates[rows] * deadline)
        values = eigenvectors[rows][:, columns].astype(np.float32)
        chosen.append(Landmarks(columns, NodePrior(values, stands_for / stands_for.sum())))
    return chosen


@dataclass(frozen=True)
class Atlas:
    """Each half-set's volumes, and the landmarks' coefficients. The first volume's is always 1."""

    volumes: HalfSetVolumes
    motions: list[Landmarks]

    @property
    def r(self) -> int:
        return 1 + sum(len(landmarks.columns) for landmarks in self.motions)

    @property
    def shares(self) -> NDArray:
        """(motions, L)"""
        return np.array([landmarks.prior.shares for landmarks in self.motions], np.float32)

    @property
    def block_images(self) -> int:
        """How many images a thread should compare at a time."""
        matrix_bytes = 4 * (self.r + len(self.volumes.variances)) ** 2
        return int(np.clip(_MATRIX_BYTES // matrix_bytes, *_BLOCK_IMAGES))

    def first(self, r: int) -> "Atlas":
        """The atlas of the first r volumes."""
        return Atlas(self.volumes.first(r), [landmarks.first(r) for landmarks in self.motions])

    def compare(self, particles: Slices) -> tuple[NDArray, NDArray]:
        """See `likelihoods`. Each particle meets the other half-set's volumes."""
        return likelihoods(self.motions, self.volumes.equations(particles))

    def means(self, chances: NDArray) -> NDArray:
        """The eigenvectors' posterior means (b, r), from memberships (b, motions, L)."""
        means = np.ones((len(chances), self.r), np.float32)
        for index, landmarks in enumerate(self.motions):
            means[:, landmarks.columns] = chances[:, index] @ landmarks.prior.places
        return means


def likelihoods(motions: list[Landmarks], equations: Equations) -> tuple[NDArray, NDArray]:
    """The log likelihoods (b, motions, L) at each motion's landmarks, given the others' means, less any constant.

    And the particles' log likelihoods (b,) over that of the mean: a lower bound, which is exact for one motion.
    """
    grams = equations.grams
    gains = equations.rights[:, 0] - grams[:, 0, 0] / 2
    rights = equations.rights - grams[:, :, 0]  # with the first volume taken out
    means = np.zeros_like(rights)
    logs = np.empty((len(rights), len(motions), len(motions[0].prior)), np.float32)
    evidence = np.empty((len(motions), len(rights)), np.float32)
    packed = [equations.packed(landmarks.columns) for landmarks in motions]
    for _ in range(_SWEEPS if len(motions) > 1 else 1):
        for index, (landmarks, terms) in enumerate(zip(motions, packed, strict=True)):
            columns = landmarks.columns
            means[:, columns] = 0
            terms[:, : len(columns)] = (rights - times(grams, means))[:, columns]
            logs[:, index] = landmarks.prior.logs(terms)
            chances, evidence[index] = node_prior.memberships(logs[:, index], landmarks.prior.shares)
            means[:, columns] = chances @ landmarks.prior.places
    for first, second in combinations([landmarks.columns for landmarks in motions], 2):  # both paid for their overlap
        gains += np.einsum("bi,bij,bj->b", means[:, first], grams[:, first[:, None], second], means[:, second])
    return logs, gains + evidence.sum(0)
