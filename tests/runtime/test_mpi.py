import os
import subprocess
import sys

import numpy as np
import pytest
from support import MPIRUN, ROOT, needs_mpi, ok, particle_maps, relative_error, spawn, summary

pytestmark = pytest.mark.slow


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
    script = (
        "from specvols_cli.commands.main import main; from specvols_cli.formats.particles.stacks import Stacks\n"
        "from specvols_cli import InputError; from specvols_cli.runtime import ranks\n"
        "read = Stacks.read\n"
        "def failing(self, rows):\n"
        "    if ranks.index() == 1: raise InputError('the second disk is gone')\n"
        "    return read(self, rows)\n"
        "Stacks.read = failing; main()"
    )
    command = [MPIRUN, "-n", "2", sys.executable, "-c", script, "run", tiny / "data/particles.star", "-o", tiny / "new"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode != 0 and "second disk" in done.stderr and not (tiny / "new/mean.npz").exists()


@needs_mpi
def test_ranks_refine_and_exclude_alike(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path, "--box", 24, "-n", 900, "--noise", 1, "--flaws", "all")
    with (tmp_path / "particles.mrcs").open("r+b") as stack:
        stack.seek(1024 + 800 * 24 * 24 * 4)
        stack.write(np.float32(np.nan).tobytes())
    arguments = ("run", tmp_path / "particles.star", "-r", 3, "-o")
    ok(*arguments, tmp_path / "one")
    assert "row 801" in spawn(*arguments, tmp_path / "two", prefix=[MPIRUN, "-n", "2"]).err
    assert summary(tmp_path / "two")["poses_refined"]
    assert relative_error(particle_maps(tmp_path / "two"), particle_maps(tmp_path / "one")) < 1e-3


@needs_mpi
def test_a_stopped_rank_waits_until_a_slower_one_has_saved(tiny):
    script = """
import signal, time
from specvols_cli.commands.main import main
from specvols_cli.runtime import checkpoint, ranks
batch_done = checkpoint.Pass.batch_done
def signalled(self):
    if self.store:
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(2 * ranks.index())
    batch_done(self)
checkpoint.Pass.batch_done = signalled
main()
"""
    command = [MPIRUN, "-n", "2", sys.executable, "-c", script, "specvols", tiny / "job", "--force"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "stopped by SIGTERM" in done.stderr
    assert sorted(path.name[0] for path in tiny.glob("job/.checkpoint-specvols/*/*.raw")) == ["0", "1"]


def test_copies_are_refused_without_the_extra(tiny):
    (tiny / "mpi4py.py").write_text("raise ImportError('not installed')")
    environment = os.environ | {"PMI_SIZE": "2", "PYTHONPATH": f"{tiny}{os.pathsep}{ROOT}"}
    result = spawn("run", tiny / "data/particles.star", "-o", tiny / "new", env=environment)
    assert result.code == 1 and "`mpi` extra" in result.err and not (tiny / "new").exists()


@needs_mpi
def test_ranks_share_rows_only_where_all_are_in_step():
    script = """
import numpy as np
from specvols_cli.runtime import ranks, sharing, threads
ranks.join()
def owners(count):
    rows = np.zeros((count, 2))
    sharing.fill_rows(lambda i: rows[i].fill(ranks.index()), rows)
    return rows[:, 0].tolist()
assert owners(5) == [0, 1, 1, 2, 2] and owners(2) == [1, 2]
assert ranks.on_first(lambda: owners(4)) == [0] * 4
assert threads.each(owners, [3] * ranks.index()) == [[ranks.index()] * 3] * ranks.index()
assert sharing.each_share(lambda part: part.stop, 7) == [2, 4, 7]
assert sharing.each_share(lambda part: part.stop, 2) == [2]
assert sharing.each(lambda item: (item, ranks.index()), "ab") == [("a", 1), ("b", 2)]
assert ranks.on_first(lambda: sharing.each(lambda _: ranks.index(), "ab")) == [0, 0]
total = np.zeros(3)
sharing.deal_out(lambda item: np.add.at(total, int(owners(2)[0]), item), [1, 2, 4, 8])
sharing.add_up(total)
assert total.tolist() == [1, 2, 12]
"""
    done = subprocess.run([MPIRUN, "-n", "3", sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr
