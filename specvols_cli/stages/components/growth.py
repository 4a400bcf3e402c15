"""Growing the covariance's factors: on one half-set, from coarse boxes to fine ones.

The number of factors, the rounds and the box grow while the other half-set's likelihood gains.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.passes import BLOCK_IMAGES
from specvols_cli.engine.images.slices import SliceSource, sample_bytes
from specvols_cli.engine.images.stream import batch_images, streaming_bytes
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import choice
from specvols_cli.inference.scene import working_projector_bytes
from specvols_cli.runtime import memory, threads, words
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components import lowrank
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.merit import BOX_STEP, FACTORS_AT_FIRST, Merit, assess
from specvols_cli.stages.poses.nuisances import START_VARIANCES, nuisance_volumes

LARGEST_BOX = 64  # that is chosen without being asked for
_COUNTS = (16, 24, 32, 48)  # of factors, as they grow
_BOXES = (16, 24, 32, 48, 64, 96, 128, 192)
_LEAST_ZOOM = 1.3  # a box on the way is skipped unless the final one is this much larger
_DRAFT_ROUNDS = 12
_NEW_FACTOR_ROUNDS = 6
_NEW_BOX_ROUNDS = 3
_POLISHING_ROUNDS = 3
_SETTLING_ROUNDS = 2  # at the last box, between two looks at the held-out particles
_MOST_SETTLINGS = 8
_HELD_OUT = 15_000  # particles; more would not change a decision
_SCOUTS = 15_000  # training particles that take the steps on the way; all of them settle the fit


def default_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about the mean."""
    evidence = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)))
    shells = np.searchsorted(evidence, 0.9 * evidence[-1])
    box = BOX_STEP * int(np.ceil(2 * shells / BOX_STEP))
    return min(max(box, _BOXES[0]), LARGEST_BOX, 2 * len(image_snr) - 2)


def fitting_bytes(q: int, nuisances: int, box: int, particles: int) -> float:
    """The memory of one round, beyond the images."""
    sums = sum(band.size(q, box / 2) for band in lowrank.bands_for(q, box, particles))
    batch = min(batch_images(), particles) * (sample_bytes(box / 2) + 16 * q**2)
    blocks = threads.count() * BLOCK_IMAGES * 24 * (q + nuisances) ** 2
    passing = sums + working_projector_bytes(q + nuisances, box) + batch + blocks + 16 * q * box**3
    return max(passing, 80 * q * box**3)


@dataclass
class GrowthRecord:
    """How far a model grew."""

    factors: int = 0
    rounds: int = 0  # after the draft
    limit: str | None = None  # what ended the growth, if the data did not


