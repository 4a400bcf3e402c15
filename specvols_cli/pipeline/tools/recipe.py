"""The commands that make a job's results again, in a new folder, when run from the job's own.

The commands that were typed would not do. They may have been run from several folders, have copied another job's
stages, have replaced each other's results, or have come in another order than the stages'. So options are taken from
what each stage recorded, and only the names of files from what was typed.
"""

import os
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from specvols_cli.analysis.next_steps import as_argument, unused_name
from specvols_cli.formats.jobs import deposits, landscapes
from specvols_cli.formats.jobs.record import EXPANDED, Record
from specvols_cli.formats.jobs.results import BodiesResult, DeformResult
from specvols_cli.formats.jobs.results.manifold import unused_stages
from specvols_cli.formats.jobs.writer import file_digest
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import Option, command_line
from specvols_cli.pipeline.options.kinds import File, Flag
from specvols_cli.pipeline.options.tools import ReportOptions
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.table import CHAIN, DEPOSIT, FIRST, LANDSCAPE, RUN_OPTIONS, STAGES, Stage
from specvols_cli.report.result import landscape_record

_NEW_JOB = "repeat"
# All others that a stage does not record are of no effect on its result, or are seen to one by one.
_TYPED_ONLY = ("passthrough", "tomograms", "tilt_series", "max_dose", "conditions", "max_memory")
_UNKNOWN_INPUT = "PARTICLES"  # an early release recorded its words in any order
_MAY_NAME_A_FILE = "conditions"  # or else a column


@dataclass(frozen=True)
class _Typed:
    """The command that made a stage."""

    words: list[str]
    job: Path  # resolved

    def values(self, flag: str) -> list[str]:
        apart = [value for word, value in pairwise(self.words) if word == flag]
        return apart + [word.removeprefix(f"{flag}=") for word in self.words if word.startswith(f"{flag}=")]

    @property
    def arguments(self) -> list[str]:
        """Those before the first option."""
        return list(takewhile(lambda word: not word.startswith("-"), self.words[2:]))

    def find(self, name: str) -> Path | None:
        """A file that it names. It was most likely typed in a folder from which its name for the job leads there."""
        folders = [self.job, *self.job.parents, Path.cwd()]
        starts_a_job = self.words[1:2] in (["run"], [FIRST.name])
        job_names = self.values("-o") if starts_a_job else self.arguments
        likeliest = [folder for folder in folders for job in job_names if _is_relative_way(folder, job, self.job)]
        return next((folder / name for folder in likeliest + folders if os.path.exists(folder / name)), None)


def _is_relative_way(start: Path, way: str, goal: Path) -> bool:
    return not os.path.isabs(way) and Path(os.path.realpath(start / way)) == goal


