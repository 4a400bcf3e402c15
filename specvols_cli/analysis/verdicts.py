"""The test of motion, the components' places and the state of the poses, in words."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from specvols_cli.analysis.sample_verdicts import Merged, comparison_sentence
from specvols_cli.runtime.words import listed
from specvols_cli.stages.components.comparison import Comparison
from specvols_cli.stages.components.covariance import Covariance
from specvols_cli.stages.components.places import Place
from specvols_cli.stages.components.significance import THRESHOLD, HeldOut
from specvols_cli.stages.components.surroundings import BELT, OUTSIDE, SUBTRACTED, Survey
from specvols_cli.stages.poses.appraisal import WORTHWHILE, Appraisal
from specvols_cli.stages.poses.nuisances import BLUR, PoseError
from specvols_cli.stages.poses.refinement import Refined

_BLURRING_DEGREES = 1  # an error of the angles, per axis, that is worth a warning
_BLURRING_SHIFT = 1 / 8  # one of the shifts, over the resolution: it costs the finest detail a quarter of its amplitude
_NONLINEAR_DEGREES = 3  # beyond this, what a pose error leaves after its first-order fit can rival a motion

_IN_THE_TEST = "when found in one half of the particles and tested in the other"
_GROUNDS = {
    "ordered": "on well-ordered density",
    "unresolved": "on the molecule",
    "featureless": "in density without fine detail",
    "belt": "in a belt of featureless density around the molecule",
    "empty": "where the mean has next to no density",
}
_SURROUNDINGS = {
    BELT: "a detergent belt, or a like ring of lipid or other disordered density",
    OUTSIDE: "density that varies outside the mask",
    SUBTRACTED: "what the signal subtraction left outside the mask",
}


def _named(noun: str, indices: Sequence[int]) -> str:
    """Such as "Components 2 and 3"."""
    plural = "s" if len(indices) > 1 else ""
    return f"{noun}{plural} {listed(index + 1 for index in indices)}"


def verdict(test: HeldOut, comparison: Comparison | None = None, merged: Merged | None = None) -> str:
    """A headline, a colon, and some sentences."""
    sentences = [_finding(test, comparison, merged)]
    if merged and test.significant:
        sentences.append(
            f"Samples may have been merged, since {_named('component', merged.components)} cannot be told from a "
            f"difference between the {merged.unit}."
        )
    if merged:
        sentences.append(merged.advice)
    if comparison:
        sentences.append(comparison_sentence(comparison))
    samples_may_differ = test.following_micrographs.any() or (comparison and comparison.is_real)
    if not test.significant and not samples_may_differ:
        sentences.append("Differences between the particle maps are noise.")
    return " ".join(sentences)


def _finding(test: HeldOut, comparison: Comparison | None, merged: Merged | None) -> str:
    tested = len(test.z_scores)
    explained = np.flatnonzero(test.explained & (test.z_scores > THRESHOLD))
    if merged:
        explained = np.setdiff1d(explained, merged.components)
    blamed = [test.causes[index] for index in explained]
    causes = dict.fromkeys(cause if cause in _SURROUNDINGS else "the imaging" for cause in blamed)
    one = len(explained) == 1
    excuse = f"but {'is' if one else 'are'} explained by {listed(causes)}" if causes else ""
    others = f" Another {'does' if one else f'{len(explained)} do'} too, {excuse}." if causes else ""
    if test.significant:
        return f"motion detected: {_standing(test.significant, tested)}, {_IN_THE_TEST}.{others}"
    if merged:
        follow = "follows" if len(merged.components) == 1 else "follow"
        return (
            f"samples may have been merged: {_standing(len(merged.components), tested)} "
            f"(z = {test.z_scores[merged.components].max():.0f}), but {follow} the {merged.unit}. That is not counted, "
            f"since ice or optics could do it too, and the maps leave it out.{others}"
        )
    headline = "the conditions differ, but faintly" if comparison and comparison.is_real else "no motion detected"
    if causes:
        return f"{headline}: {_standing(len(explained), tested)}, {excuse}."
    return f"{headline}: none of the {tested} components stands above the noise, {_IN_THE_TEST}."


def _standing(count: int, tested: int) -> str:
    return f"{count} of {tested} components {'stands' if count == 1 else 'stand'} above the noise"


def place_in_words(place: Place) -> str:
    x, y, z = map(round, place.centre)
    return f"{_GROUNDS[place.ground]}, about {place.radius:.0f} Å around ({x}, {y}, {z}) Å from the box's centre"


def place_entry(place: Place) -> dict[str, Any]:
    return {
        "ground": place.ground,
        "centre_angstroms": [round(value, 1) for value in place.centre],
        "radius_angstroms": round(place.radius, 1),
        "words": place_in_words(place),
    }


def summary(
    test: HeldOut, survey: Survey, comparison: Comparison | None = None, merged: Merged | None = None
) -> dict[str, Any]:
    def entry(index: int, cause: str | None) -> dict[str, Any]:
        shares = {name: float(values[index]) for name, values in test.shares.items()}
        if suspicion := survey.suspicions.get(index):
            shares[suspicion.cause] = suspicion.share
        place = survey.places.get(index)
        return {
            "z": round(float(test.z_scores[index]), 1),
            "counted": bool(test.counted[index]),
            "explained_by": cause,
            "shares": {name: round(share, 2) for name, share in shares.items()},
            "place": place_entry(place) if place else None,
        }

    of_samples: dict[str, Any] = {}
    if comparison:
        of_samples["conditions_z"] = round(comparison.z_score, 1)
        of_samples["conditions_differ"] = comparison.is_real
    if merged:
        of_samples["may_be_merged"] = True
        of_samples["merged_by"] = merged.column
    return of_samples | {
        "significant_components": test.significant,
        "verdict": verdict(test, comparison, merged),
        "z_scores": test.z_scores.round(1).tolist(),
        "components": [entry(index, cause) for index, cause in enumerate(test.causes)],
    }


def place_lines(test: HeldOut, survey: Survey) -> list[str]:
    """For the log: where each component lies that stands above the noise."""
    return [
        f"component {index + 1} (z {test.z_scores[index]:.0f}) lies {place_in_words(place)}"
        for index, place in survey.places.items()
        if test.z_scores[index] > THRESHOLD
    ]


def _fate(indices: Sequence[int], covariance: Covariance) -> str:
    """What has become of these components, which are not counted."""
    if set(indices) <= set(covariance.left_out):
        return "not counted as a motion, and kept out of the coordinates"
    return "not counted as a motion, but -q or --method lstsq leaves it in the coordinates"


def artefact_warnings(covariance: Covariance, micrographs_known: bool) -> list[str]:
    """Of the components that the imaging explains."""
    test = covariance.test
    warnings = []
    for index, cause in enumerate(test.causes):
        if cause is None or cause in _SURROUNDINGS:
            continue
        name = "optics group" if cause == "micrograph" and not micrographs_known else cause
        warnings.append(
            f"Component {index + 1} stands above the noise, but {name} explains {test.shares[cause][index]:.0%} of it. "
            f"It is {_fate([index], covariance)}."
        )
    return warnings


def surroundings_warnings(covariance: Covariance) -> list[str]:
    """One for each kind of surroundings that varies, and each thing that was done about it."""
    test = covariance.test
    groups = defaultdict(list)
    for index, suspicion in covariance.survey.suspicions.items():
        blamed_on_imaging = test.causes[index] in test.shares
        if test.z_scores[index] > THRESHOLD and not blamed_on_imaging:
            groups[suspicion.cause, suspicion.is_certain].append(index)

    warnings = []
    for (cause, is_certain), indices in groups.items():
        shares = listed(f"{covariance.survey.suspicions[index].share:.0%}" for index in indices)
        finding = f"{_named('Component', indices)}: {shares} of the variance is explained by {_SURROUNDINGS[cause]}."
        if indices[0] in test.set_aside:
            outcome = f"That is {_fate(indices, covariance)}. To study it, add --keep-surroundings."
        elif is_certain:
            outcome = "That is counted, as the options ask, but it is no motion of the molecule within."
        else:
            outcome = "The rest may be the molecule's, so it is counted. Look at eigenvolume_*.mrc."
        warnings.append(f"{finding} {outcome}")
    if (outside := covariance.survey.varying_outside) and test.significant:
        warnings.append(
            f"The images show {_SURROUNDINGS[outside]}. Where that reaches into the mask it counts as a motion, so "
            "distrust components at the mask's edge."
        )
    return warnings


def disorder_warnings(places: Sequence[Place]) -> list[str]:
    """Of the coordinates that are kept, though their places leave it in doubt that they are the molecule's."""
    off_molecule = ("featureless", "belt", "empty")
    doubtful = [index for index, place in enumerate(places) if place.smooth and place.ground in off_molecule]
    if not doubtful:
        return []
    return [
        f"{_named('Coordinate', doubtful)}: neither the change nor the mean has fine detail there. It may be "
        "disordered density, such as detergent, or a domain that swings far or is seldom there. It is kept; a "
        "--focus-mask on the rest would leave it out."
    ]


