"""What one pass over the images says about r volumes: a quadratic that stands in for the likelihood. Equation D.4.

The map and the fields are fitted to it, which reads no image. Its slope is the likelihood's. Its curvature, and the
part of the slope that comes from the particles' uncertainty, are each voxel's coverage times a matrix that all voxels
in one direction share.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.engine.operators.warping import OCCUPANCY, Warp, sharpening
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.inference.volumes import DAMPING
from specvols_cli.stages.deformation.grid import Grid

_DIRECTIONS = spread_directions(128).astype(np.float32)
_DIRECTION_WIDTH = 0.1  # radians: about half of the distance between neighbours
_EVERY_VIEW = 1e-3  # the weight of an image in directions far from its plane, so that none is without a matrix


class Voxels:
    """The Fourier voxels below a grid's limit, sorted by direction. Volumes are columns (V, r) of their values."""

    def __init__(self, grid: Grid, sums: Sums) -> None:
        owned = sums.owned()
        direction = np.abs(sums.ball.k[:, owned].T @ _DIRECTIONS.T).argmax(1)
        order = np.argsort(direction, kind="stable")
        self.box = grid.box
        self.rows = owned[order]  # of the sums
        self.direction = direction[order]
        self.places = sums.ball.places(grid.box, self.rows)
        self.shell = np.rint(sums.ball.radii[self.rows]).astype(int)
        self.counts = np.where(sums.ball.k[0, self.rows] == 0, 1, 2)  # with Friedel mates

    def of(self, volumes: NDArray) -> NDArray:
        return fourier.to_spectrum(volumes).reshape(len(volumes), -1).T[self.places]

    def volumes(self, columns: NDArray) -> NDArray:
        spectra = np.zeros((columns.shape[1], self.box, self.box, self.box // 2 + 1), np.complex64)
        spectra.reshape(len(spectra), -1)[:, self.places] = columns.T
        return fourier.to_volume(spectra)

    def times(self, matrices: NDArray, columns: NDArray) -> NDArray:
        """Each voxel's values times its direction's matrix (directions, i, j)."""
        runs = np.split(columns, np.searchsorted(self.direction, np.arange(1, len(matrices))))
        return np.concatenate([run @ matrix.T for run, matrix in zip(runs, matrices, strict=True)])

    def shell_means(self, values: NDArray) -> NDArray:
        return np.asarray(np.bincount(self.shell, values) / np.bincount(self.shell).clip(1), np.float32)


@dataclass(frozen=True)
class Surrogate:
    """One half-set's. The loss of volumes a is (a - anchor)' H (a - anchor) / 2 - slope' (a - anchor)."""

    grid: Grid
    voxels: Voxels
    anchor: NDArray  # (V, r) the volumes with which the particles were placed
    slope: NDArray  # (V, r)
    coverage: NDArray  # (V, 1)
    moments: NDArray  # (directions, r, r): H is the coverage times these
    particles: int

    @cached_property
    def _static(self) -> NDArray:
        return self.voxels.of(self.grid.static[None])

    @cached_property
    def _sharpening(self) -> NDArray:
        return sharpening(self.grid.box).reshape(-1, 1)[self.voxels.places]

    @cached_property
    def _damped_coverage(self) -> NDArray:
        return self.coverage + DAMPING * self.voxels.shell_means(self.coverage[:, 0])[self.voxels.shell, None] + 1e-30

    def _losses_and_slope(self, columns: NDArray) -> tuple[NDArray, NDArray]:
        step = columns - self.anchor
        curved = self.coverage * self.voxels.times(self.moments, step)
        losses = ((curved / 2 - self.slope) * step.conj()).real
        return self.voxels.counts @ losses, curved - self.slope

    def loss(self, warp: Warp, masses: NDArray, fields: NDArray) -> tuple[float, NDArray, NDArray]:
        """Of a warp's volumes, with its gradients by the masses (P,) and by the fields (J, 4, P)."""
        warp = warp.simplest(fields)
        columns = self.voxels.of(warp.maps(masses, fields)) * self._sharpening
        columns[:, :1] += self._static
        losses, slope = self._losses_and_slope(columns)
        by_voxel = self.voxels.volumes(slope * self._sharpening) / np.float32(self.grid.box**3)
        return float(losses.sum()), *warp.gradients(masses, fields, by_voxel)

    def losses(self, volumes: NDArray) -> NDArray:
        """(r,): each volume's part of the loss."""
        return self._losses_and_slope(self.voxels.of(volumes))[0]

    def unfiltered_map(self, warp: Warp, masses: NDArray, fields: NDArray) -> NDArray:
        """(B, B, B) after a Newton step from these masses.

        A displacement hardly changes how well they are measured. An occupancy adds its mean square.
        """
        known = self.information(warp).astype(np.float32)
        damping = 1 / np.sqrt(1 + self.grid.volume(known @ fields[:, OCCUPANCY] ** 2))
        by_mass = self.grid.volume(self.loss(warp, masses, fields)[1]) * damping
        (step,) = self.voxels.volumes(self.voxels.of(by_mass[None]) / self._damped_coverage)
        return self.grid.volume(masses) + self.grid.static - step * damping * np.float32(self.grid.box**3)

    def unfiltered_remainder(self, volumes: NDArray) -> NDArray:
        """(r, B, B, B): the free volumes that would best be added to these."""
        slope = self._losses_and_slope(self.voxels.of(volumes))[1]
        ridge = DAMPING * np.diag(np.diag(self.moments.mean(0)) + 1e-12)
        inverses = np.linalg.inv(self.moments + ridge).astype(np.float32)
        return self.voxels.volumes(self.voxels.times(inverses, -slope) / self._damped_coverage)

    def information(self, warp: Warp) -> NDArray:
        """(J,): how well each feature is known, as the mean square of its posterior means."""
        through_volumes = warp.features.T @ warp.mixing
        return np.einsum("jl,lm,jm->j", through_volumes, self.moments.mean(0), through_volumes).astype(float)

    def by_shell(self) -> NDArray:
        """(shells,): how well one particle measures a voxel."""
        return self.voxels.shell_means(self.coverage[:, 0]) / np.float32(self.particles)


class Gathered:
    """The sums of a pass, for r weights. Their uncertainty is shared with the coefficients of m volumes."""

    def __init__(self, grid: Grid, r: int, m: int) -> None:
        self.grid = grid
        self.sums = Sums(Band(0, grid.limit, coupled=False), r, grid.limit)
        self.particles = np.zeros(2)
        self.weights = np.zeros((2, len(_DIRECTIONS), 1, 1))
        self.products = np.zeros((2, len(_DIRECTIONS), r, r))
        self.covariances = np.zeros((2, len(_DIRECTIONS), r, m))

    @property
    def arrays(self) -> list[NDArray]:
        return [*self.sums.arrays, self.particles, self.weights, self.products, self.covariances]

    def add(self, residuals: Slices, weights: NDArray, covariances: NDArray) -> None:
        """Particles with weights' means (b, r), and their covariances (b, r, m). A row of zeros leaves one out."""
        self.sums.add(residuals, weights)
        views = np.cross(residuals.axes[:, 0], residuals.axes[:, 1])
        nearness = np.exp(-0.5 * np.minimum((views @ _DIRECTIONS.T / _DIRECTION_WIDTH) ** 2, 40)) + _EVERY_VIEW
        shares = residuals.per_particle(nearness * residuals.weight.sum(1, keepdims=True)) * weights[:, :1]
        products = weights[:, :, None] * weights[:, None]
        for half in np.unique(residuals.half):
            members = residuals.half == half
            self.particles[half] += weights[members, 0].sum()
            self.weights[half, :, 0, 0] += shares[members].sum(0)
            self.products[half] += np.tensordot(shares[members].T, products[members], 1)
            self.covariances[half] += np.tensordot(shares[members].T, covariances[members], 1)

    def scored(self, anchors: NDArray, uncertain: NDArray) -> list[Surrogate]:
        """For weights that were fitted with each half-set's `anchors` (2, r, ...), among `uncertain` (2, m, ...).

        The uncertainty corrects the slope, and only the means add to the curvature. This is Fisher's scoring: it
        takes the whole step, after which a half-set's volumes owe nothing to the noise of the anchors.
        """
        surrogates = self._uncorrected(anchors)
        for half, surrogate in enumerate(surrogates):
            voxels = surrogate.voxels
            apodised = voxels.of(uncertain[half] * apodisation(self.grid.box))
            leak = surrogate.coverage * voxels.times(self._averages(self.covariances)[half], apodised)
            surrogates[half] = self._with_slope(surrogate, surrogate.slope - leak)
        return surrogates

    def expected(self, anchors: NDArray) -> list[Surrogate]:
        """For weights that came from other volumes, given with their own covariances. The minimum is then EM's."""
        surrogates = self._uncorrected(anchors)
        for half, surrogate in enumerate(surrogates):
            second_moments = surrogate.moments + self._averages(self.covariances)[half]
            known = surrogate.moments @ np.linalg.pinv(second_moments, hermitian=True)
            surrogates[half] = self._with_slope(surrogate, surrogate.voxels.times(known, surrogate.slope))
        return surrogates

    def _averages(self, sums: NDArray) -> NDArray:
        return np.asarray(sums / self.weights.clip(1e-300), np.float32)

    def _uncorrected(self, anchors: NDArray) -> list[Surrogate]:
        r = self.sums.r
        voxels = Voxels(self.grid, self.sums.finish())
        surrogates = []
        for half, moments in enumerate(self._averages(self.products)):
            rows = self.sums.values[half, voxels.rows]
            mean_squares = np.einsum("dii->d", moments).clip(1e-30) / r  # the sums hold the coverage times these
            surrogate = Surrogate(
                grid=self.grid,
                voxels=voxels,
                anchor=voxels.of(anchors[half]),
                slope=rows[:, 1 : 1 + r] + 1j * rows[:, 1 + r : 1 + 2 * r],
                coverage=rows[:, :1] / mean_squares[voxels.direction, None],
                moments=moments,
                particles=max(int(self.particles[half]), 1),
            )
            surrogates.append(surrogate)
        return surrogates

    def _with_slope(self, surrogate: Surrogate, gridded: NDArray) -> Surrogate:
        """Gridding has apodised the slope's maps, which is undone."""
        window = masks.sphere(self.grid.box) / apodisation(self.grid.box)
        return replace(surrogate, slope=surrogate.voxels.of(surrogate.voxels.volumes(gridded) * window))
