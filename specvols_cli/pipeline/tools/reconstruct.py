"""Writing the maps of particles, points and states."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud, States
from specvols_cli.formats.io import star
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.job import Job, indices
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine, variance_map


@dataclass(frozen=True)
class Wanted:
    """Which maps to write. Rows count from 1."""

    rows: Sequence[range] | None = None
    points: Sequence[Sequence[float]] = ()
    states: int | None = None
    variance: bool = False
    terms: int | None = None  # how many of the volumes to use
    model: str = "specvols"
    landscape: Path | None = None  # a folder whose states are wanted

    def __post_init__(self) -> None:
        if not (self.rows or self.points or self.states or self.variance or self.landscape):
            raise UsageError("Say what to write: --rows, --point, --states, --landscape or --variance.")
        if self.landscape and (self.states or self.model == "covariance"):
            raise UsageError("--landscape excludes --states and --model covariance.")
        if self.model == "bodies" and (self.terms or self.variance):
            raise UsageError("-r and --variance do not apply to --model bodies.")


def write_maps(job: Job, wanted: Wanted, output: Path) -> States | Landscape | None:
    """Returns the states, if any were wanted."""
    summary, terms, linear = job.require("mean").summary, wanted.terms, wanted.model == "covariance"
    rows = indices(wanted.rows, summary["particles"], "row") if wanted.rows else []
    if not linear:
        job.require("specvols")
    cloud = _linear_cloud(job) if linear else Cloud.of(job)
    if (terms or 0) > (available := cloud.eigenvectors.shape[1]):
        raise InputError(f"{job.path} has only {available} volumes. Lower -r.")
    particles = {f"particle_{row + 1:08d}.mrc": row for row in rows}
    weights = {name: cloud.eigenvectors[row] for name, row in particles.items()}
    for number, point in enumerate(wanted.points, 1):
        found, far = cloud.weights_at(np.array([point]))
        weights[f"point_{number:03d}.mrc"] = np.r_[1, point] if linear else found[0]
        if far[0]:
            log.warning(f"point {number} is far from every particle, so its map is not a state that was seen.")
    states: States | Landscape | None = None
    if wanted.landscape:
        states = landscapes.read(wanted.landscape, job)
    elif wanted.states:
        states = cloud.states(wanted.states)
    if states and (output / landscapes.RECORD).exists() and not (output / "mean.npz").exists():
        raise InputError(f"{output} holds a landscape, whose states would be replaced. Choose another output.")
    state_maps = {f"state_{i:03d}.mrc": own for i, own in enumerate(states.weights, 1)} if states else {}
    weights |= state_maps

    pixel_size = summary["pixel_size"]
    if wanted.model == "bodies":
        _write_placed_bodies(job, weights, particles, output)
    else:
        volumes = _linear_volumes(job)[:terms] if linear else job.require("specvols").maps("specvol_", terms)
        threads.each(
            lambda name: write_map(output / name, combine(weights[name][:terms], volumes), pixel_size), weights
        )
    if wanted.variance:
        variance = variance_map(cloud.eigenvectors[cloud.included, :terms], volumes)
        write_map(output / "variance.mrc", variance, pixel_size)
    if states:
        _list_states(output, states, list(state_maps))
    log.info(f"reconstruct: {len(weights) + wanted.variance} maps in {output}")
    return states


def _write_placed_bodies(job: Job, weights: dict[str, NDArray], particles: dict[str, int], output: Path) -> None:
    """Particles have poses of their own. Any other map takes those of the particles around it."""
    from specvols_cli.pipeline.models.bodies import BodyModel  # it loads the compiled loops, which is slow

    model, pixel_size = BodyModel.of(job), job.require("mean").summary["pixel_size"]

    def write(name: str) -> None:
        volume = model.particle_map(particles[name]) if name in particles else model.map_at(weights[name])
        write_map(output / name, volume, pixel_size)

    threads.each(write, weights)


def _list_states(output: Path, states: States | Landscape, names: list[str]) -> None:
    outputs.remove_series(output, "state", names)
    if isinstance(states, Landscape):
        star.write_table(output / "states.star", "states", landscapes.state_columns(states, names))
        return
    columns = {
        "rlnClassNumber": np.arange(len(names)) + 1,
        "rlnReferenceImage": np.array(names),
        "rlnClassDistribution": states.counts / states.counts.sum(),
        "specvolsParticles": states.counts,
    }
    star.write_table(output / "states.star", "states", columns | star.coordinate_columns(states.centres))


def _linear_cloud(job: Job) -> Cloud:
    """The particles with the weights of `_linear_volumes` in place of eigenvectors."""
    coords = job.require("coords")["coords"].astype(float)
    return Cloud(coords, np.c_[np.ones(len(coords)), coords], np.zeros(0), ~job.excluded(True), 1)


def _linear_volumes(job: Job) -> NDArray:
    """The mean and the eigenvolumes, all cut to the covariance's resolution and put on the job's box."""
    mean, eigenvolumes = job.require("mean").maps("mean.mrc"), job.require("covariance").maps("eigenvolume_")
    return fourier.resize(np.r_[fourier.resize(mean, eigenvolumes.shape[-1]), eigenvolumes], mean.shape[-1])
