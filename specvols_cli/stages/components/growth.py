"""The search for the covariance's factors: on one half-set, from coarse boxes to fine ones.

The number of factors, the rounds and the box grow while the other half-set's likelihood gains: equation M.4.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import RING, Slices, SliceSource, sweep
from specvols_cli.engine.images.stream import BATCH_IMAGES
from specvols_cli.engine.operators.projection import projector_bytes
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import ranks, threads
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components import lowrank
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.significance import SURROUNDINGS
from specvols_cli.stages.poses import nuisances as posterior

TRIED = 8  # factors to start with when q is left to the data; with the nuisances they fill two vectors
LARGEST_BOX = 64  # that is chosen without being asked for
_COUNTS = (16, 24, 32, 48)  # of factors, as they grow
_BOXES = (16, 24, 32, 48, 64, 96, 128, 192)
_BOX_STEP = 8
_LEAST_ZOOM = 1.3  # a box on the way is skipped unless the final one is this much larger
_FIRST_ROUNDS, _NEW_FACTOR_ROUNDS, _LATER_ROUNDS, _POLISHING_ROUNDS = 12, 6, 3, 3
_SETTLING_ROUNDS, _MOST_SETTLINGS = 2, 8  # at the last box, between two looks at the held-out particles
_JUDGES = 15_000  # held-out particles; more would not change a decision
_SCOUTS = 15_000  # training particles that take the steps on the way; all of them settle the fit
_ALIVE = 3.0  # the z-score from which a factor may be real: growing needs less proof than the verdict does
_ESTABLISHED = 12.0  # one from which it will pass the verdict's test, and polishing does the rest
_IDLE = 1.5  # the z-score below which a factor has plainly found nothing
_SPARE_SHARE = 1 / 4  # of the factors must be left over; each finds a faint component only by luck

# A step is taken if it promises this share of the likelihood gain, in proportion to what it costs.
_WORTH_ROUNDS = 0.005
_WORTH_FACTORS = 0.002  # for `TRIED` factors; it rises with their square, as the work does
_WORTH_BOX = 0.1


def default_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about the mean."""
    evidence = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)))
    shells = np.searchsorted(evidence, 0.9 * evidence[-1])
    box = _BOX_STEP * int(np.ceil(2 * shells / _BOX_STEP))
    return min(max(box, _BOXES[0]), LARGEST_BOX, 2 * len(image_snr) - 2)


@dataclass(frozen=True)
class Merit:
    """What held-out particles say of each factor, given those before it."""

    gains: NDArray  # (q,) log likelihood per particle
    z_scores: NDArray  # (q,) of the variance along it, against noise alone
    fine_gain: float  # the part of all factors' gain that a box one step smaller would lose

    @property
    def alive(self) -> NDArray:
        return self.z_scores > _ALIVE

    @property
    def gain(self) -> float:
        return float(self.gains[self.alive].clip(0).sum())

    @property
    def wants_factors(self) -> bool:
        """Whether too few factors are idle, and the weakest still matter."""
        q = len(self.gains)
        spare = int(np.ceil(_SPARE_SHARE * q))
        weakest = np.sort(self.gains.clip(0) * self.alive)[:spare].sum()
        return bool(weakest > _WORTH_FACTORS * (q / TRIED) ** 2 * self.gain)

    @property
    def wants_box(self) -> bool:
        return self.gain > 0 and self.fine_gain > _WORTH_BOX * self.gain

    @property
    def is_rich_and_coarse(self) -> bool:
        """Whether there are so many factors that a finer box would be dear, and they have little use for it."""
        return self.alive.sum() > _COUNTS[0] and self.fine_gain < _WORTH_BOX / 2 * self.gain

    def is_ahead_of(self, before: "Merit") -> bool:
        """Whether the last rounds gained, or a faint factor is rising out of the noise."""
        ranked, earlier = np.sort(self.z_scores), np.sort(before.z_scores)
        emerging = (ranked > _ALIVE) & (ranked < _ESTABLISHED) & (ranked > earlier + _ALIVE)
        return bool(emerging.any() or self.gain > (1 + _WORTH_ROUNDS) * before.gain)


def _innovations(grams: NDArray, rights: NDArray, variances: NDArray) -> tuple[NDArray, NDArray]:
    """For each volume in turn, given those before: what it picks up, squared, and its posterior precision."""
    count = len(variances)
    bordered = np.zeros((len(grams), count + 1, count + 1))
    bordered[:, :count, :count], bordered[:, count, :count] = grams, rights
    diagonal = np.einsum("ijj->ij", bordered)
    diagonal *= 1 + 1e-5  # the Gram matrices were rounded
    diagonal += np.r_[1 / variances, 1e200]
    root = np.linalg.cholesky(bordered)  # its last row solves the triangular system
    return root[:, count, :count] ** 2, np.einsum("ijj->ij", root)[:, :count] ** 2


