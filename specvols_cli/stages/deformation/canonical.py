"""The map at the full box. Each node's particles are back-projected, and the result is warped back once: D.7."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.operators.warping import OCCUPANCY, Warp, accurate_box, pulled, sharpening
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps
from specvols_cli.inference.clustering import cluster_means, k_means, spread_out
from specvols_cli.inference.volumes import ROUND_DAMPING
from specvols_cli.runtime import memory, sharing, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.fit import Fit
from specvols_cli.stages.deformation.grid import window_of
from specvols_cli.stages.deformation.model import on_grid
from specvols_cli.stages.deformation.placing import Placed

_NODE_COUNTS = (8, 16, 32, 64)
_COARSENESS = 0.25  # the squared distance from a node that is allowed, over the squared error of the coordinates
_CLUSTER_ROUNDS = 10
_NODES_AT_ONCE = 16  # at most: more would save few reads
_LEAST_OCCUPANCY = 0.1  # of its mean square, by which the map is divided
_BLENDED_SHELLS = 4


def node_bytes(box: int) -> float:
    return Band(0, box / 2).sums_size(1, box / 2)


def useful_bytes(box: int) -> float:
    return _NODES_AT_ONCE * node_bytes(box)


def working_bytes(box: int) -> float:
    """Beside the nodes' sums. They are filled from the images, and then warped, each half-set on a thread."""
    warping = min(threads.count(), 2) * 24 * accurate_box(box) ** 3
    return 125 * box**3 + max(streaming_bytes(box), warping)


@dataclass(frozen=True)
class Groups:
    label: NDArray  # (n,) each particle's node; -1 if it is left out
    points: NDArray  # (K, d)

    @staticmethod
    @agreed
    def of(placed: Placed, included: NDArray, scales: NDArray, rng: np.random.Generator) -> "Groups":
        """The fewest nodes that blur the map little more than the coordinates' own errors do."""
        rows = rng.permutation(np.flatnonzero(included))
        points = placed.points[rows].astype(float)
        error = np.einsum("sii,i->", placed.covariances[rows], scales**2)
        for count in _NODE_COUNTS:
            labels = k_means(
                points * scales, [spread_out(points * scales, min(count, len(rows)), rng)], _CLUSTER_ROUNDS
            )
            centres = cluster_means(points, labels)
            if np.square((points - centres[labels]) * scales).sum() <= _COARSENESS * error:
                break
        label = np.full(len(included), -1)
        label[rows] = labels
        return Groups(label, centres)


class _Corrections:
    """For each half-set, what the images say beyond its coarse map, warped back and summed over the nodes."""

    def __init__(self, fit: Fit, box: int) -> None:
        grid = fit.grid
        self.fit = fit
        self.box = box
        self.deformation = fit.deformation()
        self.fields = fit.fields(fit.coefficients.mean(0))
        self.window = window_of(masks.interpolate(grid.mask, box))
        self.reference = grid.below_limit(grid.mean)
        self.sums = np.zeros((2, box, box, box), np.float32)
        self.coverage = np.zeros((2, box, box, box // 2 + 1), np.float32)
        self.occupancy = np.zeros((box, box, box), np.float32)  # its mean square
        alike = Sums(Band(0, box / 2), 1, box / 2)  # every node's have the same voxels
        self.owned = alike.owned()
        self.places = alike.ball.places(box, self.owned)

    def add(self, sums: Sums, point: NDArray, share: float) -> None:
        """A node's back-projection of the images less the `reference`."""
        grid = self.fit.grid
        field = on_grid(self.deformation.field_of(point[None]), self.box)
        field[OCCUPANCY] *= self.window
        self.occupancy += np.float32(share) * (1 + field[OCCUPANCY]) ** 2
        warp = Warp(grid.box, grid.voxels, self.fit.features.of(point[None]), np.ones((1, 1), np.float32))
        places = self.places

        def add_half(half: int) -> None:
            expected = grid.warped(warp, self.fit.masses[half], self.fields)[0] - self.reference
            spectrum = fourier.resize_spectrum(fourier.to_spectrum(expected * apodisation(grid.box)), self.box)
            weights, real, imaginary = sums.values[half].take(self.owned, 0)[:, :3].T
            self.coverage[half].ravel()[places] += weights
            residual = np.zeros(self.coverage[half].shape, np.complex64)
            residual.ravel()[places] = real + 1j * imaginary - weights * spectrum.ravel()[places]
            fine = accurate_box(self.box)
            self.sums[half] += pulled(
                fourier.to_volume(fourier.resize_spectrum(residual, fine) * sharpening(fine)), field
            )

        threads.each(add_half, (0, 1))

    def half_maps(self) -> NDArray:
        """From the nodes that all ranks have added."""
        sharing.add_up(self.sums, self.coverage, self.occupancy)
        shell = fourier.shells(self.box).clip(0, self.box // 2)
        window = masks.sphere(self.box) / apodisation(self.box) / self.occupancy.clip(_LEAST_OCCUPANCY)
        halves = fourier.resize(self.fit.maps + self.fit.grid.static, self.box) * masks.sphere(self.box)
        for half, total, coverage in zip(halves, self.sums, self.coverage, strict=True):
            damped = coverage + np.asarray(ROUND_DAMPING * fourier.shell_means(coverage) + 1e-30, np.float32)[shell]
            half += window * fourier.to_volume(fourier.to_spectrum(total) * fourier.below_nyquist(self.box) / damped)
        return halves


def unfiltered_halves(fit: Fit, images: Images, groups: Groups, budget: float) -> NDArray:
    """(2, N, N, N). Each pass reads the particles of as many nodes as `budget` bytes allow, so each is read once."""
    limit = images.box / 2
    counts = np.bincount(groups.label[groups.label >= 0])
    at_once = int(np.clip(budget // node_bytes(images.box), 1, min(_NODES_AT_ONCE, len(counts))))
    memory.expect(working_bytes(images.box) + at_once * node_bytes(images.box))
    corrections = _Corrections(fit, images.box)
    sums: dict[int, Sums] = {}

    def add(batch: Slices) -> None:
        for node in np.unique(groups.label[batch.rows]):
            members = batch.take(groups.label[batch.rows] == node)
            sums[node].add(members, np.ones((len(members), 1)))

    def warp_back(node: int) -> None:
        corrections.add(sums.pop(node).finish(), groups.points[node], counts[node] / counts.sum())

    for first in range(0, len(counts), at_once):
        sums.update({node: Sums(Band(0, limit), 1, limit) for node in range(len(counts))[first : first + at_once]})
        passes.sweep(
            Subset(Residuals(images, corrections.reference), np.isin(groups.label, list(sums))),
            limit,
            add,
            label=f"deform, full size, nodes {min(sums) + 1}-{max(sums) + 1} of {len(counts)}",
            given=[groups.points, groups.label, corrections.reference],
            totals=[array for of_node in sums.values() for array in of_node.arrays],
        )
        sharing.deal_out(warp_back, list(sums))
        sums.clear()  # the other ranks' too
    return corrections.half_maps()


def filtered(halves: NDArray, mask: NDArray, coarse: NDArray, limit: int) -> NDArray:
    """The best map (N, N, N). Below the limit it is the `coarse` one, which the coordinates' errors do not blur."""
    box = len(mask)
    (fine,) = half_maps.by_place(fourier.to_spectrum(halves[:, None] * mask), mask)
    coarse_share = masks.soft_step(fourier.radii(box), limit - _BLENDED_SHELLS, _BLENDED_SHELLS)
    return fine + fourier.to_volume(fourier.to_spectrum(fourier.resize(coarse, box) - fine) * coarse_share)
