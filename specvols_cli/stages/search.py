"""The search for the covariance's factors: on one half-set, from coarse boxes to fine ones."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.slices import SliceSource
from specvols_cli.imaging import fourier, masks
from specvols_cli.stages import lowrank, posterior
from specvols_cli.stages.lowrank import Model

TRIED = 9  # components fitted when q is left to the data; with the nuisances they fill two vectors
_BOXES = (16, 24, 32, 48, 64, 96, 128, 192)
_FIRST_ROUNDS, _LATER_ROUNDS, _POLISHING_ROUNDS = 12, 4, 3


def default_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about the mean."""
    evidence = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)))
    return int(min(max(16, 8 * np.ceil(np.searchsorted(evidence, 0.9 * evidence[-1]) / 4)), 64, 2 * len(image_snr) - 2))


@dataclass(frozen=True)
class Search:
    """What every fit within one mask shares."""

    source: SliceSource  # the residuals from the mean
    mean: NDArray
    box: int
    mask: NDArray
    background: NDArray  # (k, B, B, B) motions that are known, and count as nuisances
    training: NDArray  # (n,) half-set 1, split in two for the prior; -1 elsewhere
    everything: NDArray  # (n,) both half-sets; -1 for excluded particles
    rng: np.random.Generator
    label: str

    def nuisances(self, box: int) -> NDArray:
        return np.concatenate([posterior.rigid_volumes(self.mean, box), fourier.resize(self.background, box)])

    def draft(self, q: int) -> Model:
        """A quick fit of q factors at the coarsest box."""
        box = min(_BOXES[0], self.box)
        factors = lowrank.random_factors(q, fourier.resize(self.mean, box), masks.interpolate(self.mask, box), self.rng)
        variances = np.r_[posterior.START_VARIANCES, np.ones(len(self.background))]
        return self._improved(Model(factors, self.nuisances(box), variances), self.training, _FIRST_ROUNDS, "draft")

    def grow(self, model: Model) -> Model:
        """Carry a model, of any box, up to the full one."""
        for box in [box for box in _BOXES if model.box < box < self.box] + [self.box] * (model.box != self.box):
            model = replace(model, factors=fourier.resize(model.factors, box), nuisances=self.nuisances(box))
            model = self._improved(model, self.training, _LATER_ROUNDS, f"box {box}")
        return model

    def polish(self, model: Model) -> Model:
        """The model, refitted to all particles."""
        return self._improved(model, self.everything, _POLISHING_ROUNDS, "all particles")

    def _improved(self, model: Model, sets: NDArray, rounds: int, step: str) -> Model:
        for i in range(1, rounds + 1):
            model = lowrank.improve(model, self.source, sets, self.mask, f"{self.label}, {step}, round {i}")
        return model
