"""`specvols select`"""

from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options


@click.command("select")
@options.job
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.NEW_FILE,
    metavar="FILE",
    help="The .star file to write, or .cs from a .cs input.",
)
@click.option(
    "--states",
    type=click.IntRange(1, 999),
    metavar="K",
    help="Split into K states, as reconstruct does. [default: the graph's pieces, or 5]",
)
@click.option(
    "--landscape", type=options.FOLDER, metavar="DIR", help="Take the states from this folder of `specvols landscape`."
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
@click.option(
    "--selection",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Keep the particles inside a lasso saved from the report.",
)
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
    from specvols_cli.pipeline.job import open_for_reading
    from specvols_cli.pipeline.tools.select import Selection, write_subset

    selection = Selection(**given)
    with options.one_process():
        count, total = write_subset(open_for_reading(job), selection, output, csv, force)
    click.echo(f"{count} of {total} particles written to {output}")
