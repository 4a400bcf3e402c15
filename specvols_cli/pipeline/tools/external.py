"""A run as one of RELION's External jobs."""

from pathlib import Path
from typing import Any

from specvols_cli.formats.jobs.outputs import refuse_existing
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.formats.relion import pipeliner
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.pipeline import front
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.tools import SelectOptions
from specvols_cli.pipeline.tools.select import write_subset
from specvols_cli.runtime import context, ranks
from specvols_cli.runtime.errors import InputError

_ANNOTATED = "particles.star"
_REFINED = "particles_refined.star"
_MAPS = {
    "mean.mrc": "map",
    "specvol_000.mrc": "map",
    "mask.mrc": "mask",
    "mean_half1.mrc": "half-map",
    "mean_half2.mrc": "half-map",
}


def run_external(particles: Path, folder: Path, **options: Any) -> Job:
    """`run`, then the files through which RELION learns the results and how the job ended."""
    with pipeliner.supervised(folder):
        ranks.on_first(lambda: _refuse_to_replace(particles, Job(folder), bool(options.get("force"))))
        job = front.run(particles, folder, **options)
        ranks.on_first(lambda: _publish(job, options.get("threads")))
    return job


def _refuse_to_replace(particles: Path, job: Job, force: bool) -> None:
    """Before the long run: in a folder that is no job yet, particles.star is another program's."""
    annotated = job.path / _ANNOTATED
    if annotated.exists() and annotated.samefile(particles):
        raise InputError(f"{annotated} is the job's input, and would be replaced. Choose another folder.")
    if not (job.path / f"{MeanResult.stage}.npz").exists():
        refuse_existing([annotated], force)


def _publish(job: Job, threads: int | None) -> None:
    with context.running(threads):
        write_subset(job, job.path / _ANNOTATED, SelectOptions(all=True, force=True))
    covariance = job.covariance_in_use()
    tables = [_ANNOTATED, _REFINED] if covariance and covariance.poses_refined else [_ANNOTATED]
    particles = job.particle_set()
    nodes = dict.fromkeys(tables, "particles")
    for table in tables:
        nodes |= {path.name: "optimisation set" for path in relion_writer.companions(job.path / table, particles)}
    nodes |= _MAPS
    pipeliner.write_nodes(job.path, {name: kind for name, kind in nodes.items() if (job.path / name).exists()})
