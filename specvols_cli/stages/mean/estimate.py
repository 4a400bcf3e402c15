"""Stage 1: the mean map, with the noise spectrum, the mask, each particle's contrast, and the junk.

Three passes: a coarse map, with a look at each image's pixels; each image's fit to that map; then the residuals at
full resolution. Solving for what the coarse map leaves also removes the error of gridding, so no padded grid is needed.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.filters import places as priors
from specvols_cli.engine.images.calibration import Calibration
from specvols_cli.engine.images.noise import NoiseMeter, SurroundingsMeter
from specvols_cli.engine.images.pixels import Inspector, check_enough
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import PRECISE_LIMIT, Residuals, precise_projector
from specvols_cli.engine.solvers import gridding, toeplitz
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import memory
from specvols_cli.stages.mean import junk, screening

_DAMPING = 1e-3  # only enough for voxels that hardly any sample reaches
_AGREEING, _SKEWED = 0.5, -1  # the correlation of two half-maps that show a molecule, and a dark one's skewness


@dataclass(frozen=True)
class Mean:
    volume: NDArray  # (N, N, N)
    halves: NDArray  # (2, N, N, N) unfiltered
    mask: NDArray
    fsc: NDArray  # (2, N/2 + 1) between the halves: unmasked, then masked
    noise: NDArray  # (groups, N/2 + 1) variance per pixel
    contrast: NDArray  # (n,)
    excluded: NDArray  # (n,) bool
    sign: int  # -1 if the images were inverted
    image_snr: NDArray  # (N/2 + 1,) the mean's power in one image over the noise, per shell
    solves: list[Convergence]  # of the `cg` solver
    colour: float  # the noise up to half of Nyquist, over its level at all frequencies
    calibration: Calibration  # for `Images`, with `noise` and `sign`
    judgement: junk.Judgement  # why each particle is excluded
    faults: NDArray  # (m,) why an image is ignored, or ""


def _wiener(spectra: gridding.Spectra, start: NDArray | None, mask: NDArray | None) -> tuple[NDArray, NDArray, NDArray]:
    """The half-maps, their regularised combination, and the prior's precision in each shell.

    `spectra` are corrections to the map `start`. The signal is measured within the mask, so that the
    solvent's noise does not filter the molecule.
    """
    halves = gridding.to_maps(spectra.values[:, 0])
    if start is not None:
        halves += start
    box, coverage = halves.shape[-1], spectra.coverage
    snr = priors.shell_snr(*(fourier.to_spectrum(half * (1 if mask is None else mask)) for half in halves))
    total = coverage.sum(0)
    typical = fourier.shell_means(total)
    precision = np.asarray(typical / snr, np.float32)
    combined = coverage[0] * fourier.to_spectrum(halves[0])
    combined += coverage[1] * fourier.to_spectrum(halves[1])
    combined /= (total + precision[fourier.shells(box).clip(0, box // 2)]).clip(1e-30)
    return halves, fourier.to_volume(combined), precision


@dataclass(frozen=True)
class _Coarse:
    images: Images  # whitened by their own power, with the faulty ones ignored
    faults: NDArray
    halves: NDArray  # unfiltered
    filtered: NDArray  # the half-maps, regularised
    evidence: NDArray  # each shell's share of the signal


def _coarse_map(images: Images) -> _Coarse:
    a, box = images.acquisition, min(images.box, 2 * PRECISE_LIMIT)
    inspector = Inspector(a, images.read)
    listed = np.full(len(a.group), "", object) if a.unusable is None else a.unusable
    level = np.full((len(a.groups), box // 2 + 1), inspector.deviation**2)  # keeps the weights within float32
    unseen = Calibration.plain(np.ones(len(listed)), listed != "", flatten=False)
    small = replace(images, read=inspector.read, box=box, noise=level, calibration=unseen)
    meter, everything = NoiseMeter(small, np.ones(len(a), bool)), np.ones((len(a), 1), np.float32)
    spectra = gridding.solve(
        small, box, everything, label="coarse mean", damping=_DAMPING, observe=meter.add,
        observed=[meter.sums, inspector.found],
    )  # fmt: skip
    faults, gain = inspector.results()
    if images.kept:
        images.kept.forget((faults != "") | (gain != 1))  # the inspector has changed these
    faults = np.where(listed != "", listed, faults)
    check_enough(np.bincount(a.owner, faults == "") > 0, faults)
    power = meter.spectrum()
    halves, _, precision = _wiener(spectra, None, None)
    shell = fourier.shells(box).clip(0, box // 2)
    filtered = fourier.to_spectrum(halves) * spectra.coverage / (spectra.coverage + precision[shell]).clip(1e-30)
    evidence = fourier.cross_power(filtered[0] * spectra.coverage[0], filtered[1]).clip(0) / power.mean(0)
    noise = np.pad(power, ((0, 0), (0, (images.box - box) // 2)), mode="edge")
    seen = replace(images, noise=noise, calibration=Calibration.plain(gain, faults != "", inspector.uneven))
    return _Coarse(seen, faults, halves, fourier.to_volume(filtered), evidence)


def _molecule_width(volume: NDArray) -> float:
    """The deviation, in boxes, of the Gaussian window whose square spreads as far as the molecule's projections."""
    energy = masks.blurred(volume).clip(0) ** 2 + 1e-30
    mean_square = np.average(masks.centre_distance(len(energy)) ** 2, weights=energy)
    return float(np.clip(np.sqrt(2 * mean_square / 3), 0.1, 0.25))


