"""Were the images prepared as their particle file says? Each test corrects what it can, and says what it found.

All compare the images of one half of a `ExaminedImages` with the map of the other, so that no image vouches for itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.stages.checks.examined import ExaminedImages, draw_sample, inner, z_score

SURE = 5  # standard errors
_MOST_SETS = 4  # optics groups that are examined one by one; more are pooled
_FEWEST_IN_SET = 50
_BAND = 4  # shells over which the noise is taken as level
_MOSTLY_NOISE = 0.15  # the share of a band's power that the map may explain, if its zeros are to tell of the noise
_ZERO, _SLOPE, _PEAK = (0, 0.1), (0.15, 0.35), (0.5, 1.01)  # ranges of the CTF's squared oscillation
_NOISE_FREE = 0.3  # the share of all power that the map explains, above which empty corners are only solvent
_FELT_PHASE = 0.1  # radians; smaller shifts change nothing that the sample could see
_CLEARLY_BETTER = 1.05  # than the file's shifts, in the agreement of the halves
_CTF_FLOOR = 0.05  # of the squared CTF, in undoing a premultiplication

RAW, FLIPPED, PREMULTIPLIED, FILTERED = "raw", "flipped", "premultiplied", "filtered"


@dataclass
class Findings:
    corrections: Corrections = field(default_factory=Corrections)
    warnings: list[str] = field(default_factory=list)
    sample: ExaminedImages | None = None  # of the largest set of images

    def add(self, warning: str | None, **corrections: object) -> None:
        self.corrections = replace(self.corrections, **corrections)  # type: ignore[arg-type]
        self.warnings += [warning] if warning else []


def examine(
    a: Acquisition, read: Callable[[NDArray], NDArray], *, depth: NDArray | None = None, may_turn_hand: bool = False,
    told_flipped: bool = False,
) -> Findings:  # fmt: skip
    """`depth` is the part of a tilt series' defoci whose sign is the hand's. What the user told is never overruled."""
    samples = [sample for part in _sets(a) if (sample := draw_sample(a, read, part))]
    if not samples:
        return Findings()
    found = Findings(sample=samples[0])
    if a.ctf is not None:
        _check_ctf_correction(a, samples, told_flipped, found)
    a = found.corrections.apply(a)
    if depth is not None and a.ctf is not None and depth.any():
        _check_hand(a, samples[0], depth, may_turn_hand, found)
    if a.counts is None:
        _check_shifts(a, samples[0], found)
    _check_norm(a, samples[0], found)
    _check_mask(a, samples[0], found)
    _check_signs(a, samples, found)
    return found


def _sets(a: Acquisition) -> list[NDArray]:
    """The particles, without copies, in sets that may have been prepared apart. The largest comes first."""
    originals = np.unique(a.image, return_index=True)[1]
    kinds: list = [(g.box, g.pixel_size, g.premultiplied, flag) for g, flag in zip(a.groups, a.flipped, strict=True)]
    if len(a.groups) <= _MOST_SETS and a.counts is None:
        kinds = list(range(len(a.groups)))
    kind = np.array([kinds.index(one) for one in kinds])[a.group[a.first[originals]]]
    sets = sorted((originals[kind == one] for one in np.unique(kind)), key=len, reverse=True)
    return [sets[0], *(part for part in sets[1:_MOST_SETS] if len(part) >= _FEWEST_IN_SET)]


def _groups_like(a: Acquisition, sample: ExaminedImages) -> list[int]:
    """The optics groups of the set that a sample stands for."""
    own = int(a.group[sample.images[0]])
    return next(np.unique(a.group[a.first[part]]).tolist() for part in _sets(a) if own in a.group[a.first[part]])


def transfer(a: Acquisition, sample: ExaminedImages) -> NDArray:
    """The real factor (K, S) between the map's slices and the sample."""
    ctf = np.multiply(*sample.contrast(a))
    group = a.group[sample.images[0]]
    return ctf**2 if a.groups[group].premultiplied else np.abs(ctf) if a.flipped[group] else ctf


