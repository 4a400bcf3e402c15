"""The noise spectrum of each optics group, the part of it that passes through the CTF, and its neighbours' share."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.distance import cdist

from specvols_cli.engine.images.calibration import hats
from specvols_cli.engine.images.passes import BLOCK_IMAGES
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.kernels import shells
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import threads

_POOLED_SAMPLES = 50  # the weight of all groups' common shape in each group's shell
_SAMPLED = 3000  # images that settle the ice and the neighbours to about a hundredth
_CROWDED_SHELLS = 20  # beyond this, one molecule's power is far below the noise
_SHELLS_OF_THE_BOX = 3  # waves as long as these cannot be confined to the molecule
_MOST_SHARE = 0.8  # of the noise that ice or neighbours may make up, so that no sample's weight is boundless
_SAMPLES_AT_ONCE = 300_000  # so that their temporary arrays stay in cache
_SIGNIFICANT = 3  # standard errors


def is_premultiplied(a: Acquisition) -> bool:
    """Such images cannot be whitened: a mask or rounding leaves power at the CTF's zeros, which have no weight."""
    return any(group.premultiplied for group in a.groups)


def weighted_power(slices: Slices) -> NDArray:
    """(m,): each image's power over what its weights promise in all, which is 1 for pure noise."""
    data = slices.data.view(np.float32)
    return np.einsum("ij,ij->i", data, data, dtype=float) / slices.weight.sum(1, float).clip(1e-300)


def whitened_power(slices: Slices) -> NDArray:
    """(m, S): each sample's power over what its weight promises, which is 1 for pure noise."""
    power = slices.data.real**2 + slices.data.imag**2
    return power / np.maximum(slices.weight, np.float32(1e-30))