def judge(model: Model, decoy: NDArray, source: SliceSource, judges: NDArray, label: str) -> Merit:
    """The merit of the factors on the particles where `judges` is true.

    The `decoy` (1, B, B, B) is a random volume. If it picks up more than it should, the noise has been
    underestimated, and all factors are discounted alike.
    """
    model = replace(model.without_dormant(), factors=np.concatenate([model.factors, decoy]))
    m, limit, projector = len(model.nuisances), model.box / 2, model.projector()
    coarse_limit = (limit - _BOX_STEP / 2) // RING * RING
    lowest = min(SURROUNDINGS, coarse_limit)

    def measure(batch: Slices, some: slice) -> NDArray:
        part = batch.take(some)
        coarse = projector.correlate(part.between(lowest, coarse_limit))
        grams, rights = map(np.add, coarse, projector.correlate(part.between(coarse_limit, limit)))
        squares, precisions = _innovations(grams, rights, model.prior_variances)
        coarse_squares, coarse_precisions = _innovations(*coarse, model.prior_variances)
        under_noise = 1 - 1 / precisions
        terms = squares, np.log(precisions), coarse_squares, np.log(coarse_precisions), under_noise, under_noise**2
        return np.sum(terms, 1)[:, m:]

    sums = np.zeros((6, len(model.factors)))
    for batch in sweep(source, limit, label, sums=sums):
        order = batch.view_order()
        used = batch.take(order[judges[batch.rows[order]]])
        sums += sum(threads.each_part(partial(measure, used), len(used), lowrank.FITTED_AT_ONCE))
    squares, prices, coarse_squares, coarse_prices, expected, expected_squares = ranks.total(sums)
    noise, count = max(squares[-1] / max(expected[-1], 1), 1), max(judges.sum(), 1)
    gains = (squares / noise - prices)[:-1] / (2 * count)
    coarse_gains = (coarse_squares / noise - coarse_prices)[:-1] / (2 * count)
    z_scores = ((squares / noise - expected) / np.sqrt(2 * expected_squares + 1))[:-1]
    return Merit(gains, z_scores, float((gains - coarse_gains)[z_scores > _ALIVE].sum()))


def _some(chosen: NDArray, most: int) -> NDArray:
    """At most so many of the chosen rows, evenly spaced."""
    quota = np.cumsum(chosen) * most // max(int(chosen.sum()), most)
    return np.diff(quota, prepend=0) > 0


def fitting_bytes(q: int, nuisances: int, box: int, particles: int) -> float:
    """The memory of one round, beyond the images."""
    sums = sum(band.size(q, box / 2) for band in lowrank.bands_for(q, box, particles))
    projectors = 2 * projector_bytes(q + nuisances, max(box, 64), 1)
    return sums + projectors + 80 * q * box**3 + BATCH_IMAGES * 24 * (q + nuisances) ** 2


