"""The typed results: older formats, refined poses, damage, and the files that a stage must leave alone."""

import json
import shutil
from pathlib import Path
from typing import ClassVar

import click
import numpy as np
import pytest
from support import ok, refused, summary, volume

from specvols_cli.formats.io import mrc
from specvols_cli.formats.io.atomic import write_arrays
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import Request
from specvols_cli.formats.jobs.results import CovarianceResult, Poses, Refinement, StageResult
from specvols_cli.formats.jobs.results.poses import StoredRefinement
from specvols_cli.imaging import fourier
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.manifold import estimate as manifold


def as_format_2(path, facts=None, parameters=None, **added):
    arrays = dict(np.load(path))
    record = json.loads(str(arrays["record"]))
    del record["checksums"], arrays["request"]
    record["summary"].pop("real_components", None)
    record["summary"] |= facts or {}
    record["parameters"] |= parameters or {}
    arrays.pop("poses_version", None)
    write_arrays(path, arrays | added | {"format_version": 2, "record": json.dumps(record)})


def some_refinement(seed, n=300):
    rng = np.random.default_rng(seed)
    adjustments = Adjustments(
        turns=rng.normal(0, 0.1, (n, 3)),
        shifts=rng.normal(size=(n, 3)),
        b_factors=rng.normal(size=n),
        defoci=rng.normal(size=n),
    )
    return Refinement(adjustments, np.float32(rng.normal(size=(8, 8, 8))))


def refine_as_released(job, refinement):
    keys = {f"refined_{name}": values for name, values in vars(refinement.adjustments).items()}
    as_format_2(job / "covariance.npz", mean_change=refinement.mean_change, **keys)


def test_a_job_of_format_2_opens_and_is_up_to_date(tiny):
    job = tiny / "job"
    volumes = Job(job).volumes()
    for path in job.glob("*.npz"):
        as_format_2(path)
    assert ok("run", tiny / "data/particles.star", "-o", job).err.count("up to date") == 5
    assert np.array_equal(Job(job).volumes(), volumes)
    mrc.write_map(job / "specvol_001.mrc", np.ones((8, 8, 8)), 1)
    refused("reconstruct", job, "--rows", 1, "-o", tiny / "out", naming="specvol_001.mrc has a box of 8")


@pytest.mark.parametrize(("asked", "significant", "real"), [(None, 1, 1), (2, 1, 2), (None, 2, 2)])
def test_older_jobs_infer_their_real_components(tiny, asked, significant, real):
    as_format_2(tiny / "job/covariance.npz", {"q": 2, "significant_components": significant}, {"q": asked})
    assert CovarianceResult.of(Job(tiny / "job")).real_components == real


class AgainResult(StageResult):
    stage = "again"
    refinement = StoredRefinement()


class LongerJob(JobFolder):
    layout: ClassVar = {**Job.layout, "again": ()}


def test_a_later_stage_refines_the_poses_of_a_released_job_again(tiny):
    first, second = some_refinement(1), some_refinement(2)
    refine_as_released(tiny / "job", first)
    job = LongerJob(tiny / "job")
    request = Request("again", {"specvols": job.require("specvols").token}, {})
    job_writer.commit(job, request, AgainResult.contents(refinement=second), checksums={}, warnings=[], command="")

    given = job.particle_set().acquisition
    once = first.adjustments.applied(given)
    assert np.array_equal(Poses.after(job, "specvols").applied(given).rotations, once.rotations)
    best = Poses.best(job)
    assert np.array_equal(best.applied(given).rotations, second.adjustments.applied(once).rotations)
    change = fourier.resize(first.mean_change + second.mean_change, 16)
    assert np.allclose(best.mean(), volume(job.path / "mean.mrc") + change, atol=1e-5)

    write_arrays(job.path / "again.npz", job.require("again").arrays() | {"poses_version": 99})
    with pytest.raises(InputError, match="Upgrade"):
        Poses.best(job)


def test_another_tools_coordinates_go_with_the_inputs_poses(tiny):
    refine_as_released(tiny / "job", some_refinement(1))
    assert len(Poses.best(Job(tiny / "job")).refinements) == 1
    ok("laplacian", tiny / "job", "--coords", tiny / "job/coords.star", "-r", 3, "--force")
    assert Poses.best(Job(tiny / "job")).refinements == ()


