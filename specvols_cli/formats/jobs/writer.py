"""Writing a job folder: one writer at a time, and each stage appears whole or not at all."""

import errno
import fcntl
import hashlib
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli import __version__
from specvols_cli.formats.io.atomic import atomic_path, explain_write_errors, write_arrays, write_text
from specvols_cli.formats.jobs.folder import FORMAT_VERSION, REPORT, JobFolder
from specvols_cli.formats.jobs.record import Request
from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import copied_to, log

EXPANDED = "particles_expanded.star"


@contextmanager
def locked(job: JobFolder, force: bool = False) -> Iterator[None]:
    """Hold the job against other writers, and copy the log into it. The lock ends with the process."""
    lock = job.path / ".lock"
    if not lock.exists() and not force and not (job.path / "mean.npz").exists():
        patterns = ["summary.json", REPORT, *(pattern for own in job.layout.values() for pattern in own)]
        for path in (path for pattern in patterns for path in job.path.glob(pattern)):
            raise InputError(f"{path} would be overwritten, and is not part of a job. Use another folder, or --force.")
    with ExitStack() as stack:
        with explain_write_errors(job.path):
            job.path.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(lock.open("a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(f"another command is writing {job.path}. Wait for it, or use --from.") from error
                log.warning(f"{job.path} is on a file system without locks. Run one command on it at a time.")
            for leftover in job.path.glob(".partial-*"):
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
            stack.enter_context(copied_to(job.path / "specvols.log"))
        yield


def is_current(job: JobFolder, request: Request) -> bool:
    """Whether the stage is up to date. A finished one with other options or inputs is refused."""
    stage = job.get(request.name)
    if stage is None:
        return False
    if differences := request.differences(stage):
        raise InputError(
            f"{job.path} already has another {request.name} stage: {'; '.join(differences)}. "
            f"Add --force to replace it, or start a new job with --from {job.path}."
        )
    write_summary(job)
    return True


def staging(job: JobFolder, name: str) -> Path:
    """Where a stage's files wait until all are written."""
    return job.path / f".partial-{name}"


def commit(
    job: JobFolder, request: Request, arrays: Mapping[str, NDArray], summary: dict, warnings: list[str], command: str
) -> None:
    """Make the staged files, and these arrays, the stage's result."""
    folder = staging(job, request.name)
    record = {
        "token": uuid.uuid4().hex,
        "parents": request.parents,
        "parameters": request.parameters,
        "inputs": request.inputs,
        "files": sorted(path.name for path in folder.glob("[!.]*")),
        "summary": summary,
        "warnings": warnings,
        "command": command,
        "version": __version__,
    }
    header = {"format_version": np.array(FORMAT_VERSION), "record": np.array(json.dumps(record))}
    write_arrays(folder / f"{request.name}.npz", {**header, **arrays})
    _publish(job, request.name)


def _publish(job: JobFolder, name: str) -> None:
    """Swap the staged files in. The old NPZ file goes first and the new one comes last, so no mix is ever valid."""
    folder, marker = staging(job, name), f"{name}.npz"
    with explain_write_errors(job.path):
        for pattern in (REPORT, "summary.json", marker, _set_aside(name, "*")):
            for path in job.path.glob(pattern):
                path.unlink()
        shared = _keep_earlier_versions(job, name)
        for path in [path for pattern in job.layout[name] for path in job.path.glob(pattern)]:
            if path.name not in shared:
                path.unlink(missing_ok=True)
        for path in sorted(folder.iterdir(), key=lambda path: path.name == marker):
            path.replace(job.path / path.name)
        folder.rmdir()
    write_summary(job)


def _set_aside(stage: str, file: str) -> str:
    """The name of a stage's own version of a file that a later stage has written again."""
    return f".of-{stage}-{file}"


def _keep_earlier_versions(job: JobFolder, name: str) -> list[str]:
    """The files that earlier stages write too. Their versions are set aside, and put back until this stage's come."""
    shared = []
    for earlier in takewhile(lambda stage: stage != name, job.layout):
        for file in set(job.layout[earlier]) & set(job.layout[name]):
            path, kept = job.path / file, job.path / _set_aside(earlier, file)
            if kept.exists() or path.exists():
                original, copy = (kept, path) if kept.exists() else (path, kept)
                with atomic_path(copy) as partial:
                    shutil.copyfile(original, partial)
                shared.append(file)
    return shared


def write_summary(job: JobFolder) -> None:
    path, text = job.path / "summary.json", json.dumps(job.summary(), indent=2) + "\n"
    if not path.exists() or path.read_text(errors="replace") != text:
        write_text(path, text)


def adopt(job: JobFolder, other: JobFolder, name: str, given: Particles | None = None) -> None:
    """Copy a finished stage from another job. `given` is its input, if that has just been read."""
    stage, folder = other.require(name), staging(job, name)
    for file in stage.files:
        with atomic_path(folder / file) as partial:
            own_version = other.path / _set_aside(name, file)
            shutil.copyfile(own_version if own_version.exists() else other.path / file, partial)
    with np.load(stage.path) as stored:
        arrays = dict(stored)
    if other.require(name).token != stage.token:
        raise InputError(f"{stage.path} was rewritten while it was being copied. Run this command again.")
    if name == "mean":  # its paths are relative to the job
        own = job.path / EXPANDED if EXPANDED in stage.files else None
        record = source.updated(other.path, str(arrays["source"]), given) if given else str(arrays["source"])
        arrays["source"] = np.array(job.locate(source.find(other.path, record, given), own))
    write_arrays(folder / stage.path.name, arrays)
    _publish(job, name)
    log.info(f"{name}: copied from {other.path}")


def follow_input(job: JobFolder, given: Particles) -> None:
    """If the job's unchanged input has moved, remember where. Its results, and their tokens, stay as they are."""
    stage = job.require("mean")
    before = str(stage["source"])
    if (record := source.updated(job.path, before, given)) != before:
        with np.load(stage.path) as stored:
            arrays = dict(stored)
        write_arrays(stage.path, arrays | {"source": np.array(record)})
        log.info(f"{stage.name}: its input is now at {given.path}")


def adopt_earlier(job: JobFolder, other: JobFolder, name: str, force: bool) -> None:
    """Copy the other job's finished stages that come before `name`."""
    other.require("mean")
    for earlier in takewhile(lambda stage: stage != name, job.layout):
        theirs, ours = other.get(earlier), job.get(earlier)
        if theirs is None or (ours and ours.token == theirs.token):
            continue
        if ours and not force:
            raise InputError(f"{job.path} already has its own {earlier} stage. Use a new folder, or add --force.")
        adopt(job, other, earlier)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
