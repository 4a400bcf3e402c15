"""After `deform`: a state's half-maps from all particles, without the blur of the motion within the state.

A half-set's canonical map is warped, by that half-set's own fields, to the state's mean conformation. That assumes
that states differ only as the model says. So the model's average over the state is also taken from the state's own
half-maps, and what is left is added wherever it stands above the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.warping import CHANNELS, accurate_box
from specvols_cli.imaging import fourier
from specvols_cli.inference import half_maps
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.model import Deformable, Deformation

_SPLITS = 4  # of a state, each of which doubles the conformations that stand for it


@agreed
def typical_points(points: NDArray, covariances: NDArray, rng: np.random.Generator) -> NDArray:
    """A few conformations (m, d) of equal weight, for particles with these posteriors (n, d) and (n, d, d)."""
    variances, axes = np.linalg.eigh(covariances.astype(float))
    roots = (axes * np.sqrt(variances.clip(0))[:, None]) @ axes.mT
    draws = points + np.einsum("sij,sj->si", roots, rng.normal(size=points.shape))
    cells = [draws]
    for _ in range(min(_SPLITS, int(np.log2(len(draws))))):
        cells = [part for cell in cells for part in np.array_split(cell[cell[:, cell.var(0).argmax()].argsort()], 2)]
    return np.array([cell.mean(0) for cell in cells])


def memory_bytes(box: int, features: int, window: NDArray) -> float:
    fields = 4 * CHANNELS * (features + 3) * np.mean(window > 0)
    return (fields + 40) * accurate_box(box) ** 3


@dataclass(frozen=True)
class Lender:
    deformations: Sequence[Deformation]  # each half-set's
    canonical: NDArray  # (2, N, N, N) unfiltered
    window: NDArray  # (N, N, N) within which the map is deformed

    def half_maps(self, own: NDArray, mask: NDArray, conformations: NDArray) -> NDArray:
        """(2, N, N, N) from the state's `own` half-maps, and the conformations (m, d) that are typical of it."""
        lent = np.empty_like(own)
        unexplained = np.empty_like(own)
        for half, deformation in enumerate(self.deformations):
            deformable = Deformable(deformation, self.canonical[half], self.window)
            lent[half] = deformable.average(conformations.mean(0, keepdims=True))
            unexplained[half] = own[half] - deformable.average(conformations)
            del deformable  # or two half-sets' fields are held
        spectra = fourier.to_spectrum(unexplained[:, None] * mask)
        return lent + half_maps.by_place(spectra, mask, separately=True)[:, 0]
