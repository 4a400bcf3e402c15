"""Components that are real, but vary around the molecule: in a belt of detergent, or outside the mask.

Its place only makes a component a suspect. It is set aside if held-out particles show next to nothing of it once the
variation of the surroundings is fitted freely, so a change of the molecule that drags its belt along still counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.places import Place, Terrain, locate
from specvols_cli.stages.components.significance import USEFUL, HeldOut

BELT = "a detergent belt"
OUTSIDE = "density outside the mask"
SUBTRACTED = "what the signal subtraction left"

_SUSPECT = 0.5  # of a component: with this share explained it is named, and set aside if the rest is noise
_NEARLY_ALL = 0.9  # with this share it is set aside in any case: enough particles make any trace significant
_LEFT_OUT = 0.05  # of the mean's mass; a mask that leaves out less has only trimmed the molecule's fringe


@dataclass(frozen=True)
class Setting:
    """What is known of the molecule's surroundings before any component is."""

    halves: NDArray  # (2, N, N, N) the mean's half-maps
    resolution: float  # theirs, in angstroms
    mask_was_given: bool = False
    subtracted: bool = False  # whether a part of the molecule has been subtracted from the images
    keep: bool = False  # whether components around the molecule are only named


@dataclass(frozen=True)
class Suspicion:
    cause: str
    share: float  # of the component's variance beyond the noise, that the cause explains
    is_certain: bool


@dataclass(frozen=True)
class Survey:
    """Of the tested components, by their index."""

    places: dict[int, Place] = field(default_factory=dict)  # of those that stand out from the noise
    suspicions: dict[int, Suspicion] = field(default_factory=dict)
    nuisances: list[NDArray] = field(default_factory=list)  # volumes (B, B, B) that stand for the certain ones
    varying_outside: str | None = None  # OUTSIDE or SUBTRACTED, if components were found there

    @property
    def certain(self) -> dict[int, str]:
        return {index: suspicion.cause for index, suspicion in self.suspicions.items() if suspicion.is_certain}


@dataclass(frozen=True, kw_only=True)
class Surveyor:
    setting: Setting
    terrain: Terrain
    region: NDArray  # (B, B, B) the user's masks together, or the automatic one
    test: Callable[[Model], HeldOut]
    components_within: Callable[[NDArray], NDArray]  # fits the significant factors within a mask

    def survey(self, model: Model, test: HeldOut) -> Survey:
        real = np.flatnonzero(test.z_scores > USEFUL)
        if not len(real):
            return Survey()
        places = dict(zip(real.tolist(), locate(model.factors[real], self.terrain), strict=True))
        survey = Survey(places)
        in_belt = [index for index, place in places.items() if place.ground == "belt" and test.useful[index]]
        if in_belt:
            survey = self._with_belt(survey, model, test, in_belt)
        test = replace(test, set_aside=survey.certain)
        if test.significant and (outside := self._outside()) is not None:
            survey = self._with_outside(survey, model, test, outside)
        return survey

    def _with_belt(self, survey: Survey, model: Model, test: HeldOut, in_belt: list[int]) -> Survey:
        rivals = self.terrain.featureless_parts(model.factors[in_belt])
        suspicions = self._suspicions(model, test, suspects=in_belt, rivals=rivals, cause=BELT)
        certain = [index for index, suspicion in suspicions.items() if suspicion.is_certain]
        nuisances = [rivals[in_belt.index(index)] for index in certain]
        return replace(survey, suspicions=suspicions, nuisances=nuisances)

    def _with_outside(self, survey: Survey, model: Model, test: HeldOut, outside: NDArray) -> Survey:
        """The components are confined to the mask, but they pick up what varies beside it."""
        rivals = self.components_within(outside)
        if not len(rivals):
            return survey
        rivals = fourier.resize(rivals, model.box)
        cause = SUBTRACTED if self.setting.subtracted else OUTSIDE
        suspects = np.flatnonzero(test.useful).tolist()
        suspicions = self._suspicions(model, test, suspects=suspects, rivals=rivals, cause=cause)
        any_certain = any(suspicion.is_certain for suspicion in suspicions.values())
        nuisances = [*survey.nuisances, *rivals] if any_certain else survey.nuisances
        return Survey(survey.places, survey.suspicions | suspicions, nuisances, varying_outside=cause)

    @agreed
    def _outside(self) -> NDArray | None:
        """A mask of what lies outside the region, if the images may hold something there."""
        outside = (1 - self.region).clip(0, 1) * masks.sphere(len(self.region))
        if self.setting.subtracted:  # what it left averages to nothing, so the mean does not show where
            return outside if outside.max() > 0.5 else None
        if not self.setting.mask_was_given:
            return None
        mass = self.terrain.density * self.terrain.dense
        if np.sum(mass * outside) <= _LEFT_OUT * mass.sum():
            return None
        return outside * masks.interpolate(masks.solvent_mask(self.setting.halves), len(outside))

    def _suspicions(
        self, model: Model, test: HeldOut, *, suspects: list[int], rivals: NDArray, cause: str
    ) -> dict[int, Suspicion]:
        """Test the suspects again, with the `rivals` (k, B, B, B) fitted freely.

        The other components go first, so that a trace of them in a suspect does not speak for it. The idle ones go
        last: their decoys steady the noise's level.
        """
        innocent = np.setdiff1d(np.flatnonzero(test.useful | test.explained), suspects).tolist()
        idle = np.setdiff1d(np.arange(len(model.factors)), innocent + suspects).tolist()
        reordered = replace(model, factors=model.factors[innocent + suspects + idle])
        retest = self.test(reordered.with_nuisances(rivals))

        suspicions = {}
        for position, index in enumerate(suspects, len(innocent)):
            remaining = (retest.variance_ratios[position] - 1) / (test.variance_ratios[index] - 1)
            share = float(np.clip(1 - remaining, 0, 1))
            z_score = retest.z_scores[position]
            log.debug(f"covariance: {cause} explains {share:.0%} of component {index + 1}, and leaves z {z_score:.1f}")
            if share > _SUSPECT:
                suspicions[index] = Suspicion(cause, share, is_certain=bool(z_score < USEFUL or share > _NEARLY_ALL))
        return suspicions
