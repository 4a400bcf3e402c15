"""Reading a job folder: which stages are finished, and what they hold. `job_writer` writes it."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.mrc import read_map
from specvols_cli.formats.particles import Particles, read_particles
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError

FORMAT_VERSION = 1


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
        with np.load(self.path) as arrays:
            if json.loads(str(arrays["record"]))["token"] != self.token:
                raise InputError(f"{self.path} was rewritten while this command was reading it. Run it again.")
            return arrays[key]

    def __contains__(self, key: str) -> bool:
        with np.load(self.path) as arrays:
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
            with np.load(path) as arrays:
                version, record = int(arrays["format_version"]), str(arrays["record"])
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
        return self.require("mean")["excluded"]

    def remember(self, path: Path) -> list[str]:
        """Two ways back to a path: from the job, which survives moving the project, and from the root."""
        return [os.path.relpath(os.path.abspath(path), self.path.resolve()), os.path.abspath(path)]

    def recall(self, ways: list[str]) -> list[Path]:
        """Those of the remembered paths that exist."""
        paths = [Path(os.path.normpath(self.path.resolve() / way)) for way in ways]
        return [path for path in dict.fromkeys(paths) if path.exists()]

    def locate(self, particles: Particles, path: Path | None = None) -> str:
        """The record from which `particles` finds them again, at `path` if that is not where they are now."""
        return json.dumps(
            {
                "particles": self.remember(path or particles.path),
                "passthrough": self.remember(particles.passthrough) if particles.passthrough else [],
                "roots": [self.remember(root)[way] for way in (0, 1) for root in particles.stacks.roots],
                "phase_flipped": particles.acquisition.phase_flipped,
                "digest": particles.digest,
            }
        )

    def particles(self, known: Particles | None = None) -> Particles:
        """The particles of this job, one per row of its arrays: `known`, if they are. The stacks are not opened."""
        mean = self.require("mean")
        source = json.loads(str(mean["source"]))
        if known and known.digest == source["digest"]:
            return known
        found = self.recall(source["particles"])
        if not found:
            raise InputError(
                f"{self.path} was made from {source['particles'][-1]}, which is gone. Put it back, or start a new job."
            )
        passthrough = next(iter(self.recall(source["passthrough"])), None)
        for path in found:
            particles = read_particles(
                path,
                passthrough=passthrough,
                search=self.recall(source["roots"]),
                phase_flipped=source["phase_flipped"],
            )
            if particles.digest == source["digest"]:
                return particles
        raise InputError(
            f"{found[0]} has changed since {self.path} was made from it. "
            "Restore it, or run `specvols mean` again with --force."
        )
