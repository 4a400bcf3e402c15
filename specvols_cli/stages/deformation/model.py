"""The model: a conformation's coordinates give features, and those weigh a few smooth fields. Equation D.1.

Places are (x, y, z) in boxes from the map's origin. A field's four channels are those of `engine.operators.warping`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from specvols_cli.engine.operators.warping import CHANNELS, Warp, accurate_box, sharpening, spline_values
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads

MULTIPLIED = 3  # leading coordinates whose products are features too, so that a point can travel along an arc
_MARGIN = 3  # controls of a cubic spline, beyond its cells
_GAUSSIAN_PAIRS = 12


def spline_weights(cells: int, box: int, *, slopes: bool = False) -> NDArray:
    """(cells + 3, box): each cubic B-spline's values at the voxels of one axis, or its slopes per box."""
    offsets = np.arange(box) * cells / box + 1 - np.arange(cells + _MARGIN)[:, None]
    distance = np.abs(offsets)
    outer = (2 - distance).clip(0)
    if slopes:
        return cells * np.sign(offsets) * np.where(distance < 1, distance * (1.5 * distance - 2), -(outer**2) / 2)
    return np.where(distance < 1, 2 / 3 + distance**2 * (distance / 2 - 1), outer**3 / 6)


def on_grid(controls: NDArray, box: int) -> NDArray:
    """(..., N, N, N): the splines with these controls (..., S, S, S), at every voxel of a box."""
    return fourier.along_each_axis(controls, spline_weights(controls.shape[-1] - _MARGIN, box))


def on_voxels(controls: NDArray, box: int, voxels: NDArray) -> NDArray:
    """(..., P): the same at some flat indices."""
    flat = controls.reshape(-1, *controls.shape[-3:])
    values = np.zeros((len(flat), len(voxels)), np.float32)

    def fill(index: int) -> None:
        values[index] = on_grid(flat[index], box).ravel()[voxels]

    threads.each(fill, np.flatnonzero(flat.any((1, 2, 3))).tolist(), threads.maps_at_once())
    return values.reshape(*controls.shape[:-3], -1)


def at_places(controls: NDArray, places: NDArray) -> NDArray:
    """(..., m): the same at any places (m, 3). Beyond the box they stay as they are at its edge."""
    cells = controls.shape[-1] - _MARGIN
    positions = (places.clip(-0.5, 0.5).T + 0.5) * cells + 1
    flat = controls.reshape(-1, *controls.shape[-3:])
    values = [spline_values(spline, positions) for spline in flat]
    return np.reshape(values, (*controls.shape[:-3], -1))


def _monomials(points: NDArray, multiplied: int) -> NDArray:
    first, second = np.tril_indices(multiplied)
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


@dataclass(frozen=True)
class Features:
    """The d coordinates and then the products of the leading ones, less their means and what earlier ones hold."""

    mixing: NDArray  # (1 + J, J) of the constant, the coordinates and the products
    dimensions: int

    @classmethod
    def linear(cls, dimensions: int) -> "Features":
        return cls(np.eye(1 + dimensions)[:, 1:], dimensions)

    @classmethod
    def orthonormal(cls, points: NDArray) -> "Features":
        """Over a sample of conformations (m, d)."""
        dimensions = points.shape[1]
        monomials = _monomials(points, min(dimensions, MULTIPLIED))
        root = np.linalg.cholesky(monomials.T @ monomials / len(points))
        return cls(np.linalg.inv(root).T[:, 1:], dimensions)

    def __len__(self) -> int:
        return self.mixing.shape[1]

    def of(self, points: NDArray) -> NDArray:
        """(m, J) for conformations (m, d)."""
        multiplied = min(self.dimensions, MULTIPLIED) if len(self) > self.dimensions else 0
        return np.asarray(_monomials(points, multiplied) @ self.mixing, np.float32)


@dataclass(frozen=True)
class Deformation:
    features: Features
    controls: NDArray  # (J, 4, S, S, S) float32: each feature's field

    def field_of(self, points: NDArray) -> NDArray:
        """The controls (4, S, S, S) of the average field of some conformations (m, d)."""
        return np.tensordot(self.features.of(points).mean(0), self.controls, 1)


def gaussian_points(mean: NDArray, covariance: NDArray) -> NDArray:
    """A few conformations (m, d), evenly spread, with exactly this mean and covariance."""
    count = max(_GAUSSIAN_PAIRS, 2 * len(mean))
    strata = np.arange(count) + 0.5
    shuffled = np.random.default_rng(0).permuted(np.tile(strata, (len(mean) - 1, 1)), axis=1)
    standard = ndtri(np.vstack([(count + strata) / 2, shuffled]).T / count)  # a Latin hypercube on one side
    standard = np.linalg.solve(np.linalg.cholesky(standard.T @ standard / count), standard.T).T
    variances, axes = np.linalg.eigh(covariance.astype(float))
    offsets = standard @ (axes * np.sqrt(variances.clip(0))) @ axes.T
    return mean + np.concatenate([offsets, -offsets])


class Deformable:
    """A map, ready to be shown in any conformation. What lies outside a `window` of its box stays as it is."""

    def __init__(self, deformation: Deformation, volume: NDArray, window: NDArray) -> None:
        self.features = deformation.features
        self.static = volume * (1 - window)
        self.box = accurate_box(len(volume))
        inside = window > 0
        if self.box != len(volume):
            inside = ndimage.zoom(ndimage.binary_dilation(inside), self.box / len(volume), order=0)
        self.voxels = np.flatnonzero(inside)
        self.masses = fourier.resize(volume * window, self.box).ravel()[self.voxels]
        self.fields = on_voxels(deformation.controls, self.box, self.voxels).reshape(-1, CHANNELS, len(self.voxels))

    def average(self, points: NDArray) -> NDArray:
        """The average (N, N, N) of the maps of some conformations (m, d)."""
        evenly = np.full((len(points), 1), 1 / len(points), np.float32)
        (blurred,) = Warp(self.box, self.voxels, self.features.of(points), evenly).maps(self.masses, self.fields)
        spectrum = fourier.to_spectrum(blurred) * sharpening(self.box)
        return fourier.to_volume(fourier.resize_spectrum(spectrum, len(self.static))) + self.static
