"""Were the images prepared as their particle file says? Each test corrects what it can, and says what it found.

All compare the images of one half of a sample with the map of the other, so that no image vouches for itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.stages.checks import ctf_correction, geometry
from specvols_cli.stages.checks.examined import (
    MOST_IMAGES,
    ExaminedImages,
    draw_sample,
    inner,
    kept_by_mask,
    largest_set,
    sets,
    z_score,
)
from specvols_cli.stages.checks.findings import SURE, Findings

_NOISE_FREE = 0.3  # the share of all power that the map explains, above which empty corners are only solvent
_NORM_APPLIED = 0.6  # the slope of the log amplitude in the log gain: 1 if it was applied, and 0 or less if not


def examine(
    a: Acquisition,
    read: Callable[[NDArray], NDArray],
    *,
    depth: NDArray | None = None,
    may_turn_hand: bool = False,
    told_flipped: bool = False,
    magnification_sense_known: bool = True,
) -> Findings:
    """`depth` is the part of a tilt series' defoci whose sign is the hand's. What the user told is never overruled."""
    samples = [sample for part in sets(a) if (sample := draw_sample(a, read, part))]
    if not samples:
        return Findings()
    largest = samples[0]
    findings = Findings(sample=largest)
    if a.ctf is not None:
        _check_ctf_correction(a, samples, told_flipped, findings)
    treated = findings.corrections.apply(a)
    if depth is not None and a.ctf is not None and depth.any():
        ctf_correction.check_hand(treated, largest, depth, may_turn_hand, findings)
    if a.counts is None:
        geometry.check_shifts(treated, largest, findings)
    _check_norm(treated, largest, findings)
    _check_mask(treated, largest, findings)
    _check_signs(treated, samples, findings)
    if geometry.stretch(a) > geometry.FELT_STRETCH:  # groups are compared with each other too, so in one sample
        corrected = findings.corrections.apply(a, depth)
        if mixed := draw_sample(corrected, read, largest_set(corrected), images_wanted=MOST_IMAGES):
            geometry.check_magnification(mixed, magnification_sense_known, findings)
    if findings.corrections.magnification_inverted:
        findings.sample = replace(largest, acquisition=findings.corrections.apply(a, depth))
    return findings


def _groups_like(a: Acquisition, sample: ExaminedImages) -> list[int]:
    """The optics groups of the set that a sample stands for."""
    groups_of_sets = (np.unique(a.group[a.images_of(part)]).tolist() for part in sets(sample.acquisition))
    return next(groups for groups in groups_of_sets if a.group[sample.images[0]] in groups)


def _check_ctf_correction(
    a: Acquisition, samples: list[ExaminedImages], told_flipped: bool, findings: Findings
) -> None:
    treatments = [ctf_correction.ctf_treatment(sample) for sample in samples]
    groups_of = [_groups_like(a, sample) for sample in samples]
    decided = {group for groups, treatment in zip(groups_of, treatments, strict=True) if treatment for group in groups}
    declared = [(group.premultiplied, flag) for group, flag in zip(a.groups, a.flipped, strict=True)]
    # The largest set also speaks for those that are too small to tell.
    alike = [group for group, kind in enumerate(declared) if kind == declared[groups_of[0][0]]]
    groups_of[0] += [group for group in alike if group not in decided]
    for groups, treatment in zip(groups_of, treatments, strict=True):
        if treatment:
            whose = "The images" + (f" of optics group {a.groups[groups[0]].number}" if len(samples) > 1 else "")
            ctf_correction.follow(a, treatment, groups, whose, told_flipped, findings)


def _check_norm(a: Acquisition, sample: ExaminedImages, findings: Findings) -> None:
    """Images whose amplitude rises in step with the factor that they are to be multiplied by have had it."""
    gain = np.log(np.abs(a.gain[sample.images]))
    amplitude = np.log(sample.amplitude)
    if gain.std() < 1e-3:
        return
    (gain_variance, covariance), (_, amplitude_variance) = np.cov(gain, amplitude)
    beyond_chance = covariance**2 * len(gain) > SURE**2 * gain_variance * amplitude_variance
    if covariance > _NORM_APPLIED * gain_variance and beyond_chance:
        findings.add("The images already hold their rlnNormCorrection, so it is not applied again.", norm_applied=True)


def _check_mask(a: Acquisition, sample: ExaminedImages, findings: Findings) -> None:
    if (kept := kept_by_mask(sample.roughness)) == 1:
        return
    factor = sample.transfer(a)
    if (sample.half_maps(factor).power[sample.shell] * (factor**2).mean(0)).mean() < _NOISE_FREE:
        warning = (
            f"The images are masked outside a circle, which keeps {kept:.0%} of the noise. That is allowed for, but "
            "what moves or is delocalised beyond the circle is lost."
        )
        findings.add(None if a.dose is not None else warning, noise_kept=round(kept, 4))  # RELION masks every tilt


def _check_signs(a: Acquisition, samples: list[ExaminedImages], findings: Findings) -> None:
    """Whether a smaller set has the opposite contrast to the largest."""
    first, *others = samples
    maps = first.half_maps(first.transfer(a)) if others else None
    for sample in others:
        assert maps is not None
        if sample.voxels.count != first.voxels.count:
            continue
        if z_score(sample.transfer(a) * inner(sample.values, sample.predicted(maps))) < -SURE:
            groups = _groups_like(a, sample)
            images = np.unique(a.image[np.isin(a.group[a.first], groups)]).tolist()
            findings.add(
                f"The images of optics group {a.groups[groups[0]].number} have the opposite contrast to the others, "
                "so they are negated.",
                negated=[*findings.corrections.negated, *images],
            )
