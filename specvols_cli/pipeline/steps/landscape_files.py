"""The folder that `landscape` writes: its tables, maps and plots."""

import os
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_paths, landscape_plots
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.landscape_findings import Columns
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.record import Record, Request, opened_arrays
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.pipeline.table import LANDSCAPE
from specvols_cli.runtime.errors import InputError

_TABLES = ("states.star", "nodes.star", "paths.star", "particles.star")
_PLOTS = {"landscape_1d.png": landscape_plots.profile, "landscape_2d.png": landscape_plots.plane}


class LandscapeFolder(JobFolder):
    """A folder with one stage, whose parent is in a job."""

    layout: ClassVar = {LANDSCAPE.name: LANDSCAPE.stores}
    derived: ClassVar = ()

    def recorded(self, name: str) -> Record | None:
        path = self.path / f"{name}.npz"
        if name == LANDSCAPE.name and path.exists():
            with opened_arrays(path, "Delete it and run `specvols landscape` again.") as arrays:
                has_record = "record" in arrays
            if not has_record:
                return self._record_of_first_format(path)
        return super().recorded(name)

    def _record_of_first_format(self, path: Path) -> Record:
        """Such a landscape does not list its files, but they follow from its states and their table."""
        landscape, _, request = landscapes.stored(self.path)
        table = self.path / "states.star"
        has_maps = table.exists() and b"_rlnReferenceImage" in table.read_bytes()
        states, nodes = map_names(landscape) if has_maps else ([], [])
        return Record(
            LANDSCAPE.name,
            path,
            token=request,
            parents={},
            parameters={},
            inputs={},
            files=[*_TABLES, *_PLOTS, *states, *nodes],
            summary={},
            warnings=landscape.warnings,
            command="specvols landscape",
            version="",
        )

    def is_stale(self, stage: Record) -> bool:
        """Never: it may be another job's, so one of other results is refused and not just replaced."""
        return False

    def refuse_other(self, stage: Record, request: Request) -> None:
        if landscapes.stored(self.path)[2] != request.digest:
            raise InputError(
                f"{self.path} holds a landscape of other results or with other options. "
                "Add --force to replace it, or choose another output."
            )


def map_names(landscape: Landscape) -> tuple[list[str], list[str]]:
    """The files of the states' maps, and of the nodes'."""
    states = [f"state_{i + 1:03d}.mrc" for i in range(len(landscape.shares))]
    nodes = [f"nodes/node_{i + 1:03d}.mrc" for i in range(len(landscape.node_shares))]
    return states, nodes


def _path_columns(landscape: Landscape) -> dict[str, NDArray]:
    """A row for each node of the path between each two states that touch."""
    steps = [
        (start, goal, node)
        for start, goal in landscape_paths.touching_states(landscape)
        for node in landscape_paths.route(landscape, landscape.peaks[start], landscape.peaks[goal])
    ]
    starts, goals, nodes = np.array(steps, int).reshape(-1, 3).T
    columns = {"specvolsFromState": starts + 1, "specvolsToState": goals + 1, "specvolsNode": nodes + 1}
    return columns | landscapes.energy_columns(landscape, nodes)


def _write_references(path: Path, maps: list[Path]) -> None:
    """A list for `relion_refine --ref`. RELION looks for maps from its project folder, taken to be the current one.

    A job is no project, and the report's commands are run from there.
    """
    absolute = [Path(os.path.abspath(file)) for file in maps]
    project = Path.cwd()
    in_project = not (project / "mean.npz").exists()
    names = [
        str(file.relative_to(project) if in_project and file.is_relative_to(project) else file) for file in absolute
    ]
    star.write_table(path, "model_classes", {"rlnReferenceImage": np.array(names)})


def _write_particles(path: Path, particles: Particles, columns: Columns) -> None:
    relion_writer.write_particles(path, particles, np.arange(len(particles)), columns)
    for companion in relion_writer.companions(path, particles):
        # It names the particle file, which is about to leave the staging folder.
        atomic.write_bytes(companion, companion.read_bytes().replace(f"{path.parent.name}/".encode(), b""))


def write_tables(folder: Path, landscape: Landscape, particles: Particles, maps_in: Path | None) -> None:
    """Stage all but the maps and the record. `maps_in` is the folder in which any maps will end up."""
    states, nodes = map_names(landscape) if maps_in else ([], [])
    star.write_table(folder / "states.star", "states", landscapes.state_columns(landscape, states))
    star.write_table(folder / "nodes.star", "nodes", landscapes.node_columns(landscape, nodes))
    star.write_table(folder / "paths.star", "paths", _path_columns(landscape))
    if maps_in:
        _write_references(folder / "references.star", [maps_in / name for name in states])
    _write_particles(folder / "particles.star", particles, landscapes.particle_columns(landscape))
    if landscape.subunits:
        _write_particles(folder / "subunits.star", particles, landscape.subunits.particle_columns())
    for finding in landscape.findings:
        for name, columns in finding.tables().items():
            star.write_table(folder / f"{name}.star", name, columns)
    for name, plot in _PLOTS.items():
        atomic.write_bytes(folder / name, plot(landscape))
    if landscape.comparison:
        atomic.write_bytes(folder / "conditions.png", landscape_plots.conditions(landscape))
