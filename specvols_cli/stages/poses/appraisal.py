"""Whether the poses, B factors or defoci are worth refining: what a sample of held-out particles says of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.noise import is_premultiplied
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.inference import likelihood
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.scene import working_projector, working_projector_bytes
from specvols_cli.runtime import memory
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.poses import defocus
from specvols_cli.stages.poses.nuisances import (
    BLUR,
    GROUPS,
    POSE,
    RIGID,
    SHIFTS,
    START_VARIANCES,
    TURNS,
    PoseError,
    nuisance_volumes,
    pose_variances,
)

WORTHWHILE = 0.3  # log likelihood per particle, as from one error with twice the variance that noise hides
MOST_FACTORS = 7  # with the nuisances and a half-set's own mean they fill two vectors
_FEWEST_FACTORS = 2  # a motion's second harmonic shows only at finer boxes than the draft's
_SAMPLED = 2000  # particles that settle a few variances to about a twentieth
_A_MOTION = 0.05  # log likelihood per particle; ten times what chance gives a sample
_FITTED_BELOW = 0.8  # power along the pose derivatives, over the noise's, that no error of the noise model explains
_OPEN = 9  # a prior with this many times the variance that the images leave is as good as none
_SWAYING = 0.3  # a factor with less variance than this share of one particle's noise does not sway its pose
_UNSEEN = 0.05  # of the usual information: a direction with less, such as a shift along the beam, is not seen


@dataclass(frozen=True)
class Gains:
    """The log likelihood per held-out particle that each kind of freedom gains."""

    pose: float
    blur: float
    defocus: float
    motion: float


@dataclass(frozen=True)
class Appraisal:
    variances: NDArray  # (RIGID,) of the nuisances
    least_variances: NDArray  # (RIGID,) above zero for poses that were already fitted to these images' noise
    gains: Gains
    useful: NDArray  # the draft's factors that held up
    uncertainty: PoseError  # that the images leave

    @property
    def fitted(self) -> bool:
        return bool(self.least_variances.any())

    @property
    def worthwhile(self) -> bool:
        """Fitted poses show no error, but they have absorbed a part of any motion."""
        gains = self.gains
        has_errors = max(gains.pose, gains.blur, gains.defocus) > WORTHWHILE
        return has_errors or (self.fitted and gains.motion > _A_MOTION)


class SampledEquations:
    """The normal equations of some evenly spaced particles. A pass fills in the `totals`."""

    def __init__(self, candidates: NDArray, volumes: int) -> None:
        rows = np.flatnonzero(candidates)
        self.rows = rows[:: -(-len(rows) // _SAMPLED)]
        self.chosen = np.isin(np.arange(len(candidates)), self.rows)
        self.grams = np.zeros((len(self.rows), volumes, volumes), np.float32)
        self.rights = np.zeros((len(self.rows), volumes), np.float32)

    @property
    def totals(self) -> list[NDArray]:
        return [self.grams, self.rights]

    def add(self, rows: NDArray, equations: Equations) -> None:
        chosen = self.chosen[rows]
        places = np.searchsorted(self.rows, rows[chosen])
        self.grams[places] = equations.grams[chosen]
        self.rights[places] = equations.rights[chosen]

    def centred(self) -> Equations:
        """Without what all the particles share, which is the mean's error and none of theirs."""
        total = self.grams.sum(0, float)
        ridge = np.diag(1e-6 * np.diag(total) + 1e-30)
        common = np.linalg.solve(total + ridge, self.rights.sum(0, float))
        return Equations(self.grams, self.rights - self.grams @ common.astype(np.float32))


def _unfitted_share(equations: Equations) -> float:
    """Equation 5.2: the residuals' power along some derivatives over that of noise; near 0 if they were fitted."""
    wide_prior = np.full(equations.rights.shape[1], 1 / (_UNSEEN * equations.information.mean()))
    fit = equations.posterior(wide_prior)
    power = np.einsum("bi,bi->", fit.means, equations.rights)
    under_noise = np.einsum("bij,bji->", fit.covariances, equations.grams)
    return float(power / under_noise.clip(1e-30))


