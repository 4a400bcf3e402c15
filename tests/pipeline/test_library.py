"""The front door, and what the pipeline's table promises."""

import logging
import os
import pickle
import re
import shlex
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import pytest
import starfile
from support import ROOT, ok, particle_maps, relative_error, summary, volume
from threadpoolctl import threadpool_info

import specvols_cli
from specvols_cli import InputError, Job
from specvols_cli.commands.stage import command_of
from specvols_cli.formats.io import star
from specvols_cli.pipeline import table
from specvols_cli.pipeline.options import kinds
from specvols_cli.pipeline.options.base import all_options, option
from specvols_cli.pipeline.options.kinds import Choice, Count
from specvols_cli.pipeline.options.stages import LaplacianOptions
from specvols_cli.pipeline.options.tools import MovieOptions, ReconstructOptions, SelectOptions


@pytest.mark.slow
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


FUNCTIONS = {
    "run": table.RUN_OPTIONS,
    **{stage.name: stage.known for stage in [*table.STAGES.values(), table.LANDSCAPE]},
    "reconstruct": all_options([ReconstructOptions]),
    "movie": all_options([MovieOptions]),
    "select": all_options([SelectOptions]),
}
PYTHON_TYPES = {
    kinds.Count: int,
    kinds.Amount: float,
    kinds.Flag: bool,
    kinds.File: os.PathLike,
    kinds.Folder: os.PathLike,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_functions_keywords_are_its_options(name):
    """For a new option, add a line to pipeline/options/keywords.py."""
    (keywords,) = get_args(get_type_hints(getattr(specvols_cli, name))["options"])
    types = get_type_hints(keywords)
    assert set(types) == set(FUNCTIONS[name]) and not keywords.__required_keys__
    for known in FUNCTIONS[name].values():
        kind = known.about.kind
        allowed = get_args(types[known.name])
        assert PYTHON_TYPES.get(type(kind), type(None)) in allowed, known.name
        if isinstance(kind, Choice) and get_origin(allowed[0]) is Literal:
            assert get_args(allowed[0]) == kind.names


def test_the_tools_take_a_job_and_write_what_their_commands_do(tiny):
    job = Job(tiny / "job")
    written = specvols_cli.reconstruct(job, tiny / "ours", rows=np.array([3, 1]), states=2)
    movie = specvols_cli.movie(job, tiny / "ours", frames=3, between=(1, 2))
    chosen = specvols_cli.select(
        job, tiny / "ours/s.star", range=(1, 0, np.inf), movie=tiny / "ours", frames=range(1, 4)
    )
    ok("reconstruct", job.path, "-o", tiny / "theirs", "--rows", "3,1", "--states", 2)
    ok("movie", job.path, "-o", tiny / "theirs", "--frames", 3, "--between", 1, 2)
    ok("select", job.path, "-o", tiny / "theirs/s.star", "--range", 1, 0, "inf")
    assert len(written.maps) == 4 and len(movie.maps) == 3
    for path in [*written.maps, *movie.maps]:
        assert relative_error(volume(path), volume(tiny / "theirs" / path.name)) < 1e-6
    assert (tiny / "ours/s.star").read_text() == (tiny / "theirs/s.star").read_text()
    assert (chosen.rows - 1).tolist() == np.flatnonzero((job.coordinates()[:, 0] >= 0) & ~job.excluded()).tolist()
    copy = specvols_cli.specvols(Job(tiny / "copy"), origin=job)
    assert (pickle.loads(pickle.dumps(job)).volumes() == copy.volumes()).all()


@pytest.mark.parametrize("options", [{"rows": 0}, {"rows": [True]}, {"rows": [1.5]}, {"point": [[1], "x"]}, {"row": 1}])
def test_the_tools_check_their_keywords(tiny_original, tmp_path, options):
    with pytest.raises(InputError, match=r"Invalid value|Did you mean rows"):
        specvols_cli.reconstruct(tiny_original / "job", tmp_path, **options)


def test_the_particles_table_has_the_inputs_columns_and_ours(tiny_original):
    job = Job(tiny_original / "job")
    ours = job.particles()
    given = starfile.read(tiny_original / "data/particles.star")["particles"]
    pd.testing.assert_frame_equal(ours[given.columns], given, check_dtype=False)
    assert ours["row"].tolist() == list(range(1, 301)) and (ours["specvolsExcluded"] == job.excluded()).all()
    assert (ours.filter(like="specvolsCoord").to_numpy() == job.coordinates()).all()


@pytest.mark.slow
def test_the_python_page(tiny, monkeypatch):
    star.write_star(tiny / "data/Refine3D/job012/run_data.star", star.read_star(tiny / "data/particles.star"))
    monkeypatch.chdir(tiny / "data")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(), re.DOTALL):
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
        ({"max_memory": "9" * 400 + "T"}, "too large|not a size"),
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


@pytest.mark.slow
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
