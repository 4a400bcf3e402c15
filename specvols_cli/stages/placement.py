"""Placing each particle on the manifold again, from its image.

The coordinates assume a Gaussian cloud, and the graph takes them as exact. Once spectral volumes exist, each
image can instead be compared with the states that really occur: the maps of a few hundred landmark particles.
A particle's eigenvector values become their average under that posterior. An image is only ever compared with
volumes from the other half-set.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine import gridding
from specvols_cli.engine.backprojection import Band, Uncertainty
from specvols_cli.engine.cache import Cached
from specvols_cli.engine.images import BATCH_IMAGES, Images, streaming_bytes
from specvols_cli.engine.local_prior import local_filter
from specvols_cli.engine.projection import Projector, Residuals, projector_bytes
from specvols_cli.engine.slices import Slices, SliceSource, Subset, sample_bytes, sweep
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.runtime import memory, ranks, threads
from specvols_cli.runtime.progress import log
from specvols_cli.stages import posterior

LANDMARKS = 800
LEARNERS = 100_000  # particles from which the volumes are learned; any others are placed in one last pass
MOST_ROUNDS = 4
_VIEW_GROUPS = 16
_COUPLED = 10  # shells
_TRUSTED_GAIN = 20  # log likelihood per image at which the model's own errors count as much as the noise


@dataclass(frozen=True)
class Placement:
    eigenvectors: NDArray  # (n, r) posterior means, orthonormal again
    uncertainty: Uncertainty
    gains: list[float]  # the log likelihood per image over that of the mean alone, round by round


@dataclass(frozen=True)
class _Model:
    """Each half-set's volumes, after any nuisances, and the landmarks' coefficients."""

    projectors: list[Projector]
    variances: NDArray
    landmarks: NDArray

    def log_likelihoods(self, batch: Slices) -> NDArray:
        """(b, landmarks), with the nuisances integrated out."""
        m, r = len(self.variances), self.landmarks.shape[1]
        first, second = (self.projectors[1 - half].correlate(batch, batch.half == half) for half in (0, 1))
        grams, rights = first[0] + second[0], first[1] + second[1]
        i, j = np.tril_indices(r)
        products = (self.landmarks[:, i] * self.landmarks[:, j] * np.where(i == j, -0.5, -1)).T.astype(np.float32)
        out = np.empty((len(batch), len(self.landmarks)), np.float32)

        def fill(part: slice) -> None:
            gram, right = grams[part, m:, m:], rights[part, m:]
            if m:
                leak = grams[part, m:, :m] @ posterior.invert(grams[part, :m, :m], 1 / self.variances)[0]
                gram, right = gram - leak @ grams[part, :m, m:], right - (leak @ rights[part, :m, None])[..., 0]
            out[part] = right @ self.landmarks.T + gram[:, i, j] @ products

        threads.each_part(fill, len(batch), 512)
        return out


def _exponentials(logs: NDArray, temperature: float = 1) -> NDArray:
    return np.exp(np.maximum(logs - logs.max(1, keepdims=True), -50) * np.float32(1 / temperature))


def _balance(likelihoods: list[NDArray]) -> NDArray:
    """A prior over the landmarks for each group of views, under which all groups see the states equally often.

    Without it, the volumes drift towards states that only fit one view. It is bounded, since a state may
    truly prefer some views.
    """
    priors = np.ones((len(likelihoods), likelihoods[0].shape[1]), np.float32)
    for _ in range(5):
        usage = ranks.total(
            np.array([(1 / (own @ prior)) @ own for own, prior in zip(likelihoods, priors, strict=True)])
        )
        priors = ((usage.mean(1, keepdims=True) + 1e-20) / (usage + 1e-20)).clip(0.25, 4)
    return priors


@dataclass
class _Posteriors:
    """Running results of placing particles with one model."""

    landmarks: NDArray
    view_group: NDArray
    priors: NDArray
    temperature: float
    means: NDArray  # (n, r)
    usage: NDArray  # (groups, landmarks) summed posteriors

    def add(self, rows: NDArray, likelihoods: NDArray) -> None:
        for group in np.unique(self.view_group[rows]):
            own = self.view_group[rows] == group
            chances = likelihoods[own] * self.priors[group]
            chances /= chances.sum(1, keepdims=True)
            self.means[rows[own]] = chances @ self.landmarks
            self.usage[group] += chances.sum(0, float)

    def result(self, rows: NDArray, limit: float) -> tuple[NDArray, Uncertainty]:
        """All ranks' means, and the covariances of `rows`, which must be all that `usage` counts."""
        means, usage = ranks.total(self.means.copy()), ranks.total(self.usage.copy())
        covariances = []
        for group, used in enumerate(usage):
            own = means[rows[self.view_group[rows] == group]].astype(float)
            covariances.append((self.landmarks.T * used @ self.landmarks - own.T @ own) / max(len(own), 1))
        return means, Uncertainty(np.array(covariances, np.float32), self.view_group, limit)


