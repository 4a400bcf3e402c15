"""`specvols fsc`"""

import os
from pathlib import Path

import click

from specvols_cli.commands import options
from specvols_cli.runtime import context
from specvols_cli.runtime.errors import foreseen


@click.command("fsc")
@click.argument("first", metavar="MAP_OR_JOB", type=click.Path(path_type=Path))
@click.argument("second", metavar="MAP_OR_SIMULATION", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=options.NEW_FILE,
    metavar="STAR",
    help="The table; the plot goes beside it as .png.",
)
@click.option("--mask", type=options.FILE, help="Multiply two maps by this mask first.")
@click.option(
    "--particles", type=click.IntRange(1), default=50, show_default=True, help="How many of a job's to average over."
)
@options.force
@options.threads
def command(
    first: Path, second: Path, output: Path, mask: Path | None, particles: int, force: bool, threads: int | None
) -> None:
    """Compare two maps, or a job with the truth of the simulation that it was run on.

    For a job, the curves are the paper's mean-subtracted FSC with the first r spectral volumes, for each r.

    \b
    Example:
      specvols fsc job/mean_half1.mrc job/mean_half2.mrc --mask job/mask.mrc -o halves.star
      specvols fsc job data -o truth.star
    """
    from specvols_cli.pipeline.tools.compare import compare_maps, compare_with_truth

    if not os.path.isdir(first):
        with foreseen(), context.running(threads):
            resolutions = compare_maps(first, second, mask, output, force)
        for threshold, resolution in resolutions.items():
            click.echo(f"resolution at FSC {threshold}: {resolution:.2f} Å")
    elif mask:
        raise click.UsageError("--mask applies only to two maps.")
    else:
        with options.one_process(threads):
            averages = compare_with_truth(first, second, particles, output, force)
        for r, average in averages.items():
            click.echo(f"r = {r}: average FSC {average:.3f}")
