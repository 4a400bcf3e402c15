"""What held-out particles say of a model's factors while it grows: equation M.4."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import RING, Slices, SliceSource
from specvols_cli.inference import choice
from specvols_cli.inference.likelihood import Equations
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.significance import SURROUNDINGS

FACTORS_AT_FIRST = 8  # when q is left to the data; with the nuisances they fill two vectors
BOX_STEP = 8
_ALIVE = 3.0  # the z-score from which a factor may be real: growing needs less proof than the verdict does
_ESTABLISHED = 12.0  # one from which it will pass the verdict's test, and polishing does the rest
_IDLE = 1.5  # the z-score below which a factor has plainly found nothing
_SPARE_SHARE = 1 / 4  # of the factors must be left over; each finds a faint component only by luck
_RICH = 16  # factors; more make a finer box dear

# A step is taken if it promises this share of the likelihood gain, in proportion to what it costs.
_WORTH_ROUNDS = 0.005
_WORTH_FACTORS = 0.002  # for `FACTORS_AT_FIRST`; it rises with their square, as the work does
_WORTH_BOX = 0.1


@dataclass(frozen=True)
class Merit:
    """Of each factor, given those before it."""

    gains: NDArray  # (q,) log likelihood per particle
    z_scores: NDArray  # (q,) of the variance along it, against noise alone
    fine_gain: float  # the part of all factors' gain that a box one step smaller would lose

    @property
    def alive(self) -> NDArray:
        return self.z_scores > _ALIVE

    @property
    def idle(self) -> NDArray:
        return self.z_scores < _IDLE

    @property
    def gain(self) -> float:
        return float(self.gains[self.alive].clip(0).sum())

    @property
    def wants_factors(self) -> bool:
        """Whether too few factors are idle, and the weakest still matter."""
        q = len(self.gains)
        spare = int(np.ceil(_SPARE_SHARE * q))
        weakest = np.sort(self.gains.clip(0) * self.alive)[:spare].sum()
        return choice.is_worthwhile(weakest, self.gain, _WORTH_FACTORS * (q / FACTORS_AT_FIRST) ** 2)

    @property
    def wants_box(self) -> bool:
        return self.gain > 0 and choice.is_worthwhile(self.fine_gain, self.gain, _WORTH_BOX)

    @property
    def is_rich_and_coarse(self) -> bool:
        """Whether there are so many factors that a finer box would be dear, and they have little use for it."""
        return self.alive.sum() > _RICH and not choice.is_worthwhile(self.fine_gain, self.gain, _WORTH_BOX / 2)

    def is_ahead_of(self, before: "Merit") -> bool:
        """Whether the last rounds gained, or a faint factor is rising out of the noise."""
        ranked = np.sort(self.z_scores)
        rising = ranked > np.sort(before.z_scores) + _ALIVE
        emerging = rising & (ranked > _ALIVE) & (ranked < _ESTABLISHED)
        return bool(emerging.any()) or choice.is_worthwhile(self.gain - before.gain, before.gain, _WORTH_ROUNDS)


def assess(model: Model, decoy: NDArray, source: SliceSource, held_out: NDArray, label: str) -> Merit:
    """The merit of the factors on the particles where `held_out` (n,) is true.

    The `decoy` (1, B, B, B) is a random volume. If it picks up more than it should, the noise has been
    underestimated, and all factors are discounted alike.
    """
    model = replace(model.without_dormant(), factors=np.concatenate([model.factors, decoy]))
    projector = model.projector()
    prior_precisions = 1 / model.prior_variances
    limit = model.box / 2
    coarse_limit = (limit - BOX_STEP / 2) // RING * RING
    lowest = min(SURROUNDINGS, coarse_limit)

    def measure(block: Slices) -> NDArray:
        coarse = Equations.of(projector, block.between(lowest, coarse_limit))
        whole = coarse + Equations.of(projector, block.between(coarse_limit, limit))
        scores, precisions = whole.innovations(prior_precisions)
        coarse_scores, coarse_precisions = coarse.innovations(prior_precisions)
        under_noise = 1 - 1 / precisions
        terms = scores**2, np.log(precisions), coarse_scores**2, np.log(coarse_precisions), under_noise, under_noise**2
        return np.sum(terms, 1)[:, len(model.nuisances) :]

    shape = (6, len(model.factors))
    sums = passes.add_up(source, limit, measure, shape, label=label, given=[model.factors], among=held_out)
    squares, prices, coarse_squares, coarse_prices, expected, expected_squares = sums
    noise = max(squares[-1] / max(expected[-1], 1), 1)
    count = max(held_out.sum(), 1)
    gains = (squares / noise - prices)[:-1] / (2 * count)
    coarse_gains = (coarse_squares / noise - coarse_prices)[:-1] / (2 * count)
    z_scores = ((squares / noise - expected) / np.sqrt(2 * expected_squares + 1))[:-1]
    return Merit(gains, z_scores, float((gains - coarse_gains)[z_scores > _ALIVE].sum()))