@dataclass(frozen=True)
class Search:
    """What every fit within one mask shares."""

    source: SliceSource  # the residuals from the mean
    mean: NDArray
    box: int
    mask: NDArray
    background: NDArray  # (k, B, B, B) motions that are known, and count as nuisances
    training: NDArray  # (n,) half-set 1, split in two for the prior; -1 elsewhere
    everything: NDArray  # (n,) both half-sets; -1 for excluded particles
    rng: np.random.Generator
    label: str
    q: int | None = None  # None lets `grow` add factors
    largest_box: int = 0  # up to which `grow` may go beyond `box`
    spare_bytes: float = np.inf  # that a larger model may take
    least_variances: NDArray | float = 0  # of the nuisances, from the first round; see `Model`
    chosen: dict[str, Any] = field(default_factory=dict)  # what `grow` did, for the summary

    def nuisances(self, box: int) -> NDArray:
        return np.concatenate([posterior.nuisance_volumes(self.mean, box), fourier.resize(self.background, box)])

    def draft(self, q: int) -> Model:
        """A quick fit of q factors at the coarsest box."""
        box = min(_BOXES[0], self.box)
        variances = np.r_[posterior.START_VARIANCES, np.ones(len(self.background))]
        model = Model(
            self._random_factors(q, box), self.nuisances(box), variances, least_variances=self.least_variances
        )
        return self._improved(model, self._scouts, _FIRST_ROUNDS, "draft")

    def grow(self, model: Model) -> Model:
        """Carry a model, of any box and size, up to the box and the number of factors that the data support."""
        self.chosen.update(factors_tried=0, search_rounds=0, search_limit=None)
        if (missing := (self.q or TRIED) - len(model.factors)) > 0:
            model = self._trained(self._widened(model, missing), _NEW_FACTOR_ROUNDS)
        merit, last_box = None, self.box
        for box in [box for box in _BOXES if model.box < box <= self.box / _LEAST_ZOOM]:
            model, merit = self._with_enough_factors(self._trained(self._resized(model, box, merit), _LATER_ROUNDS))
            if self.largest_box and merit.is_rich_and_coarse:
                last_box = box
                break
        model, merit = self._settled(self._resized(model, last_box, merit))
        while merit.wants_box and self._may_enlarge(model):
            model, merit = self._settled(self._resized(model, min(model.box + _BOX_STEP, self.largest_box), merit))
        self.chosen["factors_tried"] = len(model.factors)
        log.info(
            f"{self.label}: {len(model.factors)} factors at box {model.box} after {self.chosen['search_rounds']} more "
            f"rounds; {self.chosen['search_limit'] or 'held-out particles ask for no more.'}"
        )
        return model

    def polish(self, model: Model) -> Model:
        """The model, refitted to all particles."""
        return self._improved(replace(model, dormant=()), self.everything, _POLISHING_ROUNDS, "all particles")

    def _settled(self, model: Model) -> tuple[Model, Merit]:
        """At one box: as many factors and rounds as gain."""
        model, merit = self._with_enough_factors(self._trained(model, _SETTLING_ROUNDS, scouting=False))
        for _ in range(_MOST_SETTLINGS):
            before = merit
            model, merit = self._with_enough_factors(self._trained(model, _SETTLING_ROUNDS, scouting=False))
            if len(merit.gains) == len(before.gains) and not merit.is_ahead_of(before):
                return model, merit
        self.chosen["search_limit"] = "the fit was still improving at the most rounds that are tried."
        return model, merit

    def _with_enough_factors(self, model: Model) -> tuple[Model, Merit]:
        merit = self._judged(model)
        while self.q is None and merit.wants_factors and (count := self._next_count(model)):
            model = self._trained(self._widened(model, count - len(model.factors)), _NEW_FACTOR_ROUNDS)
            merit = self._judged(model)
        return model, merit

    def _next_count(self, model: Model) -> int | None:
        count = next((count for count in _COUNTS if count > len(model.factors)), None)
        if count is None:
            self.chosen["search_limit"] = "the data hold more components than are tried by default. Raise -q."
        elif not self._fits(count, model, model.box):
            self.chosen["search_limit"] = "the data hold more components than fit in memory. Raise --max-memory."
            return None
        return count

    def _may_enlarge(self, model: Model) -> bool:
        if model.box >= self.largest_box:
            return False
        if model.box >= LARGEST_BOX:
            self.chosen["search_limit"] = (
                "the motion has finer detail than is tried by default. Raise --covariance-box."
            )
        elif not self._fits(len(model.factors), model, model.box + _BOX_STEP):
            self.chosen["search_limit"] = "the motion has finer detail than fits in memory. Raise --max-memory."
        else:
            return True
        return False

    def _fits(self, q: int, model: Model, box: int) -> bool:
        """Whether a larger model needs no more than the spare memory beyond the first."""
        m, particles = len(model.nuisances), int((self.everything >= 0).sum())
        first = fitting_bytes(max(self.q or 0, TRIED), m, self.box, particles)
        stored = 8 * len(self.everything) * (q**2 - TRIED**2)  # the coordinates' covariances, in the next stage
        return max(fitting_bytes(q, m, box, particles) - first, stored * (self.q is None)) <= self.spare_bytes

    def _random_factors(self, q: int, box: int, lowest: float = 0) -> NDArray:
        mean, mask = fourier.resize(self.mean, box), masks.interpolate(self.mask, box)
        return lowrank.random_factors(q, mean, mask, self.rng, lowest)

    def _widened(self, model: Model, more: int) -> Model:
        return replace(model, factors=np.concatenate([model.factors, self._random_factors(more, model.box)]))

    def _resized(self, model: Model, box: int, merit: Merit | None) -> Model:
        """The model at another box. Idle factors start afresh in the new shells: they have had their turn below."""
        factors = fourier.resize(model.factors, box)
        if box > model.box and (idle := (merit or self._judged(model)).z_scores < _IDLE).any():
            factors[idle] = self._random_factors(int(idle.sum()), box, model.box / 2 - _BOX_STEP / 2)
        return replace(model, factors=factors, nuisances=self.nuisances(box), dormant=())

    def _judged(self, model: Model) -> Merit:
        judges = _some(self.everything == 1, _JUDGES)
        label = f"{self.label}, judging round {self.chosen['search_rounds']}"
        merit = judge(model, self._random_factors(1, model.box), self.source, judges, label)
        log.debug(
            f"{self.label}: box {model.box}, gain {merit.gain:.3f} (finest shells {merit.fine_gain:.3f}), "
            f"z-scores {merit.z_scores.round().astype(int).tolist()}"
        )
        return merit

    @property
    def _scouts(self) -> NDArray:
        return np.where(_some(self.training >= 0, _SCOUTS), self.training, -1)

    def _trained(self, model: Model, rounds: int, scouting: bool = True) -> Model:
        done = self.chosen["search_rounds"]
        self.chosen["search_rounds"] += rounds
        return self._improved(model, self._scouts if scouting else self.training, rounds, f"box {model.box}", done)

    def _improved(self, model: Model, sets: NDArray, rounds: int, step: str, done: int = 0) -> Model:
        for i in range(done + 1, done + rounds + 1):
            model = lowrank.improve(model, self.source, sets, self.mask, f"{self.label}, {step}, round {i}")
        return model
