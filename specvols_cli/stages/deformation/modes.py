"""The smoothest functions on the molecule, in which fields are expanded, and what it costs to strain it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, sparse

from specvols_cli.engine.filters.places import blur
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import sharing, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.model import spline_weights

MODES = 240  # the stiffness, which the data choose, leaves about half of them free for a strong motion
_CELLS_IN_WINDOW = 1300  # of the splines
_FINEST_CELL = 2.5  # voxels: about the shortest wave that is fitted
_CONTROLS_PER_MODE = 5  # at least
_SAMPLES_PER_CELL = 2  # along an axis, for integrals
_DENSITY_BLUR = 0.025  # boxes: it joins neighbouring helices, and leaves a cleft between domains open
_SOLVENT = 0.02  # its stiffness, beside the molecule's: fields go on smoothly into it
_SOLVENT_MASS = 0.1  # of its stiffness: it is so light that no mode is spent on it
_BULK = 4  # the cost of a change of volume, beside that of a shear: or squeezing would pass for a loss of density
_RIGID_COST = 0.01  # of the smoothest mode's: a rigid movement strains nothing, but must not be without bounds
_SOFT_BELOW = 0.05  # of the mean square strain: under it, a place counts as rigid
_OCCUPANCY_REACH = 10  # times the smoothest mode's roughness: up to it, all modes of an occupancy cost about alike
_COLUMNS_AT_ONCE = 80  # enough for a matrix product to run at full speed


def _splines_at(voxels: NDArray, cells: int, box: int, slope_along: int | None = None) -> sparse.csr_array:
    """(P, S^3): every spline's value at some voxels, or its slope along x, y or z."""
    x, y, z = (sparse.csr_array(spline_weights(cells, box, slopes=axis == slope_along).T) for axis in range(3))
    return sparse.kron(sparse.kron(z, y), x, "csr")[voxels]


def _ties(window: NDArray, cells: int) -> sparse.csr_array:
    """(S^3, C): the controls in the window are free, and every other one copies the nearest of those."""
    inside = np.pad(masks.interpolate(window, 2 * cells)[::2, ::2, ::2] > 0, (1, 2))
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    number = np.cumsum(inside).reshape(inside.shape) - 1
    columns = number[tuple(nearest)].ravel()
    return sparse.csr_array((np.ones(inside.size), (np.arange(inside.size), columns)))


def _products(columns: NDArray, weights: NDArray) -> NDArray:
    """(k, k): the sums of the products of columns (p, k), under weights (p,). Only one triangle is worked out."""
    weights = weights.astype(np.float32)[:, None]
    products = np.empty((columns.shape[1],) * 2)

    def fill(some: slice) -> None:
        products[some, some.start :] = (columns[:, some] * weights).T @ columns[:, some.start :]

    threads.each_block(fill, len(products), _COLUMNS_AT_ONCE)
    return np.triu(products) + np.triu(products, 1).T


