"""Placing each particle on the manifold again, from its image: equations M.9 and M.10.

The graph takes the coordinates as exact. Once spectral volumes exist, each image can instead be compared with the
states that really occur: the maps of a few hundred landmark particles. A particle's eigenvector values become their
average under that posterior. An image is only ever compared with volumes from the other half-set.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.filters.local import local_filter
from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import Subset, sample_bytes, sweep
from specvols_cli.engine.images.stream import BATCH_IMAGES, Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band, Uncertainty, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Projector, Residuals, projector_bytes
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.runtime import memory, ranks, threads
from specvols_cli.runtime.progress import log
from specvols_cli.stages.manifold.landmarks import LANDMARKS, Atlas, choose_landmarks
from specvols_cli.stages.manifold.learned_prior import relative_likelihoods
from specvols_cli.stages.poses import nuisances as posterior

LEARNERS = 100_000  # particles from which the volumes are learned; any others are placed in one last pass
MOST_ROUNDS = 4
_WORTH_A_ROUND = 0.02  # the share by which the last one must have raised the likelihood
_JUDGES = 3000  # particles that compare sizes; they are the same for each size, so few are enough
_VIEW_GROUPS, _PARTICLES_PER_GROUP = 16, 500
_COUPLED_SHELLS, _COUPLED_LIKE = 10, 12  # beyond either, the volumes share pooled Gram matrices
_TRUSTED_GAIN = 20  # log likelihood per image at which the model's own errors count as much as the noise
_LEAST_KNOWN = 0.05  # of an eigenvector's variance, beyond what earlier ones hold: with less it is mostly a guess
_BALANCING_STEPS = 5
_MOST_BALANCE = 4  # the factor by which a view's prior may differ from the common one


@dataclass(frozen=True)
class Placement:
    eigenvectors: NDArray  # (n, r) posterior means, orthonormal again
    uncertainty: Uncertainty
    gains: list[float]  # the log likelihood per image over that of the mean alone, round by round


def _balance(likelihoods: list[NDArray], shares: NDArray) -> NDArray:
    """Factors (groups, L) on one motion's prior, under which all groups of views see the states equally often.

    Without them, the volumes drift towards states that only fit one view. They are bounded, since a state may
    truly prefer some views.
    """
    factors = np.ones((len(likelihoods), len(shares)), np.float32)
    for _ in range(_BALANCING_STEPS):
        usage = np.array([(1 / (own @ factor)) @ own for own, factor in zip(likelihoods, factors, strict=True)])
        usage = ranks.total(usage) + np.float32(1e-20)
        factors = (usage.sum(1, keepdims=True) * shares / usage).clip(1 / _MOST_BALANCE, _MOST_BALANCE)
    return factors


@dataclass
class _Posteriors:
    """Running results of placing particles with one atlas."""

    atlas: Atlas
    view_group: NDArray  # (n,)
    balance: NDArray  # (groups, motions, L)
    temperature: float
    means: NDArray  # (n, r)
    usage: NDArray  # (groups, motions, L) summed posteriors

    def add(self, rows: NDArray, chances: NDArray) -> None:
        """Add particles with `_tempered` posteriors (b, motions, L)."""
        self.means[rows, 0] = 1
        for group in np.unique(self.view_group[rows]):
            own = self.view_group[rows] == group
            balanced = chances[own] * self.balance[group]
            balanced /= balanced.sum(2, keepdims=True)
            self.usage[group] += balanced.sum(0, float)
            for index, landmarks in enumerate(self.atlas.motions):
                self.means[rows[own, None], landmarks.columns] = balanced[:, index] @ landmarks.values

    def result(self, rows: NDArray, limit: float) -> tuple[NDArray, Uncertainty]:
        """All ranks' means, and the covariances of `rows`, which must be all that `usage` counts."""
        means, usage = ranks.total(self.means.copy()), ranks.total(self.usage.copy())
        covariances = np.zeros((len(usage), self.atlas.r, self.atlas.r), np.float32)
        for group, covariance in enumerate(covariances):
            members = means[rows[self.view_group[rows] == group]].astype(float)
            for landmarks, used in zip(self.atlas.motions, usage[group], strict=True):
                own, block = members[:, landmarks.columns], np.ix_(landmarks.columns, landmarks.columns)
                second = landmarks.values.T * used @ landmarks.values
                covariance[block] = (second - own.T @ own) / max(len(own), 1)
        return means, Uncertainty(covariances, self.view_group, limit)


