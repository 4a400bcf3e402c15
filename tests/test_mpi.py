import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ok, particle_maps, relative_error, spawn

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent)
needs_mpi = pytest.mark.skipif(not MPIRUN, reason="the mpich and mpi4py packages are not installed")


@needs_mpi
@pytest.mark.parametrize("count", [2, 3])
def test_ranks_give_the_same_maps(spin, tmp_path, count):
    result = spawn("run", spin / "data/particles.star", "-o", tmp_path, prefix=[MPIRUN, "-n", str(count)])
    assert result.code == 0 and result.err.count("Result:") == 1, result.err
    ours, single = particle_maps(tmp_path), particle_maps(spin / "job")
    assert relative_error(ours - ours.mean(0), single - single.mean(0)) < 1e-3


@needs_mpi
def test_ranks_share_the_papers_solvers_and_symmetry(tiny):
    arguments = (
        "run",
        tiny / "data/particles.star",
        "--paper",
        "--covariance-box",
        8,
        "-r",
        2,
        "--iterations",
        5,
        "--sym",
        "C2",
        "--graph",
        "gaussian",
    )
    ok(*arguments, "-o", tiny / "one")
    assert spawn(*arguments, "-o", tiny / "two", prefix=[MPIRUN, "-n", "2"]).code == 0
    assert relative_error(particle_maps(tiny / "two"), particle_maps(tiny / "one")) < 1e-3


@needs_mpi
def test_one_ranks_failure_stops_all(tiny):
    with (tiny / "data/particles.mrcs").open("r+b") as stack:
        stack.seek(1024 + 280 * 16 * 16 * 4)
        stack.write(np.float32(np.nan).tobytes())
    result = spawn("run", tiny / "data/particles.star", "-o", tiny / "new", prefix=[MPIRUN, "-n", "2"])
    assert result.code != 0 and "row 281" in result.err and not (tiny / "new/mean.npz").exists()


def test_copies_are_refused_without_the_extra(tiny):
    (tiny / "mpi4py.py").write_text("raise ImportError('not installed')")
    environment = os.environ | {"PMI_SIZE": "2", "PYTHONPATH": str(tiny)}
    result = spawn("run", tiny / "data/particles.star", "-o", tiny / "new", env=environment)
    assert result.code == 1 and "`mpi` extra" in result.err and not (tiny / "new").exists()
