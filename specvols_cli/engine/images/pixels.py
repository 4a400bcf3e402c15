"""What can be wrong with an image's pixels. It is found as each image is first read, before it enters any sum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.kernels.lanes import compiled
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

Reader = Callable[[NDArray], NDArray]

FAULTS = ("", "NaN or infinite pixels", "blank image", "wild pixel", "intensity in other units")
_SAMPLED = 96  # images that show what is usual, shared among the optics groups
_FEWEST_SAMPLED = 5  # of each group, so that their median survives two bad ones
_WILD_CREST = 3  # times the usual ratio of an image's peak to its deviation; for noise, some 11 deviations
_OTHER_UNITS = 10  # no view, defocus or tilt changes an image's deviation by this factor
_UNEVEN = 0.15  # a background's level or slope, in deviations of the image, that is worth taking out
_SPREAD_SIGNAL = 0.8  # of the signal's deviation: the most that it leaves in the corners
_CHANCE = 4  # times the level that a plane fitted to white noise reaches


@compiled("void(f4[:, ::1], f8[::1], f8[::1])")
def _measure_spread(images: NDArray, deviation: NDArray, crest: NDArray) -> None:
    """In double precision, in which no square of a pixel overflows."""
    count = images.shape[1]
    for s in range(len(images)):
        pixels = images[s]
        first = np.float64(pixels[0])
        above_first = 0.0  # exactly, for a blank image
        for j in range(count):
            above_first += pixels[j] - first
        mean = first + above_first / count
        squares = 0.0
        largest_bits = np.int64(0)  # ordered as the squares are, and their maximum is found many at a time
        for j in range(count):
            square = (pixels[j] - mean) ** 2
            squares += square
            largest_bits = np.maximum(largest_bits, np.float64(square).view(np.int64))
        deviation[s] = np.sqrt(squares / count)
        crest[s] = np.sqrt(np.int64(largest_bits).view(np.float64)) / deviation[s] if squares else 0


@dataclass(frozen=True)
class Spread:
    """Of each image's pixels. Both are 0 for a blank image, and NaN for one that is not finite."""

    deviation: NDArray
    crest: NDArray  # the farthest pixel's distance from the mean, in deviations

    @classmethod
    def of(cls, images: NDArray) -> "Spread":
        flat = np.require(images.reshape(len(images), -1), np.float32, ["C_CONTIGUOUS", "WRITEABLE"])
        spread = cls(np.empty(len(images)), np.empty(len(images)))
        _measure_spread(flat, spread.deviation, spread.crest)
        return spread


@lru_cache(maxsize=8)
def _planes(box: int) -> tuple[NDArray, NDArray]:
    """A level and two slopes of mean square 1, (3, N^2), and the rows that fit them to an image's corners."""
    y, x = (np.indices((box, box)).reshape(2, -1) - (box - 1) / 2) / box
    planes = np.array([np.ones(box**2), x / x.std(), y / y.std()])
    corners = np.hypot(x, y) > 0.5
    return planes.astype(np.float32), np.linalg.pinv((planes * corners).T).astype(np.float32)


def flatten(images: NDArray) -> NDArray:
    """The images less the plane that fits their background, as RELION's extraction leaves them."""
    planes, fit = _planes(images.shape[-1])
    flat = images.reshape(len(images), -1)
    return (flat - (flat @ fit.T) @ planes).reshape(images.shape)


def _is_uneven(images: NDArray) -> bool:
    """Whether the backgrounds of more than a stray few of these sound images have a level or a slope."""
    _, fit = _planes(images.shape[-1])
    flat = flatten(images)
    deviation = Spread.of(flat).deviation.clip(1e-30)
    sizes = np.abs(images.reshape(len(images), -1) @ fit.T) / deviation[:, None]
    # What neighbouring pixels share is signal, which the CTF can spread into the corners.
    white = np.median(Spread.of(np.diff(flat)).deviation / deviation) ** 2 / 2
    signal = np.sqrt(max(1 - white, 0))
    bound = np.maximum(max(_UNEVEN, _SPREAD_SIGNAL * signal), _CHANCE * np.linalg.norm(fit, axis=1))
    return bool((np.quantile(sizes, 0.9, axis=0) > bound).any())


