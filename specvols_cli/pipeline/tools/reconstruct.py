"""Writing the maps of particles, points and states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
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
from specvols_cli.formats.user.atoms import written_beside
from specvols_cli.pipeline.job import Job, indices
from specvols_cli.pipeline.models.base import Model
from specvols_cli.pipeline.models.table import SPECTRAL
from specvols_cli.pipeline.options.landscape import K_MEANS
from specvols_cli.pipeline.options.tools import ReconstructOptions
from specvols_cli.pipeline.tools import guard
from specvols_cli.pipeline.tools.atoms import MovingAtoms, model_of_maps
from specvols_cli.runtime import threads, words
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` wrote."""

    maps: list[Path]  # of the particles, the points, the states and the variance, in that order
    states: Clusters | Landscape | None
    atoms: list[Path] = field(default_factory=list)  # the moved models, in the order of their maps


@dataclass(frozen=True)
class _Conformation:
    weights: NDArray
    particle: int | None = None  # from 0


def write_maps(job: Job, output: Path, options: ReconstructOptions) -> Reconstruction:
    mean = MeanResult.of(job)
    rows = indices(options.rows, mean.particle_count, "row") if options.rows else []
    if options.r:
        model = job.model(options.model or SPECTRAL.name).truncated(options.r)
    else:
        model = model_of_maps(job, options.model, options.atoms)
    moving = MovingAtoms.of(model, options.atoms) if options.atoms else None
    states = _states(job, model, options)
    if states and (output / landscapes.RECORD).exists() and not (output / "mean.npz").exists():
        raise InputError(f"{output} holds a landscape, whose states would be replaced. Choose another output.")

    wanted = {f"particle_{row + 1:08d}.mrc": _Conformation(model.cloud.eigenvectors[row], row) for row in rows}
    wanted |= _series("point", _weights_of_points(model, options.point or ()))
    of_states = _series("state", list(states.weights) if states else [])
    wanted |= of_states
    maps = [output / name for name in wanted] + [output / "variance.mrc"] * options.variance
    atom_files = [moving.beside(output / name) for name in wanted] if moving else []

    def write(name: str) -> None:
        weights = wanted[name].weights
        particle = wanted[name].particle
        volume = model.map_at(weights) if particle is None else model.particle_map(particle)
        write_map(output / name, volume, mean.pixel_size)
        if moving:
            moving.atoms.write(moving.beside(output / name), [moving.positions(weights, particle)])

    def superseded() -> list[Path]:
        earlier_states = outputs.listed_states(output) if states else []
        return earlier_states + written_beside({*earlier_states, *maps})

    delivery = Delivery(output, force=True, inputs=guard.job_and(job, [options.atoms]))
    delivery.check(maps + atom_files)
    delivery.check_room(len(maps) * outputs.map_bytes(mean.box, mean.planar))
    with delivery.together(earlier=superseded):
        threads.each(write, wanted)
        if options.variance:
            write_map(output / "variance.mrc", model.variance_map(), mean.pixel_size)
        if states:
            star.write_table(output / outputs.STATES_TABLE, "states", _state_columns(states, list(of_states)))
    log.info(f"reconstruct: {words.counted(len(maps), 'map')} in {output}")
    if options.states:
        log.info(f"reconstruct: {K_MEANS}")
    return Reconstruction(maps, states, atom_files)


def _series(prefix: str, weights: list[NDArray]) -> dict[str, _Conformation]:
    """By the name of each map's file."""
    return dict(zip(outputs.series(prefix, len(weights)), map(_Conformation, weights), strict=True))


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
