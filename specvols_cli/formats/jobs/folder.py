"""Reading a job folder: which stages are finished, and what they hold. `writer` writes it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

from numpy.typing import NDArray

from specvols_cli.formats.jobs.record import EXPANDED, Record, Request, is_export, opened_arrays
from specvols_cli.formats.jobs.results import CovarianceResult, Exclusions, MeanResult
from specvols_cli.formats.jobs.results.manifold import unused_stages
from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.runtime.errors import InputError

FORMAT_VERSION = 3  # a stage of an earlier version has fewer entries, and `results` reads it as it is
REPORT = "report.html"
SUMMARY = "summary.json"


@lru_cache(maxsize=32)
def _heading(path: Path, *identity: int) -> tuple[int, str | None]:
    """A stage file's format version and record. A file that is replaced has another `identity`."""
    with opened_arrays(path, f"Delete it and run `specvols {path.stem}` again.") as arrays:
        version = int(arrays["format_version"])
        return version, str(arrays["record"]) if version <= FORMAT_VERSION else None


@dataclass(frozen=True)
class JobFolder:
    path: Path
    layout: ClassVar[Mapping[str, tuple[str, ...]]]  # the stages in order, with the patterns of their files
    derived: ClassVar[tuple[str, ...]] = (REPORT, SUMMARY)  # the files that any new result outdates

    def recorded(self, name: str) -> Record | None:
        """The stage as last written, even if it is stale."""
        path = self.path / f"{name}.npz"
        if not path.exists():
            return None
        status = path.stat()
        version, text = _heading(path, status.st_ino, status.st_size, status.st_mtime_ns)
        if text is None:
            raise InputError(
                f"{path} has format {version}, newer than this release's {FORMAT_VERSION}. Upgrade specvols."
            )
        record = Record(name, path, **json.loads(text))
        return replace(record, map_box=self._map_box(record))

    def _map_box(self, record: Record) -> int | None:
        """The box of a stage's maps, which is all that can be checked of them in formats 1 and 2."""
        if record.name == MeanResult.stage:
            return MeanResult(record).box
        if record.name == CovarianceResult.stage:
            return CovarianceResult(record).box
        mean = self.recorded(MeanResult.stage) if record.map_names() and not record.checksums else None
        return mean.map_box if mean else None

    def state(self, name: str) -> str:
        """One of "done", "missing", "unfinished" (more than exports is lost) and "stale" (a parent was redone)."""
        stage = self.recorded(name)
        if stage is None:
            return "missing"
        if self.is_stale(stage):
            return "stale"
        return "done" if all(map(is_export, stage.lost_files())) else "unfinished"

    def is_stale(self, stage: Record) -> bool:
        for parent, token in stage.parents.items():
            earlier = self.recorded(parent)
            if earlier is None or earlier.token != token or self.is_stale(earlier):
                return True
        return False

    def files_like(self, name: str) -> list[Path]:
        """The files that are there under names that this stage may write, whoever wrote them."""
        patterns = (f"{name}.npz", *self.layout[name], *self.derived)
        return [path for pattern in patterns for path in self.path.glob(pattern)]

    def ready(self, name: str) -> Path:
        """Where a stage's files wait, once all are written, to be moved into place."""
        return self.path / f".ready-{name}"

    def get(self, name: str) -> Record | None:
        """The stage, unless it has not been run or is stale.

        A lost file does not hide it, or callers would quietly do without its results: reading that file is the error.
        """
        stage = self.recorded(name)
        if stage is None and (self.ready(name) / f"{name}.npz").exists():
            raise InputError(
                f"{self.path}: the {name} stage is being replaced. Wait for the command that does so, or repeat it "
                "if it was stopped."
            )
        return None if stage is None or self.is_stale(stage) else stage

    def require(self, name: str) -> Record:
        """The stage, or an error that says which command to run."""
        if stage := self.get(name):
            return stage
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a job folder. Make one with `specvols run PARTICLES -o {self.path}`.")
        problem = "is stale, because an earlier stage was redone" if self.recorded(name) else "has not been run"
        arguments = f"PARTICLES -o {self.path}" if name == "mean" else self.path
        raise InputError(f"{self.path}: the {name} stage {problem}. Run `specvols {name} {arguments}` first.")

    def lineage(self, name: str) -> list[Record]:
        """The stages that this one was computed from, directly or not, in order; and then itself."""
        records = {name: self.require(name)}
        for later in reversed(list(self.layout)):
            if later in records:
                records |= {parent: self.require(parent) for parent in records[later].parents}
        return [records[stage] for stage in self.layout if stage in records]

    def refuse_other(self, stage: Record, request: Request) -> None:
        """A finished stage with other options or inputs than the request's is not replaced unasked."""
        if differences := request.differences(stage):
            raise InputError(
                f"{self.path} already has another {request.name} stage: {'; '.join(differences)}. "
                f"Add --force to replace it, or start a new job with --from {self.path}."
            )

    def summary(self) -> dict[str, Any]:
        """The headline results of the stages that are up to date, as in summary.json."""
        stages = [stage for name in self.layout if (stage := self.get(name))]
        merged = {key: value for stage in stages for key, value in stage.summary.items()}
        return {
            "format_version": FORMAT_VERSION,
            "stages": [stage.name for stage in stages],
            **merged,
            "warnings": self.warnings(),
        }

    def warnings(self) -> list[str]:
        """Those of the stages that are up to date, and that the job's maps rest on."""
        unused = unused_stages(self)
        stages = [self.get(name) for name in self.layout if name not in unused]
        return [warning for stage in stages if stage for warning in stage.warnings]

    def covariance_in_use(self) -> CovarianceResult | None:
        """The covariance stage, unless it is not done or the graph was built on other coordinates."""
        return None if CovarianceResult.stage in unused_stages(self) else CovarianceResult.if_done(self)

    def exclusions(self, with_covariance: bool | None = None) -> Exclusions:
        """The last judgement of the particles. By default the covariance stage's counts if the graph rests on it."""
        mean = MeanResult.of(self)
        if with_covariance is None:
            covariance = self.covariance_in_use()
        else:
            covariance = CovarianceResult.if_done(self) if with_covariance else None
        return covariance.exclusions if covariance and covariance.judged_junk else mean.exclusions

    def excluded(self, own: bool | None = None) -> NDArray:
        """(n,) true for the particles that take no part in any fit. `own` is `with_covariance` of `exclusions`."""
        return self.exclusions(own).excluded

    def locate(self, particles: Particles, path: Path | None = None) -> str:
        """The record from which `particle_set` finds them again, at `path` if that is not where they are now."""
        return source.describe(self.path, particles, path)

    def particle_set(self, known: Particles | None = None) -> Particles:
        """The particles of this job, one per row of its arrays: `known`, if they are. No image is read."""
        mean = MeanResult.of(self)
        if EXPANDED in mean.record.files:
            mean.record.require_file(EXPANDED)
        return source.find(self.path, str(mean.source), known)
