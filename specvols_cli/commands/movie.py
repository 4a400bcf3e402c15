"""`specvols movie`"""

import shlex
from pathlib import Path

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


@click.command("movie")
@options.job
@click.option("-o", "--output", required=True, type=options.FOLDER, metavar="DIR", help="Folder for the movie.")
@click.option("--frames", type=click.IntRange(2, 999), default=24, show_default=True)
@click.option("--coordinate", type=click.IntRange(1), metavar="I", help="Go from low to high values of coordinate I.")
@click.option("--between", type=click.IntRange(1), nargs=2, metavar="ROW ROW", help="Go from one particle to another.")
@options.force
@options.threads
def command(
    job: Path,
    output: Path,
    frames: int,
    coordinate: int | None,
    between: tuple[int, int] | None,
    force: bool,
    threads: int | None,
) -> None:
    """Write maps along a path that stays among the particles, a ChimeraX script and a preview.

    By default the path follows the main motion, and closes if that is a cycle.

    \b
    Example:
      specvols movie job -o movie
    """
    import numpy as np

    from specvols_cli.analysis import paths, pictures
    from specvols_cli.analysis.cloud import Cloud
    from specvols_cli.formats import atomic, outputs, star
    from specvols_cli.formats.mrc import write_map
    from specvols_cli.runtime import threads as pool
    from specvols_cli.stages.reconstruct import combine, variance_map

    if coordinate and between:
        raise click.UsageError("--coordinate and --between exclude each other.")
    opened = options.open_for_reading(job, threads)
    specvols, cloud = opened.require("specvols"), Cloud.of(opened)
    outputs.refuse_existing([output / outputs.MOVIE_RECORD], force)
    if (coordinate or 0) > cloud.points.shape[1]:
        raise InputError(f"{job} has only {cloud.points.shape[1]} coordinates. Lower --coordinate.")
    if between and max(between) > len(cloud.points):
        raise InputError(f"there is no row {max(between)}: they run from 1 to {len(cloud.points)}.")
    volumes, pixel_size = specvols.maps("specvol_"), opened.require("mean").summary["pixel_size"]
    path = paths.find_path(
        cloud,
        paths.volume_metric(volumes),
        frames,
        coordinate and coordinate - 1,
        between and (between[0] - 1, between[1] - 1),
    )
    names = [f"frame_{i:03d}.mrc" for i in range(1, frames + 1)]
    (output / outputs.MOVIE_RECORD).unlink(missing_ok=True)  # it is written last, and marks a finished movie
    pool.each(lambda i: write_map(output / names[i], combine(path.weights[i], volumes), pixel_size), range(frames))
    outputs.remove_series(output, "frame", names)
    focus = pictures.busiest_point(variance_map(path.weights, volumes))
    atomic.write_bytes(
        output / "preview.gif", pictures.gif(pictures.motion_frames(volumes, path.weights, focus), path.closed)
    )
    level = pictures.contour_level(combine(path.weights[0], volumes))
    atomic.write_text(output / "movie.cxc", pictures.chimerax_script("frame_*.mrc", level, path.closed))
    counts = np.bincount(path.frame[path.frame >= 0], minlength=frames)
    columns = {
        "specvolsFrame": np.arange(frames) + 1,
        "specvolsParticles": counts,
        "specvolsInGap": path.in_gap.astype(int),
    }
    star.write_table(output / "frames.star", "frames", columns | star.coordinate_columns(path.points))
    outputs.write_movie_record(output, specvols, vars(path) | {"frame": path.frame + 1})
    if path.in_gap.any():
        log.warning(
            f"{path.in_gap.sum()} frames lie where there are no particles; they are only blends of their neighbours."
        )
    log.info(
        f"movie: {frames} frames on {'a closed loop' if path.closed else 'an open path'}. See {output / 'preview.gif'}"
    )
    select = shlex.join(
        ["specvols", "select", str(job), "--movie", str(output), "--frames", "1-2", "-o", "subset.star"]
    )
    log.info(f"Next: chimerax {shlex.quote(str(output / 'movie.cxc'))}, or {select}")