def _tempered(logs: NDArray, shares: NDArray, temperature: float) -> NDArray:
    """Posteriors, not yet normalised, whose likelihood is flattened and whose prior is not."""
    return relative_likelihoods(logs + np.float32(temperature - 1) * np.log(shares), temperature)


class Placer:
    """The images, ready to be fitted and placed again and again.

    `images` carry noise and contrast. `region` is a mask around what moves, at the box to work on, and
    `nuisances` are volumes whose coefficients have these `variances`. Memory is claimed for r volumes.
    """

    def __init__(
        self,
        images: Images,
        mean: NDArray,
        region: NDArray,
        included: NDArray,
        nuisances: NDArray,
        variances: NDArray,
        r: int,
        seed: int,
    ) -> None:
        self.images, self.included, self.variances, self.box = images, included, variances, len(region)
        self.region, self.nuisances = np.minimum(region, masks.sphere(self.box)), fourier.resize(nuisances, self.box)
        self.rng = np.random.default_rng(seed)
        shuffled = self.rng.permutation(np.flatnonzero(included))
        self.learners = np.sort(shuffled[:LEARNERS])
        self.learning = np.isin(np.arange(len(images)), self.learners)
        self.judging = self.learning & np.isin(np.arange(len(images)), shuffled[:_JUDGES])
        directions = spread_directions(int(np.clip(len(self.learners) // _PARTICLES_PER_GROUP, 1, _VIEW_GROUPS)))
        self.view_group = np.abs(images.acquisition.views @ directions.T).argmax(1)

        samples = len(self.learners) / ranks.count() * sample_bytes(self.box / 2)
        spare = memory.require("laplacian", self._bytes(r), "lower -r", samples)
        self.allowed = self._bytes(r) + spare / 2  # for more volumes; the other half may hold the images
        self.residuals = Residuals(images, mean)
        self.source = Cached(Subset(self.residuals, self.learning), self.box / 2, spare / 2)

    def has_memory_for(self, r: int) -> bool:
        return self._bytes(r) <= self.allowed

    def _bytes(self, r: int) -> float:
        volumes = r + len(self.nuisances)
        posteriors = 8 * LANDMARKS * (len(self.learners) / ranks.count() + BATCH_IMAGES) + 24 * len(self.images) * r
        maps = 2 * projector_bytes(volumes, max(self.box, 64), 1) + 48 * r * self.box**3
        sums = sum(band.size(r, self.box / 2) for band in self._bands(r))
        return posteriors + maps + sums + streaming_bytes(self.images.box) + 12 * self.images.box**3

    def _bands(self, r: int) -> list[Band]:
        affordable = affordable_limit(r, self.box / 2, len(self.learners), _COUPLED_LIKE)
        return coupled_then_pooled(min(_COUPLED_SHELLS, affordable), self.box / 2)

    def atlas(self, eigenvectors: NDArray, motion: NDArray) -> Atlas:
        """The first atlas for eigenvectors (n, r), of which the first is constant, and each one's motion (r,)."""
        landmarks = choose_landmarks(eigenvectors[self.learners], motion, self.rng)
        return Atlas(self._fit(eigenvectors, None, f"placing, {len(motion)} volumes"), self.variances, landmarks)

    def gains_by_size(self, atlas: Atlas, sizes: list[int]) -> NDArray:
        """(judges, sizes): held-out particles' log likelihoods with the first few of the atlas's volumes."""
        rows = np.flatnonzero(self.judging)
        gains = np.zeros((len(rows), len(sizes)))
        for batch in sweep(Subset(self.source, self.judging), self.box / 2, f"judging {atlas.r} volumes", gains=gains):
            gains[np.searchsorted(rows, batch.rows)] = atlas.gains_by_size(batch, sizes)
        return ranks.total(gains)

    def place(self, atlas: Atlas) -> Placement:
        """Alternate between posteriors and volumes while the likelihood under the other half-set's volumes grows."""
        best, gain = self._posteriors(atlas, "placing, round 1, posteriors")
        gains = [gain]
        weights, uncertainty = best.result(self.learners, self.box / 2)
        for step in range(2, MOST_ROUNDS + 1):
            trial = replace(atlas, projectors=self._fit(weights, uncertainty, f"placing, round {step}"))
            found, gain = self._posteriors(trial, f"placing, round {step}, posteriors")
            if gain < gains[-1]:
                break
            best, gains = found, [*gains, gain]
            weights, uncertainty = best.result(self.learners, self.box / 2)
            if gain - gains[-2] < _WORTH_A_ROUND * abs(gain):
                break
        log.info(f"laplacian: held-out log likelihood per image by round: {', '.join(f'{g:.2f}' for g in gains)}")
        return Placement(weights + self._the_rest(best), uncertainty, gains)

    def _fit(self, weights: NDArray, uncertainty: Uncertainty | None, label: str) -> list[Projector]:
        """Each half-set's volumes, after the nuisances."""
        bands = self._bands(weights.shape[1])
        spectra = gridding.solve(
            self.source, self.box, weights, label=label, damping=gridding.DAMPING, bands=bands, uncertainty=uncertainty
        )
        halves = local_filter(spectra.masked_halves(self.region), self.region, separately=True)
        oversampling = posterior.oversampling(self.box)
        return [Projector.of(np.concatenate([self.nuisances, half]), oversampling) for half in halves]

    def _posteriors(self, atlas: Atlas, label: str) -> tuple[_Posteriors, float]:
        """One E-step on the learners, and their log likelihood per image."""
        rows, shares, groups = self.source.rows, atlas.shares, self.view_group.max() + 1
        logs, total = np.zeros((len(rows), *shares.shape), np.float32), np.zeros(1)
        for batch in sweep(self.source, self.box / 2, label, logs=logs, total=total):
            logs[np.searchsorted(rows, batch.rows)], gains = atlas.compare(batch)
            total += gains.sum(dtype=float)
        gain = float(ranks.total(total)[0]) / len(self.learners)

        # The volumes are wrong by some share of their signal, so strong signals are less certain than they seem.
        temperature = 1 + float(np.clip(gain / len(shares) / _TRUSTED_GAIN, 0, 1))
        members = [np.flatnonzero(self.view_group[rows] == group) for group in range(groups)]
        chances = threads.each(lambda own: _tempered(logs[own], shares, temperature), members)
        balance = np.stack([_balance([own[:, i] for own in chances], shares[i]) for i in range(len(shares))], 1)
        means = np.zeros((len(self.images), atlas.r), np.float32)
        found = _Posteriors(atlas, self.view_group, balance, temperature, means, np.zeros(balance.shape))
        threads.each(lambda group: found.add(rows[members[group]], chances[group]), range(groups))
        return found, gain

    def _the_rest(self, learned: _Posteriors) -> NDArray:
        """The means (n, r) of the particles that were no learners, and zeros for those that were."""
        atlas = learned.atlas
        rest = replace(learned, means=np.zeros_like(learned.means), usage=np.zeros_like(learned.usage))
        for batch in sweep(Subset(self.residuals, ~self.learning), self.box / 2, "placing the rest", means=rest.means):
            rest.add(batch.rows, _tempered(atlas.compare(batch)[0], atlas.shares, learned.temperature))
        return ranks.total(rest.means)


def orthonormal(placed: Placement, included: NDArray, order: NDArray) -> Placement:
    """Posterior means are shrunk, the more so for rough eigenvectors. Make them orthonormal again, in this order.

    Those that the images cannot tell apart from earlier ones are dealt with last, or their uncertainty, which is
    vast once they are scaled up, would spread to the rest.
    """
    weights, r = placed.eigenvectors.astype(float), len(order)
    second = weights[included].T @ weights[included] / included.sum()
    definite = second + 1e-12 * np.eye(r)
    turns = np.argsort(np.diag(np.linalg.cholesky(definite)) ** 2 < _LEAST_KNOWN, kind="stable")
    change = np.zeros((r, r))
    change[np.ix_(turns, turns)] = np.linalg.inv(np.linalg.cholesky(definite[np.ix_(turns, turns)])).T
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
    """Place the particles on one manifold with these eigenvectors, of which the first is constant. See `Placer`."""
    r = eigenvectors.shape[1]
    placer = Placer(images, mean, region, included, nuisances, variances, r, seed)
    return orthonormal(placer.place(placer.atlas(eigenvectors, np.zeros(r, int))), included, np.arange(r))
