"""The memory that a process may use, and what happens when a stage needs more."""

import ctypes
import os
import re
import resource
import sys
from pathlib import Path

from specvols_cli.runtime import cgroups, context, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

BASELINE = 350 << 20  # Python, the libraries and the compiled loops
_UNFORESEEN = 24 << 20  # modules and compiled loops that load later, and small arrays
_HEADROOM = 1.03  # of an estimate, for the allocator's waste, and so that it is not raised by a hair
_DEFAULT_SHARE = 0.8  # of what is allowed: estimates are rough, and the system needs some too
_USABLE_SHARE = 0.9  # of what is left over: the rest is for the allocator's waste


def parse(text: str) -> int:
    """Bytes for a size such as 4G, 512M or 1.5GiB."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?)\s*([KMGT])(?:I?B)?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise ValueError(f"{text!r} is not a size such as 4G or 500M")
    unit = 1024 ** " KMGT".index(match[2])
    return int(float(match[1]) * unit)


def describe(size: float) -> str:
    for unit, scale in (("T", 2**40), ("G", 2**30)):
        if size >= scale:
            return f"{size / scale:.1f}{unit}"
    return f"{size / 2**20:.0f}M"


def _slurm_limits() -> list[int]:
    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    by_node = number("SLURM_MEM_PER_NODE")
    by_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return [megabytes << 20 for megabytes in (by_node, by_cpu) if megabytes]


def limit() -> int:
    """--max-memory, or else this rank's part of 80% of what the machine, its control group and Slurm allow."""
    if requested := context.current().max_memory:
        return requested
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    allowed = min([physical, *cgroups.memory_limits(), *_slurm_limits()])
    return int(_DEFAULT_SHARE * allowed / ranks.on_node())


def shared_limit() -> int:
    """The least of the ranks' limits, by which all must choose their sizes."""
    return min(ranks.gather(limit()))


def unclaimed() -> float:
    """The memory that the present stage has not said it would use."""
    return limit() - context.current().claimed


def begin(stage: str) -> None:
    """From here on, estimates are this stage's, also those of any other's work that it calls on."""
    run = context.current()
    run.stage = stage
    run.announced = 0
    run.held_at_start = _resident()


def require(stage: str, arrays: float, remedy: str, useful: float = 0, expected: float | None = None) -> int:
    """Announce a stage's estimate, or refuse it. Returns the bytes left over for work that can be cut up.

    `arrays` is the least that must be allowed for the stage's largest step, with its inputs, and it would put `useful`
    further bytes to use. `expected` is what it would add to the memory held now, given all it can use, in the steps
    that it is sure to take. It should `expect` any that the data call for later.
    """
    needed = BASELINE + max(ranks.gather(arrays))
    allowed = shared_limit()
    if needed > allowed:
        raise InputError(
            f"{stage} needs about {describe(needed)} of memory, but the limit is {describe(allowed)}. "
            f"Raise --max-memory, or {remedy}."
        )
    run = context.current()
    if needed + useful + 2 * _held_for_speed(run) > allowed and run.yielding:  # the stage has a better use for it
        run.yielding.give_way()
    held = _held_for_speed(run)
    spare = int(_USABLE_SHARE * (allowed - needed - held))
    run.claimed = needed + min(useful, spare)
    expect(arrays + min(useful, spare) if expected is None else expected, stage)
    return spare


def expect(arrays: float, stage: str | None = None) -> None:
    """Raise the stage's estimate, if so many bytes on top of all that the process holds would exceed it."""
    run = context.current()
    release()
    wanted = max(_resident() + arrays, run.held_at_start) + _UNFORESEEN
    estimate = min(wanted, limit())  # under a tight limit, work is cut up or spilt
    if estimate > run.announced:
        again = "now " if run.announced else ""
        run.announced = min(estimate * _HEADROOM, limit())
        amounts = f"about {describe(run.announced)} of memory (limit {describe(limit())})"
        log.info(f"{run.stage or stage}: {again}{amounts}")


def _resident() -> int:
    """The bytes that the process holds now. Where the system does not say, the most that it has held."""
    try:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
    except OSError:
        return peak()
    return pages * os.sysconf("SC_PAGE_SIZE")


def _held_for_speed(run: context.Run) -> int:
    """The most bytes that any rank keeps from stage to stage."""
    return max(ranks.gather(run.yielding.nbytes if run.yielding else 0))


def peak() -> int:
    """The most memory that this process has held, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def release() -> None:
    """Hand freed memory back to the system, which the C library does not do by itself for threads' heaps."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
