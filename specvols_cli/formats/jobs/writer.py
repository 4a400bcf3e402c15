"""Writing a job folder: one writer at a time, and each stage appears whole or not at all."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

from specvols_cli import __version__
from specvols_cli.formats.io.atomic import atomic_path, explain_write_errors, write_arrays, write_text
from specvols_cli.formats.jobs import exports, lock
from specvols_cli.formats.jobs.folder import FORMAT_VERSION, SUMMARY, JobFolder
from specvols_cli.formats.jobs.folder import REPORT as REPORT
from specvols_cli.formats.jobs.record import EXPANDED as EXPANDED
from specvols_cli.formats.jobs.record import DamagedError, Record, Request, is_export
from specvols_cli.formats.jobs.results import Contents, MeanResult
from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.runtime.errors import InputError, Stopped
from specvols_cli.runtime.progress import copied_to, log


@contextmanager
def locked(job: JobFolder, force: bool = False) -> Iterator[None]:
    """Hold the job against other writers, and copy the log into it."""
    is_ours = (job.path / lock.LOCK).exists() or (job.path / "mean.npz").exists()
    if not is_ours and not force:
        for path in (path for name in job.layout for path in job.files_like(name)):
            raise InputError(f"{path} would be overwritten, and is not part of a job. Use another folder, or --force.")
    with lock.holding(job.path), ExitStack() as stack:
        with explain_write_errors(job.path):
            for leftover in [*job.path.glob(".partial-*"), *job.path.glob(".checkpoint-*/*/.partial-*")]:
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
            for name in job.layout:
                _swap_in(job, name)  # in case a command was killed while it did so
            stack.enter_context(copied_to(job.path / "specvols.log"))
        yield


def is_current(job: JobFolder, request: Request) -> bool:
    """Whether the stage is up to date, with any lost export put back. One with other options or inputs is refused."""
    stage = job.get(request.name)
    if stage is None:
        return False
    if job.state(stage.name) == "unfinished":
        log.warning(f"{job.path} has lost {', '.join(stage.lost_files())}, so {stage.name} is computed again.")
        return False
    job.refuse_other(stage, request)
    try:
        stage.verify()
    except DamagedError:
        log.warning(f"a file of the {stage.name} stage in {job.path} is damaged, so the stage is computed again.")
        return False
    _restore_exports(job, stage)
    write_summary(job)
    return True


def _restore_exports(job: JobFolder, stage: Record) -> None:
    """A file that a later stage wrote again is left to that stage."""
    names = list(job.layout)
    later_names = names[names.index(stage.name) + 1 :]
    for file in stage.lost_files():
        if _is_written_by(job, later_names, file):
            continue
        if exports.restore(stage, file, job.path / file):
            log.info(f"{stage.name}: {file} was missing, and is written again")
        else:
            log.warning(
                f"{job.path / file} is missing, and the job has no copy of it. No result depends on it. To have it "
                f"again, add --force to: {stage.command}"
            )


def _is_written_by(job: JobFolder, names: list[str], file: str) -> bool:
    stages = [job.get(name) for name in names if file in job.layout[name]]
    return any(stage and file in stage.files for stage in stages)


def staging(job: JobFolder, name: str) -> Path:
    """Where a stage's files wait until all are written."""
    return job.path / f".partial-{name}"


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*") if path.is_file())


def commit(
    job: JobFolder,
    request: Request,
    contents: Contents,
    *,
    checksums: Mapping[str, int],
    warnings: list[str],
    command: str,
) -> None:
    """Make the staged files, and these arrays and this summary, the stage's result. The maps are already staged."""
    folder = staging(job, request.name)
    token = uuid.uuid4().hex
    files = _files_in(folder)
    exports.keep(folder, request.name, token, files)
    record = {
        "token": token,
        "parents": request.parents,
        "parameters": request.parameters,
        "inputs": request.inputs,
        "files": files,
        "checksums": checksums,
        "summary": contents.summary,
        "warnings": warnings,
        "command": command,
        "version": __version__,
    }
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "record": json.dumps(record), "request": request.digest}
    write_arrays(folder / f"{request.name}.npz", header | contents.arrays)
    _publish(job, request.name)


def _publish(job: JobFolder, name: str) -> None:
    """Replace the stage by the staged one. All that needs room on the disk comes before the earlier result goes."""
    lock.confirm(job.path)
    with explain_write_errors(job.path):
        _keep_earlier_versions(job, name)
        staging(job, name).replace(job.ready(name))
        _swap_in(job, name)
    write_summary(job)


