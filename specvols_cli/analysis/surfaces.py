"""A map's surface: still pictures of it, and how far it lies from another's. Places are (x, y, z) in boxes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor
from scipy import ndimage
from scipy.spatial import cKDTree

PIXELS = 240  # of a picture's side
_X, _Y, _Z = np.eye(3)
# What points right, up and towards the viewer. Each is right-handed, so no picture is a mirror image.
_DIRECTIONS = {"front": (_X, _Z, -_Y), "side": (_Y, _Z, _X), "top": (_X, _Y, _Z)}
_MARGIN = 1.12  # a picture's side over the molecule's extent
_LIGHT = np.array([-0.3, 0.4, 0.87])  # from above left
_AMBIENT = 0.42  # the brightness of what faces away from the light
_FARTHEST_DIMMED = 0.25  # of its brightness, so that depth shows
_ON_SURFACE = 3000  # places at which two surfaces are compared
_NEARLY_ALL = 0.99  # of a surface; the rest may be specks of noise


def sampled(volume: NDArray, places: NDArray) -> NDArray:
    """(m,): a map's values at places (m, 3)."""
    box = len(volume)
    return ndimage.map_coordinates(volume, places[:, ::-1].T * box + box // 2, order=1, mode="nearest")


@dataclass(frozen=True)
class View:
    """A surface from one direction. P of the picture's pixels show it."""

    name: str
    axes: NDArray  # (3, 3) right, up and near
    centre: NDArray  # (3,) the place in the middle of the picture
    side: float  # of the picture, in boxes
    covered: NDArray  # (PIXELS, PIXELS) bool
    places: NDArray  # (P, 3) on the surface
    brightness: NDArray  # (P,)

    def sampled(self, volume: NDArray) -> NDArray:
        """(P,): the values on the surface of a map of any box."""
        return sampled(volume, self.places)

    def painted(self, colours: NDArray) -> NDArray:
        """RGB bytes, with these colours (P, 3) on white."""
        picture = np.full((PIXELS, PIXELS, 3), 255, np.uint8)
        picture[self.covered] = colours * self.brightness[:, None]
        return picture

    def pixels_of(self, places: NDArray) -> NDArray:
        """(..., 2): how far from the picture's left and top some places (..., 3) appear."""
        across = (places - self.centre) @ self.axes[:2].T * [1, -1]
        return (across / self.side + 0.5) * PIXELS

    def on_lattice(self, spacing: int) -> NDArray:
        """The indices among the P of those that lie on a square lattice of pixels."""
        lattice = np.zeros_like(self.covered)
        lattice[spacing // 2 :: spacing, spacing // 2 :: spacing] = True
        return np.flatnonzero(lattice[self.covered])


def views(volume: NDArray, level: float, framing: NDArray | None = None) -> list[View]:
    """From three sides, on one scale. Maps that are given the same `framing` map can be laid over each other."""
    centre, side = _frame(volume if framing is None else framing, level)
    return [_view(volume, level, name, centre, side) for name in _DIRECTIONS]


def view_like(model: View, volume: NDArray, level: float) -> View:
    """Of another map, from the same direction and on the same scale."""
    return _view(volume, level, model.name, model.centre, model.side)


def _frame(volume: NDArray, level: float) -> tuple[NDArray, float]:
    box = len(volume)
    voxels = np.argwhere(volume > level)[:, ::-1]
    if not len(voxels):
        return np.zeros(3), 1.0
    low = voxels.min(0) - 1
    high = voxels.max(0) + 1
    return ((low + high) / 2 - box // 2) / box, _MARGIN * float((high - low).max()) / box


def _cubic_weights(positions: NDArray, box: int) -> NDArray:
    """(m, box): Catmull-Rom interpolation at these positions, in voxels."""
    distance = np.abs(positions[:, None] - np.arange(box))
    inner = (1.5 * distance - 2.5) * distance**2 + 1
    outer = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return np.select([distance < 1, distance < 2], [inner, outer]).astype(np.float32)


def _view(volume: NDArray, level: float, name: str, centre: NDArray, side: float) -> View:
    box = len(volume)
    axes = np.array(_DIRECTIONS[name])
    right, up, near = np.abs(axes).argmax(1)
    offsets = ((np.arange(PIXELS) + 0.5) / PIXELS - 0.5) * side
    columns = centre[right] + offsets
    rows = centre[up] - offsets
    depths = (np.arange(box) - box // 2) / box

    layers = volume.T.transpose(near, up, right).astype(np.float32) - np.float32(level)
    nearest_first = slice(None, None, -int(axes[2, near]))
    reached = ndimage.binary_dilation(layers.max((1, 2)) > 0)[nearest_first]  # the others would only cost time
    reached[0] |= not reached.any()
    layers = layers[nearest_first][reached]
    depths = depths[nearest_first][reached]
    rays = _cubic_weights(rows * box + box // 2, box) @ layers @ _cubic_weights(columns * box + box // 2, box).T

    inside = rays > 0
    covered = inside.any(0)
    row, column = np.nonzero(covered)
    first = inside[:, row, column].argmax(0)
    before = np.maximum(first - 1, 0)
    entered = rays[first, row, column]
    overshoot = entered / np.maximum(entered - rays[before, row, column], entered)
    places = np.empty((len(row), 3))
    places[:, right] = columns[column]
    places[:, up] = rows[row]
    places[:, near] = depths[first] + overshoot * (depths[before] - depths[first])
    return View(name, axes, centre, side, covered, places, _lit(covered, (places - centre) @ axes[2] / side))


def _lit(covered: NDArray, heights: NDArray) -> NDArray:
    """The brightness (P,) of a surface that stands so far towards the viewer, in sides of the picture."""
    relief = np.full(covered.shape, -1.0)
    relief[covered] = heights
    down, across = (slope[covered] * PIXELS for slope in np.gradient(relief))
    normals = np.column_stack([-across, down, np.ones(len(down))])
    facing = (normals @ _LIGHT / np.linalg.norm(normals, axis=1)).clip(0, 1)
    return (_AMBIENT + (1 - _AMBIENT) * facing) * (1 - _FARTHEST_DIMMED * (0.3 - heights).clip(0, 1))


def ramp(values: NDArray, low: float, high: float, colours: Sequence[str]) -> NDArray:
    """(P, 3): evenly spaced colours, blended."""
    stops = np.array([ImageColor.getrgb(colour) for colour in colours])
    at = np.linspace(low, max(high, np.nextafter(low, np.inf)), len(stops))
    return np.column_stack([np.interp(values, at, channel) for channel in stops.T])


def _crossings(volume: NDArray, level: float) -> NDArray:
    """(P, 3) in voxels: where the surface cuts the lines between neighbouring voxels."""
    found = []
    for axis in range(3):
        lower = volume[(slice(None),) * axis + (slice(None, -1),)] - level
        upper = volume[(slice(None),) * axis + (slice(1, None),)] - level
        cut = (lower > 0) != (upper > 0)
        places = np.argwhere(cut).astype(float)
        places[:, axis] += lower[cut] / (lower[cut] - upper[cut])
        found.append(places)
    return np.concatenate(found)


def farthest_shift(first: NDArray, second: NDArray, level: float) -> float | None:
    """In voxels: how far nearly all of either map's surface lies at most from the other's. None if one has none.

    A part that slides along its own surface goes unseen, so this is a lower bound on how far it moves.
    """
    surfaces = [_crossings(volume, level) for volume in (first, second)]
    if not all(map(len, surfaces)):
        return None
    distances = [
        cKDTree(other).query(one[:: -(-len(one) // _ON_SURFACE)])[0] for one, other in (surfaces, surfaces[::-1])
    ]
    return max(float(np.quantile(values, _NEARLY_ALL)) for values in distances)
