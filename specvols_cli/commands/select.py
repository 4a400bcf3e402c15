"""`specvols select`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from specvols_cli.formats.job_folder import Job


@click.command("select")
@options.job
@click.option(
    "-o", "--output", required=True, type=options.NEW_FILE, metavar="STAR", help="The particle file to write."
)
@click.option(
    "--states",
    type=click.IntRange(1, 999),
    metavar="K",
    help="Split into K states, as reconstruct does. [default: the graph's pieces, or 5]",
)
@click.option("--state", type=options.RANGES, help="Keep these states.")
@click.option(
    "--range",
    "ranges",
    type=(click.IntRange(1), float, float),
    multiple=True,
    metavar="I LOW HIGH",
    help="Keep coordinate I within these bounds; may be repeated.",
)
@click.option("--movie", type=options.FOLDER, metavar="DIR", help="A movie of this job, for --frames.")
@click.option("--frames", type=options.RANGES, help="Keep the particles nearest to these frames.")
@click.option("--outliers", is_flag=True, help="Take the excluded particles instead of the others.")
@click.option("--all", "everything", is_flag=True, help="Take every particle; implies --annotate.")
@click.option("--annotate", is_flag=True, help="Add the coordinates, state and exclusion as columns.")
@click.option("--csv", type=options.NEW_FILE, help="Also write those columns as a CSV file.")
@options.force
def command(job: Path, output: Path, csv: Path | None, force: bool, **given: Any) -> None:
    """Write the particles that meet every condition, with their original rows and optics table.

    Excluded particles are left out unless --outliers or --all is given.

    \b
    Example:
      specvols select job --states 4 --state 1 -o state1.star
    """
    from specvols_cli.formats import outputs

    if bool(given["movie"]) != bool(given["frames"]):
        raise click.UsageError("--movie and --frames go together.")
    if given["everything"] and any(given[name] for name in ("state", "ranges", "frames", "outliers")):
        raise click.UsageError("--all excludes the other conditions; use --annotate with them.")
    outputs.refuse_existing([output, *([csv] if csv else [])], force)
    count, total = execute(options.open_for_reading(job), output, csv, given)
    click.echo(f"{count} of {total} particles written to {output}")


def execute(opened: "Job", output: Path, csv: Path | None, given: dict[str, Any]) -> tuple[int, int]:
    """Returns the number of rows written, and of all rows."""
    import numpy as np

    from specvols_cli.analysis.cloud import Cloud
    from specvols_cli.formats import outputs, relion_writer, star

    particles, excluded = opened.particles(), opened.require("mean")["excluded"]
    if particles.path.resolve() in (output.resolve(), csv and csv.resolve()):
        raise InputError(f"{particles.path} is the job's input. Choose another output.")
    if particles.planar:
        raise InputError(f"{opened.path} was made from a plain stack, which has no particle rows to select.")
    chosen = np.ones(len(particles), bool) if given.get("everything") else excluded == bool(given.get("outliers"))
    annotate = given.get("annotate") or given.get("everything")
    columns: dict[str, Any] = {}
    if annotate or csv or given.get("state") or given.get("ranges"):
        cloud = Cloud.of(opened)
        states = cloud.states(given.get("states"))
        columns = star.coordinate_columns(cloud.points) | {
            "specvolsState": states.labels + 1,
            "specvolsExcluded": excluded.astype(int),
        }
        if given.get("state"):
            chosen &= np.isin(states.labels, options.indices(given["state"], len(states.centres), "state"))
        for number, low, high in given.get("ranges", ()):
            values = cloud.points[
                :, options.indices([range(number, number + 1)], cloud.points.shape[1], "coordinate")[0]
            ]
            chosen &= (values >= low) & (values <= high)
    if given.get("frames"):
        frame, count = outputs.read_movie_frames(given["movie"], opened.require("specvols"))
        chosen &= np.isin(frame - 1, options.indices(given["frames"], count, "frame"))
    rows = np.flatnonzero(chosen)
    if not len(rows):
        raise InputError(f"no particle of {opened.path} meets these conditions, so nothing was written. Widen them.")
    columns = {name: values[rows] for name, values in columns.items()}
    relion_writer.write_particles(output, particles, rows, columns if annotate else None)
    if csv:
        outputs.write_csv(csv, {"row": rows + 1} | particles.stacks.name_column(rows) | columns)
    return len(rows), len(particles)
