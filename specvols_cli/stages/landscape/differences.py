"""Difference maps between states and between conditions, with their z-scores."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.engine.images.slices import Subset
from specvols_cli.engine.images.stream import streaming_bytes
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps, volumes
from specvols_cli.inference.scene import Scene
from specvols_cli.runtime import memory, threads
from specvols_cli.stages.landscape.features import Features
from specvols_cli.stages.landscape.grouping import Grouping
from specvols_cli.stages.volumes.inputs import VolumeInputs

_NOISE_SMOOTHING = 1 / 6  # of the box: wide enough to hold many independent voxels even at low resolution
_INSIDE = 0.99  # of the window: z-scores are given only where it is flat


@dataclass(frozen=True)
class HalfSpectra:
    """Each half-set's unfiltered spectra (2, r, ...) of r maps, which are written at a larger box."""

    values: NDArray
    box: int

    def _difference(self, first: int, second: int) -> tuple[NDArray, NDArray]:
        """The second map less the first, filtered, and noise like its own."""
        halves = self.values[:, [second]] - self.values[:, [first]]
        snr = half_maps.shell_snr(halves)
        signal = half_maps.by_shell(halves, snr)[0]
        halves[1] *= -1
        return signal, half_maps.by_shell(halves, snr)[0]

    def difference(self, first: int, second: int) -> NDArray:
        return fourier.resize(self._difference(first, second)[0], self.box)

    def z_scores(self, first: int, second: int) -> NDArray:
        """The difference in standard deviations of its noise there, which the half-sets give: equation L.18."""
        signal, noise = self._difference(first, second)
        inside = np.float32(masks.sphere(len(noise)) > _INSIDE)
        width = _NOISE_SMOOTHING * len(noise)
        variance = ndimage.gaussian_filter(noise**2 * inside, width) / ndimage.gaussian_filter(inside, width)
        return fourier.resize(signal / np.sqrt(variance).clip(1e-30), self.box) * (masks.sphere(self.box) > _INSIDE)

    def added_to(self, mean: NDArray, index: int) -> NDArray:
        halves = self.values[:, [index]]
        return mean + fourier.resize(half_maps.by_shell(halves, half_maps.shell_snr(halves))[0], self.box)


def of_states(scene: Scene, features: Features, weights: NDArray, box: int) -> HalfSpectra:
    """At the working box, for states with these weights (K, 1 + f) of the features' volumes."""
    spectra = scene.fit(features.means, features.uncertainty, "landscape, differences")
    halves = spectra.masked_halves(masks.sphere(scene.box))
    return HalfSpectra(np.einsum("kf,hf...->hk...", weights.astype(np.float32), halves), box)


def of_conditions(inputs: VolumeInputs, grouping: Grouping) -> HalfSpectra:
    """What each condition's own images add to the mean. No state or axis enters, so this shows any change."""
    box = inputs.box
    needed = (8 * len(grouping) + 20 + 40 * threads.count()) * box**3 + 12 * threads.count() * inputs.images.box**3
    sums = Band(0, box / 2).size(1, box / 2)
    memory.require("landscape", needed + sums + streaming_bytes(box), "leave out --maps")

    source = Residuals(replace(inputs.images, box=box), fourier.resize(inputs.mean, box))
    ones = np.ones((len(source), 1), np.float32)
    halves = np.empty((2, len(grouping), box, box, box // 2 + 1), np.complex64)
    for index in range(len(grouping)):
        members = Subset(source, grouping.condition == index)
        spectra = volumes.fit_to_weights(members, box, ones, label=f"condition {index + 1}", damping=volumes.DAMPING)
        halves[:, index] = spectra.masked_halves(masks.sphere(box))[:, 0]
    return HalfSpectra(halves, inputs.images.box)
