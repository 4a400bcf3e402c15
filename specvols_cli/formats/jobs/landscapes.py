"""A landscape's tables, and its record: `landscape.npz`, in its own folder and, for the latest one, in the job's."""

from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.folder import FORMAT_VERSION, JobFolder
from specvols_cli.formats.jobs.landscape_findings import (
    Columns,
    Comparison,
    Parts,
    PossibleStates,
    Subunits,
    interval_columns,
    listed,
    probability_columns,
    share_columns,
    share_text,
)
from specvols_cli.formats.jobs.record import opened_arrays
from specvols_cli.formats.jobs.results import Contents, SpecvolsResult
from specvols_cli.runtime.errors import InputError

RECORD = "landscape.npz"
CAVEAT = "These are the populations of the picked particles, not of the solution."
_MERGING = 3  # errors; states that are closer than this blur into each other
_FINDINGS = {"possible": PossibleStates, "parts": Parts, "subunits": Subunits, "comparison": Comparison}


@dataclass(frozen=True)
class Landscape:
    """K states, by falling share, on J nodes, for n particles. States and nodes count from 0. Intervals are 95%."""

    verdict: str  # a sentence or two
    shares: NDArray  # (K,)
    share_intervals: NDArray  # (K, 2)
    weights: NDArray  # (K, r) of the job's spectral volumes, for each state's map
    points: NDArray  # (K, d) among the job's coordinates
    peaks: NDArray  # (K,) each state's node of least free energy
    labels: NDArray  # (n,) each particle's likeliest state; -1 if it is excluded
    probabilities: NDArray  # (n,) of that state; 0 if excluded
    nearest_nodes: NDArray  # (n,) the node nearest to each particle's posterior mean; -1 if it is excluded
    node_shares: NDArray  # (J,)
    node_share_intervals: NDArray  # (J, 2)
    node_weights: NDArray  # (J, r) the average of the particles nearest to it
    node_points: NDArray  # (J, d) likewise
    node_axes: NDArray  # (J, a) along the landscape's own axes, in units of one particle's error
    node_states: NDArray  # (J,)
    energies: NDArray  # (J,) free energy in kT above the lowest
    energy_errors: NDArray  # (J,) its standard error
    links: NDArray  # (L, 2) neighbouring nodes
    occupancies: NDArray  # (1 + K, 3) with a mask: value and interval, overall and then by state; else (0, 3)
    warnings: list[str] = field(default_factory=list)
    # What follows is None where it does not apply, and in a landscape of format 1 or 2.
    memberships: NDArray | None = None  # (n, K) each particle's probability of each state; the rest is a stray's
    having: NDArray | None = None  # (n,) with a mask: each particle's probability of having the region
    aligned: NDArray | None = None  # (n,) true for the symmetry copy of each molecule that lies as its state's map does
    volumes: NDArray | None = None  # (m, B, B, B) coarse. A node's own map is the job's mean plus a sum of them,
    node_amounts: NDArray | None = None  # (J, m) with these weights
    possible: PossibleStates | None = None
    parts: Parts | None = None
    subunits: Subunits | None = None
    comparison: Comparison | None = None  # of the conditions

    @property
    def counts(self) -> NDArray:
        """(K,) how many particles are likeliest in each state. Unlike `shares`, these are biased."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.shares))

    @property
    def findings(self) -> list[PossibleStates | Parts | Subunits | Comparison]:
        return [finding for name in _FINDINGS if (finding := getattr(self, name))]

    def make_up(self, state: int) -> str:
        """Which subunits' states, or which parts, a state has; "" if that is not known."""
        if self.subunits and len(self.subunits.in_states):
            return self.subunits.of_state(state)
        return self.parts.of_state(state) if self.parts else ""

    def cautions(self, state: int) -> list[str]:
        """Why a state's share may be less certain than its interval."""
        cautions = []
        if self.possible:
            held = self.possible.within == state
            cautions += ["only a possible state"] * bool((held & self.possible.taken).any())
            if further := np.count_nonzero(held & ~self.possible.taken):
                cautions.append(f"may be {further + 1} states")
        distances = np.linalg.norm(self.node_axes[self.peaks] - self.node_axes[self.peaks[state]], axis=1)
        if close := [str(other + 1) for other in np.flatnonzero(distances < _MERGING) if other != state]:
            cautions.append(f"close enough to merge with {listed(close)}")
        return cautions

    def _line(self, state: int) -> str:
        line = f"state {state + 1}: {share_text(self.shares[state], *self.share_intervals[state])}"
        if len(self.occupancies):
            line += f", of which {share_text(*self.occupancies[1 + state])} have the region"
        return "; ".join(filter(None, [line, self.make_up(state), *self.cautions(state)]))

    def summaries(self) -> list[str]:
        """A sentence on each of the parts, the subunits and the conditions, where there are any."""
        return [finding.summary() for finding in (self.parts, self.subunits, self.comparison) if finding]

    def lines(self) -> list[str]:
        """The result in words."""
        lines = [self.verdict, *map(self._line, range(len(self.shares)))]
        if len(self.occupancies):
            lines.append(f"occupancy: {share_text(*self.occupancies[0])}")
        for finding in self.findings:
            lines += finding.lines()
        return [*lines, f"The intervals are 95%. {CAVEAT}"]


