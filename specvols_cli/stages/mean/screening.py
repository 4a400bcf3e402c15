"""Each image beside the mean of the other half-set: its noise, its scale and contrast, and whether it is junk."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.calibration import hats
from specvols_cli.engine.images.noise import is_premultiplied, weighted_power, whitened_power
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.inference.shrinkage import Measured, shared_part
from specvols_cli.runtime import threads
from specvols_cli.stages.mean import junk

_KNOTS = np.array([0, 1 / 8, 1 / 3, 1])  # of the frequencies measured; ice and neighbours act most on the lowest
_STRONGEST_TINT = 1.5  # in the log of the variance: beyond it a linear fit of the colour does not hold
_MICROGRAPH_SCALES = 0.6, 1.6  # a micrograph further from its group is junk, not thick or thin ice
_LEVEL_CLASSES = 8


@dataclass(frozen=True)
class Fits:
    """A row per image. The zones are the outline's frequencies and the detail's."""

    expected: NDArray  # (m, 2) the whitened energy of the map's projection in each zone
    shown: NDArray  # (m, 2) its product with the image
    noise: NDArray  # (m, K) the log of the residual's whitened power at the knots
    knots: NDArray  # (K,)
    noise_error: NDArray  # (K, K) the covariance of a row of `noise` that comes from sampling alone
    zone_hats: NDArray  # (K, 2) turns a row of `noise` into its average over each zone's signal


def _log_power(images: Slices, knots: NDArray, premultiplied: bool) -> NDArray:
    """(m, K): the level exactly, and the colour to first order about it. Premultiplied images show only their level."""
    if premultiplied:
        return np.log(weighted_power(images).clip(1e-12))[:, None].repeat(len(knots), 1)
    fit = np.linalg.pinv(hats(knots, images.radii))

    def measure(part: slice) -> NDArray:
        power = whitened_power(images.take(part))
        level = power.mean(1, keepdims=True).clip(1e-12)
        return np.log(level) + (power @ fit / level - 1).clip(-_STRONGEST_TINT, _STRONGEST_TINT)

    return np.concatenate(threads.each_block(measure, len(images), 256))


def fit_images(images: Images, halves: Projector, evidence: NDArray) -> Fits:
    """One pass. `evidence` is each shell's share of the signal."""
    split = junk.outline_limit(evidence)
    knots = _KNOTS * (len(evidence) - 1)
    count = len(images.acquisition.group)
    expected = np.zeros((count, 2))
    shown = np.zeros((count, 2))
    noise = np.zeros((count, len(knots)))

    def add(batch: Slices) -> None:
        single = batch.apart()
        rows = batch.images
        each = np.arange(len(single))
        other = 1 - single.half
        for zone, part in enumerate((single.between(0, split), single.between(split, halves.stop))):
            grams, rights = halves.correlate(part)
            expected[rows, zone] = grams[each, other, other]
            shown[rows, zone] = rights[each, other]
        contrast = batch.per_particle(shown[rows].sum(1)) / batch.per_particle(expected[rows].sum(1)).clip(1e-30)
        halves.subtract(batch, np.eye(2)[1 - batch.half] * contrast[:, None])
        noise[rows] = _log_power(single, knots, is_premultiplied(images.acquisition))

    passes.sweep(images, halves.stop, add, label="contrast", given=[halves.table], totals=[expected, shown, noise])

    shells = np.arange(len(evidence))
    basis = hats(knots, shells).astype(float)
    information = basis * (np.pi * shells.clip(0.3) * images.acquisition.noise_kept) @ basis.T
    in_zone = np.column_stack([shells < split, shells >= split]) * (evidence[:, None] + 1e-30)
    zone_hats = basis @ in_zone / in_zone.sum(0).clip(1e-300)
    return Fits(
        expected=expected.clip(1e-12),
        shown=shown,
        noise=noise,
        knots=knots,
        noise_error=np.linalg.inv(information),
        zone_hats=zone_hats,
    )


def _group_means(values: NDArray, group: NDArray, weights: NDArray) -> NDArray:
    """(groups, K)"""
    weights = weights + 1e-9
    return np.array([np.bincount(group, column * weights) / np.bincount(group, weights) for column in values.T]).T


