"""Whether a conversion between programs has spoiled the shifts or the magnification.

Shrinking values that are merely noisy improves their fit too. So a correction must beat that, as well as the values
as given.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.stages.checks.examined import ExaminedImages, inner, z_score
from specvols_cli.stages.checks.findings import LIKELY, SURE, Findings

_FELT_PHASE = 0.1  # radians; smaller shifts change nothing that the sample could see
_CLEARLY_BETTER = 1.05  # than the file's shifts, in the agreement of the halves
_SHRINKAGES = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8)  # the shares of the shifts' variance that may be true, if they are noisy
FELT_STRETCH = 0.002  # a smaller one moves the edge of a molecule of 300 A by less than a third of an angstrom
_HARMFUL_STRETCH = 0.01  # twice this, in the wrong sense, can pass for motion


@dataclass(frozen=True)
class _Fit:
    """The images with their shifts scaled, and what the other half's map predicts for them: each (K, S)."""

    values: NDArray
    slices: NDArray

    @property
    def agreement(self) -> NDArray:
        return inner(self.values, self.slices)

    @property
    def slope(self) -> NDArray:
        """Of the agreement, in each sample's phase."""
        return inner(1j * self.values, self.slices)


def check_shifts(a: Acquisition, sample: ExaminedImages, findings: Findings) -> None:
    """Whether the images agree better with the shifts as a faulty conversion would have left them."""
    shifts = a.shifts[sample.images]
    phase = np.asarray(2 * np.pi * shifts @ sample.frequencies.T, np.float32)
    if phase.std() < _FELT_PHASE:
        return
    transfer = sample.transfer(a)

    def fit(factor: float) -> _Fit:
        values = sample.values if factor == 1 else sample.values * np.exp(1j * (1 - factor) * phase)
        return _Fit(values, transfer * sample.predicted(sample.half_maps(transfer, values)))

    given = fit(1)
    if abs(z_score(phase * given.slope)) < SURE:  # no gain from scaling them either way
        return
    faults = {
        -1.0: "have the wrong sign, and are reversed",
        0.0: "have already been applied to the images, and are ignored",
        a.pixel_size: "are in pixels, not Å, and are converted",
        1 / a.pixel_size: "are in Å, not pixels, and are converted",
    }
    agreements = {factor: fit(factor).agreement.sum(1, keepdims=True) for factor in (1, *faults, *_SHRINKAGES)}

    def beats_given(factor: float) -> bool:
        clearly = agreements[factor].sum() > _CLEARLY_BETTER * agreements[1].sum()
        return clearly and z_score(agreements[factor] - agreements[1]) > SURE

    fault = max(faults, key=lambda factor: agreements[factor].sum())
    shrinkage = max(_SHRINKAGES, key=lambda factor: agreements[factor].sum())
    variance = float(np.mean(shifts**2))
    is_noise = z_score(agreements[shrinkage] - agreements[fault]) > LIKELY
    if 0 < fault < 1 and not is_noise:
        # Noise that shrinks the shifts as much leaves most of the true ones unexplained; a wrong unit leaves none.
        halfway = fault**2 * variance * (1 - fault) / (1 + fault)
        is_noise = _errors_exceed(fit(fault), sample.frequencies, halfway)
    if beats_given(fault) and not is_noise:
        warning = f"The images show that the file's shifts {faults[fault]}. Check the conversion."
        findings.add(warning, shift_factor=fault)
    elif beats_given(shrinkage):
        findings.add(
            f"The file's shifts are off by about {np.sqrt((1 - shrinkage) * variance):.1f} Å per axis, at random. "
            "Check that the origins belong to this extraction."
        )


def _errors_exceed(fit: _Fit, frequencies: NDArray, variance: float) -> bool:
    """Whether the shifts' remaining errors clearly have more than this variance per axis, in square angstroms.

    Alternate frequencies estimate each image's error twice, with independent noise.
    """
    rates = 2 * np.pi * frequencies
    parts = (slice(0, None, 2), slice(1, None, 2))
    slopes = [fit.slope[:, part] @ rates[part] for part in parts]
    curvatures = [inner(fit.slices, fit.slices)[:, part] @ rates[part] ** 2 for part in parts]
    return z_score(slopes[0] * slopes[1] - variance * curvatures[0] * curvatures[1]) > LIKELY


def stretch(a: Acquisition) -> float:
    """How far the magnification matrices are from the identity, at most."""
    return float(np.abs(np.subtract([group.magnification for group in a.groups], (1, 0, 0, 1))).max())


def check_magnification(sample: ExaminedImages, sense_is_known: bool, findings: Findings) -> None:
    """Whether the images fit the inverses of their matrices. Sources disagree on the sense of cryoSPARC's."""
    a = sample.acquisition

    def log_likelihoods(candidate: Acquisition) -> NDArray:
        images = replace(sample, acquisition=candidate)
        transfer = images.transfer()
        slices = transfer * images.predicted(images.half_maps(transfer))
        return inner(2 * images.values - slices, slices)

    inverted = log_likelihoods(Corrections(magnification_inverted=True).apply(a))
    advantage = z_score(inverted - log_likelihoods(a))
    source = "magnification matrices" if sense_is_known else "values of ctf/anisomag"
    if advantage > (SURE if sense_is_known else LIKELY):
        plain = replace(a, groups=tuple(replace(group, magnification=(1.0, 0.0, 0.0, 1.0)) for group in a.groups))
        if z_score(inverted - log_likelihoods(plain)) > 0:
            warning = f"The images show that the file's {source} have the inverse of RELION's sense. They are taken so."
            findings.add(warning, magnification_inverted=True)
        else:
            findings.add(f"The images fit better without the file's {source}, which are still used. Check them.")
    elif not sense_is_known and advantage > -LIKELY and stretch(a) > _HARMFUL_STRETCH:
        findings.add(
            f"ctf/anisomag stretches the images by {stretch(a):.1%}, and they do not show in which sense. It is taken "
            "as RELION's matrix less the identity. In the wrong sense it can pass for motion."
        )
