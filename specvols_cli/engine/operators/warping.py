"""Warping a map: each voxel's mass is carried to another place, and weighted.

A field has four channels: the displacement along x, y and z in boxes, and the relative change of the mass. A state's
field is a sum of J fields, weighted by its features. Mass is conserved, a gap can open, and the field is needed only
where the molecule is. The splines are exact for whole voxels, and within 2% up to half of the Nyquist frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels import warping as kernels
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

CHANNELS = 4
MOVES = slice(0, 3)
OCCUPANCY = 3
_VOXELS_AT_ONCE = 1 << 22  # of the states that are mixed by one product, counted in whole boxes
_POINTS_AT_ONCE = 1 << 15
_PADDING = (kernels.BEFORE + 2, kernels.AFTER + 2)  # voxels around a box, within which its edge is still felt
_LARGEST_PADDED = 128


@lru_cache(maxsize=4)
def sharpening(box: int) -> NDArray:
    """The factors on a spectrum that undo the splines' blur."""
    kx, ky, kz = (3 / (2 + np.cos(2 * np.pi * k / box)) for k in fourier.frequencies(box))
    return np.asarray(kx * ky * kz, np.float32)


class _Window:
    """The part of a box that some positions (K, 3, P) touch. It may reach past the box, where maps are zero."""

    def __init__(self, positions: NDArray, box: int) -> None:
        low = np.floor(positions.min((0, 2)).clip(-2, box)).astype(int) - kernels.BEFORE
        high = np.floor(positions.max((0, 2)).clip(-2, box)).astype(int) + kernels.AFTER + 2
        self.origin = low.astype(np.float32)[:, None]
        self.shape = tuple((high - low)[::-1])
        first, last = low.clip(0, box)[::-1], high.clip(0, box)[::-1]
        self.in_box: Any = (..., *map(slice, first, last))
        self.in_window: Any = (..., *map(slice, first - low[::-1], last - low[::-1]))


@dataclass(frozen=True)
class Warp:
    """Takes the masses of some voxels to r mixtures of K states. Maps are blurred by the splines: see `sharpening`."""

    box: int
    voxels: NDArray  # (P,) flat indices into the box
    features: NDArray  # (K, J) float32
    mixing: NDArray  # (K, r) float32: map l is the sum over k of mixing[k, l] times state k

    @cached_property
    def _points(self) -> NDArray:
        return np.array(np.unravel_index(self.voxels, (self.box,) * 3)[::-1], np.float32)

    def simplest(self, fields: NDArray) -> "Warp":
        """One with the same maps for these fields. If nothing is displaced, they are sums of J + 1 states' maps."""
        states, count = self.features.shape
        if states <= count + 1 or fields[:, MOVES].any():
            return self
        through_features = self.features.T @ self.mixing
        mixing = np.vstack([through_features, self.mixing.sum(0) - through_features.sum(0)])
        return Warp(self.box, self.voxels, np.eye(count + 1, count, dtype=np.float32), mixing)

    def _blocks(self, fields: NDArray) -> Iterator[tuple[slice, _Window, NDArray, NDArray]]:
        """A few states at a time, with their window, positions in it (k, 3, P) and occupancies (k, P)."""
        count = max(_VOXELS_AT_ONCE // self.box**3, 1)
        flat = fields.reshape(len(fields), -1)
        for start in range(0, len(self.features), count):
            block = slice(start, start + count)
            states = (self.features[block] @ flat).reshape(-1, CHANNELS, len(self.voxels))
            positions = states[:, MOVES]
            positions *= self.box
            positions += self._points
            window = _Window(positions, self.box)
            positions -= window.origin
            yield block, window, positions, 1 + states[:, OCCUPANCY]

    def maps(self, masses: NDArray, fields: NDArray) -> NDArray:
        """(r, N, N, N) from masses (P,) and fields (J, 4, P)."""
        maps = np.zeros((self.mixing.shape[1], *(self.box,) * 3), np.float32)
        for block, window, positions, occupancies in self._blocks(fields):
            grids = np.zeros((len(positions), *window.shape), np.float32)
            states = zip(grids, positions, occupancies * masses, strict=True)
            threads.each(lambda state: kernels.lay(*state), states)
            maps[window.in_box] += np.tensordot(self.mixing[block].T, grids, 1)[window.in_window]
        return maps

    def gradients(self, masses: NDArray, fields: NDArray, maps: NDArray) -> tuple[NDArray, NDArray]:
        """Of the inner product of `maps` with this warp's, by the masses and by the fields."""
        by_mass = np.zeros_like(masses)
        by_field = np.zeros((len(fields), fields[0].size), np.float32)
        for block, window, positions, occupancies in self._blocks(fields):
            cut = np.zeros((len(maps), *window.shape), np.float32)
            cut[window.in_window] = maps[window.in_box]
            readings = np.empty((len(positions), CHANNELS, len(masses)), np.float32)
            states = zip(np.tensordot(self.mixing[block], cut, 1), positions, readings, strict=True)
            threads.each(lambda state: kernels.read(*state), states)
            by_mass += np.einsum("kp,kp->p", occupancies, readings[:, OCCUPANCY])
            readings[:, MOVES] *= occupancies[:, None]
            by_field += self.features[block].T @ readings.reshape(len(readings), -1)
        per_unit = np.array([self.box] * 3 + [1], np.float32)[:, None] * masses
        return by_mass, by_field.reshape(fields.shape) * per_unit


def pulled(volume: NDArray, field: NDArray) -> NDArray:
    """The adjoint of one state's warp, on the grid of its field (4, N, N, N). The periodic map may have a finer one."""
    box = field.shape[-1]
    padded = np.pad(volume, _PADDING, "wrap")
    places = np.arange(box, dtype=np.float32) / box
    values = np.empty((box, box, box), np.float32)

    def fill(planes: slice) -> None:
        positions = field[MOVES, planes].copy()
        positions[0] += places
        positions[1] += places[:, None]
        positions[2] += places[planes, None, None]
        positions *= len(volume)
        positions += _PADDING[0]
        readings = np.empty((CHANNELS, positions[0].size), np.float32)
        kernels.read(padded, positions.reshape(3, -1), readings)
        values[planes] = readings[OCCUPANCY].reshape(-1, box, box) * (1 + field[OCCUPANCY, planes])

    threads.each_block(fill, box, max(_POINTS_AT_ONCE // box**2, 1))
    return values


def accurate_box(box: int) -> int:
    """The box on which to warp a map. Small maps have signal up to their Nyquist frequency, and are cheap to pad."""
    return max(box, min(2 * round(0.75 * box), _LARGEST_PADDED))
