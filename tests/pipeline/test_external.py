"""`specvols external` under RELION's own pipeliner."""

import os
import subprocess
import sys
import time

import pytest
from support import needs_relion, relion, summary

from specvols_cli.formats.io import star

pytestmark = [needs_relion, pytest.mark.slow]
OPTIONS = {
    "fn_exe": f"{sys.executable} -m specvols_cli external",
    "in_part": "data/particles.star",
    "in_mov": "",
    "in_mic": "",
    "in_coords": "",
    "in_3dref": "",
    "in_mask": "",
    "nr_threads": "2",
    "other_args": "",
    "do_queue": "No",
    "queuename": "none",
    "qsub": "none",
    "qsubscript": "none",
    "min_dedicated": "1",
    **{f"param{i}_{part}": "" for i in range(1, 11) for part in ("label", "value")},
}
FINISHED, FAILED, ABORTED = "2", "3", "4"  # RELION 3.1's status numbers


def start(project, **changes):
    options = OPTIONS | changes
    values = star.new_table(
        "joboptions_values", {"rlnJobOptionVariable": list(options), "rlnJobOptionValue": list(options.values())}
    )
    star.write_star(project / "job.star", [values])
    header = "data_job\n\n_rlnJobType 99\n_rlnJobIsContinue 0\n"
    (project / "job.star").write_text(header + (project / "job.star").read_text())
    (project / "default_pipeline.star").write_text("data_pipeline_general\n\n_rlnPipeLineJobCounter 1\n")
    relion("relion_pipeliner --addJobFromStar job.star", project)
    command = ["relion_pipeliner", "--RunJobs", "External/job001/", "--sec_wait_after", "1"]
    return subprocess.Popen(command, cwd=project, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def status(project, process):
    process.wait(200)
    relion("relion_pipeliner --check_job_completion", project)
    (table,) = [
        table for table in star.read_star(project / "default_pipeline.star") if table.name == "pipeline_processes"
    ]
    assert len(list(project.glob("External/job001/RELION_JOB_EXIT_*"))) == 1
    return table.value("rlnPipeLineProcessStatus")


def test_success(tiny):
    os.symlink("job", tiny / "relion_job")  # `relion_` anywhere in the line makes RELION add --pipeline_control
    process = start(
        tiny,
        in_mask="relion_job/mask.mrc",
        in_3dref="job/mean.mrc",
        param1_label="q",
        param1_value="3",
        param2_label="diagonal",
    )
    assert status(tiny, process) == FINISHED
    assert summary(tiny / "External/job001")["q"] == 3
    pipeline = (tiny / "default_pipeline.star").read_text()
    assert "External/job001/particles.star" in pipeline and "External/job001/mean.mrc" in pipeline
    assert "External/job001/mean_half1.mrc" in pipeline


@pytest.mark.parametrize("change", [{"in_mask": "data/particles.mrcs"}, {"param1_label": "mistyped"}])
def test_failure(tiny, change):
    assert status(tiny, start(tiny, **change)) == FAILED
    assert "Error" in (tiny / "External/job001/run.err").read_text()


def test_abort(tiny):
    process, log = (
        start(tiny, other_args="--paper --iterations 1000 --tolerance 1e-30"),
        tiny / "External/job001/specvols.log",
    )
    for _ in range(1000):
        if log.exists():
            break
        time.sleep(0.1)
    log.with_name("RELION_JOB_ABORT_NOW").touch()
    assert status(tiny, process) == ABORTED
