"""The CPUs and memory that batch systems, launchers and control groups allow. All are made up here."""

import os
import re

import pytest
from support import ok

from specvols_cli.runtime import cgroups, context, cpus, memory, ranks

NODE = os.uname().nodename


@pytest.fixture(autouse=True)
def plain_node(monkeypatch):
    """64 CPUs, and no batch system."""
    for name in list(os.environ):
        if re.match(r"SLURM_|OMPI?_|PMI_|PBS_|LSB_|NSLOTS|NHOSTS|NCPUS|PE_HOSTFILE|NUMBA_NUM_THREADS", name):
            monkeypatch.delenv(name)
    monkeypatch.setattr(cpus, "_bound_to", lambda process=0: set(range(64)))
    monkeypatch.setattr(cpus, "_quota", lambda: 0)


def set_all(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


@pytest.mark.parametrize(
    ("variables", "alone", "one_of_four"),
    [
        ({}, 64, 16),
        ({"SLURM_CPUS_PER_TASK": 3, "SLURM_CPUS_ON_NODE": 12}, 3, 3),
        ({"SLURM_CPUS_PER_TASK": 16, "SLURM_CPUS_ON_NODE": 16}, 16, 4),
        ({"NSLOTS": 1}, 1, 1),
        ({"NSLOTS": 16, "NHOSTS": 2}, 8, 2),
        ({"NCPUS": 8}, 8, 2),
        ({"PBS_NUM_PPN": 12}, 12, 3),
        ({"LSB_DJOB_NUMPROC": 8}, 8, 2),
        ({"LSB_DJOB_NUMPROC": 32, "LSB_MCPU_HOSTS": f"other 24 {NODE} 8 "}, 8, 2),
        ({"OMP_NUM_THREADS": "6,2"}, 6, 6),
        ({"OMP_NUM_THREADS": 200}, 64, 16),
        ({"OMP_NUM_THREADS": "", "NSLOTS": "many", "NCPUS": 0, "SLURM_CPUS_PER_TASK": -1}, 64, 16),
        ({"OPENBLAS_NUM_THREADS": 1, "MKL_NUM_THREADS": 1}, 64, 16),
    ],
)
def test_threads_stay_within_what_was_granted(monkeypatch, variables, alone, one_of_four):
    set_all(monkeypatch, variables)
    with context.running() as run:
        assert run.threads == cpus.fair_share().cpus == alone
    monkeypatch.setattr(ranks, "on_node", lambda: 4)
    monkeypatch.setattr(ranks, "gather", lambda value: [value] * 4 + [("elsewhere", value[1])])
    assert cpus.fair_share().cpus == one_of_four


def test_grid_engines_host_file_gives_this_nodes_slots(monkeypatch, tmp_path):
    (tmp_path / "hosts").write_text(f"other 10 all.q UNDEFINED\n{NODE}.lab 2 all.q UNDEFINED\n{NODE} 1 b.q <NULL>\n")
    set_all(monkeypatch, {"NSLOTS": 13, "NHOSTS": 2, "PE_HOSTFILE": tmp_path / "hosts"})
    assert cpus.available() == 3


def test_a_run_says_what_limits_its_threads(tiny, monkeypatch):
    monkeypatch.setattr(cpus, "_quota", lambda: 1)
    assert "Threads: 1, as set by the control group's quota" in ok("coords", tiny / "job").err
    assert "Threads" not in ok("coords", tiny / "job", "--threads", 2).err


def test_a_rank_that_its_launcher_bound_to_one_core_is_noticed(monkeypatch):
    monkeypatch.setattr(cpus, "_bound_to", lambda process=0: set(range(64 if process else 2)))
    assert cpus.binding_warning(None) is None  # by the user's own taskset
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "1")
    assert "bound to 2 of the 64 CPUs" in cpus.binding_warning(None)
    assert "--bind-to none" in cpus.binding_warning(16)
    assert cpus.binding_warning(2) is None
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert cpus.binding_warning(None) is None


def test_control_groups_of_both_versions(tmp_path):
    files = {
        "a/memory.max": "4000",
        "a/b/memory.max": "max",
        "a/cpu.max": "250000 100000",
        "a/b/cpu.max": "max 100000",
        "memory/c/memory.limit_in_bytes": "3000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/d/cpu.cfs_quota_us": "50000",
        "cpu/d/cpu.cfs_period_us": "100000",
        "self": "0::/a/b\n4:memory:/c\n3:cpu,cpuacct:/d/unseen",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroups.memory_limits(tmp_path / "self", tmp_path) == [4000, 3000]
    assert cgroups.cpu_limits(tmp_path / "self", tmp_path) == [3, 1]
    assert cgroups.cpu_limits(tmp_path / "absent", tmp_path) == []


def test_the_default_memory_limit_respects_slurm(monkeypatch):
    set_all(monkeypatch, {"SLURM_MEM_PER_CPU": 250, "SLURM_CPUS_ON_NODE": 4})
    assert memory.limit() == 800 << 20


def test_a_stage_raises_its_estimate_only_when_it_must(monkeypatch):
    said = []
    monkeypatch.setattr(memory, "_resident", lambda: 200 << 20)
    monkeypatch.setattr(memory.log, "info", said.append)
    with context.running(1, max_memory=4 << 30):
        memory.begin("bodies")
        memory.require("bodies", 3 << 30, "", expected=1 << 30)
        memory.require("specvols", 1 << 20, "")
        memory.expect(2 << 30)
        memory.expect(9 << 30)
    assert [line.partition(" of memory")[0] for line in said] == [
        "bodies: about 1.3G",
        "bodies: now about 2.3G",
        "bodies: now about 4.0G",
    ]


def test_an_estimate_covers_what_the_stage_held_at_its_start(monkeypatch):
    with context.running(1, max_memory=4 << 30) as run:
        monkeypatch.setattr(memory, "_resident", lambda: 2 << 30)
        memory.begin("specvols")
        monkeypatch.setattr(memory, "_resident", lambda: 200 << 20)
        memory.require("specvols", 1 << 20, "")
        assert 2 << 30 < run.announced < 2.2 * 2**30