def _is_inverted(halves: NDArray) -> bool:
    """A molecule is a small bright region on a flat background, so its map is skewed to the positive side."""
    first, second = (masks.blurred(half) for half in halves)
    inside = masks.centre_distance(len(first)) < 0.45
    values = (first + second)[inside] / np.std((first + second)[inside]).clip(1e-30)
    return bool(np.corrcoef(first[inside], second[inside])[0, 1] > _AGREEING and np.mean(values**3) < _SKEWED)


def _exact(
    images: Images, weights: NDArray, precision: NDArray | None, stopping: Stopping
) -> tuple[NDArray, NDArray, list[Convergence]]:
    """The half-maps and the whole map from the exact normal equations."""
    half = images.acquisition.half[:, None]
    first, second = (toeplitz.NormalEquations.of(images, images.box, weights * (half == h)) for h in (0, 1))
    both = toeplitz.NormalEquations(first.kernels + second.kernels, first.right + second.right)
    found = [system.solve(None, stopping, f"mean, half {i}") for i, system in enumerate((first, second), 1)]
    whole, convergence = both.solve(None if precision is None else precision[None], stopping, "mean")
    return np.concatenate([volume for volume, _ in found]), whole[0], [*(solve for _, solve in found), convergence]


def estimate_mean(
    images: Images,
    *,
    mask: NDArray | None = None,
    solver: str = "grid",
    prior: bool = True,
    white_noise: bool = False,
    screen: bool = True,
    sign: int | None = None,
    stopping: Stopping = toeplitz.STOPPING,
) -> Mean:
    """The mean map of `images`, which need no noise or contrast yet.

    `mask` is found from the map if it is None, and `sign` likewise. Without `screen`, every contrast is 1
    and nothing is excluded.
    """
    n, box = len(images), images.box
    solves: list[Convergence] = []
    bands = [Band(0, box / 2)]
    needed = 56 * box**3 + streaming_bytes(box) + 200 * n + gridding.least_band_bytes(bands, 1, box / 2) + (80 << 20)
    needed += toeplitz.memory_bytes(1, box) if solver == "cg" else 0
    spare = memory.require("mean", needed, "use --downsample", bands[0].size(1, box / 2))

    coarse = _coarse_map(images)
    if sign is None:
        sign = -1 if _is_inverted(coarse.halves) else 1
    images, filtered = replace(coarse.images, sign=sign), coarse.filtered * np.float32(sign)
    judgement = junk.Judgement.favourable(n)
    if screen:
        fits = screening.fit_images(images, precise_projector(filtered, filtered.shape[-1] / 2), coarse.evidence)
        screened = screening.screen(images, fits, tinted=not white_noise)
        images, judgement = screened.images, screened.judgement
    judgement = judgement.with_faults(coarse.faults, images.acquisition)
    excluded, start = judgement.excluded, fourier.resize(filtered.mean(0), box)

    weights = np.asarray(~excluded, np.float32)[:, None]
    meter, surroundings = NoiseMeter(images, ~excluded), SurroundingsMeter(images, ~excluded, _molecule_width(start))

    def observe(residuals: Slices) -> None:
        meter.add(residuals)
        surroundings.add(residuals)

    spectra = gridding.solve(
        Residuals(images, start), box, weights, label="mean", damping=_DAMPING, budget=spare,
        observe=observe, observed=[meter.sums, surroundings.sums],
    )  # fmt: skip
    if mask is None:
        mask = masks.interpolate(masks.solvent_mask(coarse.halves * sign), box).clip(0, 1)
    halves, volume, precision = _wiener(spectra, start, mask)
    coverage = spectra.coverage.sum(0)
    del spectra
    if not prior:
        volume = halves.mean(0)
    missed = priors.shell_signal(*(fourier.to_spectrum(half - start) for half in halves))[0]
    noise = meter.spectrum(missed.clip(0))
    radius = np.arange(box // 2 + 1)
    level = np.average(noise, 1, radius)[:, None]
    colour = float(np.average((noise / level).mean(0), weights=radius * (radius <= box / 4)))
    calibration = images.calibration
    assert calibration
    if white_noise:
        noise[:] = level
    else:
        noise *= surroundings.share_within()
        calibration = replace(calibration, ice=surroundings.ice())
    if solver == "cg":
        assert images.noise is not None
        precision = precision * images.noise.mean(0) / noise.mean(0)
        halves, volume, solves = _exact(replace(images, noise=noise), weights, precision if prior else None, stopping)

    fsc = np.array([fourier.shell_correlation(*(fourier.to_spectrum(h * w) for h in halves)) for w in (1, mask)])
    spectrum = fourier.to_spectrum(volume)
    samples = np.maximum(2 * np.pi * np.arange(box // 2 + 1), 1) * (~excluded).sum()
    assert images.noise is not None
    image_snr = fourier.cross_power(spectrum * coverage, spectrum) / samples * images.noise.mean(0) / noise.mean(0)
    return Mean(
        volume, halves, mask, fsc, noise, judgement.contrast, excluded, sign, image_snr, solves, colour, calibration,
        judgement, coarse.faults,
    )  # fmt: skip