def subtraction_warnings(test: HeldOut, survey: Survey) -> list[str]:
    """For subtracted images: of the counted components that lie where the subtracted part may have been."""
    doubtful = [index for index, place in survey.places.items() if test.counted[index] and place.ground == "empty"]
    if not doubtful:
        return []
    return [
        f"{_named('Component', doubtful)}: the mean has next to no density there, so it may be what the signal "
        "subtraction left. It is counted; a tighter --mask would test that."
    ]


def _gain(before: float, after: float, axes: int) -> float:
    """The log likelihood per particle from errors of size `before`, of which the images leave `after`."""
    ratio = max(before / max(after, 1e-30), 1) ** 2
    return axes / 2 * float(ratio - 1 - np.log(ratio))


def _refined_faults(refined: Refined, appraisal: Appraisal) -> list[str]:
    """A clause for each thing that refinement found to be off."""
    before = refined.error_before
    after = refined.error_after
    angle_gain = _gain(before.degrees, after.degrees, axes=3)
    shift_gain = _gain(before.angstroms, after.angstroms, axes=2)
    enough = min(WORTHWHILE / 2, max(angle_gain, shift_gain))  # of two that are worthwhile together, one has half
    poses_were_off = appraisal.gains.pose > WORTHWHILE

    faults = []
    if appraisal.fitted or (poses_were_off and angle_gain >= enough):
        faults.append(f"the angles were off by about {before.degrees:.1f}° per axis (now {after.degrees:.1f}°)")
    if appraisal.fitted or (poses_were_off and shift_gain >= enough):
        faults.append(f"the shifts were off by about {before.angstroms:.1f} Å per axis (now {after.angstroms:.1f} Å)")
    if appraisal.gains.defocus > WORTHWHILE:
        change = np.sqrt(np.mean(refined.adjustments.defoci**2))
        faults.append(f"the defoci were off (changed by about {change:.0f} Å)")
    # Wrong poses blur the mean, which passes for a spread of B factors until they are mended.
    blur_left = refined.variances[BLUR.start] / max(appraisal.variances[BLUR.start], 1e-30)
    if appraisal.gains.blur > WORTHWHILE and (not faults or appraisal.gains.blur * blur_left > WORTHWHILE / 2):
        faults.append(f"the B factors were off (changed by about {refined.adjustments.b_factors.std():.0f} Å²)")
    return faults


