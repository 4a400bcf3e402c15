"""Finding the regions that move rigidly across a job's maps. No image is read.

A body starts as a ball where the maps differ most. It is followed from each state to the next, takes the voxels that
are steadier in its frame than in any other body's, and is followed again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from specvols_cli.engine.operators.moving import pull
from specvols_cli.imaging import fourier, twists
from specvols_cli.inference.clustering import cluster_means, k_means, spread_out
from specvols_cli.inference.maps import combine
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.manifold import graph
from specvols_cli.stages.motion import body_tumbling

BOXES = (40, 48, 56, 64)  # the first on which the molecule spans enough voxels; a search then takes seconds
_SPANNED = 26
_BLUR = 0.7  # voxels: smooth enough for linear interpolation
_STATES = 48  # at least: steps of under 8 degrees round a full circle
_STATES_PER_VOLUME = 2  # more volumes tell more states apart
_LEAST_MEMBERS = 20  # of a state, on average
_CLUSTERED, _CLUSTER_ROUNDS = 10_000, 10
_DENSE = 0.15  # of the densest voxels' value: the molecule's outline
_SEED_RADIUS = 4.4  # voxels; about half of a small domain's width
_POOLING = 1.2  # voxels over which steadiness is averaged
_GROWTH_ROUNDS = 5
_STEPS, _SETTLED = 12, 0.02  # of one registration, and the step in voxels that ends it
_RIDGE = 0.01  # of the mean curvature: holds back motions that a region's shape hides
_LEAST_GAIN = 0.01  # of the maps' variance: what a further body must explain
_LEAST_RIGID = 0.5  # of the misfit around it, likewise
_LEAST_MASS = 0.02  # of the molecule's; a smaller body cannot be aligned in one image
_FADED = 0.15  # of the maps' variance: a state that lacks this much of the usual energy is a blend of others
_NEAREST = 12  # states that a particle may really be in
_PROBED = 6  # states
_CLEARLY_BETTER = 0.8  # of the misfit
_AS_COPIES = 1.5  # times one body's gain: its turned copies gain twice that or more, and its own pieces no more
_FAILURES = 2  # seeds that may come to nothing


@dataclass(frozen=True)
class States:
    """Coarse maps that cover the job's conformations."""

    maps: NDArray  # (K, W, W, W)
    shares: NDArray  # (K,) of the included particles
    nearest: NDArray  # (n, C) each particle's nearest states, in order

    @classmethod
    @agreed
    def of(cls, volumes: NDArray, eigenvectors: NDArray, included: NDArray, rng: np.random.Generator) -> "States":
        """From the spectral volumes on a box of at most the last of `BOXES`."""
        box = _search_box(volumes, eigenvectors[included])
        blur = np.exp(-2 * (np.pi * _BLUR * fourier.radii(box) / box) ** 2)
        coarse = fourier.to_volume(fourier.resize_spectrum(fourier.to_spectrum(volumes), box) * blur)
        flat = coarse.reshape(len(coarse), -1).astype(float)
        energies, axes = np.linalg.eigh(flat @ flat.T)
        points = eigenvectors @ (axes * np.sqrt(energies.clip(0)))  # as far apart as the particles' maps are
        sample = rng.permutation(np.flatnonzero(included))[:_CLUSTERED]
        wanted = max(_STATES, _STATES_PER_VOLUME * len(volumes))
        count = int(np.clip(len(sample) // _LEAST_MEMBERS, 1, wanted))
        labels = k_means(points[sample], [spread_out(points[sample], count, rng)], _CLUSTER_ROUNDS)
        weights = cluster_means(eigenvectors[sample], labels)
        centres = cluster_means(points[sample], labels)
        nearest = graph.nearest(centres, points, min(_NEAREST, len(centres)))[1]
        return cls(combine(weights, coarse), np.bincount(labels) / len(sample), nearest)

    @property
    def labels(self) -> NDArray:
        return self.nearest[:, 0]

    @property
    def box(self) -> int:
        return self.maps.shape[-1]

    @cached_property
    def points(self) -> NDArray:
        return twists.grid_points(self.box)

    @cached_property
    def reference(self) -> int:
        """The state nearest to the mean, of those that are no blends. Bodies are drawn where they lie in it."""
        distances = ((self.maps - combine(self.shares, self.maps)) ** 2).sum((1, 2, 3))
        energies = (self.maps**2).sum((1, 2, 3))
        sharp = energies >= np.quantile(energies, 0.75) - _FADED * (self.shares @ distances)
        return int(np.where(sharp, distances, np.inf).argmin())

    @cached_property
    def passing(self) -> NDArray:
        return body_tumbling.passing(self.maps)

    @cached_property
    def level(self) -> float:
        return _DENSE * float(np.quantile(self.maps[self.reference], 0.995))

    @cached_property
    def dense(self) -> NDArray:
        """The molecule's voxels in the reference."""
        return self.maps[self.reference] > self.level

    def variance(self, maps: NDArray) -> NDArray:
        return combine(self.shares, (maps - combine(self.shares, maps)) ** 2)


def _search_box(volumes: NDArray, eigenvectors: NDArray) -> int:
    mean = combine(eigenvectors.mean(0), volumes)
    span = max(np.ptp(places) + 1 for places in np.nonzero(mean >= min(_DENSE * mean.max(), mean.max()))) / len(mean)
    return min(next((box for box in BOXES if box * span >= _SPANNED), BOXES[-1]), len(mean))


@dataclass(frozen=True)
class Body:
    region: NDArray  # (W, W, W) true for its dense voxels
    poses: NDArray  # (K, 6) its twist in each state
    template: NDArray  # (W, W, W) the states' average in its frame
    unsteadiness: NDArray  # (W, W, W) their local variance there
    tumbles: bool  # whether some states lie beyond the reach of small steps

    @classmethod
    def moving(cls, states: States, region: NDArray, poses: NDArray, tumbles: bool = False) -> "Body":
        aligned = pull(states.maps, poses, states.points).reshape(states.maps.shape)
        unsteadiness = ndimage.gaussian_filter(states.variance(aligned), _POOLING)
        return cls(region, poses, combine(states.shares, aligned), unsteadiness, tumbles)

    @property
    def mass(self) -> NDArray:
        return self.region * self.template.clip(1e-30)


def _follow(states: States, region: NDArray, template: NDArray, before: Body | None) -> Body:
    """The body whose twists lay a region of the template on each state, by Gauss-Newton steps: equation B.3.

    Without one from `before`, each state starts from a similar one, on a path of small steps from the reference.
    All orientations are tried in the states that fit worst, and if that mends them, in all.
    """
    inside = ndimage.binary_dilation(region).ravel()
    points, wanted = states.points[inside], template.ravel()[inside]
    gradient = np.stack(np.gradient(template, 1 / states.box)[::-1], -1).reshape(-1, 3)[inside]
    derivatives, metric = np.einsum("pi,pia->pa", gradient, twists.velocities(points)), twists.metric(1.0 * region)
    curvature = derivatives.T @ derivatives
    ridge = _RIDGE * np.trace(np.linalg.solve(metric, curvature)) / 6 + 1e-30
    solver = np.linalg.solve(curvature + ridge * metric, derivatives.T).astype(np.float32)

    def register(maps: NDArray | list[NDArray], poses: NDArray) -> NDArray:
        for _ in range(_STEPS):
            steps = (wanted - pull(maps, poses, points)) @ solver.T
            lengths = states.box * np.sqrt(np.einsum("ka,ab,kb->k", steps, metric, steps))
            steps /= lengths.clip(1)[:, None]  # the derivatives hold for about a voxel
            poses = poses + (np.linalg.pinv(twists.jacobians(poses), 0.02) @ steps[..., None])[..., 0]
            if lengths.max() < _SETTLED:
                break
        return poses

    poses = register(states.maps, before.poses) if before else _along_paths(states, inside, register)
    misfits = ((pull(states.maps, poses, points) - wanted) ** 2).sum(1)

    def mend(which: NDArray) -> NDArray:
        others, their_misfits = body_tumbling.best_poses(states.passing[which], points, wanted, register)
        better = their_misfits < _CLEARLY_BETTER * misfits[which]
        if better.any():
            poses[which[better]] = register(states.maps[which[better]], others[better])
        return better

    worst, others = np.split(np.argsort(-misfits), [_PROBED])
    tumbles = bool(mend(worst).sum() > 1 or (before and before.tumbles))
    if tumbles and len(others):
        mend(others)
    return Body.moving(states, region, poses, tumbles)


def _along_paths(states: States, inside: NDArray, register: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
    seen = states.maps.reshape(len(states.maps), -1)[:, inside]
    distances = cdist(seen, seen, "sqeuclidean")
    lengths = csgraph.csgraph_from_dense(distances / (distances.max() + 1e-300) + 1e-6)
    parents = csgraph.dijkstra(lengths, indices=states.reference, return_predecessors=True)[1]
    poses, reached = np.zeros((len(seen), 6)), np.array([states.reference])
    while len(reached := np.flatnonzero(np.isin(parents, reached))):
        poses[reached] = register(states.maps[reached], poses[parents[reached]])
    return poses


def _regions(states: States, bodies: Sequence[Body]) -> list[NDArray]:
    """Each dense voxel goes to the body in whose frame it is steadiest (equation B.4). Crumbs go to none."""
    winner, regions = np.argmin([body.unsteadiness for body in bodies], 0), []
    for number, body in enumerate(bodies):
        pieces, _ = ndimage.label((winner == number) & (body.template > states.level))
        sizes = np.bincount(pieces.ravel())
        sizes[0] = 0
        regions.append(sizes[pieces] > sizes.max() / 5)
    return regions


def territories(regions: Sequence[NDArray]) -> NDArray:
    """(B, W, W, W): true for the voxels that are nearer to a region than to any other."""
    nearest = np.argmin([ndimage.distance_transform_edt(~region) for region in regions], 0)
    return nearest == np.arange(len(regions))[:, None, None, None]


def _misfit(states: States, bodies: Sequence[Body]) -> NDArray:
    """The variance of the states' maps about the placed bodies, voxel by voxel."""
    left = states.maps.copy()
    for body, territory in zip(bodies, territories([body.region for body in bodies]), strict=True):
        part = body.template * ndimage.gaussian_filter(territory.astype(np.float32), _BLUR)
        left -= pull([part], -body.poses, states.points).reshape(left.shape)
    return states.variance(left)


def _grown(states: States, bodies: list[Body], seeds: Sequence[NDArray]) -> list[Body] | None:
    """The bodies with one more for each seed, or None if one of them withers."""
    reference = states.maps[states.reference]
    least = _LEAST_MASS * reference[states.dense].sum()
    earlier = len(bodies)
    bodies = [*bodies, *(_follow(states, seed, reference, None) for seed in seeds)]
    for number in range(_GROWTH_ROUNDS):
        regions = _regions(states, bodies)
        if any(body.template[region].sum() <= least for body, region in zip(bodies, regions, strict=True)):
            return None
        for i, (body, region) in enumerate(zip(bodies, regions, strict=True)):
            young = i >= earlier and number < _GROWTH_ROUNDS - 2
            if young:  # afresh, since a small seed may have lost its way
                bodies[i] = _follow(states, region, reference, None)
            elif number >= _GROWTH_ROUNDS - 2:
                bodies[i] = _follow(states, region, body.template, body)
    return bodies


def _seeds(states: States, wanted: NDArray, operators: NDArray) -> list[NDArray]:
    """A ball where `wanted` (W, W, W) is highest, and one wherever the operators (g, 3, 3) turn it. None overlap."""
    points = states.points
    apart = [states.box * np.linalg.norm(points - points @ turn.T, axis=1) for turn in operators[1:]]
    off_the_axes = np.min([*apart, np.full(len(points), 2 * _SEED_RADIUS)], 0)
    centres = operators @ points[np.argmax(wanted.ravel() * off_the_axes)]
    distances = states.box * cdist(centres, points).reshape(-1, *wanted.shape)
    nearest = distances.argmin(0)
    return [states.dense & (nearest == i) & (distance < _SEED_RADIUS) for i, distance in enumerate(distances)]


@agreed
def find_bodies(states: States, most: int, operators: NDArray | None = None) -> list[Body]:
    """Bodies are added while each explains much of what the others leave: equation B.5.

    With a symmetry's `operators` (g, 3, 3), each seed is also tried with all its turned copies. One subunit
    explains little while its neighbours move too, and their changes pool highest on the axis between them.
    """
    dense = states.dense
    bodies = [Body.moving(states, dense, np.zeros((len(states.maps), 6)))]
    misfit = states.variance(states.maps)
    total = misfit.sum()
    untried = dense.copy()
    groups = [np.eye(3)[None]] + ([operators] if operators is not None and len(operators) > 1 else [])
    failures = 0
    while len(bodies) < most and failures < _FAILURES and untried.any() and misfit.sum() > _LEAST_GAIN * total:
        wanted = ndimage.gaussian_filter(misfit, _SEED_RADIUS / 2) * untried
        best = None
        needed = _LEAST_GAIN * total
        for group in (group for group in groups if len(bodies) + len(group) <= most):
            seeds = _seeds(states, wanted, group)
            untried &= ~np.any(seeds, 0)
            if not all(seed.any() for seed in seeds) or not (grown := _grown(states, bodies, seeds)):
                continue
            left = _misfit(states, grown)
            around = territories([body.region for body in grown])[len(bodies) :].any(0)
            gain = misfit.sum() - left.sum()
            if gain > max(needed, _LEAST_RIGID * misfit[around].sum()):
                best = grown, left
                needed = _AS_COPIES * gain
        if best:
            bodies, misfit = best
        else:
            failures += 1
    return sorted(bodies, key=lambda body: travel(body, states.shares))


@agreed
def given_bodies(states: States, regions: list[NDArray]) -> list[Body]:
    """The bodies in these regions, and after them the rest of the molecule if they leave much of it."""
    reference, rest = states.maps[states.reference], states.dense & ~ndimage.binary_dilation(np.any(regions, 0))
    if reference[rest].sum() > _LEAST_MASS * reference[states.dense].sum():
        regions = [*regions, rest]
    first = [_follow(states, region, reference, None) for region in regions]
    return [_follow(states, b.region, b.template, b) for b in first]


def travel(body: Body, shares: NDArray) -> float:
    """About the root mean square distance, in boxes, by which the states move a body's mass."""
    centred = body.poses - shares @ body.poses
    return float(np.sqrt(np.einsum("k,ka,ab,kb->", shares, centred, twists.metric(body.mass), centred)))
