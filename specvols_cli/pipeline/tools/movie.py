"""Writing the maps along a path, with a script that plays them and a preview."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_paths, paths, pictures
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.paths import MoviePath
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.formats.jobs.delivery import Delivery
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import MeanResult, SpecvolsResult
from specvols_cli.formats.user.atoms import written_beside
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.models.base import LinearModel, Model
from specvols_cli.pipeline.options.tools import MovieOptions
from specvols_cli.pipeline.tools import guard
from specvols_cli.pipeline.tools.atoms import MovingAtoms, model_of_maps
from specvols_cli.runtime import threads, words
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine, variance_map

_PREVIEW = "preview.gif"
_SCRIPT = "movie.cxc"
_TABLE = "frames.star"
_EVERY_FRAME = "frame_*.mrc"


@dataclass(frozen=True)
class Movie:
    """What `movie` wrote."""

    maps: list[Path]  # the frames, in order
    points: NDArray  # (frames, d) where each lies among the coordinates
    closed: bool
    in_gap: NDArray  # (frames,) true where no particle is near, so the map is only a blend
    atoms: Path | None = None  # the moved model, with a model for each frame


def make_movie(job: Job, output: Path, options: MovieOptions) -> Movie:
    """Follow the main motion, one coordinate, or the way between two rows, or two states of a landscape."""
    mean = MeanResult.of(job)
    specvols = SpecvolsResult.of(job)
    frames = [output / name for name in outputs.series("frame", options.frames)]
    delivery = Delivery(output, options.force, guard.job_and(job, [options.atoms]))
    delivery.check([*(output / name for name in (outputs.MOVIE_RECORD, _PREVIEW, _SCRIPT, _TABLE)), *frames])
    delivery.check_room(len(frames) * outputs.map_bytes(mean.box, mean.planar))

    model = model_of_maps(job, options.model, options.atoms)
    moving = MovingAtoms.of(model, options.atoms) if options.atoms else None
    if moving:
        delivery.check(map(moving.beside, [*frames, output / _SCRIPT]))
    volumes = model.linear_volumes(mean.box)
    if options.landscape:
        landscape = landscapes.read(options.landscape, job)
        if isinstance(model, LinearModel):  # a model that moves one map would take the own maps' noise for motion
            landscape = landscape_paths.matched_to_own_maps(landscape, volumes, mean.volume)
        path = _in_landscape(landscape, paths.volume_metric(volumes), options)
    else:
        path = _in_cloud(job, model.cloud, paths.volume_metric(volumes), options)
    focus = pictures.busiest_point(variance_map(path.weights, volumes))
    level = pictures.contour_level(combine(path.weights[0], volumes))
    del volumes

    with delivery.together(earlier=lambda: _earlier_files(output)):
        slabs = _write_frames(model, path, frames, focus, mean.pixel_size)
        atomic.write_bytes(output / _PREVIEW, pictures.gif(pictures.motion_frames(slabs), path.closed))
        script = pictures.chimerax_script(_files_to_open(output, frames), level, path.closed, mean.planar)
        all_models = _write_atoms(moving, path, frames) if moving else None
        if all_models:
            script += f"open {all_models.name} coordsets true\n"  # ChimeraX gives them a slider
        atomic.write_text(output / _SCRIPT, script)
        star.write_table(output / _TABLE, "frames", _frame_columns(path))
        outputs.write_movie_record(output, specvols.record, vars(path) | {"frame": path.frame + 1})

    if path.in_gap.any():
        frames_lie = words.counted(path.in_gap.sum(), "frame lies", "frames lie")
        log.warning(f"{frames_lie} where there are no particles. Such frames are only blends of their neighbours.")
    shape = "a closed loop" if path.closed else "an open path"
    log.info(f"movie: {options.frames} frames on {shape}. See {output / _PREVIEW}")
    return Movie(frames, path.points, path.closed, path.in_gap, all_models)


def _earlier_files(output: Path) -> list[Path]:
    frames = outputs.listed_frames(output)
    return frames + written_beside([*frames, output / _SCRIPT])


def _ends(between: tuple[int, int] | None, count: int, what: str) -> tuple[int, int] | None:
    """Counted from 0."""
    if between is None:
        return None
    if max(between) > count:
        raise InputError(f"there is no {what} {max(between)}: they run from 1 to {count}.")
    return between[0] - 1, between[1] - 1


def _in_landscape(landscape: Landscape, metric: NDArray, options: MovieOptions) -> MoviePath:
    ends = _ends(options.between, len(landscape.shares), "state")
    return landscape_paths.movie_path(landscape, metric, options.frames, ends)


def _in_cloud(job: Job, cloud: Cloud, metric: NDArray, options: MovieOptions) -> MoviePath:
    particles, dimensions = cloud.points.shape
    if options.coordinate and options.coordinate > dimensions:
        raise InputError(f"{job.path} has only {dimensions} coordinates. Lower --coordinate.")
    return paths.find_path(
        cloud,
        metric,
        options.frames,
        coordinate=options.coordinate - 1 if options.coordinate else None,
        between=_ends(options.between, particles, "row"),
    )


def _write_frames(
    model: Model, path: MoviePath, frames: list[Path], focus: pictures.Focus, pixel_size: float
) -> NDArray:
    """Returns each frame's slabs through `focus`."""

    def write(index: int) -> NDArray:
        volume = model.map_at(path.weights[index])
        write_map(frames[index], volume, pixel_size)
        return pictures.slabs(volume[None], focus)[0]

    return np.stack(threads.each(write, range(len(frames))))


def _write_atoms(moving: MovingAtoms, path: MoviePath, frames: list[Path]) -> Path:
    """A model beside each frame, and one file of them all, whose path is returned."""
    conformations = threads.each(moving.positions, list(path.weights))
    for frame, positions in zip(frames, conformations, strict=True):
        moving.atoms.write(moving.beside(frame), [positions])
    all_models = moving.beside(frames[0].with_name(_SCRIPT))
    moving.atoms.write(all_models, conformations)
    return all_models


def _files_to_open(output: Path, frames: list[Path]) -> str:
    """A pattern, unless it would also match maps that are not of this movie."""
    strangers = set(output.glob(_EVERY_FRAME)) - {*frames, *outputs.listed_frames(output)}
    return " ".join(frame.name for frame in frames) if strangers else _EVERY_FRAME


def _frame_columns(path: MoviePath) -> dict[str, NDArray]:
    count = len(path.weights)
    columns = {
        "specvolsFrame": np.arange(count) + 1,
        "specvolsParticles": np.bincount(path.frame[path.frame >= 0], minlength=count),
        "specvolsInGap": path.in_gap.astype(int),
    }
    return columns | star.coordinate_columns(path.points)
