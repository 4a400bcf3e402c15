"""`specvols fsc`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Curves = tuple[dict[str, NDArray], int, float]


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
    from specvols_cli.analysis import plots
    from specvols_cli.formats import atomic, outputs, star

    picture = output.with_suffix(".png")
    if picture == output or (mask and first.is_dir()):
        raise click.UsageError("-o names the STAR table, and --mask applies only to two maps.")
    outputs.refuse_existing([output, picture], force)
    curves, box, pixel_size = (
        _against_truth(first, second, particles, threads) if first.is_dir() else _two_maps(first, second, mask)
    )
    columns = star.shell_columns(box, pixel_size)
    labels = {
        f"specvolsFscR{name[4:]:0>3}" if first.is_dir() else "rlnFourierShellCorrelation": curve
        for name, curve in curves.items()
    }
    star.write_table(output, "fsc", columns | labels)
    atomic.write_bytes(
        picture, plots.fsc(columns["rlnResolution"], {"Mean-subtracted FSC" if first.is_dir() else "": curves})
    )


def _two_maps(first: Path, second: Path, mask: Path | None) -> "Curves":
    from specvols_cli.formats import conformations, user_maps
    from specvols_cli.imaging import fourier

    maps, pixel_size = conformations.read_maps([first, second])
    box, pixel_size = maps.shape[-1], pixel_size or 1.0
    if mask:
        maps *= user_maps.read_mask(mask, box, box * pixel_size, box)
    curve = fourier.shell_correlation(*fourier.to_spectrum(maps))
    for threshold in (0.5, 0.143):
        click.echo(f"resolution at FSC {threshold}: {fourier.resolution(curve, box * pixel_size, threshold):.2f} A")
    return {"FSC": curve}, box, pixel_size


def _against_truth(job: Path, simulation: Path, count: int, threads: int | None) -> "Curves":
    import numpy as np

    from specvols_cli.analysis.accuracy import truncated_fsc
    from specvols_cli.formats.conformations import read_truth
    from specvols_cli.simulation import scenes

    opened, truth = options.open_for_reading(job, threads), read_truth(simulation)
    mean, volumes, states = opened.require("mean"), opened.require("specvols").maps("specvol_"), truth["states"]
    if len(states) != mean.summary["particles"]:
        raise InputError(
            f"{simulation} has {len(states)} particles and {job} has {mean.summary['particles']}. Give the "
            "job's own simulation."
        )
    if len(volumes) < 2 or not np.ptp(states):
        raise InputError(f"there is no motion to compare: {job} has one volume, or {simulation} has one state.")
    box, phantom, rows = mean.summary["box"], scenes.phantom(truth), np.flatnonzero(~mean["excluded"])[:count]
    weights, average = opened.require("laplacian")["eigenvectors"][rows], phantom.volume(states[:1000], box)
    curves = truncated_fsc(volumes, weights, lambda s: phantom.volume(states[rows[s], None], box), average)
    for r, curve in enumerate(curves, 2):
        click.echo(f"r = {r}: average FSC {curve[1 : box // 2].mean():.3f}")
    return {f"r = {r}": curve for r, curve in enumerate(curves, 2)}, box, mean.summary["pixel_size"]
