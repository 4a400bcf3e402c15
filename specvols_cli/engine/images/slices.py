"""Images as weighted samples of a map's spectrum: what every solver consumes.

With V the map's spectrum (see `imaging.fourier`), an image's Fourier coefficient is y = c V(q) + noise, where
c holds the CTF, the shift and the contrast. The solvers need only weight = |c|^2 / variance and
data = conj(c) y / variance. So data has mean weight * V(q) and variance weight, whatever the optics.

Only one of each pair of Friedel mates is kept. Zero frequency is its own mate, so it counts half.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.ball import view_order
from specvols_cli.imaging.acquisition import runs
from specvols_cli.runtime import threads

# Samples are stored ring by ring from the centre, and by angle within a ring.
RING = 2
_COPIED_SAMPLES = 1 << 18  # that a thread takes at a time


@dataclass(frozen=True)
class Slices:
    """A batch of b whole particles, whose m images share a grid of S samples."""

    rows: NDArray  # (b,) the particles' rows, from 0
    half: NDArray  # (b,) half-set, 0 or 1
    counts: NDArray  # (b,) how many consecutive images each has
    images: NDArray  # (m,) their numbers in the acquisition
    axes: NDArray  # (m, 2, 3) float32; sample (kx, ky) lies at q = kx * axes[0] + ky * axes[1], as (x, y, z)
    points: NDArray  # (S, 2) float32, kx and ky in cycles per map box
    rings: NDArray  # ring i holds samples rings[i] to rings[i + 1]
    weight: NDArray  # (m, S) float32
    data: NDArray  # (m, S) complex64

    def __len__(self) -> int:
        """The number of particles."""
        return len(self.rows)

    def per_image(self, values: NDArray) -> NDArray:
        """The particles' values (b, ...), repeated for each of their images."""
        return values if len(self.images) == len(self) else np.repeat(values, self.counts, 0)

    def per_particle(self, values: NDArray) -> NDArray:
        """The sums of the images' values (m, ...) over each particle."""
        if len(self.images) == len(self):
            return values
        return np.add.reduceat(values, np.cumsum(self.counts) - self.counts)

    def apart(self) -> "Slices":
        """A view in which each image stands for a particle."""
        return replace(
            self, rows=self.per_image(self.rows), half=self.per_image(self.half), counts=np.ones_like(self.images)
        )

    @property
    def radii(self) -> NDArray:
        """(S,) each sample's frequency."""
        return np.hypot(*self.points.T)

    def positions(self) -> NDArray:
        """q for every sample, (m, S, 3) as (x, y, z), in cycles per map box."""
        return self.points.astype(float) @ self.axes.astype(float)

    def view_order(self) -> NDArray:
        """An order of the particles in which neighbours are seen from like sides."""
        return view_order(self.axes[np.cumsum(self.counts) - 1])

    def between(self, start: float, stop: float) -> "Slices":
        """A view of the rings that hold frequencies from `start` up to `stop`."""
        count = len(self.rings) - 1
        first_ring = min(max(int(start // RING), 0), count)
        last_ring = min(max(ring_count(stop), 0), count)
        if (first_ring, last_ring) == (0, count):
            return self
        first = self.rings[first_ring]
        last = self.rings[last_ring]
        rings = np.minimum(np.maximum(self.rings, first), last) - first
        part = slice(first, last)
        return replace(
            self, points=self.points[part], rings=rings, weight=self.weight[:, part], data=self.data[:, part]
        )

    def take(self, which: NDArray | slice) -> "Slices":
        """Some of the particles. A slice gives views of their samples, anything else copies."""
        images = self._images_of(which)
        data, weight = self._samples_of(images)
        particles = self.rows[which], self.half[which], self.counts[which]
        return Slices(*particles, self.images[images], self.axes[images], self.points, self.rings, weight, data)

    def _samples_of(self, images: NDArray | slice) -> tuple[NDArray, NDArray]:
        if isinstance(images, slice) or threads.free() == 1:
            return self.data[images], self.weight[images]
        rows = np.arange(len(self.images))[images]
        data, weight = (np.empty((len(rows), len(self.points)), samples.dtype) for samples in (self.data, self.weight))

        def copy(part: slice) -> None:
            for samples, out in ((self.data, data), (self.weight, weight)):
                if samples.flags.c_contiguous:
                    samples.take(rows[part], 0, out[part], "clip")
                else:  # `take` would copy all of it first
                    out[part] = samples[rows[part]]

        at_once = max(_COPIED_SAMPLES // max(len(self.points), 1), 1)
        threads.each_block(copy, len(rows), at_once)
        return data, weight

    def _images_of(self, which: NDArray | slice) -> NDArray | slice:
        if len(self.images) == len(self):
            return which
        edges = np.r_[0, np.cumsum(self.counts)]
        if isinstance(which, slice):
            start, stop, _ = which.indices(len(self))
            return slice(edges[start], edges[stop])
        return runs(edges[:-1][which], self.counts[which])


def ring_count(limit: float) -> int:
    return math.ceil(limit / RING)


def sample_bytes(limit: float) -> float:
    """About the size of one image's samples below `limit`."""
    return 12 * (np.pi / 2 * limit**2 + limit)


class SliceSource(Protocol):
    """Anything that can stream a rank's share of the particles."""

    def __len__(self) -> int:
        """The number of rows, over all ranks."""

    @property
    def rows(self) -> NDArray:
        """This rank's rows, ascending."""

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        """One pass over the rings below `limit` cycles per box, without the rows where `skip` is true."""


@dataclass(frozen=True)
class Subset:
    """Only the rows of a source where `chosen` is true. They keep their numbers."""

    source: SliceSource
    chosen: NDArray

    def __len__(self) -> int:
        return len(self.source)

    @property
    def rows(self) -> NDArray:
        return self.source.rows[self.chosen[self.source.rows]]

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        return self.source.batches(limit, ~self.chosen if skip is None else skip | ~self.chosen)
