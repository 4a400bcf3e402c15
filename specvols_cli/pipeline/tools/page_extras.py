"""What the report's explorer needs of a job's models of motion, and what `report` can be asked to add."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from specvols_cli.analysis import resolution
from specvols_cli.formats.jobs.results import DeformResult, MeanResult
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.models.table import MODELS
from specvols_cli.pipeline.options.tools import ReportOptions
from specvols_cli.report.explorer.extras import Extras, Moving
from specvols_cli.runtime.errors import InputError


def of(job: Job, options: ReportOptions) -> Extras:
    return Extras(
        atoms=_moving_atoms(job, options.atoms) if options.atoms else None,
        deformed=_model_that_helps(job, "deformed"),
        bodies=_model_that_helps(job, "bodies"),
        local_resolution=_local_resolution(job, options.local_resolution),
    )


def _model_that_helps(job: Job, name: str) -> Any:
    row = MODELS[name]
    return job.model(name) if job.get(row.stage) and row.model_class.helps(job) else None


def _moving_atoms(job: Job, path: Path) -> Moving:
    from specvols_cli.pipeline.tools.atoms import MovingAtoms, best_mover, fitted_atoms  # gemmi is slow to import

    atoms = fitted_atoms(job, path)
    if not (mover := best_mover(job)):
        raise InputError(
            f"{job.path} does not say where its density goes, so it cannot move the atoms of {path}. "
            "Run `specvols deform` or `specvols bodies` on it. If they find no motion, there is none to give the atoms."
        )
    return MovingAtoms(atoms, job.model(mover))


def _local_resolution(job: Job, asked: bool) -> NDArray | None:
    """That of the mean. `deform` has measured it; otherwise that is too slow to do unasked."""
    deform = DeformResult.if_done(job)
    if deform and deform.helps:
        return deform.local_resolution_before
    if not asked:
        return None
    mean = MeanResult.of(job)
    if mean.planar:
        raise InputError(f"{job.path} is of a plain stack, and has no half-maps. Leave out --local-resolution.")
    return resolution.local_resolution(mean.halves, mean.field_of_view)