def _swap_in(job: JobFolder, name: str) -> None:
    """Move a ready stage into place, if there is one. It can be stopped at any point, and repeated.

    The old NPZ file goes before any new file comes, and the new one comes last, so no mix is ever valid.
    """
    ready = job.ready(name)
    marker = f"{name}.npz"
    if (ready / marker).exists():
        arriving = sorted(_files_in(ready), key=lambda file: file == marker)
        if (ready / exports.archive_name(name)).exists():
            arriving.insert(0, exports.archive_name(name))
        outdated = [job.path / file for file in job.derived]
        outdated += job.path.glob(_set_aside(name, "*"))
        outdated += [path for path in _written_earlier(job, name) if not (ready / path.relative_to(job.path)).exists()]
        for path in (*outdated, job.path / marker):
            path.unlink(missing_ok=True)
        for file in arriving:
            (job.path / file).parent.mkdir(exist_ok=True)
            (ready / file).replace(job.path / file)
    shutil.rmtree(ready, ignore_errors=True)


def _written_earlier(job: JobFolder, name: str) -> list[Path]:
    """The files that the stage's present record lists. Any others with such names are the user's."""
    try:
        earlier = job.recorded(name)
    except Stopped:
        raise
    except InputError:
        return []
    listed = {job.path / file for file in earlier.files} if earlier else set()
    return [path for path in job.files_like(name) if path in listed]


def _set_aside(stage: str, file: str) -> str:
    """The name of a stage's own version of a file that a later stage has written again."""
    return f".of-{stage}-{file}"


def _copy(original: Path, copy: Path) -> None:
    with atomic_path(copy) as partial:
        shutil.copyfile(original, partial)


def _stages_before(job: JobFolder, name: str) -> Iterator[str]:
    return takewhile(lambda stage: stage != name, job.layout)


def _keep_earlier_versions(job: JobFolder, name: str) -> None:
    """Of the files that earlier stages write too: set theirs aside, and stage it if this stage has none."""
    for earlier in _stages_before(job, name):
        for file in set(job.layout[earlier]) & set(job.layout[name]):
            kept = job.path / _set_aside(earlier, file)
            staged = staging(job, name) / file
            if (job.path / file).exists() and not kept.exists():
                _copy(job.path / file, kept)
            if kept.exists() and not staged.exists():
                _copy(kept, staged)


def write_summary(job: JobFolder) -> None:
    if SUMMARY not in job.derived:
        return
    path = job.path / SUMMARY
    text = json.dumps(job.summary(), indent=2) + "\n"
    if not path.exists() or path.read_text(errors="replace") != text:
        write_text(path, text)


def adopt(job: JobFolder, other: JobFolder, name: str, given: Particles | None = None) -> None:
    """Copy a finished stage from another job. `given` is its input, if that has just been read."""
    stage = other.require(name)
    stage.verify()
    folder = staging(job, name)
    for file in stage.files:
        if is_export(file) and exports.restore(stage, file, folder / file):
            continue
        set_aside = other.path / _set_aside(name, file)
        if set_aside.exists():
            _copy(set_aside, folder / file)
        elif (other.path / file).exists() or not is_export(file):
            _copy(stage.require_file(file), folder / file)
    exports.keep(folder, name, stage.token, stage.files)
    arrays = stage.arrays()
    if other.require(name).token != stage.token:
        raise InputError(f"{stage.path} was rewritten while it was being copied. Run this command again.")
    if name == MeanResult.stage:  # its paths are relative to the job
        their_source = str(MeanResult(stage).source)
        if given:
            their_source = source.updated(other.path, their_source, given)
        expanded = job.path / EXPANDED if EXPANDED in stage.files else None
        our_source = job.locate(source.find(other.path, their_source, given), expanded)
        arrays |= MeanResult.contents(source=our_source).arrays
    write_arrays(folder / stage.path.name, arrays)
    _publish(job, name)
    log.info(f"{name}: copied from {other.path}")


def follow_input(job: JobFolder, given: Particles) -> None:
    """If the job's unchanged input has moved, remember where. Its results, and their tokens, stay as they are."""
    mean = MeanResult.of(job)
    before = str(mean.source)
    after = source.updated(job.path, before, given)
    if after != before:
        write_arrays(mean.record.path, mean.record.arrays() | MeanResult.contents(source=after).arrays)
        log.info(f"{mean.stage}: its input is now at {given.path}")


def adopt_earlier(job: JobFolder, other: JobFolder, name: str, force: bool, guard: Callable[[str], None]) -> None:
    """Copy the other job's finished stages that come before `name`. `guard` may refuse one before any is copied."""
    other.require("mean")
    wanted = []
    for earlier in _stages_before(job, name):
        theirs = other.get(earlier)
        ours = job.get(earlier)
        if theirs is None:
            continue
        is_same = ours is not None and ours.token == theirs.token
        if is_same and job.state(earlier) == "done":
            continue
        if ours and not is_same and not force:
            raise InputError(f"{job.path} already has its own {earlier} stage. Use a new folder, or add --force.")
        guard(earlier)
        wanted.append(earlier)
    for earlier in wanted:
        adopt(job, other, earlier)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
