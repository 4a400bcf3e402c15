"""How many CPUs a process may keep busy. Many clusters grant a number of them without binding the job to any."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from specvols_cli.runtime import cgroups, ranks

# OPENBLAS_NUM_THREADS and MKL_NUM_THREADS are not here: people set them to 1 for programs with their own threads.
_PER_PROCESS = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "NUMBA_NUM_THREADS")


class Limit(NamedTuple):
    cpus: int
    source: str | None  # what sets it; None for the CPUs that the process is bound to


def available() -> int:
    """The CPUs of a process that works alone."""
    return min([len(_bound_to()), *(limit.cpus for limit in _granted(ranks_on_node=1))])


def fair_share() -> Limit:
    """This rank's part of its node's CPUs. All ranks must call it."""
    node = os.uname().nodename
    bound = _bound_to()
    sharing = sum(other == node and bool(theirs & bound) for other, theirs in ranks.gather((node, bound)))
    by_binding = Limit(max(len(bound) // sharing, 1), source=None)
    return min([by_binding, *_granted(ranks.on_node())], key=lambda limit: limit.cpus)


def binding_warning(threads: int | None) -> str | None:
    """If the launcher has bound this rank to fewer CPUs than it could use, or than the `threads` that it asks for."""
    if not ranks.has_launcher():
        return None
    bound = len(_bound_to())
    unbound = len(_bound_to(os.getppid())) // ranks.on_node()
    granted = [limit.cpus for limit in _granted(ranks.on_node())]
    usable = min(unbound, threads) if threads else min([unbound, *granted])
    if usable <= bound:
        return None
    return (
        f"each MPI rank is bound to {bound} of the {usable} CPUs that it could use, so the others stay idle. "
        "Give mpirun `--bind-to none`, or srun `--cpus-per-task`."
    )


def _bound_to(process: int = 0) -> set[int]:
    """The CPUs on which a process may run; by default this one."""
    if not hasattr(os, "sched_getaffinity"):
        return set(range(os.cpu_count() or 1))
    try:
        return os.sched_getaffinity(process)
    except OSError:
        return os.sched_getaffinity(0)


def _granted(ranks_on_node: int) -> list[Limit]:
    """What the batch system, the environment and the control group allow each process."""
    per_process = {name: _variable(name) for name in _PER_PROCESS}
    per_node = {
        "SLURM_CPUS_ON_NODE": _variable("SLURM_CPUS_ON_NODE"),
        "Grid Engine's slots": _grid_engine_slots(),
        "LSF's slots": _lsf_slots(),
        "NCPUS": _variable("NCPUS"),  # PBS Professional and OpenPBS
        "PBS_NUM_PPN": _variable("PBS_NUM_PPN"),  # Torque
        "the control group's quota": _quota(),
    }
    limits = [Limit(cpus, source) for source, cpus in per_process.items() if cpus]
    limits += [Limit(max(cpus // ranks_on_node, 1), source) for source, cpus in per_node.items() if cpus]
    return limits


@cache
def _quota() -> int:
    return min(cgroups.cpu_limits(), default=0)


def _count(text: str) -> int:
    """0 for what is no number."""
    return int(text) if text.strip().isdecimal() else 0


def _variable(name: str) -> int:
    """OpenMP allows a list, whose first number is that of the outermost threads."""
    return _count(os.environ.get(name, "").partition(",")[0])


def _slots_here(hosts: list[list[str]]) -> int:
    """From rows that start with a host's name and a number of slots. A host may have several rows."""
    node = os.uname().nodename.partition(".")[0]
    return sum(_count(row[1]) for row in hosts if len(row) > 1 and row[0].partition(".")[0] == node)


def _grid_engine_slots() -> int:
    hosts = []
    if "PE_HOSTFILE" in os.environ:
        with suppress(OSError):  # only the job's first node has the file
            lines = Path(os.environ["PE_HOSTFILE"]).read_text(errors="replace").splitlines()
            hosts = [line.split() for line in lines]
    return _slots_here(hosts) or math.ceil(_variable("NSLOTS") / (_variable("NHOSTS") or 1))


def _lsf_slots() -> int:
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    hosts = [words[start : start + 2] for start in range(0, len(words), 2)]
    return _slots_here(hosts) or math.ceil(_variable("LSB_DJOB_NUMPROC") / (len(hosts) or 1))
