"""The limits that Linux's control groups, of version 1 or 2, set for this process."""

import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def memory_limits(membership: Path = _MEMBERSHIP, root: Path = _ROOT) -> list[int]:
    """In bytes, of this process's group and of those above it."""
    limits = []
    for folder in _folders("memory", membership, root):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return limits


def cpu_limits(membership: Path = _MEMBERSHIP, root: Path = _ROOT) -> list[int]:
    """The quotas of processor time, as numbers of CPUs, rounded up."""
    limits = []
    for folder in _folders("cpu", membership, root):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        match _numbers(folder / "cpu.max") or version_1:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return limits


def _folders(controller: str, membership: Path, root: Path) -> Iterator[Path]:
    """Those of this process's group and its ancestors. In a container only the topmost may exist."""
    for line in _text(membership).splitlines():
        _, controllers, name = line.split(":", 2)
        is_version_2 = not controllers
        if is_version_2 or controller in controllers.split(","):
            top = root if is_version_2 else root / controller
            group = Path(name.lstrip("/"))
            yield from (top / folder for folder in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. "max" and -1 stand for no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
