"""Reading a job folder: which stages are finished, and what they hold. `job_writer` writes it."""

import json
import threading
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.mrc import read_map
from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError

FORMAT_VERSION = 2  # a stage of version 1 has fewer arrays, and is read as it is
_PARSING = threading.Lock()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """One thread at a time: NumPy reads an array's header with `ast`, which in Python 3.11 is not thread-safe."""
    with _PARSING, np.load(path) as arrays:
        yield arrays


@lru_cache(maxsize=32)
def _heading(path: Path, *identity: int) -> tuple[int, str]:
    """A stage file's format version and record. A file that is replaced has another `identity`."""
    with _opened(path) as arrays:
        return int(arrays["format_version"]), str(arrays["record"])


@dataclass(frozen=True)
class Record:
    """A finished stage. Its NPZ file is renamed into place last, and holds this record as JSON."""

    name: str
    path: Path
    token: str  # new every time the stage is computed
    parents: dict[str, str]  # the tokens of the stages that it was computed from
    parameters: dict[str, Any]  # its options as given; None means chosen from the data
    inputs: dict[str, str]  # fingerprints of the files that it read from outside the job
    files: list[str]  # what it wrote beside its NPZ file
    summary: dict[str, Any]  # its headline results
    warnings: list[str]
    command: str
    version: str

    def __getitem__(self, key: str) -> NDArray:
        with _opened(self.path) as arrays:
            if json.loads(str(arrays["record"]))["token"] != self.token:
                raise InputError(f"{self.path} was rewritten while this command was reading it. Run it again.")
            return arrays[key]

    def __contains__(self, key: str) -> bool:
        with _opened(self.path) as arrays:
            return key in arrays

    def maps(self, prefix: str, count: int | None = None) -> NDArray:
        """This stage's maps whose names start with `prefix`, stacked in order; only the first `count` if given."""
        names = [name for name in self.files if name.startswith(prefix) and name.endswith(".mrc")][:count]
        first = read_map(self.path.parent / names[0])[0]
        stack = np.empty((len(names), *first.shape), np.float32)
        stack[0] = first
        threads.each(lambda i: np.copyto(stack[i], read_map(self.path.parent / names[i])[0]), range(1, len(names)))
        self["format_version"]  # fails if another command replaced the stage meanwhile
        return stack


@dataclass(frozen=True)
class JobFolder:
    path: Path
    layout: ClassVar[Mapping[str, tuple[str, ...]]]  # the stages in order, with the patterns of their files

    def recorded(self, name: str) -> Record | None:
        """The stage as last written, even if it is stale."""
        path = self.path / f"{name}.npz"
        if not path.exists():
            return None
        try:
            status = path.stat()
            version, record = _heading(path, status.st_ino, status.st_size, status.st_mtime_ns)
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise InputError(
                f"{path} is damaged, or specvols did not write it. Delete it and run `specvols {name}` again."
            ) from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, newer than this release's {FORMAT_VERSION}. Upgrade specvols."
            )
        return Record(name, path, **json.loads(record))

    def state(self, name: str) -> str:
        """One of "done", "missing", "unfinished" (a file is gone) and "stale" (an earlier stage was redone)."""
        stage = self.recorded(name)
        if stage is None:
            return "missing"
        for parent, token in stage.parents.items():
            earlier = self.recorded(parent)
            if earlier is None or earlier.token != token or self.state(parent) == "stale":
                return "stale"
        return "done" if all((self.path / file).exists() for file in stage.files) else "unfinished"

    def get(self, name: str) -> Record | None:
        """The stage if it is finished and up to date."""
        return self.recorded(name) if self.state(name) == "done" else None

    def require(self, name: str) -> Record:
        """The stage, or an error that says which command to run."""
        if stage := self.get(name):
            return stage
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a job folder. Make one with `specvols run PARTICLES -o {self.path}`.")
        problem = {
            "missing": "has not been run",
            "unfinished": "has lost some of its files",
            "stale": "is stale, because an earlier stage was redone",
        }[self.state(name)]
        arguments = f"PARTICLES -o {self.path}" if name == "mean" else self.path
        raise InputError(f"{self.path}: the {name} stage {problem}. Run `specvols {name} {arguments}` first.")

    def summary(self) -> dict[str, Any]:
        """The headline results of the stages that are up to date, as in summary.json."""
        stages = [stage for name in self.layout if (stage := self.get(name))]
        merged = {key: value for stage in stages for key, value in stage.summary.items()}
        return {
            "format_version": FORMAT_VERSION,
            "stages": [stage.name for stage in stages],
            **merged,
            "warnings": [warning for stage in stages for warning in stage.warnings],
        }

    def excluded(self, own: bool | None = None) -> NDArray:
        """(n,) true for the particles that take no part in any fit.

        Without `own`, what the covariance stage found is ignored. By default it is if the graph ignores it.
        """
        mean, covariance = self.require("mean"), self.get("covariance")
        if own is None:
            laplacian = self.get("laplacian")
            own = not laplacian or "coords" in laplacian.parents
        return (covariance if own and covariance and "excluded" in covariance else mean)["excluded"]

    def locate(self, particles: Particles, path: Path | None = None) -> str:
        """The record from which `particles` finds them again, at `path` if that is not where they are now."""
        return source.describe(self.path, particles, path)

    def particles(self, known: Particles | None = None) -> Particles:
        """The particles of this job, one per row of its arrays: `known`, if they are. No image is read."""
        return source.find(self.path, str(self.require("mean")["source"]), known)