def pooled_noise(fits: Fits, a: Acquisition, weights: NDArray) -> NDArray:
    """(m, K): each image's noise, drawn towards that of its micrograph and of its group (equation 3.2)."""
    centre = _group_means(fits.noise, a.group, weights)[a.group]
    root = np.linalg.cholesky(fits.noise_error)
    whitened = np.linalg.solve(root, (fits.noise - centre).T)
    axes = np.linalg.eigh(whitened * weights @ whitened.T)[1]  # along these, errors and true values are independent
    columns = []
    for values in axes.T @ whitened:
        shared = shared_part(Measured(values, np.ones(len(values))), a.micrograph, weights)
        rest = Measured(values - shared, np.ones(len(values)))
        columns.append(shared + rest.shrunk(rest.spread(weights)))
    return centre + (root @ axes @ np.array(columns)).T


def _scale_from_level(contrast: NDArray, log_level: NDArray, sound: NDArray) -> NDArray:
    """The part of the contrast that goes with the noise's amplitude, as it does for images in other units."""
    if log_level[sound].std() < 0.02:  # as good as constant, so that any slope would be an accident
        return np.ones(len(contrast))
    classes = np.array_split(np.flatnonzero(sound)[np.argsort(log_level[sound])], _LEVEL_CLASSES)
    levels, contrasts = (np.array([np.median(values[rows]) for rows in classes]) for values in (log_level, contrast))
    if contrasts.min() <= 0 or not np.ptp(levels):
        return np.ones(len(contrast))
    slope = np.clip(np.polyfit(levels, np.log(contrasts), 1)[0], 0, 0.5)  # a half is the square root of a variance
    return np.exp(slope * (log_level - np.median(log_level[sound])))


def image_scales(contrast: Measured, log_level: NDArray, a: Acquisition, weights: NDArray) -> NDArray:
    """(m,): the contrast that an image's noise level, optics group and micrograph predict, with median 1."""
    scale = _scale_from_level(contrast.value, log_level, weights > 0)

    def relative() -> Measured:
        return Measured(contrast.value / scale, contrast.variance / scale**2)

    groups = relative().summed(a.group, weights)
    usual = float(np.median(groups.value[a.group]))
    if usual <= 0:
        return np.ones(len(scale))
    differences = Measured(groups.value - usual, groups.variance)
    has_molecule = groups.value > junk.EVIDENT * np.sqrt(groups.variance)
    scale = scale * np.where(has_molecule, usual + differences.shrunk(differences.spread()), usual)[a.group]
    by_micrograph = shared_part(replace(relative(), value=relative().value - 1), a.micrograph, weights)
    scale = scale * np.clip(1 + by_micrograph, *_MICROGRAPH_SCALES)
    return scale / np.median(scale)


def screen(images: Images, fits: Fits, tinted: bool) -> tuple[Images, junk.Judgement]:
    """The images, as they were fitted, with their gains, contrasts and noise, and the junk among them.

    Without `tinted`, the noise stays that of the optics group.
    """
    a = images.acquisition
    calibration = images.calibration
    assert calibration and images.noise is not None
    usable = ~calibration.ignored
    weights = 1.0 * ~calibration.ignored
    for _ in range(2):  # the second time without the junk
        noise = pooled_noise(fits, a, weights)
        precision = usable[:, None] * a.noise_kept * np.exp(-noise @ fits.zone_hats)
        energy = (fits.expected * precision).clip(1e-12)
        zones = Measured(fits.shown / fits.expected, 1 / energy)
        whole = Measured((zones.value * energy).sum(1) / energy.sum(1), 1 / energy.sum(1))
        scale = image_scales(whole, noise[:, -1], a, weights)
        noise -= 2 * np.log(scale)[:, None]
        outline, detail = (
            Measured(zones.value[:, zone] / scale, zones.variance[:, zone] / scale**2).summed(a.owner)
            for zone in (0, 1)
        )
        judgement = junk.judge(outline, detail, a.image)
        weights = usable * (1 - judgement.probability[a.owner])

    centre = _group_means(noise, a.group, weights)
    spectrum = images.noise * np.exp(centre @ hats(fits.knots, np.arange(images.noise.shape[1])))
    calibration = replace(calibration, gain=calibration.gain / scale)
    if tinted:
        calibration = replace(calibration, knots=fits.knots, colour=np.asarray(noise - centre[a.group], np.float32))
    return replace(images, noise=spectrum, contrast=judgement.contrast, calibration=calibration), judgement
