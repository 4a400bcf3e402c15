"""Fourier shell correlations: of two maps, or of a job with a simulation's truth."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import plots
from specvols_cli.analysis.accuracy import truncated_fsc
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs.delivery import Delivery, Inputs
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.formats.user import conformations
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.job import open_for_reading
from specvols_cli.pipeline.tools import guard
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.simulation import scenes
from specvols_cli.simulation.phantoms import Phantom

_AVERAGED = 1000  # conformations whose average stands for the true mean
_THRESHOLDS = (0.5, 0.143)
_TRIAL_BOX = 8  # at which a truth file is tried


class _TableAndPlot:
    """The two files, which are refused at once if they may not be written."""

    def __init__(self, table: Path, force: bool, inputs: Inputs) -> None:
        if table.suffix.lower() == ".png" or not table.name:
            raise UsageError("-o names the STAR table; the plot goes beside it.")
        self.table = table
        self.plot = table.with_suffix(".png")
        self.delivery = Delivery(table.parent, force, inputs)
        self.delivery.check([self.table, self.plot])

    def write(self, columns: Mapping[str, NDArray], plot: bytes) -> None:
        with self.delivery.together():
            atomic.write_bytes(self.plot, plot)
            star.write_table(self.table, "fsc", columns)


def compare_maps(first: Path, second: Path, mask: Path | None, output: Path, force: bool) -> dict[float, float]:
    """Write the table and its plot, and return the resolution in angstroms at the two usual thresholds."""
    files = _TableAndPlot(output, force, guard.given(first, second, mask))
    maps, stated_pixel_size = conformations.read_maps([first, second])
    box = maps.shape[-1]
    pixel_size = stated_pixel_size or 1.0
    if mask:
        maps *= user_maps.read_mask(mask, box, box * pixel_size, box)
    curve = fourier.shell_correlation(*fourier.to_spectrum(maps))
    shells = star.shell_columns(box, pixel_size)
    files.write(
        shells | {"rlnFourierShellCorrelation": curve}, plots.png(plots.fsc(shells["rlnResolution"], {"FSC": curve}))
    )
    return {threshold: fourier.resolution(curve, box * pixel_size, threshold) for threshold in _THRESHOLDS}


def compare_with_truth(folder: Path, simulation: Path, count: int, output: Path, force: bool) -> dict[int, float]:
    """Likewise for `count` particles of a job, and return the average FSC with each number of spectral volumes."""
    job = open_for_reading(folder)
    truth_file = simulation / "truth.npz" if simulation.is_dir() else simulation
    files = _TableAndPlot(output, force, guard.job_and(job, [truth_file]))
    phantom, states = _read_simulation(truth_file)
    mean = MeanResult.of(job)
    volumes = job.volumes()
    if len(states) != mean.particle_count or mean.planar != (phantom.volume(states[:1], _TRIAL_BOX).ndim == 2):
        raise InputError(
            f"{simulation} has {len(states)} particles and {folder} has {mean.particle_count}, or they are of "
            "another kind. Give the job's own simulation."
        )
    if len(volumes) < 2 or not np.ptp(states):
        raise InputError(f"there is no motion to compare: {folder} has one volume, or {simulation} has one state.")
    rows = np.flatnonzero(~job.excluded())[:count]

    def true_map(index: int) -> NDArray:
        return phantom.volume(states[rows[index], None], mean.box)

    true_mean = phantom.volume(states[:_AVERAGED], mean.box)
    curves = dict(enumerate(truncated_fsc(volumes, job.eigenvectors()[rows], true_map, true_mean), 2))
    shells = star.shell_columns(mean.box, mean.pixel_size)
    labelled = {f"r = {r}": curve for r, curve in curves.items()}
    files.write(
        columns=shells | {f"specvolsFscR{r:03d}": curve for r, curve in curves.items()},
        plot=plots.png(plots.fsc(shells["rlnResolution"], labelled, "Mean-subtracted FSC")),
    )
    return {r: float(curve[1 : mean.box // 2].mean()) for r, curve in curves.items()}


def _read_simulation(path: Path) -> tuple[Phantom, NDArray]:
    """The object and each particle's state (n, k). They are tried at the extreme states, where a misfit would show."""
    problem = f"{path} is damaged, or is not a truth file. Give the folder that `specvols simulate` wrote."
    try:
        truth = conformations.read_truth(path)
        phantom = scenes.phantom(truth)
        states = truth["states"]
        # The compiled loops must never see a value that is not finite.
        finite = all(np.isfinite(values).all() for values in truth.values() if values.dtype.kind == "f")
        if finite and states.ndim == 2:
            phantom.volume(np.array([states.min(0), states.max(0)]), _TRIAL_BOX)
            return phantom, states
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage can raise nearly anything
        raise InputError(problem) from error
    raise InputError(problem)
