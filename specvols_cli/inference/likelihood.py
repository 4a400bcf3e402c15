"""A particle's likelihood for the coefficients x of some volumes, and their posterior under a Gaussian prior.

The log likelihood is b . x - x' G x / 2, with the Gram matrix G and the right side b of equation 2.4.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.kernels import small_systems
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.runtime import threads

LEAST_CONTRAST = 0.2  # below it an image is junk, and dividing by it would only enlarge its noise
ROUNDING = 1e-4  # of a diagonal: keeps a Gram matrix definite where a volume cannot be seen, as a shift along the beam
LEAST_STRENGTH = 1e-3  # of a prior variance over one image's noise, from which it can still grow back
_LEAST_DETERMINED = 1e-4  # guards the division for a volume of which the images say nothing
_VARIANCE_ROUNDS = 15
_BOUNDLESS = 1e200
_LEAST_SYSTEMS = 256  # that are worth a thread


def times(matrices: NDArray, vectors: NDArray) -> NDArray:
    """Each matrix (b, i, j) times its vector (b, j)."""
    return (matrices @ vectors[..., None])[..., 0]


def diagonals(matrices: NDArray) -> NDArray:
    """A view (b, m) of the diagonals of matrices (b, m, m)."""
    return np.einsum("bii->bi", matrices)


def _as_matrix(values: NDArray) -> NDArray:
    """A matrix (m, m) as it is, or that of a diagonal (m,)."""
    return np.diag(values) if values.ndim == 1 else values


def invert(matrices: NDArray, added: NDArray) -> tuple[NDArray, NDArray]:
    """The inverses and log determinants of matrices (b, m, m) plus one matrix (m, m), or a diagonal (m,).

    Matrices in double precision keep it. All others take the compiled loop.
    """
    if matrices.dtype == float:
        totals = matrices + _as_matrix(added)
        return np.linalg.inv(totals), np.linalg.slogdet(totals)[1]
    matrices = np.asarray(matrices, np.float32)
    added = np.ascontiguousarray(_as_matrix(added), np.float32)
    inverses = np.empty(matrices.shape, np.float32)
    log_determinants = np.empty(len(matrices))

    def invert_part(part: slice) -> None:
        small_systems.invert(matrices[part], added, inverses[part], log_determinants[part])

    threads.each_part(invert_part, len(matrices), least=_LEAST_SYSTEMS)
    return inverses, log_determinants


@dataclass(frozen=True)
class Posterior:
    means: NDArray  # (b, m)
    covariances: NDArray  # (b, m, m)
    contrast: NDArray  # (b,) the factor on every volume but the first
    gain: NDArray  # (b,) log likelihood, less that of noise alone

    def moments(self, rows: NDArray | slice = slice(None)) -> NDArray:
        """(2, m, m): some particles' summed outer products of their means, and their summed covariances."""
        means = self.means[rows]
        return np.array([means.T.astype(float) @ means, self.covariances[rows].sum(0, float)])


