"""Stage 1: the mean map, with the noise spectrum, the mask, each particle's contrast, and the junk.

Three passes: a coarse map, with a look at each image's pixels; each image's fit to that map; then the residuals at
full resolution. Solving for what the coarse map leaves also removes the error of gridding, so no padded grid is needed.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.calibration import Calibration
from specvols_cli.engine.images.noise import NoiseMeter, SurroundingsMeter
from specvols_cli.engine.images.pixels import Inspector, check_enough
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.kernels.shells import Powers
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import PRECISE_LIMIT, Residuals, precise_box, precise_projector
from specvols_cli.engine.solvers import gridding, toeplitz
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps, volumes
from specvols_cli.inference.volumes import LEAST_DAMPING, Observer
from specvols_cli.runtime import memory
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.mean import junk, screening

_PASSING_BYTES = 18  # per voxel, while the images are read: the mask and the solution
_FINISHING_BYTES = 56  # per voxel, while the half-maps are filtered
_COARSE_BYTES = 280  # per voxel of the coarse maps, with their finely sampled projectors
_AGREEING = 0.5  # the correlation of two half-maps that show a molecule
_SKEWED = -1  # the skewness of a dark molecule's map


@dataclass(frozen=True)
class Mean:
    volume: NDArray  # (N, N, N)
    halves: NDArray  # (2, N, N, N) unfiltered
    mask: NDArray  # (N, N, N)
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


@dataclass(frozen=True)
class _Coarse:
    images: Images  # whitened by their own power, with the faulty ones ignored
    faults: NDArray  # (m,)
    halves: NDArray  # (2, B, B, B) unfiltered
    filtered: NDArray  # the same, regularised
    evidence: NDArray  # each shell's share of the signal


def _coarse_box(images: Images) -> int:
    return min(images.box, 2 * PRECISE_LIMIT)


def _coarse_map(images: Images) -> _Coarse:
    """The first pass."""
    acquisition = images.acquisition
    box = _coarse_box(images)
    inspector = Inspector(acquisition, images.read)
    listed_faults = (
        np.full(len(acquisition.group), "", object) if acquisition.unusable is None else acquisition.unusable
    )
    inspected = replace(
        images,
        read=inspector.read,
        box=box,
        noise=np.full((len(acquisition.groups), box // 2 + 1), inspector.deviation**2),  # keeps weights within float32
        calibration=Calibration.plain(np.ones(len(listed_faults)), listed_faults != "", flatten=False),
    )
    meter = NoiseMeter(inspected, np.ones(len(images), bool))
    spectra = volumes.fit_to_weights(
        inspected,
        box,
        np.ones((len(images), 1), np.float32),
        label="coarse mean",
        damping=LEAST_DAMPING,
        observer=Observer([meter.sums, inspector.findings], meter.add),
    )

    faults, gain = inspector.results()
    if images.kept:
        images.kept.forget((faults != "") | (gain != 1))  # the inspector has changed these
    faults = np.where(listed_faults != "", listed_faults, faults)
    check_enough(np.bincount(acquisition.owner, faults == "") > 0, faults)

    power = meter.spectrum()
    halves = gridding.to_maps(spectra.values[:, 0])
    half_spectra = fourier.to_spectrum(halves)[:, None]
    snr = half_maps.shell_snr(half_spectra)
    filtered = half_maps.by_shell(half_spectra, snr, coverage=spectra.coverage, separately=True)[:, 0]
    first, second = fourier.to_spectrum(filtered)
    evidence = fourier.cross_power(first * spectra.coverage[0], second).clip(0) / power.mean(0)
    whitened = replace(
        images,
        noise=np.pad(power, ((0, 0), (0, (images.box - box) // 2)), mode="edge"),
        calibration=Calibration.plain(gain, faults != "", inspector.uneven),
    )
    return _Coarse(whitened, faults, halves, filtered, evidence)


@dataclass(frozen=True)
class _Fine:
    """In the units of the noise that the images were weighted with."""

    volume: NDArray  # (N, N, N) regularised
    halves: NDArray  # (2, N, N, N) unfiltered
    fsc: NDArray  # (2, N/2 + 1) between them: unmasked, then masked
    precision: NDArray  # (N/2 + 1,) of the prior on a voxel
    coverage: NDArray  # (N, N, N/2 + 1) of both half-sets
    noise: NDArray  # (groups, N/2 + 1) the residuals' variance per pixel
    surroundings: SurroundingsMeter


def _fine_map(images: Images, start: NDArray, included: NDArray, mask: NDArray, budget: float) -> _Fine:
    """The last pass, which corrects the coarse map `start`.

    The signal is measured within the mask, so that the solvent's noise does not filter the molecule.
    """
    meter = NoiseMeter(images, included)
    surroundings = SurroundingsMeter(images, included, _molecule_width(start))

    def look(residuals: Slices) -> None:
        meter.add(residuals)
        surroundings.add(residuals)

    spectra = volumes.fit_to_weights(
        Residuals(images, fourier.resize(start, min(images.box, precise_box(len(start) / 2)))),
        images.box,
        np.asarray(included, np.float32)[:, None],
        label="mean",
        damping=LEAST_DAMPING,
        budget=budget,
        observer=Observer([meter.sums, surroundings.sums], look),
    )
    halves = gridding.to_maps(spectra.values[:, 0])
    missed = half_maps.shell_signal(*map(fourier.to_spectrum, halves))[0]
    halves += fourier.resize(start, images.box)

    def transformed(window: NDArray | int) -> NDArray:
        """The half-maps' spectra within a window. They take the place of the solution, since the box may be large."""
        for spectrum, half in zip(spectra.values, halves, strict=True):
            spectrum[0] = fourier.to_spectrum(half * window)
        return spectra.values

    masked = transformed(mask)
    snr = half_maps.shell_snr(masked)
    masked_fsc = Powers(*masked[:, 0]).correlation
    unmasked = transformed(1)
    return _Fine(
        fsc=np.array([Powers(*unmasked[:, 0]).correlation, masked_fsc]),
        volume=half_maps.by_shell(unmasked, snr, coverage=spectra.coverage)[0],
        halves=halves,
        precision=half_maps.prior_precision(snr, spectra.coverage)[0],
        coverage=spectra.coverage.sum(0),
        noise=meter.spectrum(missed.clip(0)),
        surroundings=surroundings,
    )


