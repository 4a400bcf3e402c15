"""The front door, and what the pipeline's table promises."""

import logging
import re
import shlex
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import ROOT, ok, particle_maps, relative_error, summary, volume
from threadpoolctl import threadpool_info

import specvols_cli
from specvols_cli import InputError, Job
from specvols_cli.commands.stage import command_of
from specvols_cli.formats.io import star
from specvols_cli.pipeline import table
from specvols_cli.pipeline.options.base import option
from specvols_cli.pipeline.options.kinds import Count
from specvols_cli.pipeline.options.stages import LaplacianOptions


def test_the_library_gives_the_commands_maps(spin, tmp_path):
    job = specvols_cli.run(str(spin / "data/particles.star"), str(tmp_path / "job"))
    ours, theirs = np.array([job.particle_map(row) for row in range(1, 13)]), particle_maps(spin / "job")
    assert relative_error(ours - ours.mean(0), theirs - theirs.mean(0)) < 1e-3
    assert job.summary() == summary(tmp_path / "job") and (tmp_path / "job/report.html").exists()


def test_a_jobs_arrays_are_what_reconstruct_writes(tiny):
    job = Job(str(tiny / "job"))
    point = job.coordinates()[4]
    ok("reconstruct", job.path, "--rows", 300, "--point", ",".join(map(str, point)), "-o", tiny / "maps")
    assert relative_error(job.particle_map(300), volume(tiny / "maps/particle_00000300.mrc")) < 1e-6
    assert relative_error(job.point_map(point), volume(tiny / "maps/point_001.mrc")) < 1e-6
    for call in (lambda: job.particle_map(0), lambda: job.particle_map(301), lambda: job.point_map([np.nan])):
        with pytest.raises(InputError):
            call()


def test_the_python_page(tiny, monkeypatch):
    star.write_star(tiny / "data/Refine3D/job012/run_data.star", star.read_star(tiny / "data/particles.star"))
    monkeypatch.chdir(tiny / "data")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(block, names)
    assert names["first"].shape == (16, 16, 16) and len(names["volumes"]) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_bx": 8}, "Did you mean covariance_box"),
        ({"q": 0}, "1 to 64"),
        ({"q": 2.5}, "whole number"),
        ({"q": True}, "whole number"),
        ({"downsample": 9}, "even"),
        ({"solver": "fast"}, "grid, cg"),
        ({"paper": "yes"}, "True"),
        ({"sigma": float("inf")}, "finite"),
        ({"sigma": 1}, "needs --graph gaussian"),
        ({"mask": "nowhere.mrc"}, "does not exist"),
        ({"mask": 3}, "not a path"),
        ({"max_memory": "plenty"}, "not a size"),
        ({"sym": "X9"}, "unknown symmetry"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tiny_original, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        specvols_cli.run(tiny_original / "data/particles.star", tmp_path / "job", **options)
    assert not (tmp_path / "job").exists()


def test_the_recorded_command_repeats_the_call(tiny):
    options = {"origin": tiny / "job", "r": np.int64(4), "placement": False, "max_memory": 3 << 30, "k": None}
    command = specvols_cli.laplacian(tiny / "new job", **options).require("laplacian").command
    assert "up to date" in ok(*shlex.split(command)[1:]).err and "--no-placement" in command


def test_calls_leave_each_other_and_their_host_alone(tiny):
    def host():
        logger, blas = logging.getLogger("specvols"), [pool["num_threads"] for pool in threadpool_info()]
        return sys.getswitchinterval(), threading.active_count(), logger.level, list(logger.handlers), blas

    def call(name, **options):
        return specvols_cli.run(tiny / "data/particles.star", tiny / name, **options)

    before = host()
    with ThreadPoolExecutor(2) as pool:
        roomy = pool.submit(call, "roomy", threads=3, max_memory="7G")
        pool.submit(call, "snug", threads=1, max_memory="5G").result()
        assert relative_error(particle_maps(roomy.result().path), particle_maps(tiny / "snug")) < 1e-3
    assert host() == before
    for name, limit in (("roomy", "7.0G"), ("snug", "5.0G")):
        assert set(re.findall(r"limit (\S+)\)", (tiny / name / "specvols.log").read_text())) == {limit}


def test_a_new_field_is_a_new_flag():
    @dataclass(frozen=True)
    class More(LaplacianOptions):
        rounds: int = option(3, Count(1, 20), "How often to try.")

    command = command_of(replace(table.STAGES["laplacian"], options=More))
    (flag,) = [parameter for parameter in command.params if parameter.name == "rounds"]
    assert flag.opts == ["--rounds"] and flag.help == "How often to try. [default: 3; 1 to 20]"


def test_importing_is_light_and_released_paths_lead_on():
    script = (
        "import sys, specvols_cli; assert not {'numpy', 'click'} & set(sys.modules)\n"
        "from specvols_cli.formats.job import Job; assert Job is specvols_cli.Job\n"
        "import specvols_cli.tomography.images as old, specvols_cli.engine.images as new; assert old is new"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
