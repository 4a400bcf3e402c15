"""The test of motion and the state of the poses, in words."""

from collections.abc import Mapping
from typing import Any

from specvols_cli.stages.components.significance import HeldOut

_BLURRING_DEGREES = 1  # a pose error per axis that is worth a warning
_NONLINEAR_DEGREES = 3  # beyond this, what a pose error leaves after its first-order fit can rival a motion


def verdict(test: HeldOut) -> str:
    tested, artefacts = len(test.z_scores), int(test.explained.sum())
    if test.significant:
        return (
            f"motion detected: {test.significant} of {tested} components stand above the noise in particles that did "
            "not fit them." + f" Another {artefacts} do too, but are explained by the imaging." * bool(artefacts)
        )
    if artefacts:
        return (
            f"no motion detected: {artefacts} of {tested} components stand above the noise, but are explained by the "
            "imaging. Differences between the particle maps are noise."
        )
    return (
        f"no motion detected: none of the {tested} components stands above the noise in particles that did "
        "not fit it. Differences between the particle maps are noise."
    )


def summary(test: HeldOut) -> dict[str, Any]:
    components = [
        {
            "z": round(float(test.z_scores[i]), 1),
            "counted": bool(test.counted[i]),
            "explained_by": cause,
            "shares": {name: round(float(shares[i]), 2) for name, shares in test.shares.items()},
        }
        for i, cause in enumerate(test.causes)
    ]
    return {
        "significant_components": test.significant,
        "verdict": verdict(test),
        "z_scores": test.z_scores.round(1).tolist(),
        "components": components,
    }


def artefact_warnings(test: HeldOut) -> list[str]:
    return [
        f"Component {i + 1} stands above the noise, but {cause} explains {test.shares[cause][i]:.0%} of it. It is not "
        "counted as a motion, and is kept out of the coordinates."
        for i, cause in enumerate(test.causes)
        if cause
    ]


def pose_warnings(poses: Mapping[str, Any], significant: int) -> list[str]:
    """`poses` are the summary's entries on them."""
    degrees, warnings = poses.get("pose_error_degrees", 0), []
    if poses["poses_refined"]:
        warnings.append(
            f"The poses are off by about {degrees:.1f} degrees per axis, and were refined to about "
            f"{poses['refined_pose_error_degrees']:.1f}: see particles_refined.star, which also has any refined "
            "B factors and defoci. Each half-set was aligned to the other's map, so they are no longer strictly "
            "independent, and their FSC is optimistic up to "
            f"{poses['refinement_resolution']:.0f} A."
        )
    elif degrees > _BLURRING_DEGREES and not poses.get("poses_already_fitted"):
        warnings.append(
            f"The poses are off by about {degrees:.1f} degrees per axis. That is fitted apart from the motion, but "
            "blurs the maps."
        )
    if significant and poses.get("refined_pose_error_degrees", degrees) > _NONLINEAR_DEGREES:
        warnings.append("The poses are so uncertain that a weak component may be only pose error.")
    return warnings
