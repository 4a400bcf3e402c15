"""Whole jobs on a small tilt series: a row is a particle in every command, under every way of running."""

import shutil
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pandas
import pytest
import starfile
from support import correlation, ok, particle_maps, refused, relative_error, spawn, stop_at, summary

from specvols_cli.engine.images import stream as images
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.pipeline.job import Job

N, TILTS = 120, 5
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """One tilt of the eighth particle is blank, and the tenth particle is only noise."""
    folder = tmp_path_factory.mktemp("tilt")
    ok("simulate", "hinge", "-o", folder, "--tilts", TILTS, "--box", 16, "-n", N, "--noise", 0.5)
    with mrcfile.open(folder / "stacks/000008.mrcs", "r+") as stack:
        stack.data[1] = 0
    with mrcfile.open(folder / "stacks/000010.mrcs", "r+") as stack:
        stack.data[:] = np.random.default_rng(0).normal(0, stack.data.std(), stack.data.shape)
    ok("run", folder / "optimisation_set.star", "-o", folder / "job", "-r", 4)
    return folder


@pytest.mark.slow
def test_the_motion_is_found_and_junk_is_judged_by_particle(project):
    job, states = Job(project / "job"), np.load(project / "truth.npz")["states"]
    assert summary(job.path)["particles"] == N and summary(job.path)["significant_components"] > 0
    assert np.flatnonzero(job.excluded()).tolist() == [9]
    assert abs(correlation(np.delete(job.coordinates()[:, 0], 9), np.delete(states, 9))) > 0.8
    assert starfile.read(job.path / "coords.star").rlnTomoName.tolist() == ["TS_001"] * N


def test_every_command_counts_particles(project, tmp_path):
    job, subset = project / "job", tmp_path / "subset.star"
    ok("reconstruct", job, "--rows", N, "--states", 2, "-o", tmp_path / "maps")
    ok("movie", job, "-o", tmp_path / "movie", "--frames", 3)
    ok("landscape", job, "-o", tmp_path / "landscape")
    assert len(read_particles(tmp_path / "landscape/particles.star")) == N
    ok("select", job, "--range", 1, 0, 99, "-o", subset, "--csv", tmp_path / "subset.csv")
    table, chosen = pandas.read_csv(tmp_path / "subset.csv"), read_particles(tmp_path / "subset_optimisation_set.star")
    assert len(chosen) == len(table) and (chosen.acquisition.counts == TILTS).all() and not chosen.stacks.missing
    places = starfile.read(project / "particles.star")["particles"].rlnCenteredCoordinateZAngst[table.row - 1]
    assert np.allclose(table.rlnCenteredCoordinateZAngst, places, atol=1e-2)


def test_an_expansion_keeps_the_limit_on_the_dose(project, tmp_path):
    ok("mean", project / "particles.star", "-o", tmp_path, "--sym", "C2", "--max-dose", 50)
    assert Job(tmp_path).particle_set().acquisition.counts.tolist() == [3] * 2 * N
    refused("mean", project / "particles.star", "-o", tmp_path, "--sym", "C2", naming="particles input differs")


@pytest.mark.slow
def test_a_pass_resumes_between_particles(project, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "batch_bytes", lambda box: 100_000)
    stop_at(monkeypatch, [2])
    arguments = ("run", project / "optimisation_set.star", "-o", tmp_path, "-r", 4)
    refused(*arguments, naming="stopped by SIGTERM")
    assert "resuming after" in ok(*arguments).err
    assert relative_error(particle_maps(tmp_path), particle_maps(project / "job")) < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(not MPIRUN, reason="the mpich and mpi4py packages are not installed")
def test_ranks_share_whole_particles(project, tmp_path):
    result = spawn("run", project / "optimisation_set.star", "-o", tmp_path, "-r", 4, prefix=[MPIRUN, "-n", "2"])
    assert result.code == 0, result.err
    assert relative_error(particle_maps(tmp_path), particle_maps(project / "job")) < 1e-3