def test_the_warnings_of_a_discarded_covariance_go_with_it(tiny):
    job = tiny / "job"
    np.save(tiny / "z.npy", Job(job).coordinates())
    ok("covariance", job, "--method", "lstsq", "--covariance-box", 8, "--iterations", 1, "--force")
    discarded = set(Job(job).require("covariance").warnings)
    assert discarded and discarded <= set(summary(job)["warnings"])
    ok("laplacian", job, "--coords", tiny / "z.npy", "-r", 3, "--force")
    assert not discarded & set(summary(job)["warnings"])


def flip_bytes(path):
    content = bytearray(path.read_bytes())
    start = content.find(b"eigenvectors.npy") + 4000
    content[start] ^= 1
    path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "spoil"),
    [
        ("laplacian.npz", flip_bytes),
        ("specvol_001.mrc", flip_bytes),
        ("specvol_001.mrc", lambda path: path.write_bytes(path.read_bytes()[:2000])),
        ("specvol_001.mrc", lambda path: mrc.write_map(path, np.ones((8, 8, 8)), 1)),
    ],
)
def test_damage_is_named_and_then_repaired(tiny, file, spoil):
    job = tiny / "job"
    before = Job(job).particle_map(1)
    spoil(job / file)
    reconstruct = ("reconstruct", job, "--rows", 1, "-o", tiny / "out")
    refused(*reconstruct, naming=[file, "specvols run"])
    assert "is damaged" in ok("run", tiny / "data/particles.star", "-o", job).err
    assert np.allclose(Job(job).particle_map(1), before, atol=1e-2 * before.max())


def test_a_users_file_with_a_name_like_ours_is_kept(tiny):
    theirs = Path(shutil.copy(tiny / "job/mean.mrc", tiny / "job/specvol_900.mrc"))
    ok("laplacian", tiny / "job", "-r", 2, "--force")
    ok("specvols", tiny / "job")
    assert sorted(path.name for path in theirs.parent.glob("specvol_*")) == [
        "specvol_000.mrc",
        "specvol_001.mrc",
        theirs.name,
    ]


def test_no_stage_writes_over_an_input(tiny):
    job, particles = tiny / "job", tiny / "data/particles.star"
    shutil.copy(tiny / "data/particles.mrcs", job)
    shutil.copy(job / "mask.mrc", job / "body_01_mask.mrc")
    shutil.copy(job / "mask.mrc", job / "eigenvolume_900.mrc")
    before = {path: path.read_bytes() for path in job.iterdir() if path.suffix != ".log"}
    for command in (
        ("mean", particles, "-o", job, "--mask", job / "mask.mrc"),
        ("mean", particles, "-o", job, "--reference", job / "mean.mrc"),
        ("mean", job / "particles_refined.star", "-o", job),
        ("covariance", job, "--focus-mask", job / "eigenvolume_900.mrc"),
        ("laplacian", job, "--coords", job / "laplacian.npz", "--coords-columns", "points"),
        ("bodies", job, "--body-mask", job / "body_01_mask.mrc"),
    ):
        refused(*command, "--force", naming="is an input")
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_swap_that_was_cut_short_is_finished_by_the_next_command(tiny, monkeypatch):
    job, replace = tiny / "job", Path.replace

    def killed(self, target):
        if target == job / "specvol_002.mrc":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(click.Abort):
        patch.setattr(Path, "replace", killed)
        ok("specvols", job, "--diagonal", "--force")
    assert Job(job).state("specvols") == "missing"
    assert "up to date" in ok("specvols", job, "--diagonal").err


def test_a_model_that_memory_kept_small_is_a_warning(tiny, monkeypatch):
    monkeypatch.setattr("specvols_cli.pipeline.steps.laplacian.most_volumes", lambda images, box: 2)
    monkeypatch.setattr(manifold, "RUNGS", [[2, 3]])
    ok("laplacian", tiny / "job", "--force")
    assert any("memory limit forced a smaller model" in warning for warning in summary(tiny / "job")["warnings"])
