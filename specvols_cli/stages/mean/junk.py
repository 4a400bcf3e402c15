"""Each particle's contrast, and the probability that its images do not show the molecule in its pose.

Any blob matches the molecule's outline, but only the molecule matches its detail too. So each particle's contrast is
measured in both, and the pairs are fitted by a mixture: molecules, near (1, 1), and several kinds of junk.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import RING
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.inference import node_prior
from specvols_cli.inference.likelihood import LEAST_CONTRAST
from specvols_cli.inference.shrinkage import Measured
from specvols_cli.runtime.agreement import agreed

EVIDENT = 4  # standard errors
NO_MOLECULE = "no molecule"
LOST_POSE = "wrong pose or other object"
PARTIAL = "part of a molecule or near miss of the pose"
TOO_STRONG = "contrast far too high"
# Each kind's contrast in outline and detail. The last may be a real state, so it is sought only once those are known.
_KINDS = (
    (0.0, 0.0, NO_MOLECULE),
    (0.25, 0.2, LOST_POSE),
    (0.6, 0.1, LOST_POSE),
    (1.1, 0.1, LOST_POSE),
    (0.5, 0.5, PARTIAL),
)
_OUTLINE = 0.6  # this share of the map's signal lies in its outline, and the rest in its detail
_KIND_SPREAD = 0.13  # half the distance between kinds, so that they leave no gaps
_LEAST_SPREAD = 0.05  # of the molecules' contrast: views and states alone change it by this much
_JUNK_SHARE_AT_MOST = 0.5  # beyond this, the "junk" is more likely the specimen
_LIKELY = 0.25  # keeping junk costs more than losing a faint particle, which carries little signal
_SURELY_PRESENT = 0.5, 0.75  # a contrast above which nothing is junk: before the states are known, and after
_OUTLYING = 6  # robust standard deviations
_USUAL_SPREAD = 0.15  # of contrast in experimental images; less than six times this is no outlier
_UNMEASURABLE = 0.01  # a spread of contrast that no data set can tell from none
_ROUNDS = 25
_FITTED = 20_000  # particles that settle the mixture


@dataclass(frozen=True)
class Judgement:
    """A row per particle."""

    contrast: NDArray  # of mean 1, drawn towards it as far as its noise calls for
    probability: NDArray  # of being junk
    reasons: NDArray  # why it is excluded, or ""

    @classmethod
    def favourable(cls, n: int) -> "Judgement":
        return cls(np.ones(n), np.zeros(n), np.full(n, "", object))

    @property
    def excluded(self) -> NDArray:
        return self.reasons != ""

    @property
    def final(self) -> NDArray:
        """True for the particles that are excluded for a reason that no model of the motion can change."""
        return self.excluded & ~np.isin(self.reasons, [TOO_STRONG, *(reason for _, _, reason in _KINDS)])

    def revised(self, later: "Judgement") -> "Judgement":
        final = self.final
        probability = np.where(final, 1, later.probability)
        reasons = np.where(final, self.reasons, later.reasons)
        return Judgement(later.contrast, probability, reasons)

    def with_faults(self, faults: NDArray, a: Acquisition) -> "Judgement":
        """Also without the particles that have no usable image. `faults` has each image's, or ""."""
        lost = np.bincount(a.owner, faults == "") == 0
        reasons = np.where(lost, faults[a.first], self.reasons)
        return replace(self, probability=np.where(lost, 1, self.probability), reasons=reasons)


