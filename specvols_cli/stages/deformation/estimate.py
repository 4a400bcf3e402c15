"""The `deform` stage's method, from the job's eigenvectors to the held-out verdict: docs/mathematics/deform.md."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.stream import streaming_bytes
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import projector_bytes, table_bytes
from specvols_cli.inference import choice
from specvols_cli.inference.choice import Gain
from specvols_cli.runtime import memory, sharing
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deformation import canonical, fields, placing, start
from specvols_cli.stages.deformation.fit import Fit
from specvols_cli.stages.deformation.grid import Grid, working_box
from specvols_cli.stages.deformation.nodes import MOST_NODES, MOST_VOLUMES, Nodes, renewed
from specvols_cli.stages.deformation.placing import NUISANCES, Alignment, Comparison, Jury, Placed
from specvols_cli.stages.deformation.start import Known
from specvols_cli.stages.deformation.surrogate import Surrogate

LEARNERS = 50_000  # particles from which the fields are learned; all are placed, and all make the map
_JUDGES = 5000  # particles that teach the priors and judge models: gains of 0.05 per particle then stand out
_MOST_ROUNDS = 8
_SLACK = 0.1  # log likelihood per particle by which rounds differ through the noise of the half-sets' maps alone
_HOPELESS = 2  # likewise: to make good more than this, the remainder would have to be the model
_SETTLED = 0.1  # the growth in a round of the motion's effect on the images
_MODES_BYTES = 240 << 20  # for finding the modes, whose number and grid hardly depend on the box


@dataclass(frozen=True)
class Deformed:
    """The model at the working box, with every particle placed."""

    fit: Fit
    alignment: Alignment
    placed: Placed
    remainder: NDArray  # (r, B, B, B) free volumes for `placed.weights`; none if they do not help
    coarse_map: NDArray  # (B, B, B) from both half-sets
    mean_change: NDArray  # (B, B, B) that goes with the new poses


@dataclass(frozen=True)
class Verdict:
    rounds: int  # 0 if no field stood above the noise
    gain: Gain | None  # over the spectral volumes
    deformed: Deformed | None  # if it is to be used


@dataclass(frozen=True)
class _Judged:
    """The priors that suit some volumes, and how well those then predict the other half-set."""

    nodes: Nodes
    variances: NDArray  # of the nuisances
    likelihoods: NDArray  # (judges,)


@dataclass(frozen=True)
class _Round:
    number: int
    fit: Fit
    alignment: Alignment
    volumes: NDArray  # (2, 1 + r, B, B, B)
    judged: _Judged


@agreed
def _has_grown(before: Fit, after: Fit) -> bool:
    return bool(np.square(after.scales).sum() > (1 + _SETTLED) * np.square(before.scales).sum())


def _remainders(surrogates: list[Surrogate], halves: NDArray) -> NDArray:
    return np.array(sharing.each(lambda half: surrogates[half].unfiltered_remainder(halves[half]), (0, 1)))


class _Fitting:
    def __init__(self, known: Known, rng: np.random.Generator) -> None:
        self.known = known
        self.rng = rng
        self.grid = Grid.of(known.mean, known.mask, known.limit)
        self.learners = choice.evenly(~known.excluded, LEARNERS)
        self.judges = choice.evenly(self.learners, _JUDGES)
        self.rival = self._judged_rival()

    def _judged_rival(self) -> _Judged:
        """The spectral volumes, after one step of scoring.

        The job placed each half-set with the other's volumes. So without that step, each half-set's volumes would
        hold some of the other's noise, and seem to predict it.
        """
        grid, alignment = self.grid, self.known.alignment
        label = "deform, spectral volumes"
        halves, nodes = start.spectral_rival(self.known, grid, self.learners, self.rng)
        comparison = Comparison(grid, halves)
        first = self.judged(comparison, nodes, alignment.variances, f"{label}, priors")
        alignment = replace(alignment, variances=first.variances)
        surrogates = comparison.place(alignment, first.nodes, self.learners, self.learners, label)[1]
        del comparison
        halves = grid.denoised_about_average(halves + _remainders(surrogates, halves))
        return self.judged(Comparison(grid, halves), first.nodes, first.variances, f"{label}, judging")

    def judged(self, comparison: Comparison, nodes: Nodes, variances: NDArray, label: str) -> _Judged:
        """Judges keep the job's poses: where the nuisances are linearised must not favour one model."""
        jury = Jury.of(comparison, self.known.alignment, self.judges, label)
        variances, shares = jury.learned(replace(self.known.alignment, variances=variances), nodes)
        nodes = replace(nodes, shares=shares)
        return _Judged(nodes, variances, jury.log_likelihoods(variances, nodes))

    @agreed
    def gain(self, model: _Judged, over: _Judged) -> Gain:
        molecule = self.known.images.acquisition.image[self.judges]
        return Gain.of(choice.by_molecule(model.likelihoods - over.likelihoods, molecule))

    def rounds(self) -> Iterator[_Round]:
        """Nodes and priors, then the particles, then the map and the fields. It ends if no coordinate matters."""
        fit, draws = start.first_fit(self.known, self.grid, self.learners, self.rng)
        alignment = self.known.alignment
        for number in range(1, _MOST_ROUNDS + 1):
            label = f"deform, round {number}"
            renewal = renewed(fit, draws, self.rng)
            if renewal is None:
                return
            fit, nodes = renewal
            memory.expect(_placing_bytes(self.known, 1 + nodes.weights.shape[1]))
            halves = fit.volumes(nodes.warp(fit))
            comparison = Comparison(self.grid, halves)
            judged = self.judged(comparison, nodes, alignment.variances, f"{label}, judging")
            nodes = judged.nodes
            alignment = replace(alignment, variances=judged.variances)
            yield _Round(number, fit, alignment, halves, judged)

            placed, surrogates = comparison.place(alignment, nodes, self.learners, self.learners, label)
            del comparison
            alignment = alignment.stepped(placed.steps)
            warp = nodes.warp(fit)
            fit = fields.with_better_maps(fit, surrogates, warp)
            fit = fields.with_better_fields(fit, surrogates, warp)
            fit = fields.with_better_maps(fit, surrogates, warp)
            draws = nodes.draws(self.rng)
            del surrogates, warp  # or they are held beside the next round's

    def _is_worse(self, current: _Round, previous: _Round) -> bool:
        loss = self.gain(previous.judged, current.judged)
        return loss.is_clear and loss.mean > _SLACK

    def best_round(self) -> _Round | None:
        """The last that did no harm.

        Near the end the likelihood says little, while the map still sharpens. So rounds go on until neither grows,
        or until the spectral volumes are out of reach.
        """
        best = None
        gains: list[float] = []
        for current in self.rounds():
            gains.append(self.gain(current.judged, self.rival).mean)
            log.info(f"deform: round {current.number} is done")
            log.debug(
                f"deform: round {current.number}, coordinates {current.fit.features.dimensions}: "
                f"log likelihood per held-out particle {gains[-1]:+.2f} over the spectral volumes'"
            )
            if best is not None and self._is_worse(current, best):
                break
            previous, best = best, current
            if previous is not None:
                step = gains[-1] - gains[-2]
                is_settled = step < _SLACK and not _has_grown(previous.fit, current.fit)
                if is_settled or gains[-1] + max(step, _SLACK) * (_MOST_ROUNDS - current.number) < 0:
                    break
        return best

    def placed_all(self, best: _Round) -> tuple[Alignment, Placed, list[Surrogate]]:
        """Particles that were no learners first take a step of their own, since their poses have not moved yet."""
        comparison = Comparison(self.grid, best.volumes)
        nodes = best.judged.nodes
        included = ~self.known.excluded
        alignment = best.alignment
        if (others := included & ~self.learners).any():
            first, _ = comparison.place(alignment, nodes, others, np.zeros_like(others), "deform, placing the rest")
            alignment = alignment.stepped(first.steps)
        placed, surrogates = comparison.place(alignment, nodes, np.ones_like(included), included, "deform, placing")
        return alignment.stepped(placed.steps * included[:, None]), placed, surrogates

    def finished(self, best: _Round) -> tuple[Deformed, Gain]:
        """With the map from all particles, and the remainder if it helps. Also the gain over the spectral volumes."""
        grid = self.grid
        alignment, placed, surrogates = self.placed_all(best)
        nodes = best.judged.nodes
        warp = nodes.warp(best.fit)
        fit = fields.with_better_maps(best.fit, surrogates, warp)
        halves = fit.volumes(warp)
        remainders = _remainders(surrogates, halves)[:, 1:]

        mean_change = grid.below_limit(halves[:, 0].mean(0) - grid.mean)
        judged = self.judged(Comparison(grid, halves), nodes, alignment.variances, "deform, judging the model")
        halves[:, 1:] += grid.denoised(remainders, separately=True)
        with_remainder = self.judged(
            Comparison(grid, halves), nodes, alignment.variances, "deform, judging the remainder"
        )
        remainder = remainders[0, :0].copy()
        if self.gain(with_remainder, judged).is_clear:
            judged = with_remainder
            remainder = grid.denoised(remainders, separately=False)
        (coarse_map,) = grid.denoised(fields.unfiltered_maps(fit, surrogates, warp), separately=False) + grid.static
        return Deformed(fit, alignment, placed, remainder, coarse_map, mean_change), self.gain(judged, self.rival)