class _Recipe:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.job = session.job
        self.folder = self.job.path.resolve()
        self.inputs = self._particle_files()
        self.home = self._home()
        self.new_job = self.folder / unused_name(self.job, _NEW_JOB)
        self.caveats: list[str] = []

    def _typed(self, record: Record) -> _Typed:
        return _Typed(shlex.split(record.command), self.folder)

    def _particle_files(self) -> list[Path]:
        mean = self.session.mean.record
        if EXPANDED in mean.files:  # the job now reads its own file
            typed = self._typed(mean)
            names = typed.arguments or typed.values("--in_parts") or [_UNKNOWN_INPUT]
            return [typed.find(name) or self.folder / name for name in names]
        particles = self.session.particles
        return [part.path for part in particles.joined.parts] if particles.joined else [particles.path]

    def _home(self) -> Path:
        """Where the commands are run: in the job, unless its stacks are found only from another folder."""
        above_inputs = {folder for path in self.inputs for folder in path.resolve().parents}
        roots = [root.resolve() for root in self.session.particles.stacks.roots]
        return next((root for root in roots if root not in above_inputs), self.folder)

    def _word(self, path: Path) -> str:
        """A link keeps its name, which may be a condition's."""
        return as_argument(Path(os.path.relpath(path.parent.resolve() / path.name, self.home)))

    def _recorded(self, stage: Stage, record: Record) -> dict[str, Any]:
        return {name: value for name, value in record.parameters.items() if name in stage.known}

    def _unrecorded(self, known: Option, typed: _Typed) -> list[str]:
        if isinstance(known.about.kind, Flag):
            return [flag for flag in (known.flag(True), known.flag(False)) if flag in typed.words]
        words = []
        for value in typed.values(known.flag()):
            names_a_file = isinstance(known.about.kind, File) or known.name == _MAY_NAME_A_FILE
            path = typed.find(value) if names_a_file else None
            words += [known.flag(), self._word(path) if path else value]
        return words

    def _flags(self, stages: Iterable[tuple[Stage, Record]], known: Mapping[str, Option]) -> list[str]:
        values: dict[str, Any] = {}
        unrecorded: dict[str, list[str]] = {}
        for stage, record in stages:
            defaults = vars(stage.options().settled(self.session.planar)) | {"seed": 0}
            recorded = self._recorded(stage, record)
            values |= {name: value for name, value in recorded.items() if value != defaults[name]}
            for name, option in stage.known.items():
                if name in _TYPED_ONLY or isinstance(option.about.kind, File):
                    unrecorded[name] = unrecorded.get(name) or self._unrecorded(option, self._typed(record))
        typed_flags = [word for words in unrecorded.values() for word in words]
        return shlex.split(command_line([], values, known))[1:] + typed_flags

    def _stage(self, stage: Stage, record: Record, *words: str) -> list[str]:
        start = [*map(self._word, self.inputs), "-o"] if stage is FIRST else []
        return [stage.name, *start, self._word(self.new_job), *words, *self._flags([(stage, record)], stage.known)]

    def chain(self) -> list[list[str]]:
        """One `run`, unless stages that share an option had different values of it."""
        unused = unused_stages(self.job)
        done = [
            (stage, record) for name, stage in CHAIN.items() if name not in unused and (record := self.job.get(name))
        ]
        settings = {pair for stage, record in done for pair in self._recorded(stage, record).items()}
        if len(settings) > len(dict(settings)):
            return [*(self._stage(stage, record) for stage, record in done), ["report", self._word(self.new_job)]]
        inputs = map(self._word, self.inputs)
        return [["run", *inputs, "-o", self._word(self.new_job), *self._flags(done, RUN_OPTIONS)]]

    def later(self) -> list[list[str]]:
        """The optional stages, in an order in which each finds just those before it that it found at first."""
        shown = None
        if landscapes.latest(self.job):
            shown = landscape_record(self.job)
            self._check_landscape(shown)
        deposit = self.job.recorded(DEPOSIT.name) if deposits.latest(self.job) else None
        deposited = self._landscape_of(deposit, shown) if deposit else None
        folders = {"landscape": shown} if deposited is shown else {"landscape_deposited": deposited, "landscape": shown}

        def optional(name: str) -> list[list[str]]:
            record = self.job.get(name)
            return [self._stage(STAGES[name], record)] if record else []

        def own_folders(deformed: bool) -> list[list[str]]:
            commands = [
                self._stage(LANDSCAPE, record, "-o", self._word(self.new_job / name))
                for name, record in folders.items()
                if record and (DeformResult.stage in record.parents) == deformed
            ]
            if deposit and (DeformResult.stage in deposit.parents) == deformed:
                states = ["--landscape", self._word(self.new_job / next(iter(folders)))] if deposited else []
                commands.append(self._stage(DEPOSIT, deposit, "-o", self._word(self.new_job / DEPOSIT.name), *states))
            return commands

        commands = [*own_folders(deformed=False), *optional(DeformResult.stage), *own_folders(deformed=True)]
        bodies = optional(BodiesResult.stage)
        return commands + bodies if deposit and BodiesResult.stage not in deposit.parents else bodies + commands

    def page(self, options: ReportOptions) -> list[list[str]]:
        """The last command, if the page was asked to show more than the stages put on it."""
        flags = ["--atoms", self._word(options.atoms)] if options.atoms else []
        flags += ["--local-resolution"] if options.local_resolution else []
        return [["report", self._word(self.new_job), *flags]] if flags else []

    def _landscape_of(self, deposit: Record, shown: Record | None) -> Record | None:
        """That from which the deposit took its states. If it is gone, the one that the page shows has to do."""
        digest = deposit.inputs.get("landscape record")
        if not digest:
            return None
        if shown and file_digest(shown.path) == digest:
            return shown
        typed = self._typed(deposit)
        named = [typed.find(os.path.join(name, landscapes.RECORD)) for name in typed.values("--landscape")]
        for path in [*named, *self.folder.glob(f"*/{landscapes.RECORD}")]:
            if path and file_digest(path) == digest:
                return landscape_record(Job(path.parent))
        self.caveats.append("The landscape that was deposited is gone, so the deposit's figures may differ.")
        return shown

    def _check_landscape(self, shown: Record | None) -> None:
        """Of the one that the page shows."""
        deform = self.job.get(DeformResult.stage)
        if shown is None:
            self.caveats.append("An earlier release made the landscape, and did not record its options.")
        elif (token := shown.parents.get(DeformResult.stage)) and token != (deform and deform.token):
            self.caveats.append("deform has been redone since the landscape was made, so the shares may differ.")


def commands(session: Session, options: ReportOptions | None = None) -> list[str]:
    """Lines for a shell. A comment says where they may fall short."""
    recipe = _Recipe(session)
    way_home = as_argument(Path(os.path.relpath(recipe.home, recipe.folder)))
    lines = [] if recipe.home == recipe.folder else [shlex.join(["cd", way_home])]
    steps = [*recipe.chain(), *recipe.later(), *recipe.page(options or ReportOptions())]
    lines += [shlex.join(["specvols", *words]) for words in steps]
    return lines + [f"# {caveat}" for caveat in recipe.caveats]
