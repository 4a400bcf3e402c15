"""Each particle's likelihood as a function of its place x in a small linear space of maps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.passes import Sum
from specvols_cli.inference.likelihood import Equations, packed_size, symmetric
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed

CHUNK = 2048  # particles whose likelihoods at all nodes fit a thread's cache
_LEAST_INFORMATION = 1e-4  # of the best axis's: below it, rounding could pass for a difference between volumes


@dataclass(frozen=True)
class Likelihoods:
    """log p(images | x) = b.x - x.G x / 2, as a `local` table of m particles: equation L.1.

    That is linear in b and G, so all particles at all places take one matrix product, and so do their sums.
    """

    rows: NDArray  # (m,) from 0
    terms: NDArray  # (m, T) float32, as `Equations.packed`

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def d(self) -> int:
        return packed_size(self.terms.shape[1])

    @property
    def unit_equations(self) -> Equations:
        """What each of the T terms stands for."""
        return Equations.unpacked(np.eye(self.terms.shape[1]))

    def take(self, which: NDArray) -> "Likelihoods":
        return Likelihoods(self.rows[which], self.terms[which])

    def total(self, measure: Callable[[slice], Sum]) -> Sum:
        """The sum over all particles of what `measure` gives for blocks of the table."""
        return passes.total_over_rows(measure, len(self), CHUNK)

    def column(self, measure: Callable[[slice], NDArray], *shape: int) -> NDArray:
        """(m, *shape): the rows that `measure` gives for blocks of the table."""
        values = np.empty((len(self), *shape), np.float32)
        threads.each_block(lambda block: np.copyto(values[block], measure(block)), len(self), CHUNK)
        return values

    def count(self) -> int:
        """Of all particles."""
        return int(self.total(lambda block: np.array(len(self.rows[block]))))

    def information(self) -> NDArray:
        """The mean of G."""
        summed = self.total(lambda block: self.terms[block].sum(0, float))
        return Equations.unpacked(summed).grams / self.count()

    def along(self, axes: NDArray) -> "Likelihoods":
        """The likelihoods of z, where x = axes z and `axes` is (d, e)."""
        unit = self.unit_equations
        change = Equations(axes.T @ unit.grams @ axes, unit.rights @ axes).packed().astype(np.float32)
        return replace(self, terms=self.column(lambda block: self.terms[block] @ change, change.shape[1]))

    def without_nuisances(self, variances: NDArray) -> "Likelihoods":
        """For the later axes, with the first few integrated out under these variances."""
        d = self.d - len(variances)

        def integrated(block: slice) -> NDArray:
            return Equations.unpacked(self.terms[block]).without_nuisances(variances).packed()

        return replace(self, terms=self.column(integrated, d + d * (d + 1) // 2))

    @agreed
    def whitening(self) -> NDArray:
        """Axes (d, e) along which a step of 1 is a typical particle's error. Those that no image sees are left out."""
        values, vectors = np.linalg.eigh(self.information())
        seen = values > _LEAST_INFORMATION * values.max()
        return vectors[:, seen] / np.sqrt(values[seen])

    def covariance(self) -> NDArray:
        """The covariance C of the true places, from the moments of b: equation L.2. Whiten the axes first."""
        d = self.d
        products = passes.total_over_rows(lambda block: self.terms[block].T @ self.terms[block], len(self), 8 * CHUNK)
        moments = products / self.count()
        pairs = symmetric(np.moveaxis(symmetric(moments[d:, d:], d), 0, -1), d)  # the mean of G_ik G_jl
        system = pairs.transpose(0, 2, 1, 3).reshape(d * d, d * d)
        excess = moments[:d, :d] - self.information()
        return np.linalg.solve(system, excess.ravel()).reshape(d, d)

    def under_gaussian(self, variances: NDArray) -> NDArray:
        """(m,) the log likelihoods if x is Gaussian about 0, with these variances along the axes."""
        return self.column(lambda block: Equations.unpacked(self.terms[block]).posterior(variances).gain)


def with_fixed_signs(axes: NDArray) -> NDArray:
    """Columns whose largest entries are positive, so that runs repeat."""
    return axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])])


@agreed
def principal_axes(likelihoods: Likelihoods) -> tuple[NDArray, NDArray]:
    """The axes (d, e) along which the particles differ, in errors, and their variances (e,), largest first.

    The first axis is always kept. The others must pass the largest variance that noise gives in this many.
    """
    whitening = likelihoods.whitening()
    white = likelihoods.along(whitening)
    variances, axes = np.linalg.eigh(white.covariance())
    kept = max(np.count_nonzero(variances > np.sqrt(white.d / white.count())), 1)
    return with_fixed_signs(whitening @ axes[:, ::-1][:, :kept]), variances[::-1][:kept].clip(0)
