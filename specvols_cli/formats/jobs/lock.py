"""One writer to a folder, also where the file system's locks hold only within a node, or not at all.

A writer takes the system's lock, which ends with its process. It also leaves a claim, an empty file that it touches
every few seconds, and only then looks for the claims of others. So of two that start at once, at most one goes on.
"""

import errno
import fcntl
import os
import re
import secrets
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from specvols_cli.formats.io.atomic import explain_write_errors
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

LOCK = ".lock"
_BEAT_SECONDS = 5.0
_DEAD_AFTER_SECONDS = 120.0  # without a beat: longer than a file server stalls, or than nodes' clocks differ
_LOOK_SECONDS = 0.25
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

_claims: dict[Path, Path] = {}  # of this process, by folder


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other writers out."""
    with ExitStack() as stack:
        with explain_write_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            has_system_lock = _take_system_lock(stack.enter_context((folder / LOCK).open("a")), folder)
            claim = stack.enter_context(_claimed(folder))
            for other in set(folder.glob(f"{LOCK}-*-*-*")) - {claim}:
                is_known_dead = has_system_lock and other.name.startswith(_kernel_prefix())
                if not is_known_dead:
                    _outwait(other, claim)
                other.unlink(missing_ok=True)
        _claims[folder] = claim
        stack.callback(_claims.pop, folder, None)
        yield


def is_lost(folder: Path) -> bool:
    """Whether this process held the folder, and was taken for dead by another."""
    return folder in _claims and not _claims[folder].exists()


def confirm(folder: Path) -> None:
    """Call this before changing a held folder."""
    if is_lost(folder):
        raise InputError(
            f"another command took over {folder} while this one was suspended or cut off, so this one stops. "
            "Run it again when the other has finished."
        )


def _take_system_lock(file: IO[str], folder: Path) -> bool:
    """False if the file system has none."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(f"another command is writing {folder}. Wait for it, or use --from.") from error
        return False
    return True


def _kernel_prefix() -> str:
    """Of the claims of processes that are sure to see our system lock. A host's name need not be unique."""
    try:
        kernel = _BOOT_ID.read_bytes()
    except OSError:
        kernel = os.fsencode(os.uname().nodename)
    return f"{LOCK}-{zlib.crc32(kernel):08x}-"


@contextmanager
def _claimed(folder: Path) -> Iterator[Path]:
    node = re.sub(r"[^\w.-]", "_", os.uname().nodename)
    claim = folder / f"{_kernel_prefix()}{secrets.token_hex(4)}-{node}"
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_BEAT_SECONDS):
            with suppress(OSError):
                os.utime(claim)

    try:
        claim.touch()
        threading.Thread(target=beat, name="specvols-claim", daemon=True).start()
        yield claim
    finally:
        released.set()
        with suppress(OSError):
            claim.unlink()


def _last_beat(claim: Path) -> float | None:
    """None if the claim is gone. NFS gives a file's present time only when the file is opened."""
    try:
        with claim.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except PermissionError:
        return claim.stat().st_mtime
    except FileNotFoundError:
        return None


def _outwait(other: Path, claim: Path) -> None:
    """Return when the other claim is gone, or has been silent for too long. If it beats, its folder is refused."""
    folder = other.parent
    node = other.name.split("-", 3)[-1]
    first_seen = _last_beat(other)
    if first_seen is None:
        return
    silence = max(claim.stat().st_mtime - first_seen, 0)  # both by the file system's clock
    patience = _DEAD_AFTER_SECONDS - silence
    if patience > 0:
        log.info(f"A command on {node} was writing {folder}. Waiting up to {patience:.0f} s to see if it still is.")
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        beat = _last_beat(other)
        if beat is None:
            return
        if beat != first_seen:
            raise InputError(f"another command is writing {folder}, on {node}. Wait for it, or use --from.")
