"""Writing the maps along a path, with a script that plays them and a preview."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_paths, paths, pictures
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.io.mrc import write_map
from specvols_cli.formats.jobs import landscapes, outputs
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine, variance_map


def make_movie(
    job: Job,
    output: Path,
    frames: int,
    coordinate: int | None,
    between: tuple[int, int] | None,
    force: bool,
    landscape: Path | None = None,
    model: str = "specvols",
) -> None:
    """Follow the main motion, one coordinate, or the way between two rows, or two states of a landscape.

    All count from 1.
    """
    if coordinate and (between or landscape):
        raise UsageError(f"--coordinate and --{'between' if between else 'landscape'} exclude each other.")
    job.require("specvols")
    outputs.refuse_existing([output / outputs.MOVIE_RECORD], force)
    path = _in_landscape(job, landscape, frames, between) if landscape else _in_cloud(job, frames, coordinate, between)
    _write_frames(job, path, output, model)
    if path.in_gap.any():
        log.warning(
            f"{path.in_gap.sum()} frames lie where there are no particles; they are only blends of their neighbours."
        )
    shape = "a closed loop" if path.closed else "an open path"
    log.info(f"movie: {frames} frames on {shape}. See {output / 'preview.gif'}")


def _in_landscape(job: Job, folder: Path, frames: int, between: tuple[int, int] | None) -> paths.MoviePath:
    found = landscapes.read(folder, job)
    if between and max(between) > len(found.shares):
        raise InputError(f"there is no state {max(between)}: they run from 1 to {len(found.shares)}.")
    ends = between and (between[0] - 1, between[1] - 1)
    return landscape_paths.movie_path(found, paths.volume_metric(job.volumes()), frames, ends)


def _in_cloud(job: Job, frames: int, coordinate: int | None, between: tuple[int, int] | None) -> paths.MoviePath:
    cloud = Cloud.of(job)
    if (coordinate or 0) > cloud.points.shape[1]:
        raise InputError(f"{job.path} has only {cloud.points.shape[1]} coordinates. Lower --coordinate.")
    if between and max(between) > len(cloud.points):
        raise InputError(f"there is no row {max(between)}: they run from 1 to {len(cloud.points)}.")
    ends = between and (between[0] - 1, between[1] - 1)
    return paths.find_path(cloud, paths.volume_metric(job.volumes()), frames, coordinate and coordinate - 1, ends)


def _map_maker(job: Job, model: str) -> Callable[[NDArray], NDArray]:
    """The function from values of the eigenvectors to their map."""
    if model == "bodies":
        from specvols_cli.pipeline.models.bodies import BodyModel  # it loads the compiled loops, which is slow

        return BodyModel.of(job).map_at
    return partial(combine, volumes=job.volumes())


def _write_frames(job: Job, path: paths.MoviePath, output: Path, model: str) -> None:
    specvols, volumes, pixel_size = job.require("specvols"), job.volumes(), job.require("mean").summary["pixel_size"]
    frames, map_at = len(path.weights), _map_maker(job, model)
    names = [f"frame_{i:03d}.mrc" for i in range(1, frames + 1)]
    (output / outputs.MOVIE_RECORD).unlink(missing_ok=True)  # it is written last, and marks a finished movie
    threads.each(lambda i: write_map(output / names[i], map_at(path.weights[i]), pixel_size), range(frames))
    outputs.remove_series(output, "frame", names)
    focus = pictures.busiest_point(variance_map(path.weights, volumes))
    preview = pictures.gif(pictures.motion_frames(volumes, path.weights, focus), path.closed)
    atomic.write_bytes(output / "preview.gif", preview)
    level = pictures.contour_level(combine(path.weights[0], volumes))
    atomic.write_text(
        output / "movie.cxc", pictures.chimerax_script("frame_*.mrc", level, path.closed, planar=volumes.ndim == 3)
    )
    columns = {
        "specvolsFrame": np.arange(frames) + 1,
        "specvolsParticles": np.bincount(path.frame[path.frame >= 0], minlength=frames),
        "specvolsInGap": path.in_gap.astype(int),
    }
    star.write_table(output / "frames.star", "frames", columns | star.coordinate_columns(path.points))
    outputs.write_movie_record(output, specvols, vars(path) | {"frame": path.frame + 1})
