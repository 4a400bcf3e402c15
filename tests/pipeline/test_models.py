"""Every user of maps takes any model of them."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import invoke, ok, particle_maps, relative_error, volume

import specvols_cli
from specvols_cli import Job
from specvols_cli.pipeline.models import table
from specvols_cli.pipeline.models.base import Model
from specvols_cli.report.result import Result


class Mirrored(Model):
    """A model that says no more than it must."""

    def __init__(self, job):
        super().__init__(job)
        self.volumes = Job(job.path).volumes()[..., ::-1]

    def map_at(self, weights):
        return np.tensordot(np.float32(weights), self.volumes, 1)


@pytest.fixture
def job(tiny, monkeypatch):
    """A job whose best model is a new one: a module and a row."""
    monkeypatch.setitem(sys.modules, "specvols_cli.pipeline.models.mirrored", SimpleNamespace(Mirrored=Mirrored))
    row = table.ModelRow("mirrored", "Mirrored", stage="specvols", purpose="", by_default=True)
    monkeypatch.setitem(table.MODELS, row.name, row)
    return Job(tiny / "job")


def test_a_new_model_gives_every_kind_of_map(job, tiny):
    wanted = {"rows": 7, "point": job.coordinates()[4], "states": 2, "variance": True}
    ours = specvols_cli.reconstruct(job, tiny / "best", **wanted).maps
    spectral = specvols_cli.reconstruct(job, tiny / "spectral", model="specvols", **wanted).maps
    ours[:0] = specvols_cli.movie(job, tiny / "best", frames=2).maps
    spectral[:0] = specvols_cli.movie(job, tiny / "spectral", frames=2, model="specvols").maps
    *errors, of_variance = (
        relative_error(volume(a)[..., ::-1], volume(b)) for a, b in zip(ours, spectral, strict=True)
    )
    assert len(errors) == 6 and max(errors) < 1e-5
    assert of_variance < 0.15  # it is taken from 200 of the 300 particles
    assert relative_error(job.particle_map(7)[..., ::-1], particle_maps(job.path, 6)) < 1e-5
    assert relative_error(job.point_map(wanted["point"]), volume(tiny / "best/point_001.mrc")) < 1e-5


def test_the_report_shows_the_best_models_volumes(job, monkeypatch):
    monkeypatch.setattr(Mirrored, "linear_volumes", lambda self, box: self.volumes)
    assert (Result.of(job.model(), job.particle_set().acquisition).volumes == job.volumes()[..., ::-1]).all()


def test_a_model_that_does_not_help_is_not_the_default(job, monkeypatch):
    monkeypatch.setattr(Mirrored, "helps", classmethod(lambda cls, job: False))
    assert relative_error(job.particle_map(7), particle_maps(job.path, 6)) < 1e-5


def test_fewer_volumes_still_means_the_spectral_ones(job, tiny):
    ok("reconstruct", job.path, "--rows", 1, "-r", 1, "-o", tiny)
    assert relative_error(volume(tiny / "particle_00000001.mrc"), job.volumes()[0]) < 1e-5
    assert invoke("reconstruct", job.path, "--rows", 1, "-r", 999, "-o", tiny).code == 1


def test_a_job_notices_a_stage_that_was_computed_again(tiny):
    job = Job(tiny / "job")
    before = job.particle_map(1)
    specvols_cli.specvols(job, prior=False, force=True)
    assert (
        relative_error(job.particle_map(1), particle_maps(job.path, 0))
        < 1e-5
        < relative_error(job.particle_map(1), before)
    )