def least_variances(equations: Equations) -> NDArray:
    """(RIGID,) the prior variances that keep the poses open, if they were already fitted to the images; else zeros."""
    least = np.zeros(RIGID)
    if min(_unfitted_share(equations.among(group)) for group in (SHIFTS, TURNS)) < _FITTED_BELOW:
        for group, directions_seen in ((SHIFTS, 2), (TURNS, 3)):
            least[group] = _OPEN * directions_seen / equations.information[group].sum()
    return np.minimum(least, _OPEN * START_VARIANCES)  # as far as the derivatives reach


def _gain(equations: Equations, variances: NDArray, part: slice) -> float:
    """The log likelihood per particle that is lost without this part of the model."""
    without = variances.copy()
    without[part] *= 1e-9
    return float(np.mean(equations.posterior(variances).gain - equations.posterior(without).gain))


@agreed
def appraise(images: Images, mean: NDArray, *, molecule: NDArray, factors: NDArray, unseen: NDArray) -> Appraisal:
    """`factors` (q, B, B, B) are a draft, to which the `unseen` (n,) particles added nothing.

    `molecule` is the mean within its mask, at the factors' box or a larger one.
    """
    acquisition = images.acquisition
    equations, defocus_table = _measure(images, mean, molecule, factors, unseen)
    each_factor = [slice(index, index + 1) for index in range(RIGID, RIGID + len(factors))]
    start = np.r_[START_VARIANCES, np.ones(len(factors))]
    variances = likelihood.fit_variances(equations, start, [*GROUPS, *each_factor])
    least = least_variances(equations)
    opened = np.maximum(variances, np.pad(least, (0, len(factors))))

    envelope_is_free = acquisition.ctf is not None and not is_premultiplied(acquisition)
    defocus_errors = defocus.measured(defocus_table, np.zeros(len(defocus_table)))
    gains = Gains(
        pose=_gain(equations, variances, POSE),
        blur=_gain(equations, variances, BLUR) if envelope_is_free else 0,
        defocus=defocus.gain(defocus_errors) if defocus_table.any() else 0,
        motion=_gain(equations, opened, slice(RIGID, None)),
    )
    strengths = (variances * equations.information)[RIGID:]
    count = np.clip((strengths > _SWAYING).sum(), _FEWEST_FACTORS, MOST_FACTORS)
    turn_variance, shift_variance = pose_variances(equations.grams, equations.posterior(opened).covariances).mean(0)
    return Appraisal(
        variances=opened[:RIGID],
        least_variances=least,
        gains=gains,
        useful=np.sort(np.argsort(-strengths)[:count]),
        uncertainty=PoseError.of(turn_variance, shift_variance, images.field_of_view),
    )


def _measure(
    images: Images, mean: NDArray, molecule: NDArray, factors: NDArray, unseen: NDArray
) -> tuple[Equations, NDArray]:
    """One pass over a sample: its particles' equations, and its images' rows of `defocus.equations`."""
    acquisition = images.acquisition
    box = factors.shape[-1]
    volumes = np.concatenate([nuisance_volumes(molecule, box), factors])
    memory.expect(working_projector_bytes(len(volumes), box))
    projector = working_projector(volumes)
    sample = SampledEquations(unseen, len(volumes))
    defocus_table = np.zeros((len(acquisition.group), 2))

    def add(batch: Slices) -> None:
        sample.add(batch.rows, Equations.of(projector, batch))
        if defocus.is_free(acquisition):
            defocus_table[batch.images] = defocus.equations(images, batch, projector.first(1))

    source = Subset(Residuals(images, mean), sample.chosen)
    totals = [*sample.totals, defocus_table]
    passes.sweep(source, box / 2, add, label="poses, first look", given=[volumes], totals=totals)
    return sample.centred(), defocus_table[acquisition.images_of(sample.rows)]
