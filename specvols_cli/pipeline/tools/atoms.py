"""What `--atoms` does: an atomic model that lies in the job's map goes where a model of maps takes it."""

from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray

from specvols_cli.analysis.atom_fit import misfit
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import MeanResult
from specvols_cli.formats.user.atoms import AtomicModel, read_model
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.models import table
from specvols_cli.pipeline.models.base import Model
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


def fitted_atoms(job: JobFolder, path: Path) -> AtomicModel:
    """The model in this file, if it lies in the job's mean."""
    mean = MeanResult.of(job)
    if mean.planar:
        raise InputError(f"{job.path} is of a plain stack, and has no maps for {path} to lie in. Leave out --atoms.")
    atoms = read_model(path)
    resolution = mean.resolution or 2 * mean.pixel_size
    if reason := misfit(atoms.positions, atoms.masses, mean.volume, mean.pixel_size, resolution):
        raise InputError(f"{path} does not lie in {job.path / 'mean.mrc'}: {reason}")
    return atoms


def best_mover(job: JobFolder) -> str | None:
    """The name of the job's best model among those that know where the density goes, if it has one."""
    for row in reversed(table.MODELS.values()):
        if row.model_class.moves_points() and job.get(row.stage) and row.model_class.helps(job):
            return row.name
    return None


def model_of_maps(job: Job, name: str | None, atoms: Path | None) -> Model:
    """The model that was asked for, or else the job's best one that serves."""
    if atoms and not name and (name := best_mover(job)) and name != table.best(job).name:
        log.info(f"--atoms: the maps are those of --model {name}, which can move atoms")
    return job.model(name)


@dataclass(frozen=True)
class MovingAtoms:
    atoms: AtomicModel
    model: Model

    @classmethod
    def of(cls, model: Model, path: Path) -> "MovingAtoms":
        """Whatever is wrong with either model is refused here, before any map is made."""
        moving = cls(fitted_atoms(model.job, path), model)
        moving.positions(model.cloud.eigenvectors[model.cloud.sample[0]])
        return moving

    def positions(self, weights: NDArray, particle: int | None = None, *, among: NDArray | None = None) -> NDArray:
        """(P, 3) in angstroms, in a conformation or a particle; of all atoms, or of those `among` them."""
        centre = MeanResult.of(self.model.job).field_of_view / 2
        at_rest = self.atoms.positions if among is None else self.atoms.positions[among]
        return at_rest + self.model.displacements(at_rest - centre, weights, particle)

    def beside(self, map_path: Path) -> Path:
        return map_path.with_suffix(self.atoms.suffix)
