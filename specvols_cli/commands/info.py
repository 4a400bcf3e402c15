"""`specvols info`"""

import json
from pathlib import Path
from typing import Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError


@click.command("info")
@click.argument("path", metavar="PARTICLES_OR_JOB", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--passthrough", type=options.FILE, help="The other half of a cryoSPARC .cs file.")
def command(path: Path, as_json: bool, passthrough: Path | None) -> None:
    """Describe a particle file or a job, without computing anything.

    \b
    Example:
      specvols info data/particles.star --json
    """
    facts = _job(path) if path.is_dir() else _particles(path, passthrough)
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    for key, value in facts.items():
        lines = (
            [f"{k} {v}" for k, v in value.items()]
            if isinstance(value, dict)
            else value
            if isinstance(value, list)
            else [value]
        )
        separator = "\n" + " " * 24 if key == "warnings" else ", "
        text = separator.join("unknown" if line is None else str(line) for line in lines)
        click.echo(f"{key.replace('_', ' '):24}{text or 'none'}")


def _job(path: Path) -> dict[str, Any]:
    from specvols_cli.formats.job_folder import STAGES, Job

    job = Job(path)
    states = {name: job.state(name) for name in STAGES}
    if set(states.values()) == {"missing"} and not (path / ".lock").exists():
        raise InputError(f"{path} is not a job folder. Give a job, or a particle file.")
    return job.summary() | {"states": states}


def _particles(path: Path, passthrough: Path | None) -> dict[str, Any]:
    import numpy as np

    from specvols_cli.formats.particles import read_particles

    particles = read_particles(path, passthrough=passthrough)
    a, stacks = particles.acquisition, particles.stacks
    if not stacks.missing:
        stacks.check(np.array([group.box for group in a.groups])[a.group])
    return {
        "particles": len(a),
        "images": int(a.image.max()) + 1,
        "box": a.box or None,
        "pixel_size": round(a.pixel_size, 6),
        "optics_groups": len(a.groups),
        "half_sets": np.bincount(a.half, minlength=2).tolist(),
        "defocus_range": None if a.ctf is None else [round(a.ctf[:, :2].min()), round(a.ctf[:, :2].max())],
        "stacks": len(stacks.names),
        "stacks_missing": len(stacks.missing),
        "first_missing": stacks.missing[:3],
        "fingerprint": particles.digest[:16],
        "warnings": particles.warnings,
    }