@dataclass(frozen=True)
class Modes:
    """The lowest eigenfunctions of the Laplacian weighted by the molecule's density, and their values at p samples."""

    controls: NDArray  # (M, S, S, S)
    roughness: NDArray  # (M,) their eigenvalues, over the second one's
    box: int  # of which the samples are voxels
    samples: NDArray  # (p,)
    density: NDArray  # (p,) about 1 in the molecule
    values: NDArray  # (p, M)
    slopes: NDArray  # (3, p, M)

    def __len__(self) -> int:
        return len(self.roughness)

    @staticmethod
    @agreed
    def of(volume: NDArray, window: NDArray) -> "Modes":
        cells = min(round((_CELLS_IN_WINDOW / np.mean(window > 0)) ** (1 / 3)), int(len(volume) / _FINEST_CELL))
        box = _SAMPLES_PER_CELL * cells
        samples = np.flatnonzero(masks.interpolate(window, box) > 0)
        level = masks.interpolate(blur(volume.clip(0), _DENSITY_BLUR * len(volume)), box).ravel()[samples]
        density = (level / max(np.quantile(level, 0.9), 1e-30)).clip(0, 1) ** 2 + _SOLVENT

        ties = _ties(window, cells)
        values = _splines_at(samples, cells, box) @ ties
        slopes = [_splines_at(samples, cells, box, axis) @ ties for axis in range(3)]
        weights = sparse.diags_array(density.astype(float))
        mass = (values.T @ sparse.diags_array(density - (1 - _SOLVENT_MASS) * _SOLVENT) @ values).toarray()
        mass += 1e-6 * mass.max() * np.eye(len(mass))
        stiffness = sum((slope.T @ weights @ slope).toarray() for slope in slopes)
        count = min(MODES, max(len(mass) // _CONTROLS_PER_MODE, 2))
        roughness, vectors = linalg.eigh(stiffness, mass, subset_by_index=(0, count - 1))
        return Modes(
            controls=np.asarray((ties @ vectors).T, np.float32).reshape(len(roughness), *(cells + 3,) * 3),
            roughness=roughness.clip(0) / roughness[1],
            box=box,
            samples=samples,
            density=density,
            values=np.asarray(values @ vectors, np.float32),
            slopes=np.array([slope @ vectors for slope in slopes], np.float32),
        )

    def splines(self, coefficients: NDArray) -> NDArray:
        """The controls (..., S, S, S) of the functions with these coefficients (..., M)."""
        return np.tensordot(coefficients.astype(np.float32), self.controls, 1)

    def gradient(self, by_value: NDArray, box: int, voxels: NDArray) -> NDArray:
        """(..., M): a gradient by the coefficients, from that by the functions' values (..., P) at some voxels."""
        flat = by_value.reshape(-1, len(voxels))
        volumes = np.zeros((len(flat), box**3), np.float32)
        volumes[:, voxels] = flat
        weights = spline_weights(self.controls.shape[-1] - 3, box)
        by_control = fourier.along_each_axis(volumes.reshape(-1, box, box, box), weights.T)
        by_mode = by_control.reshape(len(flat), -1) @ self.controls.reshape(len(self), -1).T
        return by_mode.reshape(*by_value.shape[:-1], len(self))

    def overlaps(self, weight: NDArray) -> NDArray:
        """(M, M): the averages over the box of the modes' products times a map."""
        sampled = masks.interpolate(weight, self.box).ravel()[self.samples]
        return _products(self.values, sampled) / self.box**3

    def compressions(self, weight: NDArray) -> NDArray:
        """(3 M, 3 M): likewise for the divergences of displacements."""
        return self._divergence_products(masks.interpolate(weight, self.box).ravel()[self.samples]) / self.box**3

    def _divergence_products(self, weights: NDArray) -> NDArray:
        def of_samples(some: slice) -> NDArray:
            return _products(np.hstack(list(self.slopes[:, some])), weights[some])

        return np.sum(sharing.each_share(of_samples, len(weights)), 0)

    def strain_cost(self, displacements: NDArray) -> NDArray:
        """(3 M, 3 M): the prior precision of a displacement's coefficients, but for a factor. Equation D.5.

        The molecule is softer where the present `displacements` (J, 3, M) strain it. So strain gathers in hinges,
        and what lies between them becomes rigid.
        """
        gradients = np.stack([displacements.astype(np.float32) @ slope.T for slope in self.slopes], 2)
        strain = np.square(gradients + gradients.swapaxes(1, 2)).sum((0, 1, 2), float)
        strain /= max(np.average(strain, weights=self.density), 1e-300)
        stiffness = np.asarray(self.density / np.sqrt(strain + _SOFT_BELOW), np.float32)

        products = self._divergence_products(stiffness).reshape(3, len(self), 3, len(self))
        cost = products.swapaxes(0, 2) + _BULK * products
        laplacian = np.einsum("aiaj->ij", products)
        for axis in range(3):
            cost[axis, :, axis] += laplacian
        flat = cost.reshape(3 * len(self), -1)
        flat *= self.roughness.mean() / np.diag(flat).mean()
        finer = np.tile(np.sqrt(self.roughness.clip(1)), 3)  # strain itself should be smooth
        return (flat + _RIGID_COST * np.eye(len(flat))) * np.outer(finer, finer)

    def occupancy_cost(self) -> NDArray:
        """(M, M): likewise for an occupancy."""
        return np.diag(self.roughness + _OCCUPANCY_REACH)