class NoiseMeter:
    """Measures how far the variance of residuals is from the one that `images` was weighted with.

    Since data has variance `weight`, the ratio of their sums needs no division by a CTF.
    """

    def __init__(self, images: Images, included: NDArray) -> None:
        self.images = images
        self.included = included
        self.sums = np.zeros((4, len(images.acquisition.groups), images.box // 2 + 1))

    def add(self, slices: Slices) -> None:
        shell = np.rint(slices.radii).astype(int)
        group = self.images.acquisition.group[slices.images]
        group = np.where(slices.per_image(self.included[slices.rows]), group, np.int64(-1))

        def measure(part: slice) -> NDArray:
            sums = np.zeros_like(self.sums)
            shells.add_samples(slices.weight[part], slices.data[part], group[part], shell, sums)
            return sums

        count = len(slices.images)
        self.sums += sum(threads.each_block(measure, count, threads.even_size(count, count / BLOCK_IMAGES)))

    def spectrum(self, signal: NDArray | None = None) -> NDArray:
        """Variance per pixel, (groups, shells). `signal` is the power per voxel of a map still in the residuals."""
        energy, weight, squares, count = self.sums
        if signal is not None:
            energy = np.maximum(energy - squares * signal, 0.02 * energy)
        measured = weight > 0
        before = 1 if self.images.noise is None else self.images.noise
        of_group = before * np.divide(energy, weight, out=np.zeros_like(energy), where=measured)
        of_group /= self.images.acquisition.noise_kept
        count = count * measured
        known = np.flatnonzero(count.sum(0)[1:]) + 1  # normalising the images distorts zero frequency
        pooled = np.interp(np.arange(of_group.shape[1]), known, (of_group * count).sum(0)[known] / count.sum(0)[known])
        pooled = np.maximum(pooled, max(1e-6 * pooled.max(), 1e-30))
        level = ((of_group / pooled * count).sum(1) + 1) / (count.sum(1) + 1)
        spectrum = (of_group * count + _POOLED_SAMPLES * level[:, None] * pooled) / (count + _POOLED_SAMPLES)
        spectrum[:, 0] = np.maximum(spectrum[:, 0], spectrum[:, 1])
        return np.maximum(spectrum, 1e-6 * spectrum.max())


@lru_cache(maxsize=2)
def _window(packed_points: bytes, width: float) -> tuple[NDArray, NDArray]:
    """The matrices (S, S) that `windowed` applies to the samples' real and imaginary parts."""
    points = np.frombuffer(packed_points, np.float32).reshape(-1, 2)
    exponents = (2 * (np.pi * width) ** 2 * cdist(points, sign * points, "sqeuclidean") for sign in (1, -1))
    near, mate = (np.exp(-exponent.clip(0, 16)).astype(np.float32) for exponent in exponents)
    varying = points.any(1)  # normalising the images distorts zero frequency
    return (near + mate) * varying, (near - mate) * varying


def windowed(slices: Slices, width: float) -> NDArray:
    """(m, S): `whitened_power` after a Gaussian window of this deviation, in boxes, about the molecule.

    The whitened images are phase-flipped too, so the CTF has not spread the molecule. The window multiplies them,
    which here is a convolution of the samples and their Friedel mates.
    """
    real, imaginary = _window(slices.points.tobytes(), width)
    whitened = slices.data / np.sqrt(np.maximum(slices.weight, np.float32(1e-30)))
    power = (np.ascontiguousarray(whitened.real) @ real.T) ** 2 + (
        np.ascontiguousarray(whitened.imag) @ imaginary.T
    ) ** 2
    return power * 2 / ((real**2).sum(1) + (imaginary**2).sum(1))


class SurroundingsMeter:
    """Measures on a sample of residuals what the ice and the neighbouring molecules add to the noise (equation 3.3).

    `width` is the molecule's: the deviation, in boxes, of the window within which its noise counts.
    """

    def __init__(self, images: Images, included: NDArray, width: float) -> None:
        a = images.acquisition
        assert images.calibration and images.noise is not None
        sampled = (np.arange(len(a)) * _SAMPLED) % len(a.group) < _SAMPLED * (not is_premultiplied(a))
        self.images = images
        self.width = width
        self.sampled = sampled & included
        self.sums = np.zeros((8, images.box // 2 + 1))

    def add(self, slices: Slices) -> None:
        chosen = np.flatnonzero(self.sampled[slices.rows])
        at_once = max(_SAMPLES_AT_ONCE // len(slices.points), 16)
        self.sums += sum(threads.each_block(lambda part: self._sums(slices.take(chosen[part])), len(chosen), at_once))

    def _sums(self, slices: Slices) -> NDArray:
        images = self.images
        calibration = self.images.calibration
        assert calibration and images.noise is not None
        a = images.acquisition
        shell = np.rint(slices.radii).astype(int)
        group = a.group[slices.images]
        relative = np.asarray(images.noise[group] / images.noise[group[0]], np.float32)
        if images.contrast is not None:
            relative /= slices.per_image(images.contrast[slices.rows])[:, None] ** 2
        transfer = np.exp(calibration.colour[slices.images] @ hats(calibration.knots, slices.radii))
        transfer *= relative.take(shell, 1)
        transfer *= images.sample_variance(group[0], slices.radii).astype(np.float32)
        transfer *= slices.weight  # now the CTF's square
        power = whitened_power(slices)
        low = slices.between(0, _CROWDED_SHELLS)
        square = transfer**2
        inside = windowed(low, self.width)
        whole = power[:, : len(low.points)]
        products = [np.einsum("ij,ij->j", *pair) for pair in ((square, transfer), (transfer, power), (square, power))]
        sums = [transfer.sum(0), square.sum(0), *products, inside.sum(0), whole.sum(0), ((inside - whole) ** 2).sum(0)]
        return np.array([np.bincount(shell[: len(values)], values, self.sums.shape[1]) for values in sums])

    def ice(self) -> NDArray:
        """(2, shells): a line through the power against the CTF's square, which leaves the spectrum's mean as it is."""
        first, second, third, power, product = self.sums[:5].clip(1e-30)
        if not self.sampled.any():
            return np.array([[1.0], [0.0]])
        mean = second / first  # samples count by their weight, as they do in the spectrum
        scatter = (third - mean * second).clip(1e-30)
        slope = (product - mean * power) / scatter / (power / first)
        share = _beyond_chance(slope * mean, 2 * mean**3 / scatter).clip(0, _MOST_SHARE)
        return np.array([1 - share, share / mean])

    def share_within(self) -> NDArray:
        """(shells,): the noise at the molecule over that of the whole box. It is below 1 where neighbours add to it."""
        inside, whole, squares = self.sums[5:]
        measured = whole > 0
        expected = 1 / self.images.acquisition.noise_kept
        whole = np.where(measured, whole, 1)
        correlated = 1 / (2 * np.pi * self.width**2)  # windowed samples that are worth one
        variance = np.where(measured, correlated * squares / whole**2, 1)
        shortfall = _beyond_chance(np.where(measured, 1 - inside / whole / expected, 0), variance)
        return 1 - shortfall.clip(0, _MOST_SHARE) * measured * (np.arange(len(whole)) > _SHELLS_OF_THE_BOX)


def _beyond_chance(values: NDArray, variances: NDArray) -> NDArray:
    """A curve over the shells, averaged with its neighbours by their precision and faded out where it may be chance."""
    precision = 1 / variances.clip(1e-30)
    precision[0] = 0
    total = ndimage.gaussian_filter1d(precision, 1.0).clip(1e-300)
    smooth = ndimage.gaussian_filter1d(values * precision, 1.0) / total
    squared_score = (smooth**2 * 2 * total).clip(1e-300)
    return smooth * (1 - _SIGNIFICANT**2 / squared_score).clip(0)
