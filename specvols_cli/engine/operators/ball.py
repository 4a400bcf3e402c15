"""The voxels of a band of shells, packed into rows for the compiled loops."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

REACH = 1.74  # a sample touches voxels up to sqrt(3) away


@dataclass(frozen=True)
class Ball:
    """Voxels with x >= 0 between two radii. Those with the same z and y are consecutive."""

    offsets: NDArray  # (2 R + 1, 2 R + 1) int32: voxel (x, y, z) is row offsets[z + R, y + R] + x
    k: NDArray  # (3, V) int16: each row's x, y and z
    radii: NDArray  # (V,) float32

    def __len__(self) -> int:
        return len(self.radii)

    def mates(self) -> tuple[NDArray, NDArray]:
        """The rows of the plane x = 0, and the rows of their Friedel mates."""
        plane = np.flatnonzero(self.k[0] == 0)
        centre = len(self.offsets) // 2
        return plane, self.offsets[centre - self.k[2, plane], centre - self.k[1, plane]]

    def places(self, box: int, rows: NDArray | slice = slice(None)) -> NDArray:
        """Flat indices into a spectrum of this box. Rows past its Nyquist plane in x give their mate's."""
        x, y, z = self.k[:, rows].astype(np.int32)
        sign = np.where(x > box // 2, np.int32(-1), np.int32(1))
        return (sign * z % box * box + sign * y % box) * (box // 2 + 1) + sign * x % box


def voxel_count(start: float, stop: float) -> float:
    """About the size of `ball(start, stop)`."""
    return 2 / 3 * np.pi * ((stop + REACH + 0.75) ** 3 - max(start - REACH, 0) ** 3)


def ball(start: float, stop: float) -> Ball:
    """The voxels that samples with frequencies from `start` to `stop` can touch."""
    return _small_ball(start, stop) if stop <= 64 else _build(start, stop)


def _build(start: float, stop: float) -> Ball:
    inner = max(start - REACH, 0)
    outer = stop + REACH
    axis = np.arange(-int(outer) - 1, int(outer) + 2, dtype=np.int16)
    across = axis[:, None].astype(float) ** 2 + axis.astype(float) ** 2
    first = np.ceil(np.sqrt(np.maximum(inner**2 - across, 0))).astype(np.int32)
    last = np.where(across <= outer**2, np.sqrt(np.maximum(outer**2 - across, 0)), -1).astype(np.int32)
    counts = np.maximum(last + 1 - first, 0).ravel()
    offsets = (np.cumsum(counts) - counts - first.ravel()).astype(np.int32)
    k = np.empty((3, counts.sum()), np.int16)
    k[0] = np.arange(k.shape[1], dtype=np.int32) - np.repeat(offsets, counts)
    k[1] = np.repeat(np.tile(axis, len(axis)), counts)
    k[2] = np.repeat(np.repeat(axis, len(axis)), counts)
    radii = np.sqrt(np.repeat(np.asarray(across, np.float32).ravel(), counts) + k[0].astype(np.float32) ** 2)
    return Ball(offsets.reshape(across.shape), k, radii)


_small_ball = lru_cache(maxsize=16)(_build)


def view_order(axes: NDArray) -> NDArray:
    """An order of images in which neighbours cut through nearly the same voxels, which keeps those in cache."""
    (ax, ay, az), (bx, by, bz) = axes.transpose(1, 2, 0)
    x = ay * bz - az * by
    y = az * bx - ax * bz
    z = ax * by - ay * bx
    belt = np.floor(np.arccos(np.minimum(np.abs(z), 1)) * np.float32(np.sqrt(len(z)) / 4))
    return np.argsort(7 * belt + np.arctan2(y * z, x * z))


def noise_profile(box: int) -> NDArray:
    """The relative variance of gridded noise across a map, once the apodisation is undone."""
    x = (np.arange(box) - box // 2) / box
    profile = ((1 - 2 / 3 * np.sin(np.pi * x) ** 2) / np.sinc(x) ** 4).astype(np.float32)
    return profile[:, None, None] * profile[:, None] * profile


def apodisation(box: int, grid: int | None = None) -> NDArray:
    """What trilinear interpolation of a spectrum on `grid` points multiplies a map by."""
    profile = np.asarray(np.sinc((np.arange(box) - box // 2) / (grid or box)) ** 2, np.float32)
    return profile[:, None, None] * profile[:, None] * profile
