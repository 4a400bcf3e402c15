"""The folder that `landscape` writes: its tables, maps and plots."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_paths, landscape_plots
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.writer import Request
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.volumes.reconstruct import combine

_TABLES = ("states.star", "nodes.star", "paths.star", "particles.star")
_PLOTS = ("landscape_1d.png", "landscape_2d.png")
_OTHERS = ("particles_optimisation_set.star", "state_[0-9][0-9][0-9].mrc", "nodes/node_[0-9][0-9][0-9].mrc")


@dataclass(frozen=True)
class Maps:
    volumes: NDArray  # (f, N, N, N)
    of_states: NDArray  # (K, f) their weights
    of_nodes: NDArray  # (J, f)
    pixel_size: float


class LandscapeFolder(JobFolder):
    """It is locked and holds checkpoints as a job does. It is whole if its record, which is written last, is there."""

    layout: ClassVar = {"landscape": (landscapes.RECORD, *_TABLES, *_PLOTS, *_OTHERS)}

    def refuse_inputs(self, job: JobFolder, particles: Particles) -> None:
        if self.path.resolve() == job.path.resolve() or (self.path / "mean.npz").exists():
            raise InputError(f"{self.path} is a job. Give the landscape a folder of its own.")
        ours = {path.resolve() for pattern in self.layout["landscape"] for path in self.path.glob(pattern)}
        for path in ours & {path.resolve() for path in particles.files}:
            raise InputError(f"{path} is the job's input, and would be replaced. Choose another output.")

    def finished(self, request: Request) -> Landscape | None:
        """The landscape, if it is the one asked for and has all its files. Another one is refused."""
        if not (self.path / landscapes.RECORD).exists():
            return None
        found, _, digest = landscapes.stored(self.path)
        if digest != request.digest:
            raise InputError(
                f"{self.path} holds a landscape of other results or with other options. "
                "Add --force to replace it, or choose another output."
            )
        states, nodes = _map_names(found) if request.parameters["maps"] else ([], [])
        return found if all((self.path / name).exists() for name in (*_TABLES, *_PLOTS, *states, *nodes)) else None


def _map_names(found: Landscape) -> tuple[list[str], list[str]]:
    states = [f"state_{i + 1:03d}.mrc" for i in range(len(found.shares))]
    return states, [f"nodes/node_{i + 1:03d}.mrc" for i in range(len(found.node_shares))]


def _path_columns(found: Landscape) -> dict[str, NDArray]:
    """A row for each node of the path between each two states that touch."""
    steps = [
        (start, goal, node)
        for start, goal in landscape_paths.touching_states(found)
        for node in landscape_paths.route(found, found.peaks[start], found.peaks[goal])
    ]
    starts, goals, nodes = np.array(steps, int).reshape(-1, 3).T
    columns = {"specvolsFromState": starts + 1, "specvolsToState": goals + 1, "specvolsNode": nodes + 1}
    return columns | landscapes.energy_columns(found, nodes)


def write(folder: LandscapeFolder, found: Landscape, particles: Particles, maps: Maps | None, request: Request) -> None:
    output = folder.path
    with atomic.explain_write_errors(output):
        for path in [path for pattern in folder.layout["landscape"] for path in output.glob(pattern)]:
            path.unlink()  # the record first
    states, nodes = _map_names(found) if maps else ([], [])
    if maps:
        named = zip(states + nodes, np.r_[maps.of_states, maps.of_nodes], strict=True)
        threads.each(lambda own: write_map(output / own[0], combine(own[1], maps.volumes), maps.pixel_size), named)
    star.write_table(output / "states.star", "states", landscapes.state_columns(found, states))
    star.write_table(output / "nodes.star", "nodes", landscapes.node_columns(found, nodes))
    star.write_table(output / "paths.star", "paths", _path_columns(found))
    classes = {"rlnClassNumber": found.labels + 1, "rlnMaxValueProbDistribution": found.probabilities}
    relion_writer.write_particles(output / "particles.star", particles, np.arange(len(particles)), classes)
    for name, plot in zip(_PLOTS, (landscape_plots.profile, landscape_plots.plane), strict=True):
        atomic.write_bytes(output / name, plot(found))
    landscapes.write(output, found, request.parents["specvols"], request.digest)
