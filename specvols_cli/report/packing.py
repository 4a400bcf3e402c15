"""Making a job's maps and particles small enough to mail, and writing arrays as text. `data.js` reads them back."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# As text these take 4/3 as much, 21.3 MB, which leaves the still pictures their room in a page of 25 MB.
MAP_BYTES = 13_000_000
PARTICLE_BYTES = 3_000_000
# Where a job has them, these come out of the maps' room.
_SHARP_BYTES = 3_000_000  # the deformed map and the bodies

MOST_COORDINATES = 64  # another tool's may number a thousand, and would crowd out the particles

# Above these boxes, summing and contouring a map no longer keep up with the pointer.
_LARGEST_MAP_BOX = 80
_LARGEST_IMAGE_BOX = 192
_LARGEST_SHARP_BOX = 128  # such a map is contoured once, and then only moved

# Values are bytes, in blocks that share a scale. The largest of 32 values is at most sqrt(32) times their root mean
# square, so rounding costs at most 1.3% of it, and about 0.5% in practice.
_BLOCK = 32
_LARGEST_BYTE = 127
_FLOAT_BYTES = 4
_ROUNDED_BYTES = 1 + _FLOAT_BYTES / _BLOCK
_BYTES_PER_CHARACTER = 3 / 4


def page_box(box: int, volumes: int, planar: bool, taken: float = 0) -> int:
    """The finest even box at which the spectral volumes and the variance map fit beside the bytes that are `taken`."""
    bytes_per_voxel = _FLOAT_BYTES + volumes * _ROUNDED_BYTES
    dimensions, largest = (2, _LARGEST_IMAGE_BOX) if planar else (3, _LARGEST_MAP_BOX)
    return min(box, largest, _even_side((MAP_BYTES - taken) / bytes_per_voxel, dimensions))


def sharp_box(box: int, maps: int) -> int:
    """The finest even box for so many maps that are moved."""
    return min(box, _LARGEST_SHARP_BOX, _even_side(_SHARP_BYTES / _ROUNDED_BYTES / max(maps, 1), 3))


def _even_side(voxels: float, dimensions: int) -> int:
    return 2 * int(voxels ** (1 / dimensions) / 2)


def bytes_in(packed: Any) -> float:
    """What packed data take of the room above."""
    return _BYTES_PER_CHARACTER * len(json.dumps(packed))


def page_particles(numbers_each: int) -> int:
    """How many particles fit into the page."""
    return PARTICLE_BYTES // (_FLOAT_BYTES * numbers_each)


def exact(values: ArrayLike, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def rounded(volume: NDArray) -> dict[str, Any]:
    """A map as one signed byte per voxel, and a scale for each block of them."""
    blocks = np.pad(volume.ravel(), (0, -volume.size % _BLOCK)).reshape(-1, _BLOCK)
    scales = (np.abs(blocks).max(1) / _LARGEST_BYTE).clip(np.finfo(np.float32).tiny)
    return {"bytes": exact(np.rint(blocks / scales[:, None]), "i1"), "scales": exact(scales), "size": volume.size}


def places(points: NDArray, weights: NDArray) -> dict[str, Any]:
    """Points (m, d) among the coordinates, with the weights (m, r) of their maps."""
    return {"count": len(points), "points": exact(points[:, :MOST_COORDINATES]), "weights": exact(weights)}