def _unrefined_faults(error: PoseError, resolution: float) -> list[str]:
    faults = []
    if error.degrees > _BLURRING_DEGREES:
        faults.append(f"angles are off by about {error.degrees:.1f}° per axis")
    if error.angstroms > _BLURRING_SHIFT * resolution:
        faults.append(f"shifts are off by about {error.angstroms:.1f} Å per axis")
    return faults


def pose_warnings(
    error: PoseError | None,
    appraisal: Appraisal | None,
    refined: Refined | None,
    *,
    resolution: float,
    field_of_view: float,
    anything_moves: bool,
) -> list[str]:
    """`error` is that of the input's poses, if it was measured. `resolution` is the mean's, in angstroms."""
    warnings = []
    already_fitted = appraisal is not None and appraisal.fitted
    if refined and appraisal:
        reason = "The poses had been fitted to one consensus map, which hides a part of any motion. " * already_fitted
        faults = listed(_refined_faults(refined, appraisal))
        optimistic_to = 2 * field_of_view / len(refined.mean_change)
        warnings.append(
            f"{reason}The particles were refined, since {faults}: see particles_refined.star. Each half-set was "
            "aligned to the other's map, so they are no longer strictly independent, and their FSC is optimistic up "
            f"to {optimistic_to:.0f} Å."
        )
    elif error and not already_fitted and (excessive := _unrefined_faults(error, resolution)):
        warnings.append(
            f"The {', and the '.join(excessive)}. That is fitted apart from the motion, but blurs the maps."
        )

    remaining = refined.error_after if refined else error
    if anything_moves and remaining and remaining.degrees > _NONLINEAR_DEGREES:
        warnings.append(
            f"The angles are so uncertain ({remaining.degrees:.1f}° per axis) that a weak component may be only "
            "pose error."
        )
    return warnings
