"""Each half-set's map and fields, as they stand during the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.warping import CHANNELS, MOVES, Warp
from specvols_cli.imaging import fourier
from specvols_cli.runtime import sharing
from specvols_cli.stages.deformation.grid import Grid
from specvols_cli.stages.deformation.model import Deformation, Features, on_voxels
from specvols_cli.stages.deformation.modes import Modes


@dataclass(frozen=True)
class Fit:
    grid: Grid
    modes: Modes
    features: Features
    coefficients: NDArray  # (2, J, 4, M) of the modes
    masses: NDArray  # (2, P) the filtered maps, in the grid's window
    coverage: NDArray  # (shells,) how well one particle measures a voxel
    effects: NDArray  # (J, J) the inner products of the features' changes to one particle's images, over the noise

    @classmethod
    def at_rest(cls, grid: Grid, modes: Modes, features: Features) -> "Fit":
        coefficients = np.zeros((2, len(features), CHANNELS, len(modes)))
        masses = grid.masses(np.array([grid.mean * grid.window] * 2))
        return cls(grid, modes, features, coefficients, masses, np.ones(1), np.zeros((len(features), len(features))))

    def on(self, grid: Grid) -> "Fit":
        return replace(self, grid=grid, masses=grid.masses(self.maps))

    @property
    def maps(self) -> NDArray:
        """(2, B, B, B), without what lies outside the window."""
        return np.array([self.grid.volume(masses) for masses in self.masses])

    @property
    def displaces(self) -> bool:
        return bool(self.coefficients[:, :, MOVES].any())

    @property
    def scales(self) -> NDArray:
        """(d,): how much each coordinate changes an image."""
        return np.sqrt(np.diag(self.effects)[: self.features.dimensions].clip(1e-6))

    def whitened_spectrum(self) -> NDArray:
        """The map's, weighted so that its energy is what one particle says about it."""
        by_shell = np.sqrt(np.r_[self.coverage, 0], dtype=np.float32)
        return (
            fourier.to_spectrum(self.maps.mean(0)) * by_shell[fourier.shells(self.grid.box).clip(0, len(self.coverage))]
        )

    def deformation(self, half: int | None = None) -> Deformation:
        """A half-set's, or their average."""
        coefficients = self.coefficients.mean(0) if half is None else self.coefficients[half]
        return Deformation(self.features, self.modes.splines(coefficients))

    def fields(self, coefficients: NDArray) -> NDArray:
        """(J, 4, P) in the window, for coefficients (J, 4, M)."""
        return on_voxels(self.modes.splines(coefficients), self.grid.box, self.grid.voxels)

    def by_half_set(self, work: Callable[[int, NDArray, NDArray], NDArray]) -> NDArray:
        """The results of `work` on each half-set's number, masses and fields."""
        return np.array(sharing.each(lambda h: work(h, self.masses[h], self.fields(self.coefficients[h])), (0, 1)))

    def volumes(self, warp: Warp) -> NDArray:
        """(2, r, B, B, B)"""
        return self.by_half_set(lambda half, masses, fields: self.grid.warped(warp, masses, fields))