def _place(
    model: _Model, source: SliceSource, view_group: NDArray, limit: float, label: str
) -> tuple[_Posteriors, float]:
    """One E-step on the learners, and their log likelihood per image."""
    rows = source.rows
    logs = np.zeros((len(rows), len(model.landmarks)), np.float32)
    for batch in sweep(source, limit, label, logs=logs):
        logs[np.searchsorted(rows, batch.rows)] = model.log_likelihoods(batch)
    evidence = threads.each_part(
        lambda p: np.sum(np.log(_exponentials(logs[p]).mean(1)) + logs[p].max(1), dtype=float), len(rows), 2048
    )
    total, count = ranks.total(np.array([sum(evidence), len(rows)], float))
    # The volumes are wrong by some share of their signal, so strong signals are less certain than they seem.
    temperature = 1 + float(np.clip(total / count / _TRUSTED_GAIN, 0, 1))
    members = [np.flatnonzero(view_group[rows] == group) for group in range(view_group.max() + 1)]
    likelihoods = threads.each(lambda own: _exponentials(logs[own], temperature), members)
    priors = _balance(likelihoods)
    means = np.zeros((len(source), model.landmarks.shape[1]), np.float32)
    found = _Posteriors(model.landmarks, view_group, priors, temperature, means, np.zeros(priors.shape))
    threads.each(lambda group: found.add(rows[members[group]], likelihoods[group]), range(len(members)))
    return found, total / count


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
    """Alternate between volumes and posteriors while the likelihood under the other half-set's volumes grows.

    `images` carry noise and contrast. `region` is a mask around what moves, at the box to work on, and
    `nuisances` are volumes whose coefficients have these `variances`. The first eigenvector is constant.
    """
    (n, r), box, rng = eigenvectors.shape, len(region), np.random.default_rng(seed)
    shuffled = rng.permutation(np.flatnonzero(included))
    learners, landmarks = np.sort(shuffled[:LEARNERS]), eigenvectors[shuffled[:LANDMARKS]]
    bands = [
        band for band in (Band(0, min(_COUPLED, box / 2)), Band(_COUPLED, box / 2, False)) if band.start < band.stop
    ]
    share, volumes = len(learners) / ranks.count(), r + len(nuisances)
    needed = 8 * LANDMARKS * share + 24 * n * r + 2 * projector_bytes(volumes, max(box, 64), 1) + 48 * r * box**3
    needed += streaming_bytes(images.box) + 12 * images.box**3 + BATCH_IMAGES * (12 * volumes**2 + 4 * LANDMARKS)
    spare = memory.require("laplacian", needed, "lower -r", share * sample_bytes(box / 2))

    residuals, learning = Residuals(images, mean), np.isin(np.arange(n), learners)
    source = Cached(Subset(residuals, learning), box / 2, spare)
    directions = spread_directions(int(np.clip(len(learners) // 500, 1, _VIEW_GROUPS)))
    view_group = np.abs(images.acquisition.views @ directions.T).argmax(1)
    region, nuisances = np.minimum(region, masks.sphere(box)), fourier.resize(nuisances, box)
    weights, uncertainty = eigenvectors, None
    gains: list[float] = []
    for step in range(1, MOST_ROUNDS + 1):
        spectra = gridding.solve(
            source,
            box,
            weights,
            label=f"placing, round {step}",
            damping=gridding.DAMPING,
            bands=bands,
            uncertainty=uncertainty,
        )
        halves = local_filter(spectra.masked_halves(region), region, separately=True)
        projectors = [Projector.of(np.concatenate([nuisances, half]), posterior.oversampling(box)) for half in halves]
        del spectra, halves
        trial = _Model(projectors, variances, landmarks)
        found, gain = _place(trial, source, view_group, box / 2, f"placing, round {step}, posteriors")
        if gains and gain < gains[-1]:
            break
        model, best, gains = trial, found, [*gains, gain]
        weights, uncertainty = best.result(learners, box / 2)
        if len(gains) > 1 and gain - gains[-2] < 0.02 * abs(gain):
            break
    log.info(f"laplacian: held-out log likelihood per image by round: {', '.join(f'{gain:.2f}' for gain in gains)}")

    rest = replace(best, means=np.zeros_like(best.means), usage=np.zeros_like(best.usage))
    for batch in sweep(Subset(residuals, ~learning), box / 2, "placing the rest", means=rest.means):
        rest.add(batch.rows, _exponentials(model.log_likelihoods(batch), best.temperature))
    weights = (weights + ranks.total(rest.means)).astype(float)
    assert uncertainty is not None
    # Posterior means are shrunk, the more so for rough eigenvectors. Make them orthonormal again.
    second = weights[included].T @ weights[included] / included.sum()
    change = np.linalg.inv(np.linalg.cholesky(second + 1e-12 * np.eye(r))).T
    change /= np.sqrt(np.einsum("ij,ik,kj->j", change, second, change)).clip(1e-30)
    covariances = (change.T @ uncertainty.covariances @ change).astype(np.float32)
    return Placement((weights @ change).astype(np.float32), replace(uncertainty, covariances=covariances), gains)
