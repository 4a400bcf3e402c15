"""A landscape's tables, and its record: `landscape.npz`, in its own folder and, for the latest one, in the job's."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.folder import FORMAT_VERSION, JobFolder
from specvols_cli.formats.jobs.record import opened_arrays
from specvols_cli.formats.jobs.results import Contents, SpecvolsResult
from specvols_cli.runtime.errors import InputError

RECORD = "landscape.npz"
CAVEAT = "These are the populations of the picked particles, not of the solution."


@dataclass(frozen=True)
class Landscape:
    """K states, by falling share, on J nodes, for n particles. States and nodes count from 0. Intervals are 95%."""

    verdict: str  # one sentence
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
    node_weights: NDArray  # (J, r)
    node_points: NDArray  # (J, d)
    node_axes: NDArray  # (J, a) along the landscape's own axes, in units of one particle's error
    node_states: NDArray  # (J,)
    energies: NDArray  # (J,) free energy in kT above the lowest
    energy_errors: NDArray  # (J,) its standard error
    links: NDArray  # (L, 2) neighbouring nodes
    occupancies: NDArray  # (1 + K, 3) with a mask: value and interval, overall and then by state; else (0, 3)
    warnings: list[str] = field(default_factory=list)

    @property
    def counts(self) -> NDArray:
        """(K,) how many particles are likeliest in each state. Unlike `shares`, these are biased."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.shares))

    def lines(self) -> list[str]:
        """The result in words."""

        def share(value: float, low: float, high: float) -> str:
            return f"{value:.1%} ({low:.1%} to {high:.1%})"

        states = [f"state {k}: {share(*row)}" for k, row in enumerate(np.c_[self.shares, self.share_intervals], 1)]
        if len(self.occupancies):
            overall, *by_state = (share(*row) for row in self.occupancies)
            states = [f"{line}, of which {part} have the region" for line, part in zip(states, by_state, strict=True)]
            states.append(f"occupancy: {overall}")
        return [self.verdict, *states, f"The intervals are 95%. {CAVEAT}"]


def contents(landscape: Landscape, specvols: SpecvolsResult) -> Contents:
    """The arrays that `stored` reads."""
    return Contents(arrays={"token": specvols.token} | vars(landscape))


def stored(folder: Path) -> tuple[Landscape, str, str]:
    """A folder's landscape, the token of the `specvols` stage that it was made from, and its request's digest."""
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no finished landscape. Make one with `specvols landscape`.")
    with opened_arrays(path, "Delete it and run `specvols landscape` again.") as arrays:
        if int(arrays["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later release. Upgrade specvols.")
        values = {known.name: arrays[known.name] for known in fields(Landscape)}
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


def _share_columns(shares: NDArray, intervals: NDArray, names: list[str]) -> dict[str, Any]:
    columns = {"rlnReferenceImage": np.array(names)} if names else {}
    low, high = intervals.T
    return columns | {"rlnClassDistribution": shares, "specvolsShareLow": low, "specvolsShareHigh": high}


def energy_columns(landscape: Landscape, nodes: NDArray | slice) -> dict[str, NDArray]:
    return {"specvolsFreeEnergy": landscape.energies[nodes], "specvolsFreeEnergyError": landscape.energy_errors[nodes]}


def state_columns(landscape: Landscape, names: list[str]) -> dict[str, Any]:
    """The table of states, whose maps have these names if there are any."""
    columns: dict[str, Any] = {"rlnClassNumber": np.arange(len(landscape.shares)) + 1}
    columns |= _share_columns(landscape.shares, landscape.share_intervals, names)
    columns["specvolsParticles"] = landscape.counts
    columns |= {"specvolsNode": landscape.peaks + 1} | energy_columns(landscape, landscape.peaks)
    if len(landscape.occupancies):
        labels = ("specvolsOccupancy", "specvolsOccupancyLow", "specvolsOccupancyHigh")
        columns |= dict(zip(labels, landscape.occupancies[1:].T, strict=True))
    return columns | star.coordinate_columns(landscape.points)


def node_columns(landscape: Landscape, names: list[str]) -> dict[str, Any]:
    columns: dict[str, Any] = {"specvolsNode": np.arange(len(landscape.energies)) + 1}
    columns |= _share_columns(landscape.node_shares, landscape.node_share_intervals, names)
    columns |= {"rlnClassNumber": landscape.node_states + 1} | energy_columns(landscape, slice(None))
    columns |= {f"specvolsAxis{i}": axis for i, axis in enumerate(landscape.node_axes.T, 1)}
    return columns | star.coordinate_columns(landscape.node_points)
