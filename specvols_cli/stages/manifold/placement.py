"""Placing each particle on the manifold again, from its image: equations M.9 and M.10.

The graph takes the coordinates as exact. Once spectral volumes exist, each image can instead be compared with the
states that really occur: the maps of a few hundred landmark particles. A particle's eigenvector values become their
average under that posterior. An image is only ever compared with volumes from the other half-set.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.inference import choice, half_maps, node_prior
from specvols_cli.inference.scene import (
    HalfSetVolumes,
    Nuisances,
    Scene,
    working_bands,
    working_bytes,
    working_projector_bytes,
)
from specvols_cli.runtime import memory, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.manifold.landmarks import LANDMARKS, Atlas, choose_landmarks, likelihoods

LEARNERS = 100_000  # particles from which the volumes are learned; any others are placed in one last pass
MOST_ROUNDS = 4
_WORTH_A_ROUND = 0.02  # the share by which the last one must have raised the likelihood
_JUDGES = 3000  # particles that compare sizes; they are the same for each size, so few are enough
_TRUSTED_GAIN = 20  # log likelihood per image at which the model's own errors count as much as the noise
_LEAST_KNOWN = 0.05  # of an eigenvector's variance, beyond what earlier ones hold: with less it is mostly a guess
_BALANCING_STEPS = 5
_MOST_BALANCE = 4  # the factor by which a view's prior may differ from the common one


@dataclass(frozen=True)
class Placement:
    eigenvectors: NDArray  # (n, r) posterior means, orthonormal again
    uncertainty: Uncertainty
    gains: list[float]  # the log likelihood per image over that of the mean alone, round by round


@dataclass(frozen=True)
class _Round:
    """The learners, placed with one atlas."""

    atlas: Atlas
    temperature: float
    balance: NDArray  # (groups, motions, L)
    means: NDArray  # (n, r); zeros for the particles that are no learners
    uncertainty: Uncertainty


def _balance(chances_by_group: list[NDArray], shares: NDArray) -> NDArray:
    """Factors (groups, L) on one motion's prior, under which all groups of views see the states equally often.

    Without them, the volumes drift towards states that only fit one view. They are bounded, since a state may
    truly prefer some views.
    """
    factors = np.ones((len(chances_by_group), len(shares)), np.float32)

    def usage_per_factor(group: int) -> NDArray:
        chances = chances_by_group[group]
        return (1 / (chances @ factors[group])) @ chances

    for _ in range(_BALANCING_STEPS):
        usage = passes.totals_by_group(usage_per_factor, len(factors)) + 1e-20
        factors[:] = (usage.sum(1, keepdims=True) * shares / usage).clip(1 / _MOST_BALANCE, _MOST_BALANCE)
    return factors


class Placer:
    """The images, ready to be fitted and placed again and again.

    `images` carry noise and contrast. `region` is a mask around what moves, at the box to work on. Memory is claimed
    for r volumes.
    """

    def __init__(
        self,
        images: Images,
        mean: NDArray,
        *,
        region: NDArray,
        included: NDArray,
        nuisances: Nuisances,
        r: int,
        seed: int,
    ) -> None:
        self.images = images
        self.included = included
        self.box = len(region)
        self.rng = np.random.default_rng(seed)
        shuffled = self.rng.permutation(np.flatnonzero(included))
        self.learning = np.isin(np.arange(len(images)), shuffled[:LEARNERS])
        self.judging = self.learning & np.isin(np.arange(len(images)), shuffled[:_JUDGES])
        self.others = Subset(Residuals(images, mean), ~self.learning)

        self._nuisance_count = len(nuisances)
        self._unread = working_bytes(images, self.box, self.learning)
        held = 12 * images.box**3
        spare = memory.require("laplacian", self._bytes(r) + held, "lower -r", self._unread, self._expected(r))
        self._allowed = self._bytes(r) + spare / 2  # for more volumes; the other half may hold the images
        self.scene = Scene.of(images, mean, region=region, nuisances=nuisances, among=self.learning, budget=spare / 2)

    def has_memory_for(self, r: int) -> bool:
        return self._bytes(r) <= self._allowed

    def _expected(self, r: int) -> float:
        """With the images that are still to be read."""
        return self._bytes(r) + self._unread + self.images.bytes_to_keep()

    def _bytes(self, r: int) -> float:
        learners = int(self.learning.sum())
        posteriors = 10 * LANDMARKS * passes.rows_held(learners)
        sums = sum(band.size(r, self.box / 2) for band in working_bands(r, self.box, learners))
        fitting = sums + 36 * r * self.box**3
        projectors = 1.5 * working_projector_bytes(r + self._nuisance_count, self.box)  # one is done, and one is made
        weights = 24 * len(self.images) * r
        return max(posteriors, fitting) + projectors + weights + streaming_bytes(self.images.box, self.box / 2)

    def atlas(self, eigenvectors: NDArray, motion: NDArray) -> Atlas:
        """The first atlas for eigenvectors (n, r), of which the first is constant, and each one's motion (r,)."""
        memory.expect(self._expected(len(motion)))
        self._unread = 0
        landmarks = choose_landmarks(eigenvectors[self.learning], motion, self.rng)
        return Atlas(self._fit(eigenvectors, None, f"placing, {len(motion)} volumes"), landmarks)

    def gains_by_size(self, atlas: Atlas, sizes: list[int]) -> NDArray:
        """(judges, sizes): held-out particles' log likelihoods with the first few of the atlas's volumes."""
        models = [[landmarks.first(r) for landmarks in atlas.motions] for r in sizes]

        def measure(block: Slices) -> list[NDArray]:
            equations = atlas.volumes.equations(block)
            return [np.column_stack([likelihoods(motions, equations)[1] for motions in models])]

        (gains,) = passes.tabulate(
            self.scene.source,
            self.scene.limit,
            measure,
            [(len(sizes),)],
            label=f"judging {atlas.r} volumes",
            given=atlas.volumes.tables,
            among=self.judging,
            most=atlas.block_images,
        )
        return gains[self.judging].astype(float)

    def place(self, atlas: Atlas) -> Placement:
        """Alternate between posteriors and volumes while the likelihood under the other half-set's volumes grows."""
        ascent = choice.climb(self._rounds(atlas), worth=_WORTH_A_ROUND)
        listed = ", ".join(f"{gain:.2f}" for gain in ascent.to_best)
        log.debug(f"laplacian: held-out log likelihood per image by round: {listed}")
        best = ascent.best
        return Placement(best.means + self._means_of_others(best), best.uncertainty, ascent.to_best)

    def _rounds(self, atlas: Atlas) -> Iterator[tuple[_Round, float]]:
        for number in range(1, MOST_ROUNDS + 1):
            placed, gain = self._place_learners(atlas, f"placing, round {number}, posteriors")
            yield placed, gain
            if number < MOST_ROUNDS:
                volumes = self._fit(placed.means, placed.uncertainty, f"placing, round {number + 1}")
                atlas = replace(atlas, volumes=volumes)

    def _fit(self, weights: NDArray, uncertainty: Uncertainty | None, label: str) -> HalfSetVolumes:
        region = self.scene.region
        halves = self.scene.fit(weights, uncertainty, label).masked_halves(region)
        return self.scene.prepared(half_maps.by_place(halves, region, separately=True))

    def _place_learners(self, atlas: Atlas, label: str) -> tuple[_Round, float]:
        """One E-step, and the learners' log likelihood per image."""
        scene = self.scene
        shares = atlas.shares
        rows = scene.source.rows
        logs, gains = passes.tabulate(
            scene.source,
            scene.limit,
            atlas.compare,
            [shares.shape, ()],
            label=label,
            given=atlas.volumes.tables,
            local=True,
            most=atlas.block_images,
        )
        gain = float(passes.assembled(gains, rows, len(self.images)).sum(dtype=float)) / scene.particles

        # The volumes are wrong by some share of their signal, so strong signals are less certain than they seem.
        temperature = 1 + float(np.clip(gain / len(shares) / _TRUSTED_GAIN, 0, 1))
        groups = range(scene.view_group.max() + 1)
        members = [np.flatnonzero(scene.view_group[rows] == group) for group in groups]
        chances = threads.each(lambda some: node_prior.memberships(logs[some], shares, temperature).chances, members)
        by_motion = [_balance([table[:, i] for table in chances], shares[i]) for i in range(len(shares))]
        balance = np.stack(by_motion, 1)
        local_means = np.empty((len(rows), atlas.r), np.float32)

        def place_group(group: int) -> NDArray:
            balanced = node_prior.reweighed(chances[group], balance[group]).chances
            local_means[members[group]] = atlas.means(balanced)
            return balanced.sum(0, float)

        usage = passes.totals_by_group(place_group, len(groups))
        means = passes.assembled(local_means, rows, len(self.images))
        return _Round(atlas, temperature, balance, means, self._uncertainty(atlas, usage, means)), gain

    def _uncertainty(self, atlas: Atlas, usage: NDArray, means: NDArray) -> Uncertainty:
        """From each group of views' summed memberships (groups, motions, L). Different motions are independent."""
        second_moments = np.zeros((len(usage), atlas.r, atlas.r))
        same_motion = np.zeros((atlas.r, atlas.r), bool)
        for index, landmarks in enumerate(atlas.motions):
            rows, columns = np.ix_(landmarks.columns, landmarks.columns)
            values = landmarks.prior.places
            second_moments[:, rows, columns] = (values.T * usage[:, index, None]) @ values
            same_motion[rows, columns] = True
        uncertainty = self.scene.uncertainty(second_moments, means)
        return replace(uncertainty, covariances=uncertainty.covariances * same_motion)

    def _means_of_others(self, learned: _Round) -> NDArray:
        """The means (n, r) of the particles that were no learners, and zeros for those that were."""
        atlas = learned.atlas

        def measure(block: Slices) -> list[NDArray]:
            chances = node_prior.memberships(atlas.compare(block)[0], atlas.shares, learned.temperature).chances
            balance = learned.balance[self.scene.view_group[block.rows]]
            return [atlas.means(node_prior.reweighed(chances, balance).chances)]

        (means,) = passes.tabulate(
            self.others,
            self.scene.limit,
            measure,
            [(atlas.r,)],
            label="placing the rest",
            given=atlas.volumes.tables,
            most=atlas.block_images,
        )
        return means


