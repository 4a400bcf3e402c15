"""Files that a user moves out of a job, or edits in it."""

import json
import shutil

import numpy as np
import pytest
from support import ok, refused, summary, volume

from specvols_cli.formats.io import mrc
from specvols_cli.formats.io.atomic import write_arrays
from specvols_cli.formats.jobs.results import CovarianceResult, MeanResult
from specvols_cli.pipeline.job import Job


def run(tiny):
    return "run", tiny / "data/particles.star", "-o", tiny / "job"


def as_format_2(folder):
    for path in folder.glob("*.npz"):
        arrays = dict(np.load(path))
        record = json.loads(str(arrays["record"]))
        del record["checksums"]
        write_arrays(path, arrays | {"format_version": 2, "record": json.dumps(record)})
    for archive in folder.glob(".exports-*"):
        archive.unlink()


def test_moved_exports_change_nothing_and_run_puts_them_back(tiny):
    job = Job(tiny / "job")
    exports = {path: path.read_bytes() for path in job.path.glob("[!.]*.star")}
    assert {"particles_refined.star", "excluded.star", "coords.star"} <= {path.name for path in exports}
    before = job.summary(), job.excluded().tolist()
    for path in exports:
        path.unlink()
    assert (job.summary(), job.excluded().tolist()) == before
    assert job.covariance_in_use()
    ok("specvols", tiny / "copy", "--from", job.path)
    assert (tiny / "copy/particles_refined.star").read_bytes() == exports[job.path / "particles_refined.star"]

    ok("mean", *run(tiny)[1:])
    assert not (job.path / "excluded.star").exists()  # the covariance's list, which the mean's must not pass for
    assert ok(*run(tiny)).err.count("up to date") == 5
    assert {path: path.read_bytes() for path in exports} == exports


def test_an_older_job_does_without_a_moved_export(tiny):
    as_format_2(tiny / "job")
    (tiny / "job/particles_refined.star").unlink()
    said = ok(*run(tiny)).err
    assert said.count("up to date") == 5
    assert "particles_refined.star is missing" in said


def test_a_lost_map_is_an_error_where_it_is_read_and_hides_nothing(tiny):
    job = Job(tiny / "job")
    before = job.summary()
    (job.path / "eigenvolume_001.mrc").unlink()
    assert job.state("covariance") == "unfinished"
    assert job.summary() == before
    assert CovarianceResult.if_done(job)
    refused("coords", job.path, "--force", naming=["lost some of its files", "eigenvolume_001.mrc"])
    assert "covariance is computed again" in ok(*run(tiny)).err


def test_a_stage_that_is_half_replaced_is_not_taken_for_one_that_never_ran(tiny):
    ready = Job(tiny / "job").ready("covariance")
    ready.mkdir()
    shutil.move(tiny / "job/covariance.npz", ready)
    refused("select", tiny / "job", "-o", tiny / "out.star", naming="covariance stage is being replaced")
    assert ok(*run(tiny)).err.count("up to date") == 5


def edit_mask(folder):
    edited = np.roll(volume(folder / "mask.mrc"), 1, axis=0)
    mrc.write_map(folder / "mask.mrc", edited, summary(folder)["pixel_size"])
    return edited


def test_an_edited_mask_is_kept_and_the_remedy_works(tiny):
    edited = edit_mask(tiny / "job")
    refused(*run(tiny), naming=["mask.mrc", "--mask FILE --force"])
    shutil.move(tiny / "job/mask.mrc", tiny / "mine.mrc")
    ok("mean", *run(tiny)[1:], "--mask", tiny / "mine.mrc", "--force")
    assert np.allclose(volume(tiny / "job/mask.mrc"), edited)


def test_an_older_job_with_an_edited_mask_opens_as_it_did(tiny):
    as_format_2(tiny / "job")
    edited = edit_mask(tiny / "job")
    assert ok(*run(tiny)).err.count("up to date") == 5
    ok("specvols", tiny / "copy", "--from", tiny / "job")
    assert np.array_equal(MeanResult.of(Job(tiny / "copy")).mask, edited)


@pytest.mark.parametrize("name", ["mask.mrc", "mean_half1.mrc"])
def test_a_copied_stage_lands_on_no_input(tiny, name):
    mine = tiny / "new" / name
    mrc.write_map(mine, np.ones((16, 16, 16)), summary(tiny / "job")["pixel_size"])
    refused("covariance", mine.parent, "--from", tiny / "job", "--focus-mask", mine, "--force", naming="is an input")
    assert (volume(mine) == 1).all()
