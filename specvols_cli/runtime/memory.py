"""The memory that a process may use, and what happens when a stage needs more."""

import ctypes
import os
import re
import resource
import sys
from pathlib import Path

from specvols_cli.runtime import context, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

BASELINE = 350 << 20  # Python, the libraries and the compiled loops


def parse(text: str) -> int:
    """Bytes for a size such as 4G, 512M or 1.5GiB."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?)\s*([KMGT])(?:I?B)?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise ValueError(f"{text!r} is not a size such as 4G or 500M")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2]))


def describe(size: float) -> str:
    for unit, scale in (("T", 2**40), ("G", 2**30)):
        if size >= scale:
            return f"{size / scale:.1f}{unit}"
    return f"{size / 2**20:.0f}M"


def cgroup_limits(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The memory limits of this process's control group and its ancestors, version 1 or 2."""
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, file = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        group = Path(name.lstrip("/"))
        for path in (top / folder / file for folder in (group, *group.parents)):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                limits.append(int(text))
    return limits


def _slurm_limits() -> list[int]:
    node, cpu, cpus = (
        int(os.environ.get(f"SLURM_{name}") or 0) for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return [megabytes << 20 for megabytes in (node, cpu * cpus) if megabytes]


def limit() -> int:
    """--max-memory, or else this rank's part of 80% of what the machine, its control group and Slurm allow."""
    if requested := context.current().max_memory:
        return requested
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(0.8 * min(physical, *cgroup_limits(), *_slurm_limits(), sys.maxsize) / ranks.on_node())


def shared_limit() -> int:
    """The least of the ranks' limits, by which all must choose their sizes."""
    return min(ranks.gather(limit()))


def unclaimed() -> float:
    """The memory that the present stage has not said it would use."""
    return limit() - context.current().claimed


def require(stage: str, arrays: float, remedy: str, useful: float = 0) -> int:
    """Announce a stage's estimate, or refuse it. Returns the bytes left over for work that can be cut up.

    `arrays` is the least that the stage needs; it would put `useful` further bytes to use.
    """
    needed = BASELINE + max(ranks.gather(arrays))
    allowed = shared_limit()
    if needed > allowed:
        raise InputError(
            f"{stage} needs about {describe(needed)} of memory, but the limit is {describe(allowed)}. "
            f"Raise --max-memory, or {remedy}."
        )
    run = context.current()
    held = max(ranks.gather(run.yielding.nbytes if run.yielding else 0))
    if run.yielding and needed + useful + 2 * held > allowed:  # the stage has a better use for it
        run.yielding.give_way()
    held = max(ranks.gather(run.yielding.nbytes if run.yielding else 0))
    spare = int(0.9 * (allowed - needed - held))  # the rest is for the allocator's waste
    run.claimed = needed + min(useful, spare)
    log.info(f"{stage}: about {describe(run.claimed + held)} of memory (limit {describe(allowed)})")
    return spare


def peak() -> int:
    """The most memory that this process has held, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def release() -> None:
    """Hand freed memory back to the system, which the C library does not do by itself for threads' heaps."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