def ctf_treatment(sample: ExaminedImages) -> tuple[str, bool] | None:
    """What has been done about the CTF, if the sample tells, and whether the noise bears that out.

    Where the CTF is positive, every treatment leaves the signal's sign. Where it is negative, the signal is
    reversed only in raw images. The noise at its zeros then tells the others apart.
    """
    oscillation, envelope = sample.contrast()
    ctf = oscillation * envelope
    maps = sample.half_maps(ctf.clip(0))
    agreement = z_score((-ctf).clip(0) * inner(sample.values, sample.predicted(maps)))
    if abs(agreement) < SURE:
        return None
    if agreement < 0:
        return RAW, True
    explained = sample.half_maps(np.abs(ctf)).power[sample.shell] * (ctf**2).mean(0)
    power, band = inner(sample.values, sample.values), sample.shell // _BAND
    first_zero = sample.shell[(oscillation < 0).any(0)].min()
    ratios = []
    for chosen in (band == one for one in np.unique(band[sample.shell >= first_zero])):
        squared = oscillation[:, chosen] ** 2
        parts = [power[:, chosen][(squared >= low) & (squared < high)] for low, high in (_ZERO, _SLOPE, _PEAK)]
        if explained[chosen].mean() < _MOSTLY_NOISE and min(map(len, parts)) > 200:
            ratios.append([part.mean() / parts[2].mean() for part in parts[:2]])
    if not ratios:
        return FLIPPED, False
    at_zeros, on_slopes = np.median(ratios, 0)
    # A premultiplied image's noise follows the squared CTF, which is 0.04 and 0.3 of the peaks' there.
    if at_zeros < 0.35 and on_slopes < 0.6:
        return PREMULTIPLIED, True
    return (FLIPPED if 0.5 < at_zeros < 1.3 and on_slopes < 1.3 else FILTERED), True


def _check_ctf_correction(a: Acquisition, samples: list[ExaminedImages], told_flipped: bool, found: Findings) -> None:
    verdicts = [ctf_treatment(sample) for sample in samples]
    for sample, verdict in zip(samples, verdicts, strict=True):
        groups = _groups_like(a, sample)
        whose = "The images" + (f" of optics group {a.groups[groups[0]].number}" if len(samples) > 1 else "")
        if sample is samples[0]:  # the largest set also speaks for those that are too small to tell
            told_apart = {g for s, v in zip(samples, verdicts, strict=True) if v for g in _groups_like(a, s)}
            declared = [(group.premultiplied, flag) for group, flag in zip(a.groups, a.flipped, strict=True)]
            groups += [g for g, kind in enumerate(declared) if g not in told_apart and kind == declared[groups[0]]]
        if verdict:
            _follow(a, *verdict, groups, whose, told_flipped, found)


def _follow(
    a: Acquisition, treatment: str, borne_out: bool, groups: list[int], whose: str, told_flipped: bool, found: Findings
) -> None:
    """Correct what the file says of these groups to the treatment that their images show."""

    def correct(name: str, truth: bool, warning: str | None) -> None:
        found.add(warning, **{name: [*getattr(found.corrections, name), *((group, truth) for group in groups)]})

    premultiplied, flipped = a.groups[groups[0]].premultiplied, a.flipped[groups[0]]
    if treatment == RAW:
        denied = "although the file says so. They are taken as raw."
        if premultiplied:
            correct("premultiplied", False, f"{whose} are not premultiplied, {denied}")
        if told_flipped:
            found.add(f"{whose} are not phase-flipped, so --phase-flipped spoils the map past the CTF's first zero.")
        elif flipped:
            correct("flipped", False, f"{whose} are not phase-flipped, {denied}")
    elif premultiplied:  # cropping the box can fill the noise's zeros, so they cannot overrule the file
        return
    elif treatment == PREMULTIPLIED:
        correct(
            "premultiplied",
            True,
            f"{whose} are premultiplied by their CTF, which the file does not say. They are taken so.",
        )
    elif treatment == FILTERED:
        correct(
            "flipped",
            True,
            f"{whose} look CTF-corrected or Wiener-filtered. They are taken as phase-flipped, but what the filter "
            "left of the defocus can pass for motion. Extract them again without it.",
        )
    elif not flipped:
        correct(
            "flipped",
            True,
            f"{whose} are phase-flipped{'' if borne_out else ' or premultiplied'}, which the file does not say. They "
            "are taken as phase-flipped. If they are not, the defoci or the pixel size are wrong.",
        )


def _check_hand(a: Acquisition, sample: ExaminedImages, depth: NDArray, may_turn: bool, found: Findings) -> None:
    """Whether the defocus falls with depth where the file has it rise."""
    other = Corrections(other_hand=True).apply(a, depth)
    (given, envelope), (turned, _) = sample.contrast(a), sample.contrast(other)
    values, premultiplied = sample.values, a.groups[a.group[sample.images[0]]].premultiplied
    if premultiplied:
        if may_turn and z_score((inner(values, values) - 1) * (turned**2 - given**2)) > SURE:
            found.add(
                "The images were premultiplied with the other defocus hand than rlnTomoHand gives, as older WarpTools "
                "write it. That hand is used.",
                other_hand=True,
            )
            given, turned = turned, given
        undo = given / (given**2 + _CTF_FLOOR)
        values, envelope = values * undo, envelope**2 * given * undo
    elif a.phase_flipped:
        turned, given = turned * np.sign(given), np.abs(given)
    given, turned = given * envelope, turned * envelope
    between = (given + turned) / 2
    slices = sample.predicted(sample.half_maps(between, values))
    fit, size = inner(values, slices), inner(slices, slices)
    scale = (between * fit).sum(dtype=float) / max((between**2 * size).sum(dtype=float), 1e-30)
    if z_score((turned - given) * (fit - np.float32(scale) * between * size)) < SURE:
        return
    if may_turn and not premultiplied and not a.phase_flipped:
        found.add("The other defocus hand fits the images better, and is used. Correct rlnTomoHand.", other_hand=True)
    else:
        found.add(
            "The other defocus hand fits the images better, so the map is blurred, and depth can pass for motion. "
            "Reverse the hand (rlnTomoHand, or Warp's inverted angles), and extract the particles again."
        )


