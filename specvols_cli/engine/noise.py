"""The noise spectrum of each optics group."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import Images
from specvols_cli.engine.slices import Slices
from specvols_cli.runtime import ranks, threads

_POOLED_SAMPLES = 50  # the weight of all groups' common shape in each group's shell


def power(slices: Slices) -> NDArray:
    """Each particle's residual power over what its weights promise: 1 for pure noise."""
    data = slices.data.view(np.float32)
    energy = slices.per_particle(np.einsum("ij,ij->i", data, data, dtype=float))
    return energy / slices.per_particle(slices.weight.sum(1, float)).clip(1e-300)


class NoiseMeter:
    """Measures how far the variance of residuals is from the one that `images` was weighted with.

    Since data has variance `weight`, the ratio of their sums needs no division by a CTF.
    """

    def __init__(self, images: Images, included: NDArray) -> None:
        self.images, self.included = images, included
        self.sums = np.zeros((4, len(images.acquisition.groups), images.box // 2 + 1))

    def add(self, slices: Slices) -> None:
        radius = np.hypot(*slices.points.T)
        shell, group = np.rint(radius).astype(int), self.images.acquisition.group[slices.images]
        group = np.where(slices.per_image(self.included[slices.rows]), group, -1)

        def measure(part: slice) -> NDArray:
            sums = np.zeros_like(self.sums)
            for g in np.unique(group[part][group[part] >= 0]):
                chosen = slice(None) if (group[part] == g).all() else group[part] == g
                weight, data = slices.weight[part][chosen], slices.data[part][chosen].view(np.float32)
                scale = np.float32(1 / max(weight[0].max(), 1e-30))  # squares of weights can overflow
                scaled = weight * scale
                squares = np.einsum("ij,ij->j", scaled, scaled).astype(float) / float(scale) ** 2
                energy = np.einsum("ij,ij->j", data, data).reshape(-1, 2).sum(1)
                for i, values in enumerate((energy, weight.sum(0), squares, np.full(len(shell), len(weight)))):
                    sums[i, g] = np.bincount(shell, values, sums.shape[2])
            return sums

        self.sums += sum(threads.each_part(measure, len(slices.images), 128))

    def spectrum(self, signal: NDArray | None = None) -> NDArray:
        """Variance per pixel, (groups, shells). `signal` is the power per voxel of a map still in the residuals."""
        energy, weight, squares, count = ranks.total(self.sums.copy())
        if signal is not None:
            energy = np.maximum(energy - squares * signal, 0.02 * energy)
        measured = weight > 0
        before = 1 if self.images.noise is None else self.images.noise
        own = before * np.divide(energy, weight, out=np.zeros_like(energy), where=measured)
        count = count * measured
        known = np.flatnonzero(count.sum(0)[1:]) + 1  # normalising the images distorts zero frequency
        pooled = np.interp(np.arange(own.shape[1]), known, (own * count).sum(0)[known] / count.sum(0)[known])
        pooled = np.maximum(pooled, max(1e-6 * pooled.max(), 1e-30))
        level = ((own / pooled * count).sum(1) + 1) / (count.sum(1) + 1)
        spectrum = (own * count + _POOLED_SAMPLES * level[:, None] * pooled) / (count + _POOLED_SAMPLES)
        spectrum[:, 0] = np.maximum(spectrum[:, 0], spectrum[:, 1])
        return np.maximum(spectrum, 1e-6 * spectrum.max())