@dataclass(frozen=True)
class Equations:
    """The normal equations of b particles for m volumes."""

    grams: NDArray  # (b, m, m)
    rights: NDArray  # (b, m)

    @classmethod
    def of(cls, projector: Projector, batch: Slices, which: NDArray | None = None) -> "Equations":
        """Particles where `which` (b,) is false get zeros."""
        return cls(*projector.correlate(batch, which))

    @classmethod
    def by_half_set(cls, projectors: Sequence[Projector], batch: Slices) -> "Equations":
        """Half-set 0 meets the first projector's volumes, and half-set 1 the second's."""
        first, *others = (cls.of(projectors[half], batch, batch.half == half) for half in np.unique(batch.half))
        return sum(others, first)

    @classmethod
    def unpacked(cls, terms: NDArray) -> "Equations":
        """From rows (..., T) of `packed`, or from sums of them."""
        m = packed_size(terms.shape[-1])
        return cls(symmetric(terms[..., m:], m), terms[..., :m])

    def packed(self, volumes: NDArray | slice = slice(None)) -> NDArray:
        """(b, T): each right side, then its Gram matrix's lower triangle. The log likelihood is linear in these.

        With `volumes`, it is that of `among`.
        """
        m = self.rights.shape[1]
        kept = np.arange(m)[volumes]
        rows, columns = np.tril_indices(len(kept))
        triangles = self.grams.reshape(len(self), m * m).take(kept[rows] * m + kept[columns], 1)
        return np.hstack([self.rights[:, kept], triangles])

    def __len__(self) -> int:
        return len(self.rights)

    def __add__(self, other: "Equations") -> "Equations":
        """Of both sets of samples together."""
        return Equations(self.grams + other.grams, self.rights + other.rights)

    def take(self, particles: NDArray | slice) -> "Equations":
        return Equations(self.grams[particles], self.rights[particles])

    def among(self, volumes: NDArray | slice) -> "Equations":
        """With the other volumes' coefficients held at zero."""
        return Equations(self.grams[:, volumes][:, :, volumes], self.rights[:, volumes])

    def plus(self, coefficients: NDArray) -> "Equations":
        """As if the volumes, with these coefficients (b, m), were added to the images."""
        return Equations(self.grams, self.rights + times(self.grams, coefficients))

    @property
    def information(self) -> NDArray:
        """(m,): each volume's, in an average particle."""
        return np.maximum(self.grams.diagonal(0, 1, 2).sum(0, float) / len(self), 1e-30)

    def posterior(self, prior: NDArray, *, with_contrast: bool = False) -> Posterior:
        """Under a prior about zero with these variances (m,), or this covariance (m, m): equation 4.3.

        With `with_contrast`, the first volume is the mean, and 1 plus its coefficient scales all the others.
        """
        if prior.ndim == 1:
            precision = np.diag(1 / prior)
            prior_log_determinant = np.log(prior).sum()
        else:
            precision = np.linalg.inv(prior)
            prior_log_determinant = np.linalg.slogdet(prior)[1]
        is_single = self.grams.dtype == self.rights.dtype == np.float32
        fit = (self._compiled_fit if is_single else self._plain_fit)(precision, with_contrast)
        fit.gain[:] -= prior_log_determinant / 2
        return fit

    def _plain_fit(self, precision: NDArray, with_contrast: bool) -> Posterior:
        """In the equations' own precision. The gain lacks the prior's own term."""
        contrast = np.ones(len(self), np.float32)
        scaled = self
        if with_contrast:
            contrast = (1 + self._plain_fit(precision, False).means[:, 0]).clip(LEAST_CONTRAST)
            scale = np.repeat(contrast[:, None], self.rights.shape[1], 1)
            scale[:, 0] = 1
            scaled = Equations(self.grams * (scale[:, :, None] * scale[:, None]), self.rights * scale)
        covariances, log_determinants = invert(scaled.grams, precision)
        means = times(covariances, scaled.rights)
        gain = ((means * scaled.rights).sum(1) - log_determinants) / 2
        return Posterior(means, covariances, contrast, gain)

    def _compiled_fit(self, precision: NDArray, with_contrast: bool) -> Posterior:
        """The same in single precision, as one loop that does not hold Python's lock."""
        precision = np.ascontiguousarray(precision, np.float32)
        means = np.empty(self.rights.shape, np.float32)
        covariances = np.empty(self.grams.shape, np.float32)
        contrast = np.empty(len(self), np.float32)
        gain = np.empty(len(self))

        def fill(part: slice) -> None:
            given = self.grams[part], self.rights[part], precision, with_contrast, LEAST_CONTRAST
            small_systems.posteriors(*given, means[part], covariances[part], contrast[part], gain[part])

        threads.each_part(fill, len(self), least=_LEAST_SYSTEMS)
        return Posterior(means, covariances, contrast, gain)

    def without_nuisances(self, variances: NDArray) -> "Equations":
        """For the later volumes, with the first few integrated out under these prior variances: equation 2.5."""
        m = len(variances)
        if not m:
            return self
        covariances = invert(self.grams[:, :m, :m], 1 / variances)[0]
        leak = self.grams[:, m:, :m] @ covariances
        grams = self.grams[:, m:, m:] - leak @ self.grams[:, :m, m:]
        return Equations(grams, self.rights[:, m:] - times(leak, self.rights[:, :m]))

    def innovations(self, precisions: NDArray, in_turn: int | None = None) -> tuple[NDArray, NDArray]:
        """What each volume picks up beyond those before it, as scores (b, m), and its precision then: equation 6.1.

        `precisions` (m,) are the prior's. Volumes after the first `in_turn` are each taken beyond those alone.
        """
        m = self.rights.shape[1]
        in_turn = m if in_turn is None else in_turn
        bordered = np.zeros((len(self), m + 1, m + 1))
        bordered[:, :m, :m] = self.grams
        bordered[:, m, :m] = self.rights
        diagonal = diagonals(bordered)
        diagonal[:, :m] += ROUNDING * diagonal[:, :m] + precisions + 1e-30
        later_diagonal = diagonal[:, in_turn:m].copy()
        diagonal[:, in_turn:] = _BOUNDLESS  # these rows of the factor then only solve the triangular system
        root = np.linalg.cholesky(bordered)

        scores = root[:, m, :in_turn]
        overlaps = root[:, in_turn:m, :in_turn]
        later_precisions = (later_diagonal - (overlaps**2).sum(2)).clip(1e-30)
        later_scores = (self.rights[:, in_turn:] - times(overlaps, scores)) / np.sqrt(later_precisions)
        return np.hstack([scores, later_scores]), np.hstack([diagonals(root)[:, :in_turn] ** 2, later_precisions])