def check_enough(usable: NDArray, faults: NDArray) -> None:
    """Refuse a set in which faulty images leave too few particles."""
    if usable.sum() < min(limits.FEWEST_PARTICLES, len(usable)):
        kinds, firsts, counts = np.unique(faults.astype(str), return_index=True, return_counts=True)
        listed = [
            f"{kind} ({n:,}, first in row {i + 1})" for kind, i, n in zip(kinds, firsts, counts, strict=True) if kind
        ]
        raise InputError(f"only {usable.sum()} particles have usable images: {'; '.join(listed)}. Extract them again.")


class Inspector:
    """Reads images for a first pass, and blanks the faulty ones.

    With `mending` it flattens uneven backgrounds, and brings images in other units to the usual ones.
    """

    def __init__(self, acquisition: Acquisition, read: Reader, mending: bool = True) -> None:
        self.source = read
        self.group = acquisition.group
        self.mending = mending
        samples = [self._sample(group, len(acquisition.groups)) for group in range(len(acquisition.groups))]
        self.uneven = mending and any(_is_uneven(images) for images in samples if len(images))
        spreads = [Spread.of(flatten(images) if self.uneven else images) for images in samples if len(images)]
        known = np.array([len(images) > 0 for images in samples])
        self.crest = np.full(len(samples), np.inf)
        deviations = np.ones(len(samples))
        self.crest[known] = [np.median(spread.crest) for spread in spreads]
        deviations[known] = [np.median(spread.deviation) for spread in spreads]
        self.deviation = float(np.quantile(deviations[self.group], 0.5, method="lower")) or 1.0
        self.group_gain = self._gain(deviations)
        self.findings = np.zeros((2, len(self.group)))  # each image's fault and gain, once this rank has read it

    def _sample(self, group: int, groups: int) -> NDArray:
        """Sound images from all over a group."""
        members = np.flatnonzero(self.group == group)
        count = min(len(members), max(_SAMPLED // groups, _FEWEST_SAMPLED))
        images = np.asarray(self.source(members[np.linspace(0, len(members) - 1, count).astype(int)]), np.float32)
        return images[Spread.of(images).deviation > 0]

    def _gain(self, deviations: NDArray) -> NDArray:
        ratio = np.where(deviations > 0, deviations, self.deviation) / self.deviation
        return np.where(np.maximum(ratio, 1 / ratio) > _OTHER_UNITS, 1 / ratio, 1)

    def read(self, images: NDArray) -> NDArray:
        pixels = np.asarray(self.source(images), np.float32)
        spread = Spread.of(pixels)
        group = self.group[images]
        faults = np.isnan(spread.deviation) + 2 * (spread.deviation == 0)
        if self.uneven:
            with np.errstate(all="ignore"):
                pixels = flatten(pixels)
            spread = Spread.of(pixels)
        faults[(faults == 0) & ~(spread.crest <= _WILD_CREST * self.crest[group])] = 3
        gain = self.group_gain[group] * self._gain(spread.deviation * self.group_gain[group])
        if not self.mending:
            faults[(faults == 0) & (gain != 1)] = 4
        self.findings[:, images] = faults, np.where(faults, 1, gain)
        if faults.any() or (gain != 1).any():
            pixels = np.where(faults[:, None, None], np.float32(0), pixels) * gain[:, None, None].astype(np.float32)
        return pixels

    def results(self) -> tuple[NDArray, NDArray]:
        """Once a pass has summed `findings`: each image's fault as text, "" if it has none, and its gain."""
        faults, gain = self.findings
        return np.array(FAULTS, object)[faults.astype(int)], gain
