"""Streaming particle images as slices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.images.calibration import Calibration, hats, reweigh
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.images.pixels import flatten
from specvols_cli.engine.images.slices import RING, Slices, ring_count, sample_bytes
from specvols_cli.engine.kernels.weighing import weigh
from specvols_cli.engine.operators.strips import copies_bytes
from specvols_cli.imaging import ctf
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.runtime import ranks, threads

BATCH_IMAGES = 4096  # at most, for each team of threads
_TASK_PIXELS = 1_600_000  # that a thread reads, transforms and weighs at a time; fewer would wait for Python's lock


def batch_images() -> int:
    return BATCH_IMAGES * threads.teams()


def batch_bytes(box: int) -> int:
    """The size of a batch's samples. Large boxes get more, since every batch sweeps the whole sums."""
    return threads.teams() * int(np.clip(1000 * sample_bytes(box / 2), 16 << 20, 192 << 20))


def streaming_bytes(box: int, limit: float | None = None) -> int:
    """The memory that a pass over images of this box needs, if it takes all their frequencies or those to a limit."""
    batch = batch_bytes(box) if limit is None else min(batch_bytes(box), batch_images() * sample_bytes(limit))
    return int(1.2 * batch) + threads.count() * 12 * max(_TASK_PIXELS, box**2) + copies_bytes()


@dataclass(frozen=True)
class _Grid:
    """The samples that are taken from images of one box, pixel size and magnification."""

    pixels: NDArray  # (S, 2) integer kx, ky of the image's own transform
    plain: NDArray  # (S, 2) in 1/angstrom
    warped: NDArray  # (S, 2) after magnification
    points: NDArray
    rings: NDArray

    def places(self, box: int, columns: int) -> NDArray:
        """Flat indices into the first few columns of an image's transform."""
        return np.asarray(self.pixels[:, 1] % box * columns + self.pixels[:, 0], np.uint32)


