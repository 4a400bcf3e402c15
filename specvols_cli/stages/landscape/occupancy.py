"""The share of the particles that have a region: a mixture of two levels of its density."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from specvols_cli.engine.images import passes
from specvols_cli.inference import node_prior
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import Nuisances, Scene
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape import space
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.features import Classes, of_classes
from specvols_cli.stages.landscape.grouping import NORMAL_95, Clustering, Grouping
from specvols_cli.stages.landscape.likelihoods import Likelihoods
from specvols_cli.stages.landscape.parts import Balance

_REFITS = 2  # of the region's map, which starts as the mean's density there
LEAST_EVIDENCE = 8  # nats for two levels over one; chance gives more about once in a thousand
_STRAY_VARIANCE = 9  # times the measurements' own
_STATE_ROUNDS = 200


@dataclass(frozen=True)
class Occupancy:
    shares: NDArray  # (1 + K, 3) value and 95% interval: overall, then in each state
    by_condition: NDArray  # (C, 3); (0, 3) without conditions
    chances: NDArray  # (n,) each particle's probability of having the region; 0 if it is excluded
    remaining: float  # the region's density in the particles that lack it, over that in the others
    reappearing: float  # the share of what they lack that turns up nearby


@dataclass(frozen=True)
class Readings:
    """Each included particle's density in the region, as its image alone gives it, in units of a typical error."""

    values: NDArray
    variances: NDArray
    unit: float  # of the values, in multiples of the region's map

    @classmethod
    def of(cls, likelihoods: Likelihoods, included: NDArray) -> "Readings":
        rights, grams = passes.assembled(likelihoods.terms, likelihoods.rows, len(included))[included].T.astype(float)
        typical = max(grams.mean(), 1e-30)
        grams = grams.clip(1e-6 * typical)
        return cls(rights / grams * np.sqrt(typical), typical / grams, typical**-0.5)

    def densities(self, parameters: NDArray) -> NDArray:
        """(3, n) of the readings at the low level, at the high one, and for strays: equation L.12.

        The parameters: the high level's share, both levels, the log of a factor on the noise, and the strays' share.
        """
        _, low, high, log_noise, _ = parameters
        noise = self.variances * np.exp(log_noise)
        variances = np.array([noise, noise, _STRAY_VARIANCE * (self.variances + self.spread)])
        deviations = self.values - np.array([low, high, 0])[:, None]
        return np.exp(-0.5 * deviations**2 / variances) / np.sqrt(variances) + 1e-100

    @property
    def spread(self) -> float:
        """The variance of the true values, from that of the readings."""
        return max(np.average(self.values**2 - self.variances, weights=self.variances**-2), 0.1)

    def memberships(self, parameters: NDArray) -> node_prior.Memberships:
        """Of the low level, the high one and the strays."""
        share, strays = parameters[[0, -1]]
        shares = np.array([(1 - strays) * (1 - share), (1 - strays) * share, strays])
        return node_prior.reweighed(self.densities(parameters).T, shares)

    def logs_and_slopes(self, parameters: NDArray) -> tuple[NDArray, NDArray]:
        """Each reading's log likelihood (n,), and its derivatives (5, n) by the parameters."""
        share, low, high, log_noise, strays = parameters
        mixture = self.memberships(parameters)
        ratios = self.densities(parameters) / np.exp(mixture.evidence)
        noise = self.variances * np.exp(log_noise)
        chances = mixture.chances.T[:2]
        deviations = self.values - np.array([[low], [high]])
        slopes = [
            (1 - strays) * (ratios[1] - ratios[0]),
            *(chances * deviations / noise),
            (chances * (deviations**2 / noise - 1)).sum(0) / 2,
            ratios[2] - (1 - share) * ratios[0] - share * ratios[1],
        ]
        return mixture.evidence, np.array(slopes)

    def fit(self, share: float) -> tuple[float, NDArray]:
        """The log likelihood and the parameters of the best mixture from this start. A share of 0 stays 0."""

        def cost(parameters: NDArray) -> tuple[float, NDArray]:
            logs, slopes = self.logs_and_slopes(parameters)
            return -logs.mean(), -slopes.mean(1)

        gap = np.sqrt(self.spread / (share * (1 - share))) if share else 0
        start = [share, -share * gap, (1 - share) * gap, 0 if share else np.log1p(self.spread), 0.01]
        bounds = [(1e-4, 1 - 1e-4) if share else (0, 0), (None, None), (None, None), (-2, 12), (1e-6, 0.5)]
        optimum = optimize.minimize(cost, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-11)
        return -optimum.fun * len(self.values), optimum.x

    @agreed
    def best(self) -> tuple[float, NDArray]:
        """The evidence for two levels over one, and their parameters."""
        evidence, parameters = max((self.fit(share) for share in (0.2, 0.8)), key=lambda fit: fit[0])
        if parameters[1] > parameters[2]:
            parameters = np.r_[1 - parameters[0], parameters[[2, 1, 3, 4]]]
        return evidence - self.fit(0)[0], parameters


def _with_other_motions(scene: Scene, volumes: NDArray, variances: NDArray, template: NDArray) -> Scene:
    """The scene with the landscape's motions as nuisances, less their part along the region's map."""
    shares = np.tensordot(volumes, template, 3) / np.vdot(template, template)
    others = volumes - combine(shares[:, None], template[None])
    return replace(scene, nuisances=scene.nuisances + Nuisances(others, variances + 1e-3))


