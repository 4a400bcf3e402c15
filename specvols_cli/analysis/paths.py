"""Paths that stay among the particles, for movies.

Routes are found in diffusion coordinates (the eigenvectors over the roots of their eigenvalues), where the
manifold is least curved and least noisy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import graph

_STOPS = 500  # particles that a route may pass through
_FINE = 240  # points along a route before the frames are placed
_SMOOTHING = 3  # of those points: the width over which their averages are smoothed
_ROUND_A_CYCLE = 6  # waypoints, so close that no route between two goes the other way round
_ENDS = 0.03  # the share of particles at each end of an open path


@dataclass(frozen=True)
class MoviePath:
    weights: NDArray  # (frames, r) of each frame's map
    points: NDArray  # (frames, d)
    closed: bool
    frame: NDArray  # (n,) each particle's nearest frame, from 0; -1 if excluded
    in_gap: NDArray  # (frames,) true where no particle is near, so the map is only a blend


@dataclass(frozen=True)
class Stops:
    """What is known at each of s stops along a path."""

    weights: NDArray  # (s, r)
    points: NDArray  # (s, d)
    places: NDArray  # (s, k) in the space in which the route was found
    emptiness: NDArray  # (s, 1) from 0 among the particles to 1 in a gap

    def changed(self, change: Callable[[NDArray], NDArray]) -> "Stops":
        return Stops(**{name: change(values) for name, values in vars(self).items()})

    def spaced(self, metric: NDArray, count: int, closed: bool) -> "Stops":
        """So many stops, between which the maps change by even steps. `metric` is as for `find_path`."""
        steps = np.diff(self.weights, axis=0)
        lengths = np.sqrt(np.einsum("si,ij,sj->s", steps, metric, steps).clip(0))
        return self.changed(lambda values: evenly(values, lengths, count, closed))

    def as_movie(self, closed: bool, frame: NDArray) -> MoviePath:
        return MoviePath(self.weights, self.points, closed, frame, in_gap=self.emptiness[:, 0] > 0.5)


def _diffusion(cloud: Cloud) -> NDArray:
    values = cloud.eigenvalues[1:]
    if not len(values):
        raise InputError("one spectral volume shows no motion. Run `specvols laplacian` again with a larger -r.")
    smallest = values[values > 1e-9].min(initial=1)
    return cloud.eigenvectors[:, 1:] / np.sqrt(np.maximum(values, 0.01 * smallest))


def is_cycle(plane: NDArray, points: NDArray) -> bool:
    """Whether the first two eigenvectors (n, 2) form a ring: empty in the middle, and occupied all the way round.

    A cloud with thin tails gives nearly a ring too, so the coordinates (n, d) must show the hole as well.
    """

    def central(xy: NDArray) -> float:
        radius = np.hypot(*xy.T)
        return float(np.mean(radius < 0.5 * np.median(radius)))  # 0.16 for a Gaussian cloud

    design = np.c_[points, np.ones(len(points))]
    fitted = design @ np.linalg.lstsq(design, plane)[0]
    sectors = np.histogram(np.arctan2(plane[:, 1], plane[:, 0]), 24, (-np.pi, np.pi))[0]
    return bool(central(plane) < 0.08 and central(fitted) < 0.1 and sectors.min() > 0.05 * sectors.mean())


def _typical(spots: NDArray, scores: NDArray) -> NDArray:
    """A particle amid those with the highest scores."""
    group = spots[np.argsort(-scores, kind="stable")[: max(5, round(_ENDS * len(spots)))]]
    return group[np.sqrt(graph.squared_distances(group, group)).sum(1).argmin()]


def _route(spots: NDArray, waypoints: NDArray) -> NDArray:
    """A chain of particles through the waypoints. Squared lengths make it prefer many short steps."""
    stops = np.r_[waypoints, spots[:_STOPS]]
    costs = graph.squared_distances(stops, stops)
    costs += 1e-9 * costs.mean() + 1e-300
    before = csgraph.dijkstra(sparse.csr_array(costs), indices=np.arange(len(waypoints)), return_predecessors=True)[1]
    chain = [0]
    for start, goal in pairwise(range(len(waypoints))):
        leg = [goal]
        while before[start, leg[-1]] != start:
            leg.append(before[start, leg[-1]])
        chain += leg[::-1]
    return stops[chain]


def evenly(values: NDArray, lengths: NDArray, count: int, closed: bool) -> NDArray:
    """Points at even distances along a chain whose steps have these lengths."""
    along = np.r_[0, np.cumsum(lengths + 1e-12)]
    places = np.linspace(0, along[-1], count, endpoint=not closed)
    return np.column_stack([np.interp(places, along, column) for column in values.T])


def find_path(
    cloud: Cloud,
    metric: NDArray,
    frames: int,
    coordinate: int | None = None,
    between: tuple[int, int] | None = None,
) -> MoviePath:
    """Follow the main motion, one coordinate (from 0), or the way between two rows (from 0).

    `metric` (r, r) holds the spectral volumes' inner products, so that the maps change by even steps.
    """
    places = _diffusion(cloud)
    spots = places[cloud.sample]
    if between:
        waypoints = places[list(between)]
        closed = False
    else:
        waypoints, closed = _waypoints(cloud, spots, coordinate)
    chain = _route(spots, waypoints)
    fine = evenly(chain, np.linalg.norm(np.diff(chain, axis=0), axis=1), _FINE, closed)
    stops = _averages_along(cloud, spots, fine, closed)
    if between:
        stops.weights[[0, -1]] = cloud.eigenvectors[list(between)]
    chosen = stops.spaced(metric, frames, closed)
    nearest = graph.nearest(chosen.places, places, 1)[1][:, 0]
    return chosen.as_movie(closed, frame=np.where(cloud.included, nearest, -1))


def _waypoints(cloud: Cloud, spots: NDArray, coordinate: int | None) -> tuple[NDArray, bool]:
    """The ends of the main motion or of a coordinate, or points all round a cycle; and whether it is one."""
    plane = cloud.eigenvectors[cloud.sample, 1:3]
    points = cloud.points[cloud.sample]
    may_close = coordinate is None and cloud.pieces == 1 and plane.shape[1] == 2
    if may_close and is_cycle(plane, points):
        angles = np.arctan2(plane[:, 1], plane[:, 0])
        directions = 2 * np.pi / _ROUND_A_CYCLE * np.array([*range(_ROUND_A_CYCLE), 0])
        return np.array([_typical(spots, np.cos(angles - direction)) for direction in directions]), True
    scores = plane[:, 0] if coordinate is None else points[:, coordinate]
    return np.array([_typical(spots, -scores), _typical(spots, scores)]), False


def _averages_along(cloud: Cloud, spots: NDArray, route: NDArray, closed: bool) -> Stops:
    """Each point of the route takes the average of the particles around it; across a gap, a blend of the two shores."""
    distances, near = graph.nearest(spots, route, cloud.neighbourhood)
    lonely = distances[:, 0] > max(cloud.usual_reach(spots), distances[:, 0].min())
    steps = np.arange(len(route))

    def bridged(of_sample: NDArray) -> NDArray:
        averages = of_sample[near].mean(1)
        return np.column_stack([np.interp(steps, steps[~lonely], column[~lonely]) for column in averages.T])

    def smoothed(values: NDArray) -> NDArray:
        smooth = ndimage.gaussian_filter1d(values, _SMOOTHING, axis=0, mode="wrap" if closed else "nearest")
        return np.r_[smooth, smooth[:1]] if closed else np.r_[values[:1], smooth, values[-1:]]

    stops = Stops(
        weights=bridged(cloud.eigenvectors[cloud.sample]),
        points=bridged(cloud.points[cloud.sample]),
        places=bridged(spots),
        emptiness=lonely[:, None].astype(float),
    )
    return stops.changed(smoothed)


def volume_metric(volumes: NDArray) -> NDArray:
    flat = volumes.reshape(len(volumes), -1)
    return (flat @ flat.T).astype(float)
