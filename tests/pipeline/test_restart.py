"""Restarts, stale stages, kills, locks and failing disks."""

import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from support import SPECVOLS, invoke, ok, particle_maps, refused, relative_error, spawn, stop_at, summary

from specvols_cli.engine.images import stream as images
from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.io.atomic import write_arrays
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.table import STAGES


def contents(job):
    return {path.name: path.read_bytes() for path in job.glob("[!.]*") if path.suffix != ".log"}


def test_an_up_to_date_job_is_left_alone(tiny):
    before = contents(tiny / "job")
    assert ok("run", tiny / "data/particles.star", "-o", tiny / "job").err.count("up to date") == 5
    assert contents(tiny / "job") == before


def test_other_options_need_force_and_make_later_stages_stale(tiny):
    job = tiny / "job"
    refused("laplacian", job, "-r", 4, naming=["r was", "now 4", "--force"])
    ok("laplacian", job, "-r", 4, "--force")
    assert summary(job)["stages"] == list(STAGES)[:4] and not (job / "report.html").exists()
    for command in (["reconstruct", "--rows", "1"], ["movie"]):
        refused(*command, job, "-o", tiny / "out", naming=["specvols stage is stale"])
    ok("specvols", job)
    assert len(list(job.glob("specvol_*.mrc"))) == 4
    ok("mean", tiny / "data/particles.star", "-o", job, "--force")
    refused("coords", job, naming="covariance stage is stale")


def test_missing_stages_and_lost_files(tiny):
    refused("covariance", tiny / "nowhere", naming="not a job folder")
    ok("mean", tiny / "data/particles.star", "-o", tiny / "new")
    refused("laplacian", tiny / "new", naming="specvols covariance")
    (tiny / "job/specvol_002.mrc").unlink()
    refused("reconstruct", tiny / "job", "--rows", 1, "-o", tiny / "out", naming="lost some of its files")
    assert "up to date" not in ok("specvols", tiny / "job").err


def test_changed_input_is_noticed(tiny):
    listing, stack = tiny / "data/particles.star", tiny / "data/particles.mrcs"
    mrc.write_stack(stack, [2 * mrc.open_mrc(stack).read(np.arange(300))], 1)
    refused("specvols", tiny / "job", "--force", naming="stacks of")
    refused("run", listing, "-o", tiny / "job", naming="stacks input differs")
    optics, table = star.read_star(listing)
    star.write_star(listing, [optics, table.take(range(299))])
    refused("run", listing, "-o", tiny / "job", naming="particles input differs")


def test_a_job_moved_without_its_project_still_finds_it(tiny):
    ok("mean", tiny / "data/particles.star", "-o", tiny / "new")
    shutil.move(tiny / "new", tiny.parent / "elsewhere")
    ok("covariance", tiny.parent / "elsewhere")


def test_from_copies_only_what_is_unchanged(tiny):
    before = contents(tiny / "job")
    result = ok("run", tiny / "data/particles.star", "-o", tiny / "deeper/new", "--from", tiny / "job", "-r", 3)
    assert result.err.count("copied from") == 3 and summary(tiny / "deeper/new")["r"] == 3
    assert contents(tiny / "job") == before


def test_newer_and_damaged_stage_files_are_refused(tiny):
    path = tiny / "job/coords.npz"
    write_arrays(path, dict(np.load(path)) | {"format_version": 99})
    refused("laplacian", tiny / "job", naming="Upgrade")
    path.write_bytes(path.read_bytes()[:100])
    refused("laplacian", tiny / "job", naming="coords.npz is damaged")


def test_a_users_files_are_not_overwritten(tiny):
    shutil.copy(tiny / "job/mask.mrc", tiny / "data")
    refused("mean", tiny / "data/particles.star", "-o", tiny / "data", naming="mask.mrc would be overwritten")


def test_one_writer_at_a_time(tiny):
    with job_writer.locked(Job(tiny / "job")):
        result = spawn("specvols", tiny / "job", "--force")
    assert result.code == 1 and "another command is writing" in result.err


class Killed(BaseException):
    pass