def _by_state(readings: Readings, parameters: NDArray, states: NDArray) -> tuple[NDArray, NDArray]:
    """Each state's share at the high level, and its standard error if the levels were known."""
    low, high, stray = readings.densities(parameters)
    strays = parameters[-1]
    shares = np.full(states.shape[1], parameters[0])
    stray = stray * strays / (1 - strays)
    for _ in range(_STATE_ROUNDS):
        mixed = states @ shares * high + states @ (1 - shares) * low + stray
        having = shares * (high / mixed @ states)
        lacking = (1 - shares) * (low / mixed @ states)
        shares = having / (having + lacking + 1e-30)
    slopes = states * ((high - low) / mixed)[:, None]
    return shares, np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes + np.eye(len(shares)))))


def _levels(likelihoods: Likelihoods, readings: Readings, parameters: NDArray, included: NDArray) -> Classes:
    """The particles' memberships of the low level and the high one."""
    chances = readings.memberships(parameters).chances[:, :2].astype(np.float32)
    local_chances = chances[np.cumsum(included)[likelihoods.rows] - 1]
    return Classes(likelihoods.rows, local_chances.__getitem__, readings.unit * parameters[1:3, None])


def _reappearing(scene: Scene, levels: Classes, template: NDArray, mask: NDArray) -> float:
    """From the change of the whole map between the levels, outside the mask too."""
    scene = replace(scene, region=np.maximum(scene.region, mask))
    change = space.first_volumes(scene, of_classes(levels, scene)[0], "occupancy, surroundings").mean(0)[0]
    to_low_level = -np.sign(np.vdot(change, template)) * change
    return Balance.of(to_low_level, mask > mask.max() / 2).reappearing


def _with_intervals(shares: NDArray, errors: NDArray) -> NDArray:
    return shares[:, None] + NORMAL_95 * np.outer(errors, [0, -1, 1])


def _by_condition(readings: Readings, parameters: NDArray, grouping: Grouping, from_levels: float) -> NDArray:
    """(C, 3). `from_levels` is the variance that the levels' own errors add."""
    condition = grouping.condition[grouping.condition >= 0]
    shares, errors = _by_state(readings, parameters, np.eye(len(grouping), dtype=np.float32)[condition])
    intervals = _with_intervals(shares, np.sqrt(errors**2 + from_levels))
    chances = readings.memberships(parameters).chances[:, [1]]
    clusterings = [grouping.clustering(index, chances[condition == index]) for index in range(len(grouping))]
    return np.concatenate([each.widened(row[None]) for each, row in zip(clusterings, intervals, strict=True)])


def estimate_occupancy(
    scene: Scene,
    mean: NDArray,
    mask: NDArray,
    *,
    motions: NDArray,
    variances: NDArray,
    states: NDArray,
    included: NDArray,
    copies: Copies,
    grouping: Grouping | None,
) -> Occupancy | None:
    """None if the images show no two levels. All maps are at the scene's box.

    `motions` (d, B, B, B) are the landscape's axes, with these `variances`, and `states` (n, K) the memberships.
    """
    masked = replace(scene, region=mask)
    whole = mean * mask
    templates = np.array([[whole], [whole]])
    for step in range(_REFITS + 1):
        viewed = _with_other_motions(masked, motions, variances, templates.mean(0)[0])
        if step == _REFITS:
            break
        label = f"occupancy, round {step + 1}"
        likelihoods = space.measure(viewed, templates, label, held_out=False)
        readings = Readings.of(likelihoods, included)
        levels = _levels(likelihoods, readings, readings.best()[1], included)
        templates = space.next_volumes(masked, levels, templates, f"{label}, map")
        templates *= np.sign(np.vdot(templates.mean(0), whole)) or 1  # so that the high level has more density

    likelihoods = space.measure(viewed, templates, "occupancy")
    readings = Readings.of(likelihoods, included)
    evidence, parameters = readings.best()
    slopes = readings.logs_and_slopes(parameters)[1][:4]
    inflation = Clustering.of(slopes[:1].T, copies.molecule[included]).inflation[0]
    if evidence < LEAST_EVIDENCE * inflation:
        return None
    information = slopes @ slopes.T
    error = np.sqrt(np.linalg.pinv(information)[0, 0])
    shares, errors = _by_state(readings, parameters, states[included])
    from_levels = max(error**2 - 1 / information[0, 0], 0)
    errors = np.sqrt(inflation * np.r_[error**2, errors**2 + from_levels])

    template = templates.mean(0)[0]
    low, high = np.vdot(mean, template) + readings.unit * parameters[1:3] * np.vdot(templates[0], templates[1])
    lacking, having, _ = readings.memberships(parameters).chances.T
    chances = np.zeros(len(included), np.float32)
    chances[included] = having / (having + lacking).clip(1e-30)
    return Occupancy(
        shares=_with_intervals(np.r_[parameters[0], shares], errors).clip(0, 1),
        by_condition=_by_condition(readings, parameters, grouping, from_levels) if grouping else np.zeros((0, 3)),
        chances=chances,
        remaining=float(low / high) if high > 0 else 1.0,
        reappearing=_reappearing(scene, _levels(likelihoods, readings, parameters, included), template, mask),
    )
