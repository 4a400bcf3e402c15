"""Describing a particle file or a job, without computing anything."""

from pathlib import Path
from typing import Any

import numpy as np

from specvols_cli.formats.particles.reader import Particles
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.inputs import Reading
from specvols_cli.pipeline.steps import inputs
from specvols_cli.pipeline.table import CHAIN
from specvols_cli.runtime import words
from specvols_cli.runtime.errors import InputError, foreseen


def describe(path: Path, options: Reading) -> dict[str, Any]:
    with foreseen():
        return _job(Job(path)) if path.is_dir() else _particles(path, options)


def _job(job: Job) -> dict[str, Any]:
    states = {name: job.state(name) for name in job.layout if name in CHAIN or job.recorded(name)}
    if set(states.values()) == {"missing"} and not (job.path / ".lock").exists():
        raise InputError(f"{job.path} is not a job folder. Give a job, or a particle file.")
    return job.summary() | {"states": states}


def _particles(path: Path, options: Reading) -> dict[str, Any]:
    particles = inputs.read_table(path, options)
    a = particles.acquisition
    stacks = particles.stacks
    if not stacks.missing:
        stacks.check(np.array([group.box for group in a.groups])[a.group])
    return {
        "particles": len(a),
        "images": len(a.images_of(np.unique(a.image, return_index=True)[1])),
        **_tilts(particles),
        "box": a.box or None,
        "pixel_size": round(a.pixel_size, 6),
        "optics_groups": len(a.groups),
        "half_sets": np.bincount(a.half, minlength=2).tolist(),
        "defocus_range": None if a.ctf is None else [round(a.ctf[:, :2].min()), round(a.ctf[:, :2].max())],
        "stacks": len(stacks.names),
        "stacks_missing": len(stacks.missing),
        "first_missing": stacks.missing[:3],
        "fingerprint": particles.digest[:16],
        "warnings": particles.warnings + _unusable(particles),
    }


def _tilts(particles: Particles) -> dict[str, Any]:
    tilts = particles.tilts
    counts = particles.acquisition.counts
    if tilts is None or counts is None:
        return {}
    return {
        "kind": f"tilt series, a row per {'particle' if tilts.tomograms else 'image'}",
        "tomograms": tilts.tomogram_count,
        "tilts_per_particle": [int(counts.min()), int(counts.max())],
        "dose_range": [round(float(tilts.dose.min()), 1), round(float(tilts.dose.max()), 1)],
    }


def _unusable(particles: Particles) -> list[str]:
    reasons = particles.acquisition.unusable
    if reasons is None:
        return []
    images = np.flatnonzero(reasons != "")
    first = f"{particles.stacks.where(images[0])}: {reasons[images[0]]}"
    return [f"{words.counted(len(images), 'image')} will be left out. The first is {first}."]