@dataclass(frozen=True)
class _Mixture:
    """Equation 3.4. Pairs are columns, (2, n)."""

    centre: NDArray  # (2, 1) the molecules' mean pair
    spread: NDArray  # (2, 2) their covariance
    shares: NDArray  # of the molecules, then of each kind of junk

    def memberships(self, pairs: Measured) -> NDArray:
        """(1 + kinds, n): each particle's posterior."""
        scale = self.centre.mean()
        junk_spread = (_KIND_SPREAD * scale) ** 2 * np.eye(2)
        logs = [_log_density(pairs, self.centre, self.spread)]
        logs += [_log_density(pairs, scale * np.c_[[x, y]], junk_spread) for x, y, _ in _KINDS[: len(self.shares) - 1]]
        return node_prior.memberships(np.array(logs).T, self.shares).chances.T

    @classmethod
    def fitted(cls, pairs: Measured, memberships: NDArray) -> "_Mixture":
        weights = memberships[0] / pairs.variance.sum(0).clip(np.median(pairs.variance.sum(0))) + 1e-300
        centre = np.average(pairs.value, 1, weights, keepdims=True)
        scatter = np.cov(pairs.value, aweights=weights, bias=True) - np.diag(np.average(pairs.variance, 1, weights))
        variances, axes = np.linalg.eigh(scatter)
        spread = axes * variances.clip((_LEAST_SPREAD * centre.mean()) ** 2) @ axes.T
        junk = memberships[1:].mean(1).clip(1e-6)
        junk *= min(1, _JUNK_SHARE_AT_MOST / junk.sum())
        return cls(centre, spread, np.r_[1 - junk.sum(), junk])


def outline_limit(evidence: NDArray) -> int:
    """The frequency at which the outline ends, given each shell's share of the signal."""
    return RING * max(1, round(np.searchsorted(np.cumsum(evidence), _OUTLINE * evidence.sum()) / RING))


def _log_density(pairs: Measured, centre: NDArray, spread: NDArray) -> NDArray:
    x, y = pairs.value - centre
    xx, yy = pairs.variance + np.diag(spread)[:, None]
    xy = spread[0, 1]
    determinant = xx * yy - xy**2
    return -((yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant + np.log(determinant)) / 2


def _memberships(pairs: Measured, whole: NDArray, kinds: int) -> tuple[NDArray, float]:
    """Each particle's posterior under the fitted mixture, and the molecules' contrast."""
    step = -(-len(whole) // _FITTED)
    sample = Measured(pairs.value[:, ::step], pairs.variance[:, ::step])
    faint = whole[::step] < np.median(whole) / 2
    memberships = np.vstack([~faint, *[faint / kinds] * kinds])
    for _ in range(_ROUNDS):
        mixture = _Mixture.fitted(sample, memberships)
        memberships = mixture.memberships(sample)
    return mixture.memberships(pairs), float(mixture.centre.mean())


def _too_strong(whole: Measured, centre: float) -> NDArray:
    deviation = whole.value - np.median(whole.value)
    spread = max(1.4826 * float(np.median(np.abs(deviation))), _USUAL_SPREAD * centre)
    return deviation > _OUTLYING * np.maximum(spread, np.sqrt(whole.variance))


@agreed
def judge(outline: Measured, detail: Measured, image: NDArray, states_known: bool = False) -> Judgement:
    """From each particle's contrast in the two zones. Particles that share an `image` are judged together."""

    def pooled(zone: Measured) -> Measured:
        together = zone.summed(image)
        return Measured(together.value[image], (together.variance * np.bincount(image))[image])

    zones = [pooled(outline), pooled(detail)]
    pairs = Measured(np.array([zone.value for zone in zones]), np.array([zone.variance for zone in zones]))
    precision = (1 / pairs.variance).sum(0)
    whole = Measured((pairs.value / pairs.variance).sum(0) / precision, 1 / precision)
    if np.median(whole.value) < 2 * np.sqrt(np.median(whole.variance)):  # too noisy to tell a molecule from nothing
        return Judgement.favourable(len(image))

    memberships, centre = _memberships(pairs, whole.value, len(_KINDS) - (not states_known))
    present = pairs.value.min(0) > _SURELY_PRESENT[states_known] * centre
    probability = np.where(present, 0, 1 - memberships[0])
    kind = np.array([reason for _, _, reason in _KINDS], object)[memberships[1:].argmax(0)]
    reasons = np.where(probability > _LIKELY, kind, "")
    strong = _too_strong(whole, centre)
    reasons[strong] = TOO_STRONG
    probability[strong] = 1

    kept = reasons == ""
    centre = float(np.average(whole.value, weights=kept / whole.variance + 1e-300))
    deviations = Measured(whole.value / centre - 1, whole.variance / centre**2)
    contrast = 1 + deviations.shrunk(max(deviations.spread(kept), _UNMEASURABLE**2))
    return Judgement(contrast.clip(LEAST_CONTRAST), probability, reasons)