def contents(landscape: Landscape, specvols: SpecvolsResult) -> Contents:
    """The arrays that `stored` reads. A finding's are named after it, as in `parts.sizes`."""
    arrays = {"token": specvols.token}
    for name, value in vars(landscape).items():
        if value is None:
            continue
        if name in _FINDINGS:
            arrays |= {f"{name}.{key}": array for key, array in vars(value).items()}
        else:
            arrays[name] = value
    return Contents(arrays=arrays)


def stored(folder: Path) -> tuple[Landscape, str, str]:
    """A folder's landscape, the token of the `specvols` stage that it was made from, and its request's digest."""
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no finished landscape. Make one with `specvols landscape`.")
    with opened_arrays(path, "Delete it and run `specvols landscape` again.") as arrays:
        if int(arrays["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade specvols.")
        present = [known.name for known in fields(Landscape) if known.default is not None or known.name in arrays]
        values = {name: arrays[name] for name in present}
        for name, kind in _FINDINGS.items():
            if any(key.startswith(f"{name}.") for key in arrays):
                values[name] = kind(**{known.name: arrays[f"{name}.{known.name}"] for known in fields(kind)})
        token = str(arrays["token"])
        request = str(arrays["request"])
    texts = {name: values[name].tolist() for name in ("verdict", "warnings")}
    return Landscape(**values | texts), token, request


def read(folder: Path, job: JobFolder) -> Landscape:
    """The landscape in a folder, which must have been made from this job's present results."""
    landscape, token, _ = stored(folder)
    if token != SpecvolsResult.of(job).token:
        raise InputError(f"{folder} was made from other results than {job.path}'s. Run `specvols landscape` again.")
    return landscape


def latest(job: JobFolder) -> Landscape | None:
    """The landscape last made from the job's present results, if there is one."""
    specvols = SpecvolsResult.if_done(job)
    if specvols is None or not (job.path / RECORD).is_file():
        return None
    landscape, token, _ = stored(job.path)
    return landscape if token == specvols.token else None


def _share_columns(shares: NDArray, intervals: NDArray, names: list[str]) -> Columns:
    columns = {"rlnReferenceImage": np.array(names)} if names else {}
    return columns | share_columns(np.c_[shares, intervals])


def energy_columns(landscape: Landscape, nodes: NDArray | slice) -> dict[str, NDArray]:
    return {"specvolsFreeEnergy": landscape.energies[nodes], "specvolsFreeEnergyError": landscape.energy_errors[nodes]}


def state_columns(landscape: Landscape, names: list[str]) -> Columns:
    """The table of states, whose maps have these names if there are any."""
    columns: Columns = {"rlnClassNumber": np.arange(len(landscape.shares)) + 1}
    columns |= _share_columns(landscape.shares, landscape.share_intervals, names)
    columns["specvolsParticles"] = landscape.counts
    columns |= {"specvolsNode": landscape.peaks + 1} | energy_columns(landscape, landscape.peaks)
    if len(landscape.occupancies):
        columns |= interval_columns("specvolsOccupancy", landscape.occupancies[1:])
    if landscape.make_up(0):
        columns["specvolsMakeUp"] = np.array([landscape.make_up(state) for state in range(len(landscape.shares))])
    return columns | star.coordinate_columns(landscape.points)


def node_columns(landscape: Landscape, names: list[str]) -> Columns:
    columns: Columns = {"specvolsNode": np.arange(len(landscape.energies)) + 1}
    columns |= _share_columns(landscape.node_shares, landscape.node_share_intervals, names)
    columns |= {"rlnClassNumber": landscape.node_states + 1} | energy_columns(landscape, slice(None))
    if landscape.comparison:
        by_condition = enumerate(landscape.comparison.node_shares, 1)
        columns |= {f"specvolsShareInCondition{number}": shares for number, shares in by_condition}
    columns |= {f"specvolsAxis{i}": axis for i, axis in enumerate(landscape.node_axes.T, 1)}
    return columns | star.coordinate_columns(landscape.node_points)


def particle_columns(landscape: Landscape) -> Columns:
    columns = {"rlnClassNumber": landscape.labels + 1, "rlnMaxValueProbDistribution": landscape.probabilities}
    if landscape.memberships is not None:
        columns |= probability_columns(landscape.memberships)
    if landscape.having is not None:
        columns |= {"specvolsBound": landscape.having > 0.5, "specvolsBoundProbability": landscape.having}
    if landscape.aligned is not None:
        columns["specvolsAligned"] = landscape.aligned
    return columns
