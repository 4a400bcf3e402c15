"""A few hundred images at low resolution: enough to test what a particle file says, before any pass over the stack."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.imaging import ctf
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import threads

_FEWEST_IMAGES, MOST_IMAGES = 500, 2000
_SHARE = 0.05  # of the images, between those bounds
_MOST_SAMPLES = 1_200_000
COARSEST_RADIUS, _FINEST_RADIUS = 12, 40  # the least and the most cycles per box that are sampled
_MOST_SETS = 4  # optics groups that are examined one by one; more are pooled
_FEWEST_IN_SET = 50
_PAST_FIRST_ZERO = 1.6  # of its frequency: a little beyond the second
_LOWEST = 1.5  # cycles per box; below it, images hold their background
_WILD_AMPLITUDE = 10  # times the typical image's, or that much less
_READ_PIXELS = 1 << 20


@dataclass(frozen=True)
class ExaminedImages:
    """K images' Fourier coefficients at S frequencies, with the shifts undone and a mean square of 1 in every shell."""

    acquisition: Acquisition
    images: NDArray  # (K,) their numbers in the acquisition
    half: NDArray  # (K,) alternate particles
    frequencies: NDArray  # (S, 2) in 1/angstrom
    values: NDArray  # (K, S) complex64
    amplitude: NDArray  # (K,) of each image as stored
    roughness: NDArray  # (N - 1, N - 1) the mean square difference between neighbouring pixels

    @cached_property
    def points(self) -> NDArray:
        """(S, 2) in cycles per map box."""
        return np.asarray(self.frequencies * self.acquisition.box * self.acquisition.pixel_size, np.float32)

    @cached_property
    def shell(self) -> NDArray:
        return np.rint(np.hypot(*self.points.T)).astype(int)

    def by_shell(self, values: NDArray) -> NDArray:
        """Sums of real values (K, S) over each shell."""
        return np.bincount(self.shell, values.sum(0, dtype=float))

    def contrast(self, a: Acquisition | None = None) -> tuple[NDArray, NDArray]:
        """The CTF's oscillation and its envelope, each (K, S), by this acquisition or another of the same images."""
        a = a or self.acquisition
        parts = np.ones((2, *self.values.shape), np.float32)
        for group in np.unique(a.group[self.images]):
            chosen = a.group[self.images] == group
            parts[0, chosen], parts[1, chosen] = ctf.contrast(a, self.images[chosen], self.frequencies)
        return parts[0], parts[1]

    def transfer(self, a: Acquisition | None = None) -> NDArray:
        """The real factor (K, S) between the map's slices and the values."""
        a = a or self.acquisition
        factor = np.multiply(*self.contrast(a))
        group = a.group[self.images[0]]
        if a.groups[group].premultiplied:
            return factor**2
        return np.abs(factor) if a.flipped[group] else factor

    @cached_property
    def voxels(self) -> "Voxels":
        return self.turned(np.eye(3))

    def turned(self, turn: NDArray) -> "Voxels":
        """Where the samples lie if every pose A is A @ turn."""
        a = self.acquisition
        magnifications = np.reshape([group.magnification for group in a.groups], (-1, 2, 2))
        stretched = magnifications[a.group[self.images]].swapaxes(1, 2) @ a.rotations[self.images, :2]
        axes = np.asarray(stretched @ turn, np.float32)
        x, y, z = (np.rint(axes[:, :, i] @ self.points.T).astype(np.int32) for i in range(3))
        reach = int((self.shell.max() + 1) * max(np.linalg.norm(magnifications, 2, (1, 2)).max(), 1))
        signed = (x * (2 * reach + 1) + y) * (2 * reach + 1) + z
        return Voxels(np.abs(signed), signed < 0, (reach + 1) * (2 * reach + 1) ** 2)

    def half_maps(self, transfer: NDArray, values: NDArray | None = None) -> "HalfMaps":
        """A Wiener estimate of the map's spectrum from each half, if values are `transfer` times it, plus noise."""
        voxels = self.voxels
        data = voxels.folded(transfer * (self.values if values is None else values))
        index = (voxels.index + voxels.count * self.half[:, None]).ravel()
        real, imaginary, weight = (
            np.bincount(index, part.ravel(), 2 * voxels.count).reshape(2, -1).astype(np.float32)
            for part in (data.real, data.imag, transfer**2)
        )
        shell = np.zeros(voxels.count, int)
        shell[voxels.index] = self.shell
        shared = np.bincount(shell, real[0] * real[1] + imaginary[0] * imaginary[1])
        power = (shared / np.bincount(shell, weight[0] * weight[1]).clip(1e-12)).clip(0, 1e6).astype(np.float32)
        return HalfMaps((real + 1j * imaginary) * (power[shell] / (weight * power[shell] + 1)), power)

    def predicted(self, maps: "HalfMaps", voxels: "Voxels | None" = None) -> NDArray:
        """Each image's slice (K, S) of the half-map that it did not enter."""
        voxels = voxels or self.voxels
        return voxels.folded(maps.spectra[1 - self.half[:, None], voxels.index])