def _molecule_width(volume: NDArray) -> float:
    """The deviation, in boxes, of the Gaussian window whose square spreads as far as the molecule's projections."""
    energy = masks.blurred(volume).clip(0) ** 2 + 1e-30
    mean_square = np.average(masks.centre_distance(len(energy)) ** 2, weights=energy)
    return float(np.clip(np.sqrt(2 * mean_square / 3), 0.1, 0.25))


def _is_inverted(halves: NDArray) -> bool:
    """A molecule is a small bright region on a flat background, so its map is skewed to the positive side."""
    outlines = [masks.blurred(half) for half in halves]
    inside = masks.centre_distance(len(outlines[0])) < 0.45
    first, second = (outline[inside] for outline in outlines)
    values = (first + second) / np.std(first + second).clip(1e-30)
    return bool(np.corrcoef(first, second)[0, 1] > _AGREEING and np.mean(values**3) < _SKEWED)


def _exact(
    images: Images, included: NDArray, precision: NDArray | None, stopping: Stopping
) -> tuple[NDArray, NDArray, list[Convergence]]:
    """The half-maps and the whole map from the exact normal equations."""
    members = [included & (images.acquisition.half == half) for half in (0, 1)]
    first, second = (toeplitz.NormalEquations.of(images, images.box, np.float32(1) * rows[:, None]) for rows in members)
    first_map, first_solve = first.solve(None, stopping, "mean, half 1")
    second_map, second_solve = second.solve(None, stopping, "mean, half 2")
    both = toeplitz.NormalEquations(first.kernels + second.kernels, first.right + second.right)
    whole, whole_solve = both.solve(None if precision is None else precision[None], stopping, "mean")
    return np.concatenate([first_map, second_map]), whole[0], [first_solve, second_solve, whole_solve]


