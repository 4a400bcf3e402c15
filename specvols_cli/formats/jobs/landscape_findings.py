"""What a landscape may hold beside its states: each finding's arrays, its words and its tables.

States, nodes and conditions count from 0. An array that ends in 3 holds a value and its 95% interval.
"""

from dataclasses import dataclass
from math import comb
from string import ascii_uppercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime.words import listed as listed

Columns = dict[str, Any]

SIGNIFICANT = 0.01  # stricter than the intervals, since two grids always differ a little in what no model covers
_PRINTED = 6  # possible states
_WHOLE = 0.9  # of a state's particles: if so many have a part, or lack it, the state does


def share_text(value: float, low: float, high: float) -> str:
    return f"{value:.1%} ({low:.1%} to {high:.1%})"


def share_columns(shares: NDArray) -> Columns:
    return dict(zip(("rlnClassDistribution", "specvolsShareLow", "specvolsShareHigh"), shares.T, strict=True))


def interval_columns(label: str, values: NDArray) -> Columns:
    return dict(zip((label, f"{label}Low", f"{label}High"), values.T, strict=True))


def probability_columns(chances: NDArray) -> Columns:
    return {f"specvolsProbability{number}": column for number, column in enumerate(chances.T, 1)}


@dataclass(frozen=True)
class PossibleStates:
    """P basins that failed the test of a state, by falling evidence."""

    peaks: NDArray  # (P,) each one's node of least free energy
    within: NDArray  # (P,) the state that holds it
    taken: NDArray  # (P,) whether `--states` has made it that state
    shares: NDArray  # (P, 3)
    barriers: NDArray  # (P,) in kT
    evidence: NDArray  # (P,) the nats that the images lose if its valley is filled

    def lines(self) -> list[str]:
        untaken = np.flatnonzero(~self.taken)
        lines = [
            f"possible state within state {self.within[i] + 1}: {share_text(*self.shares[i])}, "
            f"behind a barrier of {self.barriers[i]:.1f} kT that may be chance"
            for i in untaken[:_PRINTED]
        ]
        further = len(untaken) - _PRINTED
        return lines + [f"and {further} more with less evidence, in possible.star"] * (further > 0)

    def tables(self) -> dict[str, Columns]:
        columns = {"specvolsNode": self.peaks + 1, "rlnClassNumber": self.within + 1} | share_columns(self.shares)
        evidence = {"specvolsBarrier": self.barriers, "specvolsEvidence": self.evidence, "specvolsTaken": self.taken}
        return {"possible": columns | evidence}