@dataclass(frozen=True)
class Voxels:
    """The voxel nearest to each sample, in the half of the spectrum that is kept."""

    index: NDArray
    mirrored: NDArray  # whether it is the Friedel mate's
    count: int

    def folded(self, values: NDArray) -> NDArray:
        return np.where(self.mirrored, values.conj(), values)


@dataclass(frozen=True)
class HalfMaps:
    spectra: NDArray  # (2, voxels)
    power: NDArray  # the map's, in each shell


def inner(a: NDArray, b: NDArray) -> NDArray:
    return a.real * b.real + a.imag * b.imag


def z_score(terms: NDArray) -> float:
    """How many standard errors the sum of terms (K, S) is from zero. Only the images are taken as independent."""
    sums = terms.sum(1, dtype=float)
    return float(sums.sum() / np.sqrt((sums**2).sum()).clip(1e-30))


def kept_by_mask(roughness: NDArray) -> float:
    """The share of the noise's power that is left if the images were set to a constant outside a circle, else 1."""
    corner = max(1, len(roughness) // 16)
    corners = np.roll(roughness, corner, (0, 1))[: 2 * corner, : 2 * corner]
    if not corners.mean() < 0.02 * roughness.mean():
        return 1.0
    level = np.quantile(roughness[roughness > 0.5 * roughness.mean()], 0.7)
    return float(np.minimum(roughness / level, 1).mean())


def sampled_radius(a: Acquisition) -> float:
    """In cycles per map box."""
    radius = 0.0
    if a.ctf is not None:
        defocus, voltage = np.median(a.ctf[:, [0, 3]], 0)
        radius = _PAST_FIRST_ZERO * a.box * a.pixel_size / np.sqrt(ctf.wavelength(voltage) * max(abs(defocus), 1))
    return float(np.clip(radius, COARSEST_RADIUS, _FINEST_RADIUS))


def sets(a: Acquisition, by_group: bool = True) -> list[NDArray]:
    """The particles, without copies, in sets that may have been prepared apart. The largest comes first."""
    originals = np.unique(a.image, return_index=True)[1]
    kinds: list = [(g.box, g.pixel_size, g.premultiplied, flag) for g, flag in zip(a.groups, a.flipped, strict=True)]
    if by_group and len(a.groups) <= _MOST_SETS and a.counts is None:
        kinds = list(range(len(a.groups)))
    kind = np.array([kinds.index(one) for one in kinds])[a.group[a.first[originals]]]
    largest, *others = sorted((originals[kind == one] for one in np.unique(kind)), key=len, reverse=True)
    return [largest, *(part for part in others[: _MOST_SETS - 1] if len(part) >= _FEWEST_IN_SET)]


def largest_set(a: Acquisition) -> NDArray:
    """The most particles that share a box, a pixel size and a treatment of the CTF, whatever their groups."""
    return sets(a, by_group=False)[0]


def draw_sample(
    a: Acquisition,
    read: Callable[[NDArray], NDArray],
    particles: NDArray,
    *,
    images_wanted: int | None = None,
    radius: float | None = None,
) -> ExaminedImages | None:
    """From evenly spaced ones of these particles, which share a box and a pixel size. None if too few can be used."""
    optics = a.groups[a.group[a.first[particles[0]]]]
    field_of_view = optics.box * optics.pixel_size
    radius = min((radius or sampled_radius(a)) * field_of_view / (a.box * a.pixel_size), optics.box / 2)
    reach = int(np.ceil(radius))
    pixels = np.stack(np.meshgrid(np.arange(reach), np.arange(1 - reach, reach)), -1).reshape(-1, 2)
    length = np.hypot(*pixels.T)
    pixels = pixels[(length > _LOWEST) & (length < radius) & ((pixels[:, 0] > 0) | (pixels[:, 1] > 0))]
    if not len(pixels):
        return None

    available = len(a.images_of(particles))
    wanted = images_wanted or np.clip(_SHARE * available, _FEWEST_IMAGES, MOST_IMAGES)
    wanted = min(wanted, _MOST_SAMPLES / len(pixels))
    count = int(np.clip(len(particles) * wanted / available, min(2, len(particles)), len(particles)))
    chosen = particles[np.linspace(0, len(particles) - 1, count).astype(int)]
    images = a.images_of(chosen)
    images = images if a.unusable is None else images[a.unusable[images] == ""]
    if len(images) < 2:
        return None
    values, amplitude, roughness = _transforms(read, images, optics.box, pixels)

    typical = np.median(amplitude[amplitude > 0]) if amplitude.any() else 0
    sound = (amplitude > typical / _WILD_AMPLITUDE) & (amplitude < typical * _WILD_AMPLITUDE)
    if sound.sum() < 2:
        return None
    images = images[sound]
    values = values[sound]
    frequencies = pixels / field_of_view
    values *= np.sign(a.gain[images])[:, None] * (1 - 2 * (pixels.sum(1) % 2))  # our origin is pixel N / 2
    for group in np.unique(a.group[images]):
        part = a.group[images] == group
        phase = ctf.phase(a, images[part], frequencies).astype(np.float32)
        values[part] *= np.cos(phase) - 1j * np.sin(phase)
    shell = np.rint(np.hypot(*pixels.T)).astype(int)
    power = np.bincount(shell, inner(values, values).mean(0))[shell] / np.bincount(shell)[shell]
    values /= np.sqrt(power).clip(1e-6).astype(np.float32)
    half = np.searchsorted(chosen, a.owner[images]) % 2
    return ExaminedImages(a, images, half, frequencies, values, amplitude[sound], roughness)


def _transforms(
    read: Callable[[NDArray], NDArray], images: NDArray, box: int, pixels: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The coefficients of images scaled to a common amplitude, that amplitude (0 if it has none), and `roughness`."""
    values = np.empty((len(images), len(pixels)), np.complex64)
    amplitude = np.zeros(len(images))

    def transform(part: slice) -> NDArray:
        with np.errstate(all="ignore"):
            batch = np.asarray(read(images[part]), np.float32)
            deviation = np.nan_to_num(batch.std((1, 2)), nan=0, posinf=0)
            batch = batch / deviation[:, None, None]
        batch[deviation == 0] = 0
        amplitude[part] = deviation
        columns = fft.rfft(batch)[..., : pixels[:, 0].max() + 1]
        values[part] = fft.fft(columns, axis=1)[:, pixels[:, 1], pixels[:, 0]]
        steps = batch[:, 1:, 1:] - batch[:, :-1, :-1]
        return np.einsum("kij,kij->ij", steps, steps)

    roughness = np.zeros((box - 1, box - 1))
    for of_block in threads.each_block(transform, len(images), max(1, _READ_PIXELS // box**2)):
        roughness += of_block
    return values, amplitude, roughness / max(len(images), 1)
