"""The contrast of each particle's own map, in outline and in detail, by which junk is judged once states are known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.inference.likelihood import LEAST_STRENGTH, Equations, diagonals, times
from specvols_cli.inference.shrinkage import Measured
from specvols_cli.stages.poses.nuisances import BLUR, RIGID

_RARE = 25  # times the coordinates' variance: a state of 1% lies ten deviations out


@dataclass(frozen=True)
class Zones:
    """The equations of the outline's frequencies and of the detail's. The volumes start with the rigid nuisances."""

    outline: Equations
    detail: Equations

    @classmethod
    def of(cls, projector: Projector, batch: Slices, outline_limit: float) -> "Zones":
        outline = Equations.of(projector, batch.between(0, outline_limit))
        detail = Equations.of(projector, batch.between(outline_limit, projector.stop))
        return cls(outline, detail)

    @property
    def whole(self) -> Equations:
        return self.outline + self.detail

    def contrasts(self, variances: NDArray) -> NDArray:
        """(b, 4): the contrast in outline and in detail, then their errors' variances.

        Pose and state, with these prior variances, are integrated out. Blur is not: it would excuse a lack of detail.
        """
        variances = np.r_[variances[:RIGID], _RARE * variances[RIGID:]]
        others = np.setdiff1d(np.arange(1, len(variances)), np.arange(RIGID)[BLUR])
        pair = self._with_two_contrasts(others).without_nuisances(variances[others])
        covariances = np.linalg.inv(pair.grams.astype(float))
        values = 1 + times(covariances, pair.rights)
        return np.column_stack([values, diagonals(covariances).clip(1e-12)])

    def _with_two_contrasts(self, others: NDArray) -> Equations:
        """The equations of some other volumes, and then of the first volume's outline and its detail."""
        rest = self.whole.among(others)
        m = len(others)
        grams = np.pad(rest.grams, ((0, 0), (0, 2), (0, 2)))
        rights = np.pad(rest.rights, ((0, 0), (0, 2)))
        for place, zone in ((m, self.outline), (m + 1, self.detail)):
            grams[:, place, :m] = grams[:, :m, place] = zone.grams[:, 0, others]
            grams[:, place, place] = zone.grams[:, 0, 0] * (1 + LEAST_STRENGTH) + 1e-6
            rights[:, place] = zone.rights[:, 0]
        return Equations(grams, rights)


def measured(contrasts: NDArray) -> tuple[Measured, Measured]:
    """The rows of `Zones.contrasts`, as `junk.judge` takes them."""
    return Measured(contrasts[:, 0], contrasts[:, 2]), Measured(contrasts[:, 1], contrasts[:, 3])
