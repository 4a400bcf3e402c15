"""Whether the poses, B factors or defoci are worth refining: what a sample of held-out particles says of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.noise import is_premultiplied
from specvols_cli.engine.images.slices import Subset, sweep
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.projection import Projector, Residuals
from specvols_cli.imaging import fourier
from specvols_cli.runtime import ranks
from specvols_cli.stages.poses import defocus
from specvols_cli.stages.poses import nuisances as posterior
from specvols_cli.stages.poses.nuisances import BLUR, GROUPS, POSE, RIGID, SHIFTS, TURNS

WORTHWHILE = 0.3  # log likelihood per particle, as from one error with twice the variance that noise hides
MOST_FACTORS = 7  # with the nuisances and a half-set's own mean they fill two vectors
_FEWEST_FACTORS = 2  # a motion's second harmonic shows only at finer boxes than the draft's
_SAMPLED = 2000  # particles that settle a few variances to about a twentieth
_A_MOTION = 0.05  # log likelihood per particle; ten times what chance gives a sample
_FITTED_BELOW = 0.8  # power along the pose derivatives, over the noise's, that no error of the noise model explains
_OPEN = 9  # a prior with this many times the variance that the images leave is as good as none
_FELT = 0.3  # a factor with less variance than this share of one particle's noise does not sway its pose
_UNSEEN = 0.05  # of the usual information: a direction with less, such as a shift along the beam, is not seen


@dataclass(frozen=True)
class Gains:
    """The log likelihood per held-out particle that each kind of freedom gains."""

    pose: float
    blur: float
    defocus: float
    motion: float


@dataclass(frozen=True)
class Survey:
    variances: NDArray  # (RIGID,) of the nuisances
    least_variances: NDArray  # (RIGID,) above zero for poses that were already fitted to these images' noise
    gains: Gains
    useful: NDArray  # the draft's factors that held up
    degrees: float  # the turns' posterior deviation per axis

    @property
    def fitted(self) -> bool:
        return bool(self.least_variances.any())

    @property
    def worthwhile(self) -> bool:
        """Fitted poses show no error, but they have absorbed a part of any motion."""
        gains = self.gains
        return max(gains.pose, gains.blur, gains.defocus) > WORTHWHILE or (self.fitted and gains.motion > _A_MOTION)


class Sample:
    """The normal equations of some evenly spaced particles, filled in by a pass."""

    def __init__(self, candidates: NDArray, volumes: int) -> None:
        rows = np.flatnonzero(candidates)
        self.rows = rows[:: -(-len(rows) // _SAMPLED)]
        self.chosen = np.isin(np.arange(len(candidates)), self.rows)
        self.table = np.zeros((len(self.rows), volumes + 1, volumes), np.float32)

    def add(self, rows: NDArray, grams: NDArray, rights: NDArray) -> None:
        own = self.chosen[rows]
        self.table[np.searchsorted(self.rows, rows[own])] = np.concatenate([grams[own], rights[own, None]], 1)

    def equations(self) -> tuple[NDArray, NDArray]:
        """Without what all the particles share, which is the mean's error and none of theirs."""
        table = ranks.total(self.table.copy())
        grams, rights = table[:, :-1], table[:, -1]
        total = grams.sum(0, float)
        common = np.linalg.solve(total + np.diag(1e-6 * np.diag(total) + 1e-30), rights.sum(0, float))
        return grams, rights - grams @ common.astype(np.float32)


def _information(grams: NDArray) -> NDArray:
    """Each volume's, in an average particle."""
    return np.einsum("bii->i", grams, dtype=float).clip(1e-30) / len(grams)


def _unfitted_share(grams: NDArray, rights: NDArray, group: slice) -> float:
    """Equation 5.2: the residuals' power along some derivatives over that of noise; near 0 if they were fitted."""
    gram, right = grams[:, group, group], rights[:, group]
    inverse = posterior.invert(gram, np.full(right.shape[1], _UNSEEN * _information(gram).mean()))[0]
    return float(np.einsum("bi,bij,bj->", right, inverse, right) / np.einsum("bij,bji->", inverse, gram).clip(1e-30))


def _least_variances(grams: NDArray, rights: NDArray) -> NDArray:
    least = np.zeros(RIGID)
    if min(_unfitted_share(grams, rights, group) for group in (SHIFTS, TURNS)) < _FITTED_BELOW:
        for group, directions_seen in ((SHIFTS, 2), (TURNS, 3)):
            least[group] = _OPEN * directions_seen / _information(grams)[group].sum()
    return np.minimum(least, _OPEN * posterior.START_VARIANCES)  # as far as the derivatives reach


def _gain(grams: NDArray, rights: NDArray, variances: NDArray, part: slice) -> float:
    """The log likelihood per particle that is lost without this part of the model."""
    without = variances.copy()
    without[part] *= 1e-9
    whole, rest = (posterior.infer(grams, rights, prior, with_contrast=False).gain for prior in (variances, without))
    return float(np.mean(whole - rest))


def survey(images: Images, mean: NDArray, molecule: NDArray, factors: NDArray, unseen: NDArray, box: int) -> Survey:
    """`molecule` is the mean within its mask. `factors` are a draft, to which the `unseen` particles added nothing."""
    a, volumes = images.acquisition, np.r_[posterior.nuisance_volumes(molecule, box), fourier.resize(factors, box)]
    projector, sample = Projector.of(volumes, posterior.oversampling(box)), Sample(unseen, len(volumes))
    focus, source = np.zeros((len(a.group), 2)), Subset(Residuals(images, mean), sample.chosen)
    for batch in sweep(source, box / 2, "poses, survey", table=sample.table, focus=focus):
        sample.add(batch.rows, *projector.correlate(batch))
        if defocus.is_free(a):
            focus[batch.images] = defocus.equations(images, batch, projector.first(1))
    (grams, rights), focus = sample.equations(), ranks.total(focus)[a.images_of(sample.rows)]

    each_factor = [slice(i, i + 1) for i in range(RIGID, len(volumes))]
    start = np.r_[posterior.START_VARIANCES, np.ones(len(factors))]
    variances = posterior.fit_variances(grams, rights, start, [*GROUPS, *each_factor])
    least = _least_variances(grams, rights)
    opened = np.maximum(variances, np.pad(least, (0, len(factors))))
    envelope_is_free = a.ctf is not None and not is_premultiplied(a)
    gains = Gains(
        pose=_gain(grams, rights, variances, POSE),
        blur=_gain(grams, rights, variances, BLUR) if envelope_is_free else 0,
        defocus=defocus.gain(defocus.measured(focus, np.zeros(len(focus)))) if focus.any() else 0,
        motion=_gain(grams, rights, opened, slice(RIGID, None)),
    )
    strengths = (variances * _information(grams))[RIGID:]
    count = np.clip((strengths > _FELT).sum(), _FEWEST_FACTORS, MOST_FACTORS)
    turns = posterior.infer(grams, rights, opened, with_contrast=False).covariances[:, TURNS, TURNS]
    degrees = float(np.degrees(np.sqrt(np.einsum("bii->", turns) / len(turns) / 3)))
    return Survey(opened[:RIGID], least, gains, np.sort(np.argsort(-strengths)[:count]), degrees)
