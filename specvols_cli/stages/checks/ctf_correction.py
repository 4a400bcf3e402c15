"""What was done about the CTF before the images were saved, and whether a tilt series' defocus has the right hand."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.imaging.ctf import wavelength
from specvols_cli.stages.checks.examined import ExaminedImages, inner, kept_by_mask, z_score
from specvols_cli.stages.checks.findings import LIKELY, SURE, Findings

_BAND = 4  # shells over which the noise is taken as level
_MOSTLY_NOISE = 0.15  # the share of a band's power that the map may explain, if its zeros are to tell of the noise
_ZERO, _SLOPE, _PEAK = (0, 0.1), (0.15, 0.35), (0.5, 1.01)  # ranges of the CTF's squared oscillation
_FEWEST_SAMPLES = 200  # in each of those, which gives its power to 7%
_EMPTY_ZEROS, _LOW_SLOPES = 0.35, 0.6  # of the peaks' noise; the squared CTF has 0.04 and 0.3, which a mask blurs
_MOST_ICE = 0.75  # of a raw image's noise; the electrons' own is never so small a part
_CTF_FLOOR = 0.05  # of the squared CTF, in undoing a premultiplication

RAW, FLIPPED, PREMULTIPLIED, FILTERED, WRONG_DEFOCI = "raw", "flipped", "premultiplied", "filtered", "wrong defoci"


@dataclass(frozen=True)
class Treatment:
    kind: str
    borne_out: bool = True  # by the noise


def ctf_treatment(sample: ExaminedImages) -> Treatment | None:
    """What has been done about the CTF, if the sample tells.

    Where the CTF is positive, every treatment leaves the signal's sign. Where it is negative, the signal is
    reversed only in raw images. The noise at its zeros then tells the others apart.
    """
    oscillation, envelope = sample.contrast()
    ctf = oscillation * envelope
    slices = sample.predicted(sample.half_maps(ctf.clip(0)))
    agreement = z_score((-ctf).clip(0) * inner(sample.values, slices))
    if agreement < -SURE:
        return Treatment(RAW)
    explained = sample.half_maps(np.abs(ctf)).power[sample.shell] * (ctf**2).mean(0)
    noise_follows_ctf = _noise_follows_ctf(sample, oscillation, explained)
    if agreement < SURE:  # as in tilt images, which have little signal past the first zero
        return Treatment(PREMULTIPLIED) if noise_follows_ctf and agreement > -LIKELY else None
    at_zeros, on_slopes = _noise_beside_peaks(sample, oscillation, explained)
    if noise_follows_ctf or (
        len(at_zeros) and np.median(at_zeros) < _EMPTY_ZEROS and np.median(on_slopes) < _LOW_SLOPES
    ):
        return Treatment(PREMULTIPLIED)
    if len(at_zeros) and not (0.5 < np.median(at_zeros) < 1.3 and np.median(on_slopes) < 1.3):
        return Treatment(FILTERED)
    if not _signal_follows_defoci(sample, oscillation, envelope, slices):
        return Treatment(WRONG_DEFOCI)
    return Treatment(FLIPPED, borne_out=len(at_zeros) > 0)


def _noise_follows_ctf(sample: ExaminedImages, oscillation: NDArray, explained: NDArray) -> bool:
    """Whether more of the noise has passed through the CTF than ice could account for.

    That part's power goes with 1 - cos(2 chi). The ripple stands for pairs of points 2 lambda defocus k apart, and a
    circular mask damps it by the share of those pairs that it keeps.
    """
    a = sample.acquisition
    assert a.ctf is not None
    depth = np.ones(1)
    if kept_by_mask(sample.roughness) < 1:
        window = np.sqrt(sample.roughness)
        overlaps = np.array([(window[lag:] * window[: len(window) - lag]).sum() for lag in range(len(window))])
        rows = a.ctf[sample.images]
        per_frequency = 2 * wavelength(rows[:, CTF_COLUMNS.index("voltage")]) * np.abs(rows[:, :2].mean(1))
        lags = np.outer(per_frequency, np.hypot(*sample.frequencies.T)) / a.groups[a.group[sample.images[0]]].pixel_size
        depth = np.interp(lags, np.arange(len(overlaps)), overlaps / overlaps[0])
    ripple = depth * (2 * oscillation**2 - 1)
    usual = (sample.by_shell(ripple) / sample.by_shell(np.ones_like(ripple)).clip(1))[sample.shell]
    with_most_ice = (1 + _MOST_ICE * ripple) / (1 + _MOST_ICE * usual)
    excess = inner(sample.values, sample.values) - with_most_ice
    return z_score((ripple - usual) * excess * (explained < _MOSTLY_NOISE)) > LIKELY


def _noise_beside_peaks(sample: ExaminedImages, oscillation: NDArray, explained: NDArray) -> tuple[NDArray, NDArray]:
    """For each band that is mostly noise: its power at the CTF's zeros and on its slopes, over that at its peaks."""
    negative_shells = sample.shell[(oscillation < 0).any(0)]
    if not len(negative_shells):
        return np.zeros(0), np.zeros(0)
    power = inner(sample.values, sample.values)
    band = sample.shell // _BAND
    ratios = []
    for chosen in (band == one for one in np.unique(band[sample.shell >= negative_shells.min()])):
        squared = oscillation[:, chosen] ** 2
        parts = [power[:, chosen][(squared >= low) & (squared < high)] for low, high in (_ZERO, _SLOPE, _PEAK)]
        if explained[chosen].mean() < _MOSTLY_NOISE and min(map(len, parts)) > _FEWEST_SAMPLES:
            ratios.append([part.mean() / parts[2].mean() for part in parts[:2]])
    at_zeros, on_slopes = np.reshape(ratios, (-1, 2)).T
    return at_zeros, on_slopes