@dataclass(frozen=True, kw_only=True)
class Growth:
    """What every fit within one mask shares."""

    source: SliceSource  # the residuals from the mean
    mean: NDArray
    box: int
    mask: NDArray
    background: NDArray  # (k, B, B, B) motions that are known, and count as nuisances
    training: NDArray  # (n,) the first half-set, split in two for the prior; -1 elsewhere
    halves: NDArray  # (n,) both half-sets; -1 for excluded particles
    rng: np.random.Generator
    label: str
    q: int | None = None  # None lets `grow` add factors
    largest_box: int | None = None  # up to which `grow` may go beyond `box`; None keeps it at that box
    spare_bytes: float = np.inf  # that a larger model may take
    least_variances: NDArray | float = 0  # of the nuisances, from the first round; see `Model`
    record: GrowthRecord = field(default_factory=GrowthRecord)

    def draft(self, q: int) -> Model:
        """A quick fit of q factors at the coarsest box."""
        box = min(_BOXES[0], self.box)
        model = Model(
            factors=self._random_factors(q, box),
            nuisances=self._nuisances(box),
            variances=np.r_[START_VARIANCES, np.ones(len(self.background))],
            least_variances=self.least_variances,
        )
        return self._improved(model, self._scouts, _DRAFT_ROUNDS, "draft")

    def grow(self, model: Model) -> Model:
        """Carry a model, of any box and size, up to the box and the number of factors that the data support."""
        if (missing := (self.q or FACTORS_AT_FIRST) - len(model.factors)) > 0:
            model = self._widened(model, missing)
        merit = None
        last_box = self.box
        for box in [box for box in _BOXES if model.box < box <= self.box / _LEAST_ZOOM]:
            model = self._trained(self._resized(model, box, merit), _NEW_BOX_ROUNDS, self._scouts)
            model, merit = self._with_enough_factors(model)
            if self.largest_box and merit.is_rich_and_coarse:
                last_box = box
                break
        model, merit = self._settled(self._resized(model, last_box, merit))
        while merit.wants_box and (finer_box := self._next_box(model)):
            model, merit = self._settled(self._resized(model, finer_box, merit))

        self.record.factors = len(model.factors)
        ending = self.record.limit or "the images support no more."
        log.debug(f"{self.label}: further rounds: {self.record.rounds}")
        log.info(f"{self.label}: {words.counted(len(model.factors), 'component')} tried in {model.box} px; {ending}")
        return model

    def with_factors(self, model: Model, starts: NDArray) -> Model:
        """The model with further factors, fitted from these `starts` (k, B, B, B) along with the others."""
        factors = np.concatenate([model.factors, starts])
        self._expect(len(factors), model, model.box)
        return self._trained(replace(model, factors=factors), _NEW_FACTOR_ROUNDS, self._scouts)

    def polish(self, model: Model, halves: NDArray) -> Model:
        """The model, refitted to all particles. `halves` (n,) are their half-sets, or -1."""
        return self._improved(replace(model, dormant=()), halves, _POLISHING_ROUNDS, "all particles")

    def merit(self, model: Model) -> Merit:
        held_out = choice.evenly(self.halves == 1, _HELD_OUT)
        decoy = self._random_factors(1, model.box)
        merit = assess(model, decoy, self.source, held_out, f"{self.label}, judging round {self.record.rounds}")
        log.debug(
            f"{self.label}: box {model.box}, gain {merit.gain:.3f} (finest shells {merit.fine_gain:.3f}), "
            f"z-scores {merit.z_scores.round().astype(int).tolist()}"
        )
        return merit

    def _settled(self, model: Model) -> tuple[Model, Merit]:
        """At one box: as many factors and rounds as gain."""
        model, merit = self._with_enough_factors(self._trained(model, _SETTLING_ROUNDS, self.training))
        for _ in range(_MOST_SETTLINGS):
            before = merit
            model, merit = self._with_enough_factors(self._trained(model, _SETTLING_ROUNDS, self.training))
            if len(merit.gains) == len(before.gains) and not merit.is_ahead_of(before):
                return model, merit
        self.record.limit = self.record.limit or "the fit was still improving at the most rounds that are tried."
        return model, merit

    def _with_enough_factors(self, model: Model) -> tuple[Model, Merit]:
        merit = self.merit(model)
        while self.q is None and merit.wants_factors and (count := self._next_count(model)):
            model = self._widened(model, count - len(model.factors))
            merit = self.merit(model)
        return model, merit

    def _next_count(self, model: Model) -> int | None:
        count = next((count for count in _COUNTS if count > len(model.factors)), None)
        if count is None:
            self.record.limit = "the data hold more components than are tried by default. Raise -q."
        elif not self._fits(count, model, model.box):
            self.record.limit = "the data hold more components than fit in memory. Raise --max-memory."
            return None
        return count

    def _next_box(self, model: Model) -> int | None:
        if not self.largest_box or model.box >= self.largest_box:
            return None
        if model.box >= LARGEST_BOX:
            too_fine = "the motion has finer detail than is tried by default. Raise --covariance-box."
            self.record.limit = self.record.limit or too_fine
            return None
        if not self._fits(len(model.factors), model, model.box + BOX_STEP):
            self.record.limit = "the motion has finer detail than fits in memory. Raise --max-memory."
            return None
        return min(model.box + BOX_STEP, self.largest_box)

    def _fits(self, q: int, model: Model, box: int) -> bool:
        """Whether a larger model needs no more than the spare memory beyond the first."""
        m = len(model.nuisances)
        particles = int((self.halves >= 0).sum())
        at_first = fitting_bytes(max(self.q or 0, FACTORS_AT_FIRST), m, self.box, particles)
        for_fitting = fitting_bytes(q, m, box, particles) - at_first
        for_coordinates = 0 if self.q else 8 * len(self.halves) * (q**2 - FACTORS_AT_FIRST**2)  # their covariances
        return max(for_fitting, for_coordinates) <= self.spare_bytes

    def _expect(self, q: int, model: Model, box: int) -> None:
        """Raise the stage's estimate for a larger model, and for the finer images that it may need."""
        particles = int((self.halves >= 0).sum())
        box = max(box, self.box)
        finer = sample_bytes(box / 2) - sample_bytes(max(model.box, self.box) / 2)
        images = min(finer * len(self.source.rows), self.spare_bytes)
        reading = streaming_bytes(box) if finer else 0
        memory.expect(fitting_bytes(q, len(model.nuisances), box, particles) + images + reading)

    def _nuisances(self, box: int) -> NDArray:
        return np.concatenate([nuisance_volumes(self.mean, box), fourier.resize(self.background, box)])

    def _random_factors(self, q: int, box: int, lowest: float = 0) -> NDArray:
        mean = fourier.resize(self.mean, box)
        return lowrank.random_factors(q, mean, masks.interpolate(self.mask, box), self.rng, lowest)

    def _widened(self, model: Model, more: int) -> Model:
        return self.with_factors(model, self._random_factors(more, model.box))

    def _resized(self, model: Model, box: int, merit: Merit | None) -> Model:
        """The model at another box. Idle factors start afresh in the new shells: they have had their turn below."""
        if box > self.box:
            self._expect(len(model.factors), model, box)
        factors = fourier.resize(model.factors, box)
        if box > model.box and (idle := (merit or self.merit(model)).idle).any():
            factors[idle] = self._random_factors(int(idle.sum()), box, lowest=model.box / 2 - BOX_STEP / 2)
        return replace(model, factors=factors, nuisances=self._nuisances(box), dormant=())

    @property
    def _scouts(self) -> NDArray:
        return np.where(choice.evenly(self.training >= 0, _SCOUTS), self.training, -1)

    def _trained(self, model: Model, rounds: int, sets: NDArray) -> Model:
        done = self.record.rounds
        self.record.rounds += rounds
        return self._improved(model, sets, rounds, f"box {model.box}", done)

    def _improved(self, model: Model, sets: NDArray, rounds: int, step: str, done: int = 0) -> Model:
        for number in range(done + 1, done + rounds + 1):
            model = lowrank.improve(model, self.source, sets, self.mask, f"{self.label}, {step}, round {number}")
        return model
