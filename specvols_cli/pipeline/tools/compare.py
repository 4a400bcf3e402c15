"""Fourier shell correlations: of two maps, or of a job with a simulation's truth."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import plots
from specvols_cli.analysis.accuracy import truncated_fsc
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs import outputs
from specvols_cli.formats.user import conformations
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.job import open_for_reading
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.simulation import scenes

_AVERAGED = 1000  # conformations whose average stands for the true mean


def _picture(output: Path, force: bool) -> Path:
    """Where the plot goes."""
    picture = output.with_suffix(".png")
    if picture == output:
        raise UsageError("-o names the STAR table; the plot goes beside it.")
    outputs.refuse_existing([output, picture], force)
    return picture


def compare_maps(first: Path, second: Path, mask: Path | None, output: Path, force: bool) -> dict[float, float]:
    """Write the table and its plot, and return the resolution in angstroms at the two usual thresholds."""
    picture = _picture(output, force)
    maps, pixel_size = conformations.read_maps([first, second])
    box, pixel_size = maps.shape[-1], pixel_size or 1.0
    if mask:
        maps *= user_maps.read_mask(mask, box, box * pixel_size, box)
    curve, shells = fourier.shell_correlation(*fourier.to_spectrum(maps)), star.shell_columns(box, pixel_size)
    star.write_table(output, "fsc", shells | {"rlnFourierShellCorrelation": curve})
    atomic.write_bytes(picture, plots.fsc(shells["rlnResolution"], {"": {"FSC": curve}}))
    return {threshold: fourier.resolution(curve, box * pixel_size, threshold) for threshold in (0.5, 0.143)}


def compare_with_truth(folder: Path, simulation: Path, count: int, output: Path, force: bool) -> dict[int, float]:
    """Likewise for `count` particles of a job, and return the average FSC with each number of spectral volumes."""
    picture = _picture(output, force)
    job, truth = open_for_reading(folder), conformations.read_truth(simulation)
    summary, volumes, states = job.require("mean").summary, job.volumes(), truth["states"]
    if len(states) != summary["particles"]:
        raise InputError(
            f"{simulation} has {len(states)} particles and {folder} has {summary['particles']}. Give the "
            "job's own simulation."
        )
    if len(volumes) < 2 or not np.ptp(states):
        raise InputError(f"there is no motion to compare: {folder} has one volume, or {simulation} has one state.")
    box, phantom, rows = summary["box"], scenes.phantom(truth), np.flatnonzero(~job.excluded())[:count]

    def true_map(s: int) -> NDArray:
        return phantom.volume(states[rows[s], None], box)

    found = truncated_fsc(volumes, job.eigenvectors()[rows], true_map, phantom.volume(states[:_AVERAGED], box))
    curves, shells = dict(enumerate(found, 2)), star.shell_columns(box, summary["pixel_size"])
    star.write_table(output, "fsc", shells | {f"specvolsFscR{r:03d}": curve for r, curve in curves.items()})
    labelled = {f"r = {r}": curve for r, curve in curves.items()}
    atomic.write_bytes(picture, plots.fsc(shells["rlnResolution"], {"Mean-subtracted FSC": labelled}))
    return {r: float(curve[1 : box // 2].mean()) for r, curve in curves.items()}