def _signal_follows_defoci(sample: ExaminedImages, oscillation: NDArray, envelope: NDArray, slices: NDArray) -> bool:
    """Whether flipped phases explain the signal better than errors in the defoci, which also hide its reversals.

    With flipped phases the signal fades at each image's own zeros, and is as strong where the CTF is negative as where
    it is positive. `slices` are of the maps from the positive part. Each effect must not be clearly below half.
    """
    size = np.abs(oscillation) * envelope
    usual = np.abs(oscillation).mean(0) * envelope
    fit = inner(sample.values, slices)
    energy = inner(slices, slices)
    positive = size * (oscillation > 0)
    negative = size - positive
    scale = (sample.by_shell(positive * fit) / sample.by_shell(positive**2 * energy).clip(1e-30)).clip(0)[sample.shell]
    fades_at_zeros = z_score((size - usual) * (fit - scale * (size + usual) / 2 * energy))
    strong_where_negative = z_score(negative * (fit - scale * negative / 2 * energy))
    return min(fades_at_zeros, strong_where_negative) > -LIKELY


def follow(
    a: Acquisition, treatment: Treatment, groups: list[int], whose: str, told_flipped: bool, findings: Findings
) -> None:
    """Correct what the file says of these groups to the treatment that their images show."""

    def correct(name: str, truth: bool, warning: str) -> None:
        earlier = getattr(findings.corrections, name)
        findings.add(warning, **{name: [*earlier, *((group, truth) for group in groups)]})

    premultiplied = a.groups[groups[0]].premultiplied
    flipped = a.flipped[groups[0]]
    if treatment.kind == RAW:
        denied = "although the file says so. They are taken as raw."
        if premultiplied:
            correct("premultiplied", False, f"{whose} are not premultiplied, {denied}")
        if told_flipped:
            findings.add(f"{whose} are not phase-flipped, so --phase-flipped spoils the map past the CTF's first zero.")
        elif flipped:
            correct("flipped", False, f"{whose} are not phase-flipped, {denied}")
    elif premultiplied:  # cropping the box can fill the noise's zeros, so they cannot overrule the file
        return
    elif treatment.kind == PREMULTIPLIED:
        warning = f"{whose} are premultiplied by their CTF, which the file does not say. They are taken so."
        correct("premultiplied", True, warning)
    elif treatment.kind == FILTERED:
        warning = (
            f"{whose} look CTF-corrected or Wiener-filtered. They are taken as phase-flipped, but what the filter "
            "left of the defocus can pass for motion. Extract them again without it."
        )
        correct("flipped", True, warning)
    elif treatment.kind == WRONG_DEFOCI:
        findings.add(
            f"{whose} do not follow the CTF of their rows, so the map is poor past the CTF's first zero. Check the "
            "defoci, the pixel size, and that each row names its own image."
        )
    elif not flipped:
        doubt = "" if treatment.borne_out else " or premultiplied"
        warning = (
            f"{whose} are phase-flipped{doubt}, which the file does not say. They are taken as phase-flipped. If they "
            "are not, the defoci or the pixel size are wrong."
        )
        correct("flipped", True, warning)


def check_hand(a: Acquisition, sample: ExaminedImages, depth: NDArray, may_turn: bool, findings: Findings) -> None:
    """Whether the defocus falls with depth where the file has it rise. Noise in the depths favours neither."""
    given, envelope = sample.contrast(a)
    turned, _ = sample.contrast(Corrections(other_hand=True).apply(a, depth))
    values = sample.values
    premultiplied = a.groups[a.group[sample.images[0]]].premultiplied
    if premultiplied:
        if may_turn and z_score((inner(values, values) - 1) * (turned**2 - given**2)) > SURE:
            findings.add(
                "The images were premultiplied with the other defocus hand than rlnTomoHand gives, as older WarpTools "
                "write it. That hand is used.",
                other_hand=True,
            )
            given, turned = turned, given
        undo = given / (given**2 + _CTF_FLOOR)
        values = values * undo
        envelope = envelope**2 * given * undo
    elif a.phase_flipped:
        turned = turned * np.sign(given)
        given = np.abs(given)
    given = given * envelope
    turned = turned * envelope
    between = (given + turned) / 2
    slices = sample.predicted(sample.half_maps(between, values))
    fit = inner(values, slices)
    energy = inner(slices, slices)
    scale = (between * fit).sum(dtype=float) / max((between**2 * energy).sum(dtype=float), 1e-30)
    if z_score((turned - given) * (fit - np.float32(scale) * between * energy)) < SURE:
        return
    if may_turn and not premultiplied and not a.phase_flipped:
        warning = "The other defocus hand fits the images better, and is used. Correct rlnTomoHand."
        findings.add(warning, other_hand=True)
    else:
        findings.add(
            "The other defocus hand fits the images better, so the map is blurred, and depth can pass for motion. "
            "Reverse the hand (rlnTomoHand, or Warp's inverted angles), and extract the particles again."
        )
