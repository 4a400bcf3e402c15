"""The linear space of maps in which the landscape lies, and each image's likelihood in it.

Each half-set has its own volumes for the same axes, and an image is only compared with those of the other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.filters.local import local_filter
from specvols_cli.engine.images.slices import SliceSource, sweep
from specvols_cli.engine.operators.backprojection import coupled_then_pooled
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier
from specvols_cli.stages.landscape.features import Classes, Features, Views, of_classes
from specvols_cli.stages.landscape.likelihoods import Likelihoods, packed, with_fixed_signs
from specvols_cli.stages.poses import nuisances as posterior
from specvols_cli.stages.volumes.reconstruct import combine

MOST_AXES = 24  # work per particle and node grows with their square
_COUPLED = 10  # shells; beyond them one image's signal is too weak to need each voxel's own system


@dataclass(frozen=True)
class Scene:
    """What all passes at the working box share."""

    source: SliceSource  # the residuals from the mean, of the included particles
    region: NDArray  # (B, B, B) a mask around what varies
    nuisances: NDArray  # (m, B, B, B) volumes whose coefficients are integrated out
    variances: NDArray  # (m,) of those coefficients
    views: Views
    budget: float = np.inf  # bytes for the back-projection's sums

    @property
    def box(self) -> int:
        return len(self.region)

    def _half_spectra(self, features: Features, label: str) -> tuple[NDArray, NDArray]:
        """Each half-set's unfiltered spectra (2, f, ...) of the features, and how well each voxel is sampled."""
        spectra = gridding.solve(
            self.source,
            self.box,
            features.means,
            label=label,
            damping=gridding.DAMPING,
            bands=coupled_then_pooled(_COUPLED, self.box / 2),
            uncertainty=features.uncertainty,
            budget=self.budget,
        )
        return spectra.masked_halves(self.region)[:, 1:], spectra.coverage.sum(0)

    def _principal(self, halves: NDArray, coverage: NDArray) -> NDArray:
        """Filtered volumes (2, d, B, B, B) of norm 1, for the combinations that the half-sets agree on most."""
        first, second = halves.reshape(2, halves.shape[1], -1)
        shared = ((first * coverage.ravel()) @ second.conj().T).real.astype(float)
        axes = with_fixed_signs(np.linalg.eigh(shared + shared.T)[1][:, ::-1][:, :MOST_AXES])
        volumes = local_filter(np.array([combine(axes.T, half) for half in halves]), self.region, separately=True)
        norms = np.sqrt(np.einsum("hizyx,hizyx->i", volumes, volumes)).clip(1e-30)
        return volumes / norms[:, None, None, None]

    def first_volumes(self, features: Features, label: str) -> NDArray:
        """Volumes (2, d, B, B, B) from the features that the job has already given its particles."""
        return self._principal(*self._half_spectra(features, label))

    def next_volumes(self, classes: Classes, volumes: NDArray, label: str) -> NDArray:
        """Volumes from memberships that each half-set found with its own `volumes`: equation L.4.

        Expectation-maximisation would keep a part of those, and with it any noise that the half-sets have come to
        share. A longer step leaves none of it.
        """
        features, values = of_classes(classes, self.views)
        if values.shape[1] == 1:
            return volumes
        members = classes.moments()[0]
        slopes = (values[:, 1:].T * members / members.sum()) @ classes.places  # of the place, on each feature
        before = np.array([combine(slopes, half) for half in volumes])
        halves, coverage = self._half_spectra(features, label)
        reliabilities = features.reliabilities[1:, None, None, None].astype(np.float32)
        old = fourier.to_spectrum(before * self.region) * fourier.below_nyquist(self.box)
        stepped = old + (halves - old) / reliabilities
        return self._principal(stepped * np.sqrt(reliabilities), coverage)  # now all are equally noisy

    def likelihoods(self, volumes: NDArray, label: str, own: bool = False) -> Likelihoods:
        """Of the coefficients of volumes (2, d, B, B, B), with the nuisances integrated out: equation L.1.

        With `own`, each image meets its own half-set's volumes, which serves only to fit those again.
        """
        rows, m, d = self.source.rows, len(self.variances), volumes.shape[1]
        oversampling = posterior.oversampling(self.box)
        projectors = [Projector.of(np.concatenate([self.nuisances, half]), oversampling) for half in volumes]
        terms = np.zeros((len(rows), d + d * (d + 1) // 2), np.float32)
        for batch in sweep(self.source, self.box / 2, label, terms=terms):
            grams, rights = projectors[not own].correlate(batch, batch.half == 0)
            others = projectors[own].correlate(batch, batch.half == 1)
            grams += others[0]
            rights += others[1]
            gram, right = grams[:, m:, m:], rights[:, m:]
            if m:
                leak = grams[:, m:, :m] @ posterior.invert(grams[:, :m, :m], 1 / self.variances)[0]
                gram, right = gram - leak @ grams[:, :m, m:], right - (leak @ rights[:, :m, None])[..., 0]
            terms[np.searchsorted(rows, batch.rows)] = np.c_[right, packed(gram)]
        return Likelihoods(rows, terms, d)
