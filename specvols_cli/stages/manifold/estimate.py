"""From coordinates to placed particles: a graph for each motion, and as many eigenvectors as the images support."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime.progress import log
from specvols_cli.stages.manifold import laplacian
from specvols_cli.stages.manifold.landmarks import Atlas
from specvols_cli.stages.manifold.laplacian import Basis
from specvols_cli.stages.manifold.learned_prior import Gaussians, sharpen
from specvols_cli.stages.manifold.motions import Motion
from specvols_cli.stages.manifold.placement import Placement, Placer, orthonormal

# The numbers of volumes that are compared. Those of one rung share a graph and a fit.
RUNGS = ((15, 24), (24, 32, 48, 64), (64, 80, 104, 128))
_STANDARD_ERRORS = 3  # by which a larger number must beat a smaller one
_WORTH_A_RUNG = 0.015  # the share that the last size must have added; each size adds less than the one before
_SHARPENING = 0.5  # of the way. The nodes also pull along the manifold: the whole way would bunch it into beads.
_NOISY = 0.2  # coordinates with a smaller share of noise go less of that way: no noise would bridge their beads
_PARTICLES_PER_VOLUME = 50  # at least: with fewer, a volume is mostly noise
_NODES_OF_A_PART = 4000  # in the graph of one coordinate, or of one motion among several: few dimensions need few


@dataclass(frozen=True)
class Manifold:
    basis: Basis  # the graphs' own eigenvectors
    placed: Placement
    motion: NDArray  # (r,) to which each eigenvector belongs, from 1; 0 for the constant
    limit: str | None  # what ended the growth of r, if the data did not


def _noise_share(particles: Gaussians, axes: NDArray, included: NDArray) -> float:
    """The share of the variance along these axes that the images leave undetermined."""
    unknown = np.trace(axes.T @ particles.covariances.mean(0, float, where=included[:, None, None]) @ axes)
    return float(unknown / (unknown + (particles.means[included] @ axes).var(0).sum()))


def points_of_motions(
    particles: Gaussians, whitening: NDArray, motions: list[Motion], included: NDArray, seed: int
) -> list[NDArray]:
    """For each motion, the particles' sharpened coordinates, scaled so that distances are those between maps.

    The coordinates times `whitening` are those in which the motions were found.
    """
    rng, points = np.random.default_rng(seed), []
    for motion in motions:
        axes = whitening @ motion.axes
        plain, sharpened = particles.means @ axes, sharpen(particles, included, rng, axes)[0]
        way = _SHARPENING * min(_noise_share(particles, axes * motion.scales, included) / _NOISY, 1)
        points.append((plain + way * (sharpened - plain)) * motion.scales)
    return points


def sum_of_graphs(points: list[NDArray], r: int, build: Callable[..., Basis]) -> tuple[Basis, NDArray]:
    """The constant, then each motion's eigenvectors in turn, and the motion (r,) of each: equation M.8.

    `build(points, r=, nodes=)` makes one graph's basis.
    """
    if len(points) == 1:
        nodes = _NODES_OF_A_PART if points[0].shape[1] == 1 else None
        return build(points[0], r=r, nodes=nodes), np.minimum(np.arange(r), 1)
    motion = np.r_[0, 1 + np.arange(r - 1) % len(points)]
    vectors, values, pieces = np.ones((len(points[0]), r), np.float32), np.zeros(r), 1
    for number, own in enumerate(points, 1):
        columns = np.flatnonzero(motion == number)
        part = build(own, r=1 + len(columns), nodes=_NODES_OF_A_PART)
        vectors[:, columns], values[columns] = part.eigenvectors[:, 1:], part.eigenvalues[1:]
        pieces *= part.pieces
    return Basis(vectors, values, part.neighbours, pieces), motion


def _first_unbeaten(gains: NDArray) -> int:
    """The first column of particles' log likelihoods that the best one does not clearly beat.

    No gain is too small to count: what further volumes add lies mostly in shells that placement does not see.
    """
    losses = gains[:, gains.mean(0).argmax(), None] - gains
    return int(np.argmax(losses.mean(0) <= _STANDARD_ERRORS * losses.std(0) / np.sqrt(len(gains))))


def _grown(
    placer: Placer, basis_of: Callable[[int], tuple[Basis, NDArray]], dimensions: int, most: int
) -> tuple[Basis, NDArray, Atlas, str | None]:
    """The fewest eigenvectors that do about as well on held-out images as any number."""
    supported = max(int(placer.included.sum()) // _PARTICLES_PER_VOLUME, RUNGS[0][0])
    rungs = [[r for r in rung if r <= min(supported, most) and placer.has_memory_for(r)] for rung in RUNGS]
    rungs = [rung for rung in rungs if len(rung) > 1] or [[RUNGS[0][0]]]
    # A rung is worth its fit only if two of its sizes could hold the components.
    rungs = [rung for rung in rungs[:-1] if rung[-2] > dimensions] + rungs[-1:]
    for sizes in rungs:
        basis, motion = basis_of(sizes[-1])
        fewest = min(int(np.sum(basis.eigenvalues == 0)), sizes[-1])  # every piece keeps its indicator
        if fewest == sizes[-1] and sizes is not rungs[-1]:
            continue
        atlas = placer.atlas(basis.eigenvectors, motion)
        sizes = sorted({max(r, fewest) for r in sizes})
        if len(sizes) == 1:
            r = sizes[0]
            break
        by_particle = placer.gains_by_size(atlas, sizes)
        gains = by_particle.mean(0)
        listed = ", ".join(f"{gain:.2f} with {r}" for r, gain in zip(sizes, gains, strict=True))
        log.info(f"laplacian: held-out log likelihood per image: {listed} volumes")
        r = sizes[_first_unbeaten(by_particle)]
        if r < sizes[-1] or gains[-1] - gains[-2] < _WORTH_A_RUNG * abs(gains[-1]):
            return basis.first(r), motion[:r], atlas.first(r), None
    following = next((size for rung in RUNGS for size in rung if size > r), None)
    if following is None:
        return basis, motion, atlas, "More volumes might gain, but no more can be stored."
    return basis, motion, atlas, None if following > supported else "More volumes might gain. Raise --max-memory."


def fit_manifold(
    placer: Placer, points: list[NDArray], build: Callable[..., Basis], r: int | None, most: int
) -> Manifold:
    """Graphs on each motion's points, and the particles placed on them. r defaults to what gains, up to `most`."""
    if r is None:
        dimensions = sum(own.shape[1] for own in points)
        basis, motion, atlas, limit = _grown(placer, lambda r: sum_of_graphs(points, r, build), dimensions, most)
    else:
        laplacian.check_count(r, placer.included)
        basis, motion = sum_of_graphs(points, r, build)
        atlas, limit = placer.atlas(basis.eigenvectors, motion), None
    order = np.argsort(basis.eigenvalues.clip(0), kind="stable") if len(points) > 1 else np.arange(len(motion))
    placed = orthonormal(placer.place(atlas), placer.included, order)
    basis = Basis(basis.eigenvectors[:, order], basis.eigenvalues[order], basis.neighbours, basis.pieces)
    return Manifold(basis, placed, motion[order], limit)