def _check_shifts(a: Acquisition, sample: ExaminedImages, found: Findings) -> None:
    """Whether the images agree better with the shifts as a faulty conversion would have left them."""
    phase = np.asarray(2 * np.pi * a.shifts[sample.images] @ sample.frequencies.T, np.float32)
    if phase.std() < _FELT_PHASE:
        return
    factor = transfer(a, sample)

    def fit(times: float) -> tuple[NDArray, NDArray]:
        values = sample.values if times == 1 else sample.values * np.exp(1j * (1 - times) * phase)
        return values, factor * sample.predicted(sample.half_maps(factor, values))

    values, slices = fit(1)
    if abs(z_score(phase * inner(1j * values, slices))) < SURE:  # no gain from scaling them either way
        return
    faults = {
        -1.0: "have the wrong sign, and are reversed",
        0.0: "have already been applied to the images, and are ignored",
        a.pixel_size: "are in pixels, not angstroms, and are converted",
        1 / a.pixel_size: "are in angstroms, not pixels, and are converted",
    }
    given, others = inner(values, slices), {times: inner(*fit(times)) for times in faults}
    best = max(others, key=lambda times: others[times].sum())
    if others[best].sum() > _CLEARLY_BETTER * given.sum() and z_score(others[best] - given) > SURE:
        found.add(f"The images show that the file's shifts {faults[best]}. Check the conversion.", shift_factor=best)


def _check_norm(a: Acquisition, sample: ExaminedImages, found: Findings) -> None:
    """Images whose amplitude rises in step with the factor that they are to be multiplied by have had it."""
    gain, amplitude = np.log(np.abs(a.gain[sample.images])), np.log(sample.amplitude)
    if gain.std() < 1e-3:
        return
    (gain_variance, covariance), (_, amplitude_variance) = np.cov(gain, amplitude)
    if covariance > 0.6 * gain_variance and covariance**2 * len(gain) > SURE**2 * gain_variance * amplitude_variance:
        found.add("The images already hold their rlnNormCorrection, so it is not applied again.", norm_applied=True)


def kept_by_mask(roughness: NDArray) -> float:
    """The share of the noise's power that is left if the images were set to a constant outside a circle, else 1."""
    corner = max(1, len(roughness) // 16)
    corners = np.roll(roughness, corner, (0, 1))[: 2 * corner, : 2 * corner]
    if not corners.mean() < 0.02 * roughness.mean():
        return 1.0
    level = np.quantile(roughness[roughness > 0.5 * roughness.mean()], 0.7)
    return float(np.minimum(roughness / level, 1).mean())


def _check_mask(a: Acquisition, sample: ExaminedImages, found: Findings) -> None:
    if (kept := kept_by_mask(sample.roughness)) == 1:
        return
    factor = transfer(a, sample)
    if (sample.half_maps(factor).power[sample.shell] * (factor**2).mean(0)).mean() < _NOISE_FREE:
        warning = (
            f"The images are masked outside a circle, which keeps {kept:.0%} of the noise. That is allowed for, but "
            "what moves or is delocalised beyond the circle is lost."
        )
        found.add(None if a.dose is not None else warning, noise_kept=round(kept, 4))  # RELION masks every tilt


def _check_signs(a: Acquisition, samples: list[ExaminedImages], found: Findings) -> None:
    """Whether a smaller set has the opposite contrast to the largest."""
    first, *others = samples
    maps = first.half_maps(transfer(a, first)) if others else None
    for sample in others:
        assert maps is not None
        if sample.voxels.count != first.voxels.count:
            continue
        if z_score(transfer(a, sample) * inner(sample.values, sample.predicted(maps))) < -SURE:
            groups = _groups_like(a, sample)
            images = np.unique(a.image[np.isin(a.group[a.first], groups)]).tolist()
            found.add(
                f"The images of optics group {a.groups[groups[0]].number} have the opposite contrast to the others, "
                "so they are negated.",
                negated=[*found.corrections.negated, *images],
            )
