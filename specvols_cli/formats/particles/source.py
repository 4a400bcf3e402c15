"""The record by which a job finds its particles again, wherever it or its project has moved."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from specvols_cli.formats.particles import samples
from specvols_cli.formats.particles.particle_set import Joined
from specvols_cli.formats.particles.reader import Particles, read_particles
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.runtime.errors import InputError


def _remember(job: Path, path: Path | None) -> list[str]:
    """Two ways back to a path: from the job, which survives moving the project, and from the root."""
    return [os.path.relpath(os.path.abspath(path), job.resolve()), os.path.abspath(path)] if path else []


def _recall(job: Path, ways: list[str]) -> list[Path]:
    """Those of the remembered paths that exist."""
    paths = [Path(os.path.normpath(job.resolve() / way)) for way in ways]
    return [path for path in dict.fromkeys(paths) if path.exists()]


def _surroundings(job: Path, particles: Particles) -> dict[str, list[str]]:
    return {
        "passthrough": _remember(job, particles.passthrough),
        "tomograms": _remember(job, particles.tilts.tomograms if particles.tilts else None),
        "roots": [_remember(job, root)[way] for way in (0, 1) for root in particles.stacks.roots],
    }


def describe(job: Path, particles: Particles, path: Path | None = None) -> str:
    """The record of these particles, which will be at `path` if that is not where they are now."""
    record = {
        "particles": _remember(job, path or particles.path),
        **_surroundings(job, particles),
        "phase_flipped": bool((particles.declared or particles).acquisition.flipped.all()),
        "choices": particles.choices,
        "corrections": asdict(particles.corrections),
        "digest": particles.digest,
    }
    if joined := particles.joined:
        parts = [describe(job, part) for part in joined.parts]
        record |= {"particles": [], "parts": parts, "names": joined.names, "folders": joined.folders}
    return json.dumps(record)


def updated(job: Path, text: str, given: Particles) -> str:
    """The record, led to where the job's input has just been found, if it no longer leads there."""
    record = json.loads(text)
    here = _surroundings(job, given)
    if record["digest"] == given.digest and (given.joined or "parts" in record):
        return describe(job, given.corrected(Corrections(**record.get("corrections", {}))))
    if record["digest"] == given.digest:
        here["particles"] = _remember(job, given.path)
    else:  # the job has its own expanded file, which needs only the stacks and tilt tables
        del here["passthrough"]
    lost = {
        key: ways for key, ways in here.items() if not set(_recall(job, ways)) <= set(_recall(job, record.get(key, [])))
    }
    return json.dumps(record | lost) if lost else text


def _readings(read: Callable[..., Particles], choices: dict[str, Any]) -> Iterator[Particles]:
    """The particles as they are read now, and for a job of an earlier release, as it may have joined their rows."""
    particles = read(**choices)
    yield particles
    if "qualify_names" not in choices and particles.tilts and not particles.has_tilt_stacks:
        yield read(**choices, qualify_names=False)
        if choices.get("tilt_series") is None and choices.get("max_dose") is None:
            yield read(tilt_series=False)


def find(job: Path, text: str, known: Particles | None = None) -> Particles:
    """The recorded particles, with the corrections that the job made: `known`, if they are those."""
    record = json.loads(text)
    corrections = Corrections(**record.get("corrections", {}))
    if known and known.digest == record["digest"]:
        return known.corrected(corrections)
    if "parts" in record:
        parts = tuple(find(job, part) for part in record["parts"])
        joined = Joined(parts, names=record["names"], folders=record["folders"])
        return samples.rejoin(joined, _recall(job, record["roots"])).corrected(corrections)
    beside = {}
    for key in ("particles", "passthrough", "tomograms"):
        beside[key] = _recall(job, record.get(key, []))
        if record.get(key) and not beside[key] and key != "passthrough":
            raise InputError(
                f"{job} was made from {record[key][-1]}, which is gone. If it has moved, repeat the job's "
                "`specvols run` or `specvols mean` with the new path: nothing will be computed again."
            )
    for path in beside["particles"]:
        read = partial(
            read_particles,
            path,
            passthrough=next(iter(beside["passthrough"]), None),
            tomograms=next(iter(beside["tomograms"]), None),
            search=_recall(job, record["roots"]),
            phase_flipped=record["phase_flipped"],
        )
        for particles in _readings(read, record.get("choices", {})):
            if particles.digest == record["digest"]:
                return particles.corrected(corrections)
    raise InputError(
        f"{beside['particles'][0]} has changed since {job} was made from it. "
        "Restore it, or run `specvols mean` again with --force."
    )
