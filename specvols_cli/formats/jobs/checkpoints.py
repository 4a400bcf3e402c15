"""The files in which a stopped stage's running sums wait: the arrays' bytes, and then their checksum."""

import hashlib
import math
import os
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

from numpy.typing import NDArray

from specvols_cli.formats.io.atomic import atomic_path
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import Request
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_INTERVAL_VARIABLE = "SPECVOLS_CHECKPOINT_SECONDS"
_LONGEST_INTERVAL = "300"
_CHECKSUM_BYTES = 4
_INTACT = 0x2144DF1C  # the CRC-32 of any bytes that end in their own
_CHUNK_BYTES = 1 << 22


class Checkpoints:
    """One rank's saved passes of one request; see `runtime.checkpoint`."""

    def __init__(self, job: JobFolder, request: Request, rank: int, ranks: int) -> None:
        self.root = job.path / f".checkpoint-{request.name}"
        self.folder = self.root / f"{request.digest}-{ranks}"
        self.rank = rank
        self.interval = _longest_interval()

    def _path(self, key: str) -> Path:
        return self.folder / f"{self.rank}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.raw"

    def restore(self, key: str, state: dict[str, NDArray]) -> bool:
        path = self._path(key)
        if not path.exists():
            return False
        size = sum(array.nbytes for array in state.values()) + _CHECKSUM_BYTES
        if path.stat().st_size != size or not _is_intact(path):
            log.warning(f"the checkpoint {path} is damaged, so its pass is done again.")
            return False
        with path.open("rb") as file:
            for array in state.values():
                file.readinto(array.data)  # in place: there may be no room for a second copy
        return True

    def save(self, key: str, state: dict[str, NDArray]) -> None:
        checksum = 0
        try:
            with atomic_path(self._path(key)) as partial, partial.open("wb") as file:
                for array in state.values():
                    file.write(array.data)
                    checksum = zlib.crc32(array.data, checksum)
                file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
        except InputError as error:
            log.warning(f"no checkpoint was saved: {error}")

    def discard(self) -> None:
        """Those of this request only. A kill just after its result was stored leaves them behind."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.root.rmdir()

    def clear(self) -> None:
        """Those of the stage, whatever it was asked for."""
        shutil.rmtree(self.root, ignore_errors=True)


def _is_intact(path: Path) -> bool:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            checksum = zlib.crc32(chunk, checksum)
    return checksum == _INTACT


def _longest_interval() -> float:
    text = os.environ.get(_INTERVAL_VARIABLE) or _LONGEST_INTERVAL
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"{_INTERVAL_VARIABLE} is {text!r}. Set it to a number of seconds, or unset it.")
    return seconds
