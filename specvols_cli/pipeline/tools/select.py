"""Choosing some of a job's particles, and writing them for the next program."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud, states_id
from specvols_cli.analysis.lasso import lassoed
from specvols_cli.formats.io import star
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.formats.jobs.delivery import Delivery
from specvols_cli.formats.jobs.results import BodiesResult, MeanResult, Poses, SpecvolsResult
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.pipeline.job import Job, indices
from specvols_cli.pipeline.options.landscape import K_MEANS
from specvols_cli.pipeline.options.tools import SelectOptions
from specvols_cli.pipeline.tools import guard
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


@dataclass(frozen=True)
class Selection:
    """What `select` wrote."""

    rows: NDArray  # of the job's particles, from 1
    total: int  # how many particles the job has
    poses: str  # which, in words


def write_subset(job: Job, output: Path, options: SelectOptions) -> Selection:
    particles = job.particle_set()
    delivery = Delivery(output.parent, options.force, guard.job_and(job, _files_read(options)))
    delivery.check(filter(None, [output, options.csv, *relion_writer.companions(output, particles)]))
    if particles.planar:
        raise InputError(f"{job.path} was made from a plain stack, which has no particle rows to select.")

    acquisition, poses = _poses(job, particles.acquisition, options)
    annotate = options.annotate or options.all
    chosen, columns = choose(job, options, described=annotate or options.csv is not None)
    rows = np.flatnonzero(chosen)
    if not len(rows):
        raise InputError(f"no particle of {job.path} meets these conditions, so nothing was written. Widen them.")
    columns = {name: values[rows] for name, values in columns.items()}
    with delivery.together():
        relion_writer.write_particles(output, particles, rows, columns if annotate else None, refined=acquisition)
        if options.csv:
            outputs.write_csv(options.csv, {"row": rows + 1} | particles.stacks.name_column(rows) | columns)
    if not (options.poses or options.body) and Poses.best(job).refinements:
        log.info("The job has refined the poses. To write those instead, add --poses refined.")
    return Selection(rows + 1, len(particles), poses)


def _poses(job: Job, given: Acquisition, options: SelectOptions) -> tuple[Acquisition | None, str]:
    """Those of all particles, or None for the input's; and their name."""
    if options.body:
        return _poses_of_body(job, given, options.body), f"the poses of body {options.body}"
    if options.poses == "refined":
        best = Poses.best(job)
        if best.refinements:
            return best.applied(given), "the refined poses"
        log.warning(f"{job.path} has not refined the poses, so the input's are written.")
    return None, "the input's poses"


def _poses_of_body(job: Job, given: Acquisition, number: int) -> Acquisition:
    from specvols_cli.pipeline.steps.bodies import composed  # it loads the compiled loops, which is slow

    bodies = BodiesResult.of(job)
    if not bodies.entries:
        raise InputError(f"{job.path} has no part that moves as a body. Leave out --body.")
    (index,) = indices([range(number, number + 1)], len(bodies.entries), "body")
    consensus = Poses.after(job, BodiesResult.stage).applied(given)
    return composed(consensus, bodies.twists[:, index], MeanResult.of(job).field_of_view)


def _files_read(options: SelectOptions) -> list[Path | None]:
    movie = options.movie and options.movie / outputs.MOVIE_RECORD
    landscape = options.landscape and options.landscape / landscapes.RECORD
    return [options.selection, movie, landscape]


def choose(job: Job, options: SelectOptions, described: bool) -> tuple[NDArray, dict[str, NDArray]]:
    """Which particles (n,) meet the conditions, and if `described`, columns that say where each one lies."""
    excluded = job.excluded()
    chosen = np.ones(len(excluded), bool) if options.all else excluded == options.outliers
    columns: dict[str, NDArray] = {}
    if described or options.state or options.range or options.landscape:
        cloud = Cloud.of(job)
        landscape = landscapes.read(options.landscape, job) if options.landscape else None
        states = landscape or cloud.states(options.states)
        if options.states_id not in (None, states_id(states.labels)):
            raise InputError(
                f"the states of {options.landscape or job.path} are not those of --states-id {options.states_id}: they "
                "have been found again since that page was written. Reload report.html, and copy the command anew."
            )
        columns = star.coordinate_columns(cloud.points)
        columns |= {"specvolsState": states.labels + 1, "specvolsExcluded": excluded.astype(int)}
        if landscape:
            columns["specvolsStateProbability"] = landscape.probabilities
        if options.states:
            log.info(f"select: {K_MEANS}")
        if options.state:
            chosen &= np.isin(states.labels, indices(options.state, len(states.counts), "state"))
        for number, low, high in options.range or ():
            (axis,) = indices([range(number, number + 1)], cloud.points.shape[1], "coordinate")
            chosen &= (cloud.points[:, axis] >= low) & (cloud.points[:, axis] <= high)
    if options.movie and options.frames:
        movie = outputs.read_movie(options.movie, SpecvolsResult.of(job).record, len(chosen))
        chosen &= np.isin(movie.nearest_frame - 1, indices(options.frames, movie.frames, "frame"))
    if options.selection:
        chosen &= lassoed(job, options.selection)
    return chosen, columns
