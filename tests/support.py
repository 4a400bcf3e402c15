"""Helpers that the tests share."""

import contextlib
import io
import itertools
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import pytest

from specvols_cli.commands.main import cli
from specvols_cli.engine.images.stream import Images
from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.runtime import checkpoint
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log_to_stderr
from specvols_cli.simulation import microscope, phantoms

ROOT = Path(__file__).parent.parent
SPECVOLS = [sys.executable, "-m", "specvols_cli"]
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent)
needs_mpi = pytest.mark.skipif(not MPIRUN, reason="the mpich and mpi4py packages are not installed")
needs_relion = pytest.mark.skipif(not shutil.which("relion_project"), reason="RELION is not installed")


@dataclass
class Result:
    code: int
    out: str
    err: str


def invoke(*arguments):
    """Run a command in this process, which saves the start-up time."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    log_to_stderr()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            cli.main(list(map(str, arguments)), "specvols", standalone_mode=False)
        except (InputError, click.UsageError) as error:
            print(f"Error: {error}", file=sys.stderr)
            code = 1 if isinstance(error, InputError) else 2
    return Result(code, out.getvalue(), err.getvalue())


def ok(*arguments):
    result = invoke(*arguments)
    assert result.code == 0, result.err
    return result


def refused(*arguments, naming):
    result = invoke(*arguments)
    assert result.code == 1, result.err
    for text in [naming] if isinstance(naming, str) else naming:
        assert text in result.err.splitlines()[-1]
    return result


def spawn(*arguments, prefix=(), **options):
    done = subprocess.run(
        [*prefix, *SPECVOLS, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Result(done.returncode, done.stdout, done.stderr)


def stop_at(monkeypatch, when):
    """Send SIGTERM after the batches with these numbers, counted over all passes, or of which `when(pass)` holds."""
    numbers, original = itertools.count(), checkpoint.Pass.batch_done

    def signalled(self):
        if when(self) if callable(when) else next(numbers) in when:
            checkpoint.stop(signal.SIGTERM, None)
        original(self)

    monkeypatch.setattr(checkpoint.Pass, "batch_done", signalled)


def relion(command, folder):
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def summary(job):
    return json.loads((job / "summary.json").read_text())


def volume(path):
    return mrc.read_map(path)[0]


def particle_maps(job, rows=slice(12)):
    volumes = np.array([volume(path) for path in sorted(job.glob("specvol_*.mrc"))])
    return np.tensordot(np.load(job / "laplacian.npz")["eigenvectors"][rows], volumes, 1)


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


def predicted_share(points, target):
    """How much of the target's variance each particle's neighbours in `points` predict."""
    from scipy.spatial import cKDTree

    near = cKDTree(points).query(points, 16)[1][:, 1:]
    return 1 - np.sum((target[near].mean(1) - target) ** 2) / np.sum((target - target.mean(0)) ** 2)


def lump(seed=0):
    """A rigid, asymmetric phantom that is smooth on boxes from 32 up."""
    points = np.random.default_rng(seed).uniform(-0.2, 0.2, (40, 3))
    return phantoms.Blobs(lambda state: points, 0.03)


def acquisition(n, box, seed=0, pixel_size=None, **optics):
    """Random poses with shifts, astigmatism and every per-particle CTF term."""
    rng = np.random.default_rng(seed)
    plain = microscope.random_acquisition(n, box, pixel_size or 216 / box, True, rng)
    ctf = plain.ctf + rng.uniform(0, 1, (n, 9)) * [900, -900, 180, 0, 0, 0, 30, 50, -0.2]
    return replace(
        plain, ctf=ctf, shifts=rng.normal(0, plain.pixel_size, (n, 2)), groups=(replace(plain.groups[0], **optics),)
    )


def clean_images(phantom, a, states=None):
    return microscope.clean_images(phantom, np.zeros((len(a), 1)) if states is None else states, a, np.arange(len(a)))


def with_noise(images, ratio, seed=0):
    deviation = np.sqrt(ratio * np.mean(images**2))
    return np.float32(images + deviation * np.random.default_rng(seed).standard_normal(images.shape))


def in_memory(a, pixels, **options):
    return Images(a, pixels.__getitem__, a.box, **options)


def on_disk(path):
    particles = read_particles(path)
    return Images(particles.acquisition, particles.stacks.read, particles.acquisition.box)


def write_project(folder, a, pixels):
    mrc.write_stack(folder / "particles.mrcs", [pixels], a.pixel_size)
    names = [f"{i + 1:06d}@particles.mrcs" for i in range(len(a))]
    star.write_star(folder / "particles.star", relion_writer.relion_tables(a, names))
    return folder / "particles.star"


def write_pdb(path, positions):
    lines = [
        f"ATOM  {k:5d}  CA  GLY A{k:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 30.00           C"
        for k, (x, y, z) in enumerate(positions, 1)
    ]
    path.write_text("\n".join([*lines, "END", ""]))
    return path


def projections(images, volumes):
    """Our noise-free model of each image and the image itself, both as weighted samples."""
    from specvols_cli.engine.operators.projection import Projector

    (batch,) = images.batches(images.box / 2)
    model = replace(batch, data=np.zeros_like(batch.data))
    Projector.of(volumes[None], 4).subtract(model, -np.ones((len(batch), 1)))
    scale = np.sqrt(batch.weight.clip(1e-6 * batch.weight.max()))
    return (model.data / scale)[:, 1:].view(np.float32), (batch.data / scale)[:, 1:].view(np.float32)
