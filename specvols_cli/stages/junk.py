"""Each particle's contrast, and which particles are not the molecule at all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from specvols_cli.engine import noise
from specvols_cli.engine.projection import Projector
from specvols_cli.engine.slices import SliceSource, sweep
from specvols_cli.runtime import ranks

LEAST_CONTRAST = 0.2
_OUTLYING = 6  # robust standard deviations


@dataclass(frozen=True)
class Fits:
    """Each image's fit to the other half-set's map, in coarse and in fine frequencies."""

    expected: NDArray  # (n, 2) the whitened energy of the map's projection
    found: NDArray  # (n, 2) its product with the image
    residual: NDArray  # (n,) the power that the fit leaves


def fit_images(source: SliceSource, halves: Projector, split: int) -> Fits:
    """Frequencies below `split` are the coarse ones."""
    table = np.zeros((len(source), 5))
    for batch in sweep(source, halves.stop, "contrast", table=table):
        each, other = np.arange(len(batch)), 1 - batch.half
        for zone, part in enumerate((batch.between(0, split), batch.between(split, halves.stop))):
            grams, rights = halves.correlate(part)
            table[batch.rows, zone], table[batch.rows, 2 + zone] = grams[each, other, other], rights[each, other]
        fitted = table[batch.rows, 2:4].sum(1) / table[batch.rows, :2].sum(1).clip(1e-30)
        halves.subtract(batch, np.eye(2)[other] * fitted[:, None])
        table[batch.rows, 4] = noise.power(batch)
    ranks.total(table)
    return Fits(table[:, :2].clip(1e-12), table[:, 2:4], table[:, 4])


def _robust_scores(values: NDArray, least_spread: float) -> NDArray:
    deviation = values - np.median(values)
    return deviation / max(1.4826 * float(np.median(np.abs(deviation))), least_spread)


def _lacks_detail(contrast: NDArray, variance: NDArray) -> NDArray:
    """Where a mixture of particles (contrast near 1) and junk (near 0) says junk.

    Any blob matches the molecule's outline, but only the molecule matches its detail. If the images are too
    noisy to tell the two apart, nothing is marked.
    """
    junk = np.where(contrast < 0.25 * np.median(contrast), 0.5, 0.0)
    for _ in range(30):
        centre = np.average(contrast, weights=1 - junk + 1e-9)
        spread = max(np.average((contrast - centre) ** 2 - variance, weights=1 - junk + 1e-9), 0)
        low = np.clip(np.average(contrast, weights=junk + 1e-9), 0, 0.2 * centre)
        stray = np.clip(np.average((contrast - low) ** 2 - variance, weights=junk + 1e-9), 0, (0.15 * centre) ** 2)
        share = np.clip(junk.mean(), 1e-4, 0.4)
        good, bad = variance + spread, variance + stray + (0.02 * centre) ** 2
        odds = np.log(share / (1 - share) * np.sqrt(good / bad))
        junk = expit(
            odds + (contrast.clip(low) - centre) ** 2 / (2 * good) - (contrast.clip(low) - low) ** 2 / (2 * bad)
        )
        junk[contrast > centre / 2] = 0
    # Keeping junk costs more than losing a faint particle, which carries little signal.
    return (junk > 0.2) & (centre**2 > 4 * np.median(variance))


def screen(fits: Fits, image: NDArray) -> tuple[NDArray, NDArray]:
    """Contrasts of mean 1, shrunk as far as their noise calls for, and the rows to exclude.

    `image` numbers the images: symmetry copies are judged together.
    """

    def pooled(values: NDArray) -> NDArray:
        return (np.bincount(image, values) / np.bincount(image).clip(1))[image]

    energy, detail = pooled(fits.expected.sum(1)), pooled(fits.expected[:, 1])
    contrast = pooled(fits.found.sum(1)) / energy
    excluded = _lacks_detail(pooled(fits.found[:, 1]) / detail, 1 / detail)
    # Motion raises the residual too, so only twice the usual power, or a wild contrast, marks an outlier.
    power = np.log(pooled(fits.residual).clip(1e-30))
    excluded |= _robust_scores(power, np.log(2) / _OUTLYING) > _OUTLYING
    excluded |= _robust_scores(contrast, max(0.15, float(np.median(energy)) ** -0.5)) > _OUTLYING
    centre = np.average(contrast[~excluded], weights=energy[~excluded])
    if centre <= 0:
        return np.ones(len(image)), excluded
    spread = max(np.average((contrast - centre)[~excluded] ** 2 - 1 / energy[~excluded], weights=energy[~excluded]), 0)
    shrunk = 1 + (contrast / centre - 1) * spread / (spread + 1 / energy)
    return shrunk.clip(LEAST_CONTRAST), excluded