def test_a_stop_at_any_rename_leaves_no_mixed_stage(tiny, monkeypatch):
    job, replace = tiny / "job", os.replace
    ok("laplacian", job, "-r", 2, "--force")
    ok("specvols", job, "--no-prior")
    old = particle_maps(job)
    ok("specvols", tiny / "expected", "--from", job)
    for moment in range(100):
        trial, calls = shutil.copytree(job, tiny / f"trial{moment}"), iter(range(100))

        def dying(source, target, moment=moment, calls=calls):
            if next(calls) >= moment:
                raise Killed
            return replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", dying)
            try:
                invoke("specvols", trial, "--force")
                break
            except Killed:
                pass
        if Job(trial).state("specvols") == "done":
            assert (
                min(relative_error(particle_maps(trial), maps) for maps in (old, particle_maps(tiny / "expected")))
                < 1e-5
            )
        ok("specvols", trial, "--force")
        assert relative_error(particle_maps(trial), particle_maps(tiny / "expected")) < 1e-5
    assert 8 < moment < 99


@pytest.mark.slow
@pytest.mark.parametrize("batches", [2, 6, 11, 30, 70])
def test_sigterm_resumes_within_the_pass(tiny, monkeypatch, batches):
    monkeypatch.setattr(images, "batch_bytes", lambda box: 100_000)
    stop_at(monkeypatch, [batches])
    arguments = ("run", tiny / "data/particles.star", "-o", tiny / "stopped")
    refused(*arguments, naming="stopped by SIGTERM")
    assert "resuming after" in ok(*arguments).err
    assert relative_error(particle_maps(tiny / "stopped"), particle_maps(tiny / "job")) < 1e-3
    assert not list((tiny / "stopped").glob(".checkpoint*"))


def test_a_failure_within_a_pass_leaves_earlier_results_whole(tiny):
    stack, before = tiny / "data/particles.mrcs", contents(tiny / "job")
    stack.write_bytes(stack.read_bytes()[:1024] + np.full((300, 16, 16), np.nan, np.float32).tobytes())
    refused("run", tiny / "data/particles.star", "-o", tiny / "job", "--force", naming=["row 1", "NaN"])
    assert contents(tiny / "job") == before


def test_bad_stacks_and_masks_are_refused_before_any_work(tiny):
    listing, stack = tiny / "data/particles.star", tiny / "data/particles.mrcs"
    run, (optics, table) = ("run", listing, "-o", tiny / "new"), star.read_star(listing)
    mrc.write_map(tiny / "empty.mrc", np.zeros((16, 16, 16)), 13.5)
    for option in ("--mask", "--focus-mask"):
        refused(*run, option, tiny / "empty.mrc", naming="empty.mrc is empty")
    refused(*run, "--max-memory", "200M", naming=["needs about", "--max-memory"])
    star.write_star(listing, [optics, table.take(range(10))])
    refused(*run, naming="too few particles")
    star.write_star(listing, [optics, table])
    mrc.write_stack(stack, [mrc.open_mrc(stack).read(np.arange(200))], 1)
    refused(*run, naming=["row 201", "past the end"])
    os.truncate(stack, 5000)
    refused(*run, naming="particles.mrcs is truncated")
    stack.unlink()
    refused(*run, naming="cannot find the stack particles.mrcs")
    assert not (tiny / "new/mean.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        ("mount -o remount,ro disk", "Read-only file system"),
        ("(cat /dev/zero >disk/fill 2>/dev/null || true)", "No space left"),
    ],
)
def test_failing_disks_leave_earlier_results_whole(tiny, spoil, cause):
    """On a small file system that only this test's own mount namespace sees."""
    (tiny / "disk").mkdir()
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = "mount -t tmpfs -o size=8m tmpfs disk"
    if not shutil.which("unshare") or subprocess.run([*private, mount], cwd=tiny, capture_output=True).returncode:
        pytest.skip("cannot mount a private file system")
    command = shlex.join([*SPECVOLS, "specvols", "disk", "--force"])
    ok("specvols", tiny / "local", "--from", tiny / "job")
    script = f"{mount} && cp -r local/. disk && {spoil} && {command}; code=$?; cp -r disk after; exit $code"
    result = subprocess.run([*private, script], cwd=tiny, capture_output=True, text=True)
    assert result.returncode == 1 and cause in result.stderr and "Traceback" not in result.stderr
    (tiny / "after/fill").unlink(missing_ok=True)
    assert contents(tiny / "after") == contents(tiny / "local")