def _whitened(noise: NDArray) -> tuple[NDArray, float]:
    """Each group's white noise of the same power, and the `colour` that this ignores."""
    radius = np.arange(noise.shape[1])
    level = np.average(noise, 1, radius)[:, None]
    low_shells = radius * (radius <= radius[-1] / 2)
    colour = float(np.average((noise / level).mean(0), weights=low_shells))
    return level * np.ones_like(noise), colour


def _image_snr(volume: NDArray, coverage: NDArray, particles: int) -> NDArray:
    spectrum = fourier.to_spectrum(volume)
    samples_per_shell = np.maximum(2 * np.pi * np.arange(len(volume) // 2 + 1), 1)
    return fourier.cross_power(spectrum * coverage, spectrum) / (samples_per_shell * particles)


def _spare_memory(images: Images, solver: str) -> int:
    """The bytes that the sums of the last pass may take."""
    box = images.box
    band = Band(0, box / 2)
    passing = _PASSING_BYTES * box**3 + _COARSE_BYTES * _coarse_box(images) ** 3 + streaming_bytes(box)
    finishing = _FINISHING_BYTES * box**3 + (toeplitz.memory_bytes(1, box) if solver == "cg" else 0)
    least_sums = gridding.least_band_bytes([band], 1, box / 2)
    all_sums = band.size(1, box / 2)
    tables = 200 * len(images)
    least = max(passing + least_sums, finishing)
    most = max(passing + all_sums, finishing)
    expected = most + tables + images.bytes_to_keep()
    spare = memory.require("mean", least + tables, "use --downsample", most - least, expected)
    return int(spare + least - passing)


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
    spare_bytes = _spare_memory(images, solver)
    coarse = _coarse_map(images)
    if sign is None:
        sign = -1 if _is_inverted(coarse.halves) else 1
    if mask is None:
        mask = masks.interpolate(agreed(masks.solvent_mask)(coarse.halves * sign), images.box).clip(0, 1)
    images = replace(coarse.images, sign=sign)
    coarse_maps = coarse.filtered * np.float32(sign)

    judgement = junk.Judgement.favourable(len(images))
    if screen:
        projector = precise_projector(coarse_maps, coarse_maps.shape[-1] / 2)
        fits = screening.fit_images(images, projector, coarse.evidence)
        del projector
        images, judgement = screening.screen(images, fits, tinted=not white_noise)
    judgement = judgement.with_faults(coarse.faults, images.acquisition)
    included = ~judgement.excluded

    fine = _fine_map(images, coarse_maps.mean(0), included, mask, spare_bytes)
    assert images.calibration and images.noise is not None
    calibration = images.calibration
    noise, colour = _whitened(fine.noise)
    if not white_noise:
        noise = fine.noise * fine.surroundings.share_within()
        calibration = replace(calibration, ice=fine.surroundings.ice())
    reweighing = images.noise.mean(0) / noise.mean(0)  # from the noise that was assumed to the one that was found

    halves = fine.halves
    fsc = fine.fsc
    volume = fine.volume if prior else halves.mean(0)
    solves: list[Convergence] = []
    if solver == "cg":
        precision = fine.precision * reweighing if prior else None
        halves, volume, solves = _exact(replace(images, noise=noise), included, precision, stopping)
        fsc = np.array([Powers(*fourier.to_spectrum(halves * window)).correlation for window in (1, mask)])

    return Mean(
        volume=volume,
        halves=halves,
        mask=mask,
        fsc=fsc,
        noise=noise,
        contrast=judgement.contrast,
        excluded=judgement.excluded,
        sign=sign,
        image_snr=_image_snr(volume, fine.coverage, int(included.sum())) * reweighing,
        solves=solves,
        colour=colour,
        calibration=calibration,
        judgement=judgement,
        faults=coarse.faults,
    )
