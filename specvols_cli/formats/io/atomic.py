"""Files that appear whole or not at all."""

import os
import re
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from specvols_cli.runtime.errors import InputError

Receiver = Callable[[Path, Path], object]  # takes a whole hidden file, and the path that it is meant for

_receiver: ContextVar[Receiver] = ContextVar("specvols_receiver", default=Path.replace)
_NAME_KEPT = 48  # characters of a file's name in its hidden one, which must not pass 255 bytes either


@contextmanager
def explain_write_errors(path: Path) -> Iterator[None]:
    """Turn a full disk or a read-only folder into a message that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or choose a folder you can write to."
        ) from error


def _prefix() -> str:
    """Of the hidden files of this machine. The number of their process comes next."""
    return f".partial-{zlib.crc32(os.fsencode(os.uname().nodename)):08x}-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, and rename it to `path` if the block succeeds. Makes the folder."""
    partial = path.with_name(f"{_prefix()}{os.getpid()}-{secrets.token_hex(4)}-{path.name[-_NAME_KEPT:]}")
    with explain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb") as written:
                os.fsync(written.fileno())  # network disks report a full quota only now
            _receiver.get()(partial, path)
        except BaseException:
            with suppress(OSError):
                partial.unlink()
            raise


@contextmanager
def handed_to(receiver: Receiver) -> Iterator[None]:
    """Within the block and its threads, `receiver` takes each finished file, which is not renamed."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


def remove_abandoned(folder: Path) -> None:
    """Delete the hidden files that killed commands have left. Only of this machine's can we tell that they are dead."""
    for path in folder.glob(f"{_prefix()}*"):
        match = re.match(r"(\d{1,9})-", path.name.removeprefix(_prefix()))
        if match and not _is_running(int(match[1])):
            with suppress(OSError):
                path.unlink()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)  # signal 0 only asks
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text with LF line ends."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="surrogateescape", newline="\n")


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an NPZ file without pickles."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
