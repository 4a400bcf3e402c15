"""Making a job's maps and particles small enough to mail, and writing arrays as text. `maps.js` reads them back."""

import base64

import numpy as np
from numpy.typing import ArrayLike, NDArray

# As text these take 4/3 as much, 21.3 MB, which leaves the still pictures their room in a page of 25 MB.
MAP_BYTES = 13_000_000
PARTICLE_BYTES = 3_000_000

# Above these boxes, summing and contouring a map no longer keep up with the pointer.
_LARGEST_MAP_BOX = 80
_LARGEST_IMAGE_BOX = 192

# Values are bytes, in blocks that share a scale. The largest of 32 values is at most sqrt(32) times their root mean
# square, so rounding costs at most 1.3% of it, and about 0.5% in practice.
_BLOCK = 32
_LARGEST_BYTE = 127
_FLOAT_BYTES = 4


def page_box(box: int, volumes: int, planar: bool) -> int:
    """The finest even box at which the spectral volumes and the variance map fit into the page."""
    bytes_per_voxel = _FLOAT_BYTES + volumes * (1 + _FLOAT_BYTES / _BLOCK)
    dimensions, largest = (2, _LARGEST_IMAGE_BOX) if planar else (3, _LARGEST_MAP_BOX)
    fitting = int((MAP_BYTES / bytes_per_voxel) ** (1 / dimensions))
    return min(box, largest, fitting - fitting % 2)


def page_particles(numbers_each: int) -> int:
    """How many particles fit into the page."""
    return PARTICLE_BYTES // (_FLOAT_BYTES * numbers_each)


def exact(values: ArrayLike, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def rounded(volume: NDArray) -> dict[str, str]:
    """A map as one signed byte per voxel, and a scale for each block of them."""
    blocks = np.pad(volume.ravel(), (0, -volume.size % _BLOCK)).reshape(-1, _BLOCK)
    scales = (np.abs(blocks).max(1) / _LARGEST_BYTE).clip(np.finfo(np.float32).tiny)
    return {"bytes": exact(np.rint(blocks / scales[:, None]), "i1"), "scales": exact(scales)}