@dataclass(frozen=True)
class Parts:
    """P parts of the molecule that come and go, by falling size."""

    centres: NDArray  # (P, 3) x, y and z in angstroms from the maps' first voxel
    sizes: NDArray  # (P,) shares of the whole molecule's density
    occupancies: NDArray  # (P, 3)
    in_states: NDArray  # (K, P) the share of each state's particles that have each

    @property
    def names(self) -> list[str]:
        letters = len(ascii_uppercase)
        return [ascii_uppercase[i % letters] * (1 + i // letters) for i in range(len(self.sizes))]

    @property
    def mask_names(self) -> list[str]:
        return [f"parts/part_{i + 1:03d}.mrc" for i in range(len(self.sizes))]

    def of_state(self, state: int) -> str:
        """Such as "lacks A and C; has B in 40%"."""
        held = dict(zip(self.names, self.in_states[state], strict=True))
        lacking = [name for name, share in held.items() if share < 1 - _WHOLE]
        mixed = [f"{name} in {share:.0%}" for name, share in held.items() if 1 - _WHOLE <= share <= _WHOLE]
        phrases = ([f"lacks {listed(lacking)}"] if lacking else []) + ([f"has {listed(mixed)}"] if mixed else [])
        return "; ".join(phrases) or ("has every part" if len(held) > 1 else "has A")

    def summary(self) -> str:
        held = [f"{name} in {share:.0%}" for name, share in zip(self.names, self.occupancies[:, 0], strict=True)]
        return f"Parts come and go: {listed(held)} of the particles."

    def lines(self) -> list[str]:
        return [
            f"part {name}, {size:.1%} of the density, at {x:.0f}, {y:.0f}, {z:.0f} Å: in {share_text(*occupancy)}"
            for name, size, (x, y, z), occupancy in zip(
                self.names, self.sizes, self.centres, self.occupancies, strict=True
            )
        ]

    def tables(self) -> dict[str, Columns]:
        columns = {"specvolsPart": np.array(self.names), "rlnMaskName": np.array(self.mask_names)}
        columns |= interval_columns("specvolsOccupancy", self.occupancies) | {"specvolsDensityShare": self.sizes}
        centres = {f"specvolsCentre{axis}Angst": values for axis, values in zip("XYZ", self.centres.T, strict=True)}
        return {"parts": columns | centres}


@dataclass(frozen=True)
class Subunits:
    """The S states of one of g subunits, by falling share. Without the molecules' counts, the last three are empty."""

    shares: NDArray  # (S, 3)
    chances: NDArray  # (n, S) for the subunit that each symmetry copy puts in the subunit's mask; 0 if excluded
    molecules: NDArray  # (n,) each copy's
    operators: NDArray  # (n,) which of its molecule's subunits that is
    counts: NDArray  # (g + 1, 3) the shares of the molecules with 0, 1 ... subunits outside the commonest state
    coupling: NDArray  # (3,) J in kT, where each pair of neighbours has the energy -J s s', and s is 1 or -1
    in_states: NDArray  # (K, g) the subunits' states in each state of the whole molecule

    @property
    def if_independent(self) -> NDArray:
        """(g + 1,) the counts' shares if each subunit ignored the others."""
        order = len(self.counts) - 1
        common = float(self.shares[0, 0])
        # Written out, since importing scipy.stats would take longer than the rest of a report.
        return np.array([comb(order, k) * (1 - common) ** k * common ** (order - k) for k in range(order + 1)])

    def of_state(self, state: int) -> str:
        return "subunits " + " ".join(map(str, self.in_states[state] + 1))

    def summary(self) -> str:
        count = len(self.shares)
        if count == 1:
            return "A subunit changes along a continuum, with no barrier that these images can show."
        if not len(self.coupling):
            reason = "the landscape cannot hold every pattern"
            return f"A subunit has {count} states. They are not counted molecule by molecule, since {reason}."
        value, low, high = self.coupling
        finding = "tend to agree" if low > 0 else "tend to differ" if high < 0 else "are not seen to affect each other"
        coupling = f"{value:.2f} kT ({low:.2f} to {high:.2f})"
        return f"A subunit has {count} states. Neighbours {finding}: their coupling is {coupling}."

    def lines(self) -> list[str]:
        lines = [self.summary()]
        if len(self.shares) > 1:
            lines += [f"subunit state {k}: {share_text(*row)}" for k, row in enumerate(self.shares, 1)]
        rarer = "in state 2" if len(self.shares) == 2 else "outside state 1"
        return lines + [
            f"molecules with {count} {rarer}: {share_text(*row)}; {self.if_independent[count]:.1%} if independent"
            for count, row in enumerate(self.counts)
        ]

    def particle_columns(self) -> Columns:
        columns = {"specvolsMolecule": self.molecules + 1, "specvolsSubunit": self.operators + 1}
        columns["rlnClassNumber"] = np.where(self.chances.any(1), self.chances.argmax(1) + 1, 0)
        return columns | {"rlnMaxValueProbDistribution": self.chances.max(1)} | probability_columns(self.chances)

    def tables(self) -> dict[str, Columns]:
        tables = {"subunit_states": {"rlnClassNumber": np.arange(len(self.shares)) + 1} | share_columns(self.shares)}
        if rows := len(self.counts):
            columns = {"specvolsCount": np.arange(rows)} | share_columns(self.counts)
            columns["specvolsShareIfIndependent"] = self.if_independent
            tables["counts"] = columns | interval_columns("specvolsCoupling", np.tile(self.coupling, (rows, 1)))
        return tables


@dataclass(frozen=True)
class Comparison:
    """C conditions on the same K states and J nodes, and P pairs of them. A difference is the second less the first."""

    names: NDArray  # (C,)
    molecules: NDArray  # (C,) how many were included
    micrographs: NDArray  # (C,) how many those are on; 1 if that is not known
    shares: NDArray  # (C, K, 3)
    node_shares: NDArray  # (C, J)
    pairs: NDArray  # (P, 2)
    differences: NDArray  # (P, K, 3) of the shares
    energies: NDArray  # (P, K, 3) the difference, in kT, of each state's free energy above the first state's
    bounds_only: NDArray  # (P, K) true where a share may be 0, so that the energy may be any amount farther from 0
    state_p_values: NDArray  # (P, K) of each share's difference on its own
    p_values: NDArray  # (P,) of any difference, within the states too; all pairs together have this error rate
    occupancies: NDArray  # (C, 3) with a mask; else (0, 3)

    def summary(self) -> str:
        count = np.count_nonzero(self.p_values < SIGNIFICANT)
        differ = "differs" if count == 1 else "differ"
        if len(self.pairs) == 1:
            return self.of_pair(0)
        return f"Of the {len(self.pairs)} pairs of conditions that were compared, {count} {differ}."

    def of_pair(self, pair: int) -> str:
        first, second = self.names[self.pairs[pair]]
        if self.node_shares.shape[1] == 1:
            return f"Conditions {first} and {second} have the same one state. Their maps may still differ in detail."
        value = self.p_values[pair]
        chance = "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"
        if value >= SIGNIFICANT:
            return f"No significant difference between conditions {first} and {second} ({chance})."
        within = self.state_p_values[pair].min() >= SIGNIFICANT
        return f"Conditions {first} and {second} differ{', by a shift within a basin' * bool(within)} ({chance})."

    def change_text(self, pair: int, state: int) -> str:
        return "{:+.1f} percentage points ({:+.1f} to {:+.1f})".format(*100 * self.differences[pair, state])

    def energy_text(self, pair: int, state: int) -> str:
        """The ΔΔG against the first state; "" if nothing is known of it."""
        if not state:
            return ""
        value, low, high = self.energies[pair, state]
        if not self.bounds_only[pair, state]:
            return f"{value:+.2f} kT ({low:+.2f} to {high:+.2f})"
        if low < 0 < high:
            return ""
        return f"above {low:+.1f} kT" if low >= 0 else f"below {high:+.1f} kT"

    def _of_difference(self, pair: int, state: int) -> str:
        energy = self.energy_text(pair, state)
        return f"  state {state + 1}: {self.change_text(pair, state)}" + f", ΔΔG against state 1 {energy}" * bool(
            energy
        )

    def lines(self) -> list[str]:
        states = range(self.shares.shape[1]) if self.shares.shape[1] > 1 else range(0)
        lines = []
        for index, name in enumerate(self.names):
            lines.append(f"condition {name}, {self.molecules[index]:,} molecules")
            lines += [f"  state {state + 1}: {share_text(*self.shares[index, state])}" for state in states]
            lines += [f"  occupancy: {share_text(*self.occupancies[index])}"] if len(self.occupancies) else []
        for pair, (first, second) in enumerate(self.names[self.pairs]):
            lines.append(self.of_pair(pair) + f" From {first} to {second}:" * bool(states))
            lines += [self._of_difference(pair, state) for state in states]
        return lines

    def tables(self) -> dict[str, Columns]:
        count = self.shares.shape[1]
        numbers = np.arange(count) + 1
        conditions = {
            "specvolsCondition": np.repeat(self.names, count),
            "rlnClassNumber": np.tile(numbers, len(self.names)),
            **share_columns(self.shares.reshape(-1, 3)),
            "specvolsConditionNumber": np.repeat(np.arange(len(self.names)) + 1, count),
            "specvolsMolecules": np.repeat(self.molecules, count),
            "specvolsMicrographs": np.repeat(self.micrographs, count),
        }
        if len(self.occupancies):
            conditions |= interval_columns("specvolsOccupancy", np.repeat(self.occupancies, count, 0))
        differences = {
            "specvolsFromCondition": np.repeat(self.names[self.pairs[:, 0]], count),
            "specvolsToCondition": np.repeat(self.names[self.pairs[:, 1]], count),
            "rlnClassNumber": np.tile(numbers, len(self.pairs)),
            **interval_columns("specvolsDifference", self.differences.reshape(-1, 3)),
            **interval_columns("specvolsDeltaDeltaG", self.energies.reshape(-1, 3)),
            "specvolsDeltaDeltaGIsBound": self.bounds_only.ravel(),
            "specvolsStatePValue": self.state_p_values.ravel(),
            "specvolsPValue": np.repeat(self.p_values, count),
        }
        return {"conditions": conditions, "differences": differences}
