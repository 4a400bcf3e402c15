"""Each particle's likelihood as a function of its place x in a small linear space of maps."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import ranks, threads
from specvols_cli.stages.poses import nuisances as posterior

CHUNK = 2048  # particles whose likelihoods at all nodes fit a thread's cache
_LEAST_INFORMATION = 1e-4  # of the best axis's: below it, rounding could pass for a difference between volumes
_LEAST_LOG = -30  # below a particle's best; keeps float32 clear of denormal numbers, which are slow


def packed(matrices: NDArray) -> NDArray:
    """The lower triangles of symmetric matrices (..., d, d)."""
    return matrices[(..., *np.tril_indices(matrices.shape[-1]))]


def unpacked(triangles: NDArray, d: int) -> NDArray:
    places = np.zeros((d, d), int)
    places[np.tril_indices(d)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(places, places.T)]


def relative(logs: NDArray) -> tuple[NDArray, NDArray]:
    """Likelihoods (m, J) over each particle's largest, in place of their logs, and the logs of those largest."""
    top = logs.max(1)
    logs -= top[:, None]
    return np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs), top


@dataclass(frozen=True)
class Likelihoods:
    """log p(images | x) = b.x - x.G x / 2 for this rank's m particles: equation L.1.

    That is linear in b and G, so all particles at all places take one matrix product, and so do their sums.
    """

    rows: NDArray  # (m,) from 0
    terms: NDArray  # (m, d + d (d + 1) / 2) float32: b, then G's lower triangle
    d: int

    def __len__(self) -> int:
        return len(self.rows)

    def split(self, terms: NDArray) -> tuple[NDArray, NDArray]:
        """G (..., d, d) and b (..., d), from rows of `terms` or from their sums."""
        return unpacked(terms[..., self.d :], self.d), terms[..., : self.d]

    def monomials(self, places: NDArray) -> NDArray:
        """What `terms` are multiplied by to give the log likelihoods (m, J) at places (J, d)."""
        i, j = np.tril_indices(self.d)
        return np.c_[places, places[:, i] * places[:, j] * np.where(i == j, -0.5, -1)].T.astype(np.float32)

    def count(self) -> int:
        """The particles of all ranks."""
        return int(ranks.total(np.array([len(self)]))[0])

    def information(self) -> NDArray:
        """The mean of G over all ranks."""
        return self.split(ranks.total(self.terms.sum(0, float)))[0] / self.count()

    def along(self, axes: NDArray) -> "Likelihoods":
        """The likelihoods of z, where x = axes z and `axes` is (d, e)."""
        e = axes.shape[1]
        grams, rights = self.split(np.eye(self.terms.shape[1]))
        change = np.c_[rights @ axes, packed(axes.T @ grams @ axes)].astype(np.float32)
        terms = np.empty((len(self), change.shape[1]), np.float32)
        threads.each_part(lambda part: np.matmul(self.terms[part], change, out=terms[part]), len(self), CHUNK)
        return replace(self, terms=terms, d=e)

    def whitening(self) -> NDArray:
        """Axes (d, e) along which a step of 1 is a typical particle's error. Those that no image sees are left out."""
        values, vectors = np.linalg.eigh(self.information())
        seen = values > _LEAST_INFORMATION * values.max()
        return vectors[:, seen] / np.sqrt(values[seen])

    def covariance(self) -> NDArray:
        """The covariance C of the true places, from the moments of b: equation L.2. Whiten the axes first."""
        d, total = self.d, np.zeros((self.terms.shape[1],) * 2)
        for product in threads.each_part(lambda part: self.terms[part].T @ self.terms[part], len(self), 8 * CHUNK):
            total += product
        moments = ranks.total(total) / self.count()
        pairs = unpacked(np.moveaxis(unpacked(moments[d:, d:], d), 0, -1), d)  # the mean of G_ik G_jl
        system = pairs.transpose(0, 2, 1, 3).reshape(d * d, d * d)
        excess = moments[:d, :d] - self.information()
        return np.linalg.solve(system, excess.ravel()).reshape(d, d)

    def under_gaussian(self, variances: NDArray) -> NDArray:
        """(m,) the log likelihoods if x is Gaussian about 0, with these variances along the axes."""
        logs = np.empty(len(self), np.float32)

        def fill(part: slice) -> None:
            logs[part] = posterior.infer(*self.split(self.terms[part]), variances, with_contrast=False).gain

        threads.each_part(fill, len(self), CHUNK)
        return logs


def with_fixed_signs(axes: NDArray) -> NDArray:
    """Columns whose largest entries are positive, so that runs repeat."""
    return axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])])


def principal_axes(likelihoods: Likelihoods) -> tuple[NDArray, NDArray]:
    """The axes (d, e) along which the particles differ, in errors, and their variances (e,), largest first.

    The first axis is always kept. The others must pass the largest variance that noise gives in this many.
    """
    whitening = likelihoods.whitening()
    white = likelihoods.along(whitening)
    variances, axes = np.linalg.eigh(white.covariance())
    kept = max(np.count_nonzero(variances > np.sqrt(white.d / white.count())), 1)
    return with_fixed_signs(whitening @ axes[:, ::-1][:, :kept]), variances[::-1][:kept].clip(0)