def packed_size(length: int) -> int:
    """The number of volumes whose packed equations have this length."""
    return round((np.sqrt(9 + 8 * length) - 3) / 2)


def symmetric(triangles: NDArray, m: int) -> NDArray:
    """The symmetric matrices (..., m, m) with these lower triangles."""
    places = np.zeros((m, m), int)
    places[np.tril_indices(m)] = np.arange(triangles.shape[-1])
    return triangles[..., np.maximum(places, places.T)]


def monomials(places: NDArray, dtype: type = np.float32) -> NDArray:
    """(T, K): what `Equations.packed` is multiplied by to give the log likelihoods at places (K, m)."""
    rows, columns = np.tril_indices(places.shape[1])
    products = places[:, rows] * places[:, columns] * np.where(rows == columns, -0.5, -1)
    return np.hstack([places, products]).T.astype(dtype)


def updated_variances(
    variances: NDArray, explained: NDArray, unexplained: NDArray, groups: Sequence[slice] | None = None
) -> NDArray:
    """MacKay's update (equation 4.4), which is faster than expectation-maximisation near zero.

    `explained` and `unexplained` (m,) are the particles' average squared mean and posterior variance. Each of the
    `groups` shares one variance, and the rest stay as they are. By default each volume has its own.
    """
    determined = 1 - unexplained / variances
    if groups is None:
        return explained / determined.clip(_LEAST_DETERMINED)
    updated = variances.copy()
    for group in groups:
        updated[group] = explained[group].sum() / max(determined[group].sum(), _LEAST_DETERMINED)
    return updated


def fit_variances(equations: Equations, start: NDArray, groups: Sequence[slice]) -> NDArray:
    """The prior variances (m,) of greatest likelihood. Each group shares one, and the rest stay as they start."""
    least = np.zeros(len(start))
    for group in groups:
        least[group] = LEAST_STRENGTH / equations.information[group].mean()
    variances = start
    for _ in range(_VARIANCE_ROUNDS):
        explained, unexplained = diagonals(equations.posterior(variances).moments()) / len(equations)
        variances = np.maximum(updated_variances(variances, explained, unexplained, groups), least)
    return variances
