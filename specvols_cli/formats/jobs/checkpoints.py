"""The files in which a stopped stage's running sums wait."""

import hashlib
import os
import shutil
from pathlib import Path

from numpy.typing import NDArray

from specvols_cli.formats.io.atomic import atomic_path
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.writer import Request
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


class Checkpoints:
    """One rank's saved passes of one request; see `runtime.checkpoint`."""

    def __init__(self, job: JobFolder, request: Request, rank: int, ranks: int) -> None:
        self.root = job.path / f".checkpoint-{request.name}"
        self.folder, self.prefix = self.root / f"{request.digest}-{ranks}", f"{rank}-"
        self.interval = float(os.environ.get("SPECVOLS_CHECKPOINT_SECONDS", "300"))

    def _path(self, key: str) -> Path:
        return self.folder / f"{self.prefix}{hashlib.sha256(key.encode()).hexdigest()[:16]}.raw"

    def restore(self, key: str, state: dict[str, NDArray]) -> bool:
        path = self._path(key)
        if not path.exists() or path.stat().st_size != sum(array.nbytes for array in state.values()):
            return False
        with path.open("rb") as file:
            for array in state.values():
                file.readinto(array.data)  # in place: there may be no room for a second copy
        return True

    def save(self, key: str, state: dict[str, NDArray]) -> None:
        try:
            with atomic_path(self._path(key)) as partial, partial.open("wb") as file:
                for array in state.values():
                    file.write(array.data)
        except InputError as error:
            log.warning(f"no checkpoint was saved: {error}")

    def clear(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
