"""Warping a map: each voxel's mass is carried to another place, and weighted.

A field has four channels: the displacement along x, y and z in boxes, and the relative change of the mass. A state's
field is a sum of J fields, weighted by its features. Mass is conserved, a gap can open, and the field is needed only
where the molecule is. The splines are exact for whole voxels, and within 2% up to half of the Nyquist frequency.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels import warping as kernels
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

R = TypeVar("R")

CHANNELS = 4
MOVES = slice(0, 3)
OCCUPANCY = 3
_VOXELS_AT_ONCE = 1 << 22  # of the states that are mixed by one product, counted in whole boxes, for each team
_NUMBERS_AT_ONCE = 1 << 18  # of those states, that a thread takes at a time: they stay in its cache
_POINTS_AT_ONCE = 1 << 15
_PADDING = (kernels.BEFORE + 2, kernels.AFTER + 2)  # voxels around a box, within which its edge is still felt
_LARGEST_PADDED = 128


@lru_cache(maxsize=4)
def sharpening(box: int) -> NDArray:
    """The factors on a spectrum that undo the splines' blur."""
    kx, ky, kz = (3 / (2 + np.cos(2 * np.pi * k / box)) for k in fourier.frequencies(box))
    return np.asarray(kx * ky * kz, np.float32)


def _mixed(matrix: NDArray, grids: NDArray) -> NDArray:
    """(m, ...): a matrix (m, k) times some grids (k, ...)."""
    columns = grids.reshape(len(grids), -1)
    product = np.empty((len(matrix), columns.shape[1]), np.float32)

    def fill(some: slice) -> None:
        np.matmul(matrix, columns[:, some], out=product[:, some])

    threads.each_block(fill, columns.shape[1], _NUMBERS_AT_ONCE // max(matrix.shape))
    return product.reshape(len(matrix), *grids.shape[1:])


class _Window:
    """The part of a box that some positions (m, 3) span. It may reach past the box, where maps are zero."""

    def __init__(self, positions: NDArray, box: int) -> None:
        low = np.floor(positions.min(0).clip(-2, box)).astype(int) - kernels.BEFORE
        high = np.floor(positions.max(0).clip(-2, box)).astype(int) + kernels.AFTER + 2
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

    def _blocks(self) -> list[slice]:
        """A few states at a time."""
        count = max(threads.teams() * _VOXELS_AT_ONCE // self.box**3, 1)
        return [slice(start, start + count) for start in range(0, len(self.features), count)]

    def _by_voxels(self, work: Callable[[slice], R], states: int) -> list[R]:
        return threads.each_block(work, len(self.voxels), max(_NUMBERS_AT_ONCE // (CHANNELS * states), 1))

    def _states(self, block: slice, fields: NDArray) -> tuple[NDArray, _Window]:
        """These states' positions in the box and occupancies (k, 4, P), and the window that holds them."""
        features = self.features[block]
        states = np.empty((len(features), CHANNELS, len(self.voxels)), np.float32)
        points = self._points

        def fill(some: slice) -> list[NDArray]:
            np.matmul(features, fields[..., some].swapaxes(0, 1), out=states[..., some].swapaxes(0, 1))
            states[:, OCCUPANCY, some] += 1
            positions = states[:, MOVES, some]
            positions *= self.box
            positions += points[:, some]
            return [positions.min((0, 2)), positions.max((0, 2))]

        corners = np.concatenate(self._by_voxels(fill, len(states)))
        return states, _Window(corners, self.box)

    def maps(self, masses: NDArray, fields: NDArray) -> NDArray:
        """(r, N, N, N) from masses (P,) and fields (J, 4, P)."""
        maps = np.zeros((self.mixing.shape[1], *(self.box,) * 3), np.float32)
        for block in self._blocks():
            self._add_maps(block, masses, fields, maps)
        return maps

    def _add_maps(self, block: slice, masses: NDArray, fields: NDArray, maps: NDArray) -> None:
        states, window = self._states(block, fields)
        grids = np.zeros((len(states), *window.shape), np.float32)

        def lay(k: int) -> None:
            states[k, MOVES] -= window.origin
            kernels.lay(grids[k], states[k, MOVES], states[k, OCCUPANCY] * masses)

        threads.each(lay, range(len(states)))
        maps[window.in_box] += _mixed(self.mixing[block].T, grids)[window.in_window]

    def gradients(self, masses: NDArray, fields: NDArray, maps: NDArray) -> tuple[NDArray, NDArray]:
        """Of the inner product of `maps` with this warp's, by the masses and by the fields."""
        by_mass = np.zeros_like(masses)
        by_field = np.zeros(fields.shape, np.float32)
        for block in self._blocks():
            self._add_gradients(block, fields, maps, by_mass, by_field)
        per_unit = np.array([self.box] * 3 + [1], np.float32)[:, None] * masses
        return by_mass, by_field * per_unit

    def _add_gradients(self, block: slice, fields: NDArray, maps: NDArray, by_mass: NDArray, by_field: NDArray) -> None:
        states, window = self._states(block, fields)
        cut = np.zeros((len(maps), *window.shape), np.float32)
        cut[window.in_window] = maps[window.in_box]
        grids = _mixed(self.mixing[block], cut)
        readings = np.empty_like(states)

        def read(k: int) -> None:
            states[k, MOVES] -= window.origin
            kernels.read(grids[k], states[k, MOVES], readings[k])
            readings[k, MOVES] *= states[k, OCCUPANCY]

        def add(some: slice) -> None:
            by_mass[some] += np.einsum("kp,kp->p", states[:, OCCUPANCY, some], readings[:, OCCUPANCY, some])
            by_channel = self.features[block].T @ readings[..., some].swapaxes(0, 1)
            by_field[..., some] += by_channel.swapaxes(0, 1)

        threads.each(read, range(len(states)))
        self._by_voxels(add, len(states))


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


def spline_values(controls: NDArray, positions: NDArray) -> NDArray:
    """(P,): a cubic spline's values at positions (3, P) among its controls, none within one control of their edge."""
    padded = np.pad(controls.astype(np.float32), (0, kernels.AFTER))
    readings = np.empty((CHANNELS, positions.shape[1]), np.float32)
    kernels.read(padded, np.ascontiguousarray(positions, np.float32), readings)
    return readings[OCCUPANCY].copy()


def accurate_box(box: int) -> int:
    """The box on which to warp a map. Small maps have signal up to their Nyquist frequency, and are cheap to pad."""
    return max(box, min(2 * round(0.75 * box), _LARGEST_PADDED))
