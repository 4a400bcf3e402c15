"""From coordinates to placed particles: a graph for each motion, and as many eigenvectors as the images support."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.inference import choice
from specvols_cli.runtime.progress import log
from specvols_cli.stages.manifold import laplacian
from specvols_cli.stages.manifold.landmarks import Atlas
from specvols_cli.stages.manifold.laplacian import Basis
from specvols_cli.stages.manifold.learned_prior import Gaussians, posterior_means
from specvols_cli.stages.manifold.motions import Motion
from specvols_cli.stages.manifold.placement import Placement, Placer, orthonormal

# The numbers of volumes that are compared. Those of one rung share a graph and a fit.
RUNGS = ((15, 24), (24, 32, 48, 64), (64, 80, 104, 128))
_WORTH_A_RUNG = 0.015  # the share that the last size must have added; each size adds less than the one before
_WAY = 0.5  # to the learned prior's means. Its nodes also pull along the manifold, and would bunch it into beads.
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
    """For each motion, the particles' coordinates, drawn towards the states that occur, and as far apart as maps are.

    The coordinates times `whitening` are those in which the motions were found.
    """
    rng = np.random.default_rng(seed)
    points = []
    for motion in motions:
        axes = whitening @ motion.axes
        plain = particles.means @ axes
        learned = posterior_means(particles, included, rng, axes)[0]
        noise_share = _noise_share(particles, axes * motion.scales, included)
        way = _WAY * min(noise_share / _NOISY, 1)
        points.append((plain + way * (learned - plain)) * motion.scales)
    return points


def sum_of_graphs(points: list[NDArray], r: int, build: Callable[..., Basis]) -> tuple[Basis, NDArray]:
    """The constant, then each motion's eigenvectors in turn, and the motion (r,) of each: equation M.8.

    `build(points, r=, nodes=)` makes one graph's basis.
    """
    if len(points) == 1:
        nodes = _NODES_OF_A_PART if points[0].shape[1] == 1 else None
        return build(points[0], r=r, nodes=nodes), np.minimum(np.arange(r), 1)
    motion = np.r_[0, 1 + np.arange(r - 1) % len(points)]
    vectors = np.ones((len(points[0]), r), np.float32)
    values = np.zeros(r)
    pieces = 1
    for number, of_motion in enumerate(points, 1):
        columns = np.flatnonzero(motion == number)
        part = build(of_motion, r=1 + len(columns), nodes=_NODES_OF_A_PART)
        vectors[:, columns] = part.eigenvectors[:, 1:]
        values[columns] = part.eigenvalues[1:]
        pieces *= part.pieces
    return Basis(vectors, values, part.neighbours, pieces), motion


def _rungs(sizes_allowed: Callable[[int], bool], dimensions: int) -> list[list[int]]:
    """The sizes to compare, rung by rung, for components of so many dimensions."""
    rungs = [list(filter(sizes_allowed, rung)) for rung in RUNGS]
    rungs = [rung for rung in rungs if len(rung) > 1] or [[RUNGS[0][0]]]
    # A rung is worth its fit only if two of its sizes could hold the components.
    return [rung for rung in rungs[:-1] if rung[-2] > dimensions] + rungs[-1:]


def _best_size(placer: Placer, atlas: Atlas, sizes: list[int]) -> tuple[int, bool]:
    """The fewest volumes that the best number does not clearly beat, and whether still more might gain.

    No gain is too small to count: what further volumes add lies mostly in shells that placement does not see.
    """
    if len(sizes) == 1:
        return sizes[0], True
    by_particle = placer.gains_by_size(atlas, sizes)
    gains = by_particle.mean(0)
    listed = ", ".join(f"{gain:.2f} with {r}" for r, gain in zip(sizes, gains, strict=True))
    log.debug(f"laplacian: held-out log likelihood per image: {listed} volumes")
    r = sizes[choice.simplest_unbeaten(by_particle)]
    return r, r == sizes[-1] and choice.is_worthwhile(gains[-1] - gains[-2], gains[-1], _WORTH_A_RUNG)


def _grown(
    placer: Placer, basis_of: Callable[[int], tuple[Basis, NDArray]], dimensions: int, most: int
) -> tuple[Basis, NDArray, Atlas, str | None]:
    """The fewest eigenvectors that do about as well on held-out images as any number, and what limited them."""
    supported = max(int(placer.included.sum()) // _PARTICLES_PER_VOLUME, RUNGS[0][0])
    wanted = _rungs(lambda r: r <= supported, dimensions)
    possible = _rungs(lambda r: r <= min(supported, most) and placer.has_memory_for(r), dimensions)
    for rung in possible:
        basis, motion = basis_of(rung[-1])
        fewest = min(int(np.sum(basis.eigenvalues == 0)), rung[-1])  # every piece keeps its indicator
        if fewest == rung[-1] and rung is not possible[-1]:
            continue
        atlas = placer.atlas(basis.eigenvectors, motion)
        r, wants_more = _best_size(placer, atlas, sorted({max(size, fewest) for size in rung}))
        if not wants_more:
            break

    limit = None
    if rung not in wanted or (wants_more and rung != wanted[-1]):
        limit = "The memory limit kept larger numbers of volumes from being tried. Raise --max-memory."
    elif wants_more and r == RUNGS[-1][-1]:
        limit = "More volumes might gain, but no more can be stored."
    return basis.first(r), motion[:r], atlas.first(r), limit


def fit_manifold(
    placer: Placer, points: list[NDArray], build: Callable[..., Basis], r: int | None, most: int
) -> Manifold:
    """Graphs on each motion's points, and the particles placed on them. r defaults to what gains, up to `most`."""
    if r is None:
        dimensions = sum(of_motion.shape[1] for of_motion in points)
        basis, motion, atlas, limit = _grown(placer, lambda r: sum_of_graphs(points, r, build), dimensions, most)
    else:
        laplacian.check_count(r, placer.included)
        basis, motion = sum_of_graphs(points, r, build)
        atlas = placer.atlas(basis.eigenvectors, motion)
        limit = None
    order = np.argsort(basis.eigenvalues.clip(0), kind="stable") if len(points) > 1 else np.arange(len(motion))
    placed = orthonormal(placer.place(atlas), placer.included, order)
    basis = Basis(basis.eigenvectors[:, order], basis.eigenvalues[order], basis.neighbours, basis.pieces)
    return Manifold(basis, placed, motion[order], limit)