@lru_cache(maxsize=8)
def _grid(optics: OpticsGroup, field_of_view: float, limit: float) -> _Grid:
    h = optics.box // 2
    pixels = np.stack(np.meshgrid(np.arange(h), np.arange(1 - h, h)), -1).reshape(-1, 2)
    plain = pixels / (optics.box * optics.pixel_size)
    warped = ctf.magnified(optics, plain)
    radius = np.hypot(*warped.T) * field_of_view + 1e-6
    keep = np.flatnonzero((radius < limit) & (np.hypot(*pixels.T) < h) & ((pixels[:, 0] > 0) | (pixels[:, 1] >= 0)))
    ring = (radius[keep] // RING).astype(int)
    keep = keep[np.lexsort((np.arctan2(pixels[keep, 1], pixels[keep, 0]), ring))]
    rings = np.r_[0, np.cumsum(np.bincount(ring, minlength=ring_count(limit)))]
    return _Grid(pixels[keep], plain[keep], warped[keep], np.asarray(warped[keep] * field_of_view, np.float32), rings)


@dataclass(frozen=True)
class Images:
    """Particles whose pixels `read(images)` supplies, as a `SliceSource`. Each rank takes its share of them."""

    acquisition: Acquisition
    read: Callable[[NDArray], NDArray]
    box: int  # of the maps: the first optics group's, or smaller to downsample
    noise: NDArray | None = None  # (groups, box / 2 + 1) variance per pixel in each shell; None is 1
    contrast: NDArray | None = None  # (n,) None is 1
    sign: int = 1  # -1 for inverted images
    calibration: Calibration | None = None
    kept: Kept | None = None  # takes the low frequencies of what is read, and serves them to later passes
    expect: Callable[[NDArray], None] | None = None  # is told which images will be read next
    extra_batch_bytes: float = 0  # beyond `batch_bytes`, for a pass that has large sums and memory to spare

    def __len__(self) -> int:
        return len(self.acquisition)

    @property
    def field_of_view(self) -> float:
        return self.acquisition.box * self.acquisition.pixel_size

    @property
    def pixel_size(self) -> float:
        return self.field_of_view / self.box

    @property
    def rows(self) -> NDArray:
        """This rank's rows."""
        return np.arange(len(self))[ranks.share(len(self))]

    def bytes_to_keep(self) -> float:
        """The memory that the next pass will set aside for what is `kept`."""
        return self.kept.bytes_to_come(len(self.acquisition.images_of(self.rows))) if self.kept else 0

    def unit(self, group: int) -> float:
        """The factor from a group's unnormalised image transform to a slice of the map's spectrum."""
        return 1 / (self.acquisition.box * self.acquisition.groups[group].box ** 2)

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        a = self.acquisition
        limit = min(ring_count(limit) * RING, self.box / 2)
        rows = self.rows if skip is None else self.rows[~skip[self.rows]]
        shapes = [OpticsGroup(0, g.box, g.pixel_size, magnification=g.magnification) for g in a.groups]
        size = int(np.clip((batch_bytes(self.box) + self.extra_batch_bytes) // sample_bytes(limit), 1, batch_images()))
        if self.kept and self.kept.limit:
            width = max(len(self._kept_grid(shape).points) for shape in set(shapes))
            self.kept.make_room(a.images_of(self.rows), width)
        for shape in dict.fromkeys(shapes):
            alike = rows[np.array([other == shape for other in shapes])[a.group[a.first[rows]]]]
            count = min(-(-len(a.images_of(alike)) // size), len(alike))
            parts = np.array_split(alike, count) if count else []
            grid = _grid(shape, self.field_of_view, limit)
            for part, following in pairwise([*parts, alike[:0]]):
                batch = self._slices(part, shape, grid)
                if self.expect and len(wanted := self._to_read(a.images_of(following), shape, grid)):
                    self.expect(wanted)
                yield batch
                del batch

    def _kept_grid(self, shape: OpticsGroup) -> _Grid:
        """The grid of any pass to a lower frequency is the start of this one."""
        assert self.kept
        return _grid(shape, self.field_of_view, self.kept.limit)

    def _to_read(self, images: NDArray, shape: OpticsGroup, grid: _Grid) -> NDArray:
        """Those of the images whose samples on this grid were not kept."""
        if not self.kept or not self.kept.has_room:
            return images
        within = np.array_equal(self._kept_grid(shape).pixels[: len(grid.pixels)], grid.pixels)
        return images[~self.kept.holds(images)] if within else images

    def _transformer(self, images: NDArray, shape: OpticsGroup, grid: _Grid) -> tuple[Callable, NDArray, int]:
        """A function that gives some of the images' coefficients, the grid's places among those, and their cost."""
        kept = self.kept
        count = len(grid.pixels)
        keeping = self._kept_grid(shape) if kept and kept.has_room else None
        columns = max(int(wanted.pixels[:, 0].max()) + 1 for wanted in (grid, keeping or grid))
        places = (keeping or grid).places(shape.box, columns)

        def transform(some: NDArray) -> NDArray:
            spectra = np.ascontiguousarray(fft.fft(fft.rfft(self.pixels(some))[..., :columns], axis=1))
            spectra = spectra.reshape(len(some), -1)
            if kept and keeping and not kept.holds(some).all():
                kept.put(some, spectra.take(places, 1))
            return spectra

        def recall(some: NDArray) -> NDArray:
            assert kept
            if (held := kept.holds(some)).all():
                return kept.get(some, count)
            values = np.empty((len(some), count), np.complex64)
            values[held] = kept.get(some[held], count)
            values[~held] = transform(some[~held])[:, places[:count]]
            return values

        if len(missing := self._to_read(images, shape, grid)) < len(images):
            cost = 2 * count + shape.box**2 * len(missing) // len(images)
            return recall, np.arange(count, dtype=np.uint32), cost
        return transform, grid.places(shape.box, columns), shape.box**2

    def _slices(self, members: NDArray, shape: OpticsGroup, grid: _Grid) -> Slices:
        a = self.acquisition
        rows = a.images_of(members)
        used, first, group = np.unique(a.group[rows], return_index=True, return_inverse=True)
        groups = np.asarray([self._group_terms(g, rows[i], grid) for g, i in zip(used, first, strict=True)], np.float32)
        premultiplied = np.array([a.groups[g].premultiplied for g in used])
        terms = np.ascontiguousarray(
            np.vstack([ctf.phase_terms(grid.warped)[:4], grid.plain.T, ctf.damage(grid.warped)]), np.float32
        )
        particles = self._particle_terms(rows, self.unit(used[0]))
        transform, places, pixels = self._transformer(rows, shape, grid)
        weight = np.empty((len(rows), len(places)), np.float32)
        data = np.empty((len(rows), len(places)), np.complex64)
        own_noise = self._own_noise(rows, grid, 1 / groups[:, 2])
        flipped = a.flipped[used]
        ignored = self.calibration.ignored[rows] if self.calibration else np.zeros(len(rows), bool)
        detectors_differ = any(a.groups[g].mtf for g in used)
        inverse_mtf = np.array([1 / ctf.detector_response(a.groups[g], grid.plain) for g in used], np.float32)

        def fill(part: slice) -> None:
            spectra = transform(rows[part])
            unusable = ignored[part] | ~np.isfinite(spectra[:, 0])
            pairs = data[part].view(np.float32)
            weigh(
                spectra, places, terms, particles[part], groups, group[part],
                premultiplied, flipped, weight[part], pairs,
            )  # fmt: skip
            if detectors_differ:  # as in RELION, the image is divided, and its noise is measured afterwards
                data[part] *= inverse_mtf[group[part]]
            own_noise(part, group[part], weight[part], pairs)
            if unusable.any():
                weight[part][unusable] = 0
                data[part][unusable] = 0

        threads.each_block(fill, len(rows), threads.even_size(len(rows), len(rows) * pixels / _TASK_PIXELS))
        return Slices(
            rows=members,
            half=a.half[members],
            counts=np.ones(len(members), int) if a.counts is None else a.counts[members],
            images=rows,
            axes=np.asarray(a.rotations[rows, :2], np.float32),
            points=grid.points,
            rings=grid.rings,
            weight=weight,
            data=data,
        )

    def pixels(self, images: NDArray) -> NDArray:
        pixels = np.asarray(self.read(images), np.float32)
        with np.errstate(all="ignore"):  # an image that is not finite gets no weight
            return flatten(pixels) if self.calibration and self.calibration.flatten else pixels

    def sample_variance(self, group: int, radii: NDArray) -> NDArray:
        """The variance of a group's samples at these frequencies, in the units of the map's spectrum."""
        variance = np.ones_like(radii) if self.noise is None else self.noise[group, np.rint(radii).astype(int)]
        return variance * (self.acquisition.groups[group].box * self.unit(group)) ** 2 * np.where(radii == 0, 2, 1)

    def _own_noise(self, images: NDArray, grid: _Grid, variances: NDArray) -> Callable[..., None]:
        """The function that gives a part of these images their own noise in place of their groups' `variances`."""
        calibration = self.calibration
        radii = np.hypot(*grid.points.T)
        if not calibration or (len(calibration.knots) == 1 and not calibration.ice[1].any()):
            return lambda *arguments: None
        basis = hats(calibration.knots, radii)
        ice = calibration.ice_at(radii)
        colour = calibration.colour[images]
        contrast = np.ones(len(images), np.float32)
        if self.contrast is not None:
            contrast[:] = self.contrast[self.acquisition.owner[images]]

        def apply(part: slice, group: NDArray, weight: NDArray, data: NDArray) -> None:
            reweigh(colour[part] @ basis, ice, contrast[part], variances, group, weight, data)

        return apply

    def _group_terms(self, group: int, row: int, grid: _Grid) -> NDArray:
        a = self.acquisition
        even, odd = ctf.aberrations(a.groups[group], None if a.ctf is None else a.ctf[row], grid.warped)
        precision = 1 / self.sample_variance(group, np.hypot(*grid.points.T))
        centring = grid.pixels.sum(1) % 2 / 2  # the FFT's origin is pixel 0, ours is pixel N / 2
        return np.array([even * (a.ctf is not None) / (2 * np.pi), odd / (2 * np.pi) + centring, precision])

    def _particle_terms(self, rows: NDArray, unit: float) -> NDArray:
        """(m, 12), in the order that `weigh` lists."""
        a = self.acquisition
        terms = np.zeros((len(rows), 12), np.float32)
        if a.ctf is None:
            terms[:, 4] = 0.25  # a constant phase of a quarter turn, whose sine is 1
            terms[:, 8] = 1
        else:
            terms[:, :5] = ctf.phase_coefficients(a.ctf[rows]) / (2 * np.pi)
            terms[:, 7:9] = a.ctf[rows, 7:]
        terms[:, 5:7] = a.shifts[rows]
        terms[:, 9] = 1 if self.contrast is None else self.contrast[a.owner[rows]]
        terms[:, 10] = self.sign * unit * a.gain[rows] * (self.calibration.gain[rows] if self.calibration else 1)
        terms[:, 11] = 0 if a.dose is None else a.dose[rows]
        return terms
