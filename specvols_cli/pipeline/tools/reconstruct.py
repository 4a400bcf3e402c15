"""Writing the maps of particles, points and states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Clusters
from specvols_cli.formats.io import star
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.formats.jobs.delivery import Delivery
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.pipeline.job import Job, indices
from specvols_cli.pipeline.models.base import Model
from specvols_cli.pipeline.models.table import SPECTRAL
from specvols_cli.pipeline.options.tools import ReconstructOptions
from specvols_cli.pipeline.tools import guard
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

MapMakers = dict[str, Callable[[], NDArray]]  # by the name of each map's file


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` wrote."""

    maps: list[Path]  # of the particles, the points, the states and the variance, in that order
    states: Clusters | Landscape | None


def write_maps(job: Job, output: Path, options: ReconstructOptions) -> Reconstruction:
    mean = MeanResult.of(job)
    rows = indices(options.rows, mean.particle_count, "row") if options.rows else []
    model = job.model(options.model or SPECTRAL.name).truncated(options.r) if options.r else job.model(options.model)
    states = _states(job, model, options)
    if states and (output / landscapes.RECORD).exists() and not (output / "mean.npz").exists():
        raise InputError(f"{output} holds a landscape, whose states would be replaced. Choose another output.")

    makers: MapMakers = {f"particle_{row + 1:08d}.mrc": partial(model.particle_map, row) for row in rows}
    makers |= _series("point", model, _weights_of_points(model, options.point or ()))
    state_makers = _series("state", model, list(states.weights) if states else [])
    makers |= state_makers
    names = [*makers, "variance.mrc"] if options.variance else list(makers)

    delivery = Delivery(output, force=True, inputs=guard.job_and(job))
    delivery.check(output / name for name in names)
    delivery.check_room(len(names) * outputs.map_bytes(mean.box, mean.planar))
    with delivery.together(earlier=partial(outputs.listed_states, output) if states else list):
        threads.each(lambda name: write_map(output / name, makers[name](), mean.pixel_size), makers)
        if options.variance:
            write_map(output / "variance.mrc", model.variance_map(), mean.pixel_size)
        if states:
            star.write_table(output / outputs.STATES_TABLE, "states", _state_columns(states, list(state_makers)))
    log.info(f"reconstruct: {len(names)} maps in {output}")
    return Reconstruction([output / name for name in names], states)


def _series(prefix: str, model: Model, weights: list[NDArray]) -> MapMakers:
    names = outputs.series(prefix, len(weights))
    return {name: partial(model.map_at, values) for name, values in zip(names, weights, strict=True)}


def _weights_of_points(model: Model, points: Sequence[Sequence[float]]) -> list[NDArray]:
    weights = []
    for number, point in enumerate(points, 1):
        (values,), (far,) = model.weights_at(np.array([point]))
        weights.append(values)
        if far:
            log.warning(f"point {number} is far from every particle, so its map is not a state that was seen.")
    return weights


def _states(job: Job, model: Model, options: ReconstructOptions) -> Clusters | Landscape | None:
    if options.landscape:
        return landscapes.read(options.landscape, job)
    return model.cloud.states(options.states) if options.states else None


def _state_columns(states: Clusters | Landscape, names: list[str]) -> dict[str, NDArray]:
    if isinstance(states, Landscape):
        return landscapes.state_columns(states, names)
    columns = {
        "rlnClassNumber": np.arange(len(names)) + 1,
        "rlnReferenceImage": np.array(names),
        "rlnClassDistribution": states.counts / states.counts.sum(),
        "specvolsParticles": states.counts,
    }
    return columns | star.coordinate_columns(states.centres)
