"""Solvent masks: found from a map, or brought onto our grid."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier

_WORKING_BOX = 48  # masks are smooth, so they are found on a coarse grid


def centre_distance(box: int) -> NDArray:
    """Each voxel's distance from the origin, as a fraction of the box."""
    x2 = ((np.arange(box, dtype=np.float32) - box // 2) / box) ** 2
    return np.sqrt(x2[:, None, None] + x2[:, None] + x2)


def soft_step(distance: NDArray, start: float, width: float) -> NDArray:
    return (0.5 + 0.5 * np.cos(np.pi * np.clip((distance - start) / width, 0, 1))).astype(np.float32)


def sphere(box: int) -> NDArray:
    """The soft sphere that every view sees."""
    squares = (np.arange(box) - box // 2) ** 2
    across = squares[:, None] + squares
    by_square = soft_step(np.sqrt(np.arange(3 * squares.max() + 1)) / box, 0.45, 0.05)
    mask = np.empty((box, box, box), np.float32)
    for plane, square in zip(mask, squares, strict=True):
        by_square[square:].take(across, out=plane, mode="clip")
    return mask


def interpolate(volume: NDArray, box: int, step: float | None = None) -> NDArray:
    """Linear resampling about the origin; `step` is a new voxel in old voxels (default: same field of view)."""
    old = volume.shape[-1]
    step = old / box if step is None else step
    if step == 1 and old == box:
        return volume
    position = (np.arange(box) - box // 2) * step + old // 2
    reach = max(step, 1)  # a coarser grid averages what it skips
    tent = np.maximum(0, 1 - np.abs(position.clip(0, old - 1)[:, None] - np.arange(old)) / reach)
    inside = (position >= -1) & (position <= old)
    return fourier.along_each_axis(volume, (tent / tent.sum(1, keepdims=True) * inside[:, None]).T)


def blurred(volume: NDArray) -> NDArray:
    """A coarse copy of a map, less its background, that shows only the molecule's outline."""
    box = min(volume.shape[-1], _WORKING_BOX)
    spectrum = fourier.to_spectrum(fourier.resize(volume, box))
    coarse = fourier.to_volume(spectrum * np.exp(-0.5 * (fourier.radii(box) / 8) ** 2))
    distance = centre_distance(box)
    return coarse - np.median(coarse[(distance > 0.35) & (distance <= 0.5)])


def solvent_mask(halves: NDArray) -> NDArray:
    """A generous soft mask around whatever stands above the noise of two half-maps.

    Parts that move are faint and spread out in the mean, hence the low threshold and the wide margin.
    """
    first = blurred(halves[0])
    second = blurred(halves[1])
    coarse = (first + second) / 2
    box = len(first)
    inside = centre_distance(box) < 0.5
    noise = np.std((first - second)[inside]) / 2
    molecule = inside & (coarse > max(4 * noise, 0.08 * np.quantile(coarse[inside], 0.99)))
    labels, _ = ndimage.label(molecule)
    sizes = np.bincount(labels[molecule], minlength=1)
    molecule &= sizes[labels] >= 0.02 * sizes.max()
    if not molecule.any():
        return sphere(halves.shape[-1])
    distance = ndimage.distance_transform_edt(~molecule) / box
    return interpolate(soft_step(distance, 0.04, 0.06) * sphere(box), halves.shape[-1]).clip(0, 1)
