"""Choosing some of a job's particles, and writing them for the next program."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.lasso import lassoed
from specvols_cli.formats.io import star
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.pipeline.job import Job, indices
from specvols_cli.runtime.errors import InputError, UsageError


@dataclass(frozen=True)
class Selection:
    """Conditions that a particle must all meet. Numbers count from 1."""

    states: int | None = None  # how many there are
    state: Sequence[range] | None = None
    ranges: Sequence[tuple[int, float, float]] = ()  # a coordinate and its bounds
    movie: Path | None = None
    frames: Sequence[range] | None = None
    outliers: bool = False
    everything: bool = False
    annotate: bool = False
    selection: Path | None = None  # a file that the report's lasso saved
    landscape: Path | None = None  # a folder whose states stand for those of the job

    def __post_init__(self) -> None:
        if bool(self.movie) != bool(self.frames):
            raise UsageError("--movie and --frames go together.")
        if self.landscape and self.states:
            raise UsageError("--landscape and --states exclude each other.")
        if self.everything and (self.state or self.ranges or self.frames or self.outliers or self.selection):
            raise UsageError("--all excludes the other conditions; use --annotate with them.")


def choose(job: Job, selection: Selection, described: bool) -> tuple[NDArray, dict[str, NDArray]]:
    """Which particles meet the conditions, and if `described`, columns that say where each one lies."""
    excluded = job.excluded()
    chosen = np.ones(len(excluded), bool) if selection.everything else excluded == selection.outliers
    columns: dict[str, NDArray] = {}
    if described or selection.state or selection.ranges or selection.landscape:
        cloud = Cloud.of(job)
        landscape = landscapes.read(selection.landscape, job) if selection.landscape else None
        states = landscape or cloud.states(selection.states)
        columns = star.coordinate_columns(cloud.points)
        columns |= {"specvolsState": states.labels + 1, "specvolsExcluded": excluded.astype(int)}
        if landscape:
            columns["specvolsStateProbability"] = landscape.probabilities
        if selection.state:
            chosen &= np.isin(states.labels, indices(selection.state, len(states.counts), "state"))
        for number, low, high in selection.ranges:
            (axis,) = indices([range(number, number + 1)], cloud.points.shape[1], "coordinate")
            chosen &= (cloud.points[:, axis] >= low) & (cloud.points[:, axis] <= high)
    if selection.movie and selection.frames:
        frame, count = outputs.read_movie_frames(selection.movie, job.require("specvols"))
        chosen &= np.isin(frame - 1, indices(selection.frames, count, "frame"))
    if selection.selection:
        chosen &= lassoed(job, selection.selection)
    return chosen, columns


def write_subset(
    job: Job, selection: Selection, output: Path, csv: Path | None = None, force: bool = True
) -> tuple[int, int]:
    """Returns the number of particles written, and of all particles."""
    targets = [output, csv] if csv else [output]
    particles, annotate = job.particles(), selection.annotate or selection.everything
    targets += relion_writer.companions(output, particles)
    outputs.refuse_existing(targets, force)
    for path in {path.resolve() for path in particles.files} & {target.resolve() for target in targets}:
        raise InputError(f"{path} is the job's input. Choose another output.")
    if len({target.resolve() for target in targets}) < len(targets):
        raise UsageError("--output and --csv name the same file.")
    if particles.planar:
        raise InputError(f"{job.path} was made from a plain stack, which has no particle rows to select.")
    chosen, columns = choose(job, selection, annotate or csv is not None)
    rows = np.flatnonzero(chosen)
    if not len(rows):
        raise InputError(f"no particle of {job.path} meets these conditions, so nothing was written. Widen them.")
    columns = {name: values[rows] for name, values in columns.items()}
    relion_writer.write_particles(output, particles, rows, columns if annotate else None)
    if csv:
        outputs.write_csv(csv, {"row": rows + 1} | particles.stacks.name_column(rows) | columns)
    return len(rows), len(particles)
