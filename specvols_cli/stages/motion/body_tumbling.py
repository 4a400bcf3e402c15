"""Finding a body that tumbles between separate states, where no path of small steps leads: a search over all turns."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from specvols_cli.engine.operators.moving import pull
from specvols_cli.imaging import twists
from specvols_cli.runtime import threads

_TURNS = 1000  # then every turn is within about 20 degrees of one, which a local search can mend
_TRIED = 8  # of the best turns, in each state
_STILL = 0.25  # the quantile over the states that is taken for what does not move
_CENTRING_STEPS = 5
_REACH = 1.5  # radii of gyration: a ball that holds the body in any orientation, and little else


@lru_cache(maxsize=1)
def _turns() -> NDArray:
    """Evenly spread rotation vectors, from a spiral through the unit quaternions (Alexa, 2022)."""
    steps = np.arange(_TURNS) + 0.5
    inner, outer = np.sqrt(steps / _TURNS), np.sqrt(1 - steps / _TURNS)
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    parts = inner * np.sin(first), inner * np.cos(first), outer * np.sin(second), outer * np.cos(second)
    return Rotation.from_quat(np.column_stack(parts)).as_rotvec()


def passing(maps: NDArray) -> NDArray:
    """The states' maps less what nearly all of them share. A like domain that stays put is then no lure."""
    return maps - np.quantile(maps, _STILL, axis=0).astype(np.float32)


def _centre(volume: NDArray, points: NDArray, radius: float) -> NDArray:
    """Of the largest lump of density of about this radius."""
    blurred = ndimage.gaussian_filter(volume, radius * len(volume) / 2)
    solid = volume.ravel() > 0.1 * volume.max()
    centre, places, mass = points[blurred.argmax()], points[solid], volume.ravel()[solid]
    for _ in range(_CENTRING_STEPS if solid.any() else 0):
        near = np.linalg.norm(places - centre, axis=1) < _REACH * radius
        centre = np.average(places[near], 0, mass[near]) if near.any() else centre
    return centre


def best_poses(
    maps: NDArray, points: NDArray, values: NDArray, register: Callable[[list[NDArray], NDArray], NDArray]
) -> tuple[NDArray, NDArray]:
    """The twists (K, 6) that lay a body, with these values at these points, best on each map, and their misfits.

    `register(maps, twists)` improves twists on one map, by small steps.
    """
    mass, grid = values.clip(0), twists.grid_points(maps.shape[-1])
    centre = np.average(points, 0, mass)
    radius = float(np.sqrt(np.average(((points - centre) ** 2).sum(1), weights=mass)))
    turned_centre, solid = Rotation.from_rotvec(_turns()).apply(centre), values > np.median(values)

    def best(volume: NDArray) -> tuple[NDArray, float]:
        starts = twists.of_motions(_turns(), _centre(volume, grid, radius) - turned_centre)
        overlaps = pull([volume], starts, points[solid]) @ values[solid]
        found = register([volume], starts[np.argsort(-overlaps)[:_TRIED]])
        misfits = ((pull([volume], found, points) - values) ** 2).sum(1)
        return found[misfits.argmin()], misfits.min()

    poses, misfits = zip(*threads.each(best, maps), strict=True)
    return np.array(poses), np.array(misfits)