@agreed
def orthonormal(placed: Placement, included: NDArray, order: NDArray) -> Placement:
    """Posterior means are shrunk, the more so for rough eigenvectors. Make them orthonormal again, in this order.

    Those that the images cannot tell apart from earlier ones are dealt with last, or their uncertainty, which is
    vast once they are scaled up, would spread to the rest.
    """
    weights = placed.eigenvectors.astype(float)
    r = len(order)
    second = weights[included].T @ weights[included] / included.sum()
    definite = second + 1e-12 * np.eye(r)
    is_guess = np.diag(np.linalg.cholesky(definite)) ** 2 < _LEAST_KNOWN
    turns = np.argsort(is_guess, kind="stable")
    in_turn = np.ix_(turns, turns)
    change = np.zeros((r, r))
    change[in_turn] = np.linalg.inv(np.linalg.cholesky(definite[in_turn])).T
    change = change[:, order]
    change /= np.sqrt(np.einsum("ij,ij->j", change, second @ change)).clip(1e-30)
    covariances = (change.T @ placed.uncertainty.covariances @ change).astype(np.float32)
    uncertainty = replace(placed.uncertainty, covariances=covariances)
    return Placement((weights @ change).astype(np.float32), uncertainty, placed.gains)


def place_particles(
    images: Images,
    mean: NDArray,
    region: NDArray,
    eigenvectors: NDArray,
    included: NDArray,
    nuisances: NDArray,
    variances: NDArray,
    seed: int = 0,
) -> Placement:
    """Place the particles on one manifold with these eigenvectors, of which the first is constant. See `Placer`.

    `nuisances` are volumes whose coefficients have these `variances`.
    """
    r = eigenvectors.shape[1]
    placer = Placer(
        images, mean, region=region, included=included, nuisances=Nuisances(nuisances, variances), r=r, seed=seed
    )
    atlas = placer.atlas(eigenvectors, np.zeros(r, int))
    return orthonormal(placer.place(atlas), included, np.arange(r))
