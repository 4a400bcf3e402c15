"""Checks that turn a doubtful result into a plain warning."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import near_planes
from specvols_cli.stages.components.confounders import cubic, view_terms
from specvols_cli.stages.poses import nuisances

_FOLLOWS = 0.15  # the share of a coordinate's variance that a nuisance may explain
_SAMPLE = 20_000


def mean_warnings(
    halves: NDArray, mask: NDArray, acquisition: Acquisition, excluded: NDArray, reference: NDArray | None
) -> list[str]:
    warnings = []
    box = min(len(mask), 48)
    first, second = fourier.resize(halves, box) * masks.interpolate(mask, box)
    fsc = fourier.shell_correlation(fourier.to_spectrum(first), fourier.to_spectrum(second))
    # Wrong poses give the spherical average, on which the half-maps agree; only the rest is structure.
    shell = np.rint(masks.centre_distance(box) * box * 2).astype(int).ravel()
    plain = [
        half - (np.bincount(shell, half) / np.bincount(shell).clip(1))[shell]
        for half in fourier.resize(halves, box).reshape(2, -1)
    ]
    shaped = fourier.shell_correlation(*fourier.to_spectrum(np.reshape(plain, (2, box, box, box))))
    if shaped[2:9].mean() < 0.5:
        warnings.append(
            "The half-maps show no structure. Check that the poses belong to these images, the pixel size, "
            "and whether the images are phase-flipped (--phase-flipped)."
        )
    if reference is not None:
        ours = first + second
        theirs = fourier.resize(reference, box) * masks.interpolate(mask, box)
        agreement = fourier.shell_correlation(fourier.to_spectrum(ours), fourier.to_spectrum(theirs))
        shells = np.flatnonzero(fsc[2:] > 0.5) + 2 if (fsc[2:] > 0.5).any() else np.arange(2, len(fsc))
        if (value := agreement[shells].mean()) < 0.7:
            warnings.append(
                f"The mean disagrees with the reference map (average FSC {value:.2f} at low resolution). "
                "Check the contrast's sign, the hand, the pixel size, and that both come from one refinement."
            )
    coverage = near_planes(acquisition.rotations[:: -(-len(acquisition.rotations) // _SAMPLE), 2]).mean(0)
    if np.quantile(coverage, 0.05) < 0.2 * coverage.mean():
        warnings.append("The views are strongly preferred, so maps and motions are blurred along some directions.")
    if excluded.mean() > 0.2:
        warnings.append(f"{excluded.mean():.0%} of the particles do not match the mean. Consider a 3D classification.")
    return warnings


def _explained(values: NDArray, features: NDArray) -> NDArray:
    """The share of each column's variance that a linear fit to the features explains, beyond chance."""
    design = np.column_stack([np.ones(len(values)), features])
    solution, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-8)
    left = ((values - design @ solution) ** 2).sum(0) / max(len(values) - rank, 1)
    return 1 - left / values.var(0, ddof=1).clip(1e-300) if len(values) > 5 * rank else np.zeros(values.shape[1])


def dependence(points: NDArray, acquisition: Acquisition, contrast: NDArray, included: NDArray) -> dict[str, NDArray]:
    """For each nuisance, the share of every coordinate's variance that follows it."""
    rows = np.flatnonzero(included)[:: -(-int(included.sum()) // _SAMPLE)]
    acquisition = acquisition.first_images()
    group = acquisition.group[rows]
    features = {
        "viewing direction": view_terms(acquisition.views[rows]),
        "contrast": cubic(contrast[rows].astype(float)),
        "optics group": group[:, None] == np.argsort(-np.bincount(group))[:50],
    }
    if acquisition.ctf is not None:
        features["defocus"] = cubic(acquisition.ctf[rows, :2].mean(1))
    return {name: _explained(points[rows].astype(float), values) for name, values in features.items()}


def coordinate_warnings(points: NDArray, acquisition: Acquisition, contrast: NDArray, included: NDArray) -> list[str]:
    return [
        f"Coordinate {i + 1} follows the {name} ({shares[i]:.0%} of its variance), so it may not be a motion."
        for name, shares in dependence(points, acquisition, contrast, included).items()
        for i in np.flatnonzero(shares > _FOLLOWS)
    ]


def rigid_warnings(eigenvolumes: NDArray, rigid: NDArray) -> list[str]:
    """Warn of eigenvolumes that are only the mean itself, or its shifts and turns (`nuisances.nuisance_volumes`)."""
    warnings = []
    for volumes, what in (
        (rigid[nuisances.CONTRAST], "a change of contrast"),
        (rigid[nuisances.POSE], "a shift or turn of the whole mean (pose error)"),
    ):
        basis = np.linalg.qr(volumes.reshape(len(volumes), -1).T)[0]
        shares = ((eigenvolumes.reshape(len(eigenvolumes), -1) @ basis) ** 2).sum(1)
        warnings += [
            f"Coordinate {i + 1} is {shares[i]:.0%} {what}, not a motion." for i in np.flatnonzero(shares > 0.7)
        ]
    return warnings