def _placing_bytes(known: Known, r: int) -> float:
    """The memory of comparing the images with r volumes, the average included."""
    box = working_box(known.limit)
    varying = NUISANCES + r, 2 * known.limit, placing.OVERSAMPLING
    tables = 2 * table_bytes(*varying) + 2 * table_bytes(1, 2 * known.limit, 2)
    making_table = projector_bytes(*varying) - table_bytes(*varying)
    volumes = 40 * r * box**3 + Band(0, known.limit, coupled=False).size(r, known.limit)
    judges = min(_JUDGES, len(known.excluded)) * 16 * (NUISANCES + 2 * r) ** 2
    return tables + volumes + max(making_table, judges) + 1.5 * streaming_bytes(known.images.box, known.limit)


def claim_memory(known: Known) -> float:
    """Announce what the stage needs, or refuse. Returns the bytes that the nodes' sums at the full box may take."""
    full = known.images.box
    box = working_box(known.limit)
    rival = start.rival_count(known)
    most = max(rival, 1 + MOST_VOLUMES)
    working = max(_placing_bytes(known, most), 8 * MOST_NODES * box**3)
    finishing = canonical.working_bytes(full) + canonical.node_bytes(full) + 16 * most * box**3
    tables = 4 * (8 * most + start.MOST_COORDINATES**2) * len(known.excluded)
    expected = max(_placing_bytes(known, rival), _MODES_BYTES) + tables + known.images.bytes_to_keep()
    remedy = "give `run` a smaller --downsample"
    spare = memory.require("deform", max(working, finishing) + tables, remedy, canonical.useful_bytes(full), expected)
    return spare + canonical.node_bytes(full)


def fit_deformation(known: Known, rng: np.random.Generator) -> Verdict:
    """Fit the model at the working box, and say whether it predicts held-out particles better than spectral volumes."""
    fitting = _Fitting(known, rng)
    best = fitting.best_round()
    if best is None:
        return Verdict(0, None, None)
    gain = fitting.gain(best.judged, fitting.rival)
    if gain.mean < -_HOPELESS:
        return Verdict(best.number, gain, None)
    deformed, gain = fitting.finished(best)
    # To claim a motion takes a clear gain. An occupancy claims no more than the spectral volumes do, and gives its
    # changes all the detail of the one map, which these shells hardly show. It only must not lose.
    is_kept = gain.is_clear if deformed.fit.displaces else not Gain(-gain.mean, gain.error).is_clear
    return Verdict(best.number, gain, deformed if is_kept else None)
