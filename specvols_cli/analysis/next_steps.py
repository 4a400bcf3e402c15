"""The commands that a finished job would gain from, for the terminal and the report alike."""

import os
import shlex
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from specvols_cli.formats.jobs import deposits, landscapes
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import BodiesResult, DeformResult, LaplacianResult, MeanResult


@dataclass(frozen=True)
class Step:
    purpose: str  # in the imperative, without a capital or a stop
    command: str


def as_argument(path: Path) -> str:
    """A path that no command takes for an option. It is not yet quoted."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def unused_name(job: JobFolder, name: str) -> str:
    """This name, or a numbered one, that nothing in the job's folder has."""
    stem, suffix = os.path.splitext(name)
    names = (name if number == 1 else f"{stem}_{number}{suffix}" for number in count(1))
    return next(name for name in names if not os.path.lexists(job.path / name))


def next_steps(job: JobFolder, folder: Path) -> list[Step]:
    """The most useful first. `folder` leads to the job from where they will be run.

    They write into the job's folder under unused names, so that neither two jobs nor two steps collide.
    """

    def step(purpose: str, name: str, *options: str, output: str = "") -> Step:
        writes = ["-o", as_argument(folder / unused_name(job, output))] if output else []
        return Step(purpose, shlex.join(["specvols", name, as_argument(folder), *options, *writes]))

    mean = MeanResult.of(job)
    laplacian = LaplacianResult.of(job)
    covariance = job.covariance_in_use()
    if laplacian.r == 1 or (covariance and not covariance.significant_components):
        return []
    if mean.planar:
        return [
            step("write some images without their noise", "reconstruct", "--rows", "1-5", output="denoised"),
            step("write the movie as images", "movie", output="movie"),
        ]

    deform = DeformResult.if_done(job)
    bodies = BodiesResult.if_done(job)
    landscape = landscapes.latest(job)
    steps = []
    if not deform:
        steps.append(step("get one sharp map, and its motion in Å", "deform"))
    if not landscape:
        urgent = _what_only_a_landscape_does(mean, laplacian)
        census = step(urgent or "find the states and their shares", "landscape", "--maps", output="landscape")
        steps.insert(0 if urgent else len(steps), census)
    if not bodies:
        steps.append(step("sharpen the parts that move rigidly, and measure their turns", "bodies"))
    movie = "movie_deformed" if deform and deform.helps else "movie"
    steps.append(step("write the movie at full size, for ChimeraX", "movie", output=movie))
    if bodies and bodies.helps:
        steps.append(step("write a movie of the sharpened bodies", "movie", "--model", "bodies", output="movie_bodies"))
    if landscape and not deposits.latest(job):
        states = ["--landscape", as_argument(folder)] if len(landscape.shares) > 1 else []
        steps.append(step("write half-maps and sharpened maps for a paper", "deposit", *states, output="deposit"))
    return steps


def _what_only_a_landscape_does(mean: MeanResult, laplacian: LaplacianResult) -> str:
    if mean.conditions:
        return "compare the conditions' shares of the states"
    if mean.record.parameters.get("sym", "C1") != "C1":
        return "find the states, and count the subunits in each"
    return "measure the shares of the separate states" if laplacian.graph_pieces > 1 else ""
