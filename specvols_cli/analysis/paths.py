"""Paths that stay among the particles, for movies.

Routes are found in diffusion coordinates (the eigenvectors over the roots of their eigenvalues), where the
manifold is least curved and least noisy.
"""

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
_ENDS = 0.03  # the share of particles at each end of an open path


@dataclass(frozen=True)
class MoviePath:
    weights: NDArray  # (frames, r) of each frame's map
    points: NDArray  # (frames, d)
    closed: bool
    frame: NDArray  # (n,) each particle's nearest frame, from 0; -1 if excluded
    in_gap: NDArray  # (frames,) true where no particle is near, so the map is only a blend


def _diffusion(cloud: Cloud) -> NDArray:
    values = cloud.eigenvalues[1:]
    if not len(values):
        raise InputError("one eigenvector shows no motion. Run `specvols laplacian` again with a larger -r.")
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
    place, sample = _diffusion(cloud), cloud.sample
    spots, plane = place[sample], cloud.eigenvectors[sample, 1:3]
    closed = (
        coordinate is None
        and between is None
        and cloud.pieces == 1
        and plane.shape[1] == 2
        and is_cycle(plane, cloud.points[sample])
    )
    if closed:
        angle = np.arctan2(plane[:, 1], plane[:, 0])
        waypoints = np.array([_typical(spots, np.cos(angle - np.pi / 3 * (turn % 6))) for turn in range(7)])
    elif between:
        waypoints = place[list(between)]
    else:
        scores = plane[:, 0] if coordinate is None else cloud.points[sample, coordinate]
        waypoints = np.array([_typical(spots, -scores), _typical(spots, scores)])
    chain = _route(spots, waypoints)
    fine = evenly(chain, np.linalg.norm(np.diff(chain, axis=0), axis=1), _FINE, closed)

    # Each point takes the average of the particles around it; across a gap, a blend of the two shores.
    distances, near = graph.nearest(spots, fine, cloud.neighbourhood)
    usual = np.quantile(graph.nearest(spots, spots[:500], cloud.neighbourhood)[0][:, -1], 0.99)
    lonely = distances[:, 0] > max(usual, distances[:, 0].min())
    values = np.c_[cloud.eigenvectors[sample], cloud.points[sample], spots][near].mean(1)
    steps = np.arange(_FINE)
    values = np.column_stack([*(np.interp(steps, steps[~lonely], column[~lonely]) for column in values.T), lonely])
    ends = values[[0, -1]]
    values = ndimage.gaussian_filter1d(values, _FINE / 80, axis=0, mode="wrap" if closed else "nearest")
    values = np.r_[values, values[:1]] if closed else np.r_[ends[:1], values, ends[1:]]
    r, d = cloud.eigenvectors.shape[1], cloud.points.shape[1]
    if between:
        values[[0, -1], :r] = cloud.eigenvectors[list(between)]
    change = np.diff(values[:, :r], axis=0)
    values = evenly(values, np.sqrt(np.einsum("si,ij,sj->s", change, metric, change).clip(0)), frames, closed)
    nearest = graph.nearest(values[:, r + d : -1], place, 1)[1][:, 0]
    return MoviePath(
        values[:, :r], values[:, r : r + d], closed, np.where(cloud.included, nearest, -1), values[:, -1] > 0.5
    )


def volume_metric(volumes: NDArray) -> NDArray:
    flat = volumes.reshape(len(volumes), -1)
    return (flat @ flat.T).astype(float)
