"""What a stage's `compute` is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from specvols_cli.engine.conjugate import Convergence, Stopping
from specvols_cli.engine.images import Images
from specvols_cli.formats import user_maps
from specvols_cli.formats.particles import Particles
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.stage_options import Iterating
from specvols_cli.runtime.errors import InputError


@dataclass
class Output:
    """A stage's results, ready to be written."""

    arrays: dict[str, Any]
    summary: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    maps: dict[str, NDArray] = field(default_factory=dict)
    pixel_size: float = 0
    tables: Callable[[Path], None] = lambda folder: None  # writes any further files
    solves: list[Convergence] = field(default_factory=list)
    headline: str = ""


@dataclass
class Session:
    """A job at work: its particles and images, as the finished stages have left them."""

    job: Job
    seed: int = 0
    given: Particles | None = None  # as read from the file that this call names, if it names one

    @cached_property
    def particles(self) -> Particles:
        """One per row of the job's arrays."""
        return self.job.particles(self.given)

    @property
    def planar(self) -> bool:
        return self.given.planar if self.given else self.job.require("mean").summary["planar"]

    def check_stacks(self) -> None:
        self.particles.check_images()
        if self.particles.stacks.fingerprint() != self.job.require("mean").inputs["stacks"]:
            raise InputError(
                f"the stacks of {self.particles.path} have changed since {self.job.path} was made. "
                "Restore them, or run `specvols mean` again with --force."
            )

    def images(self, contrast: NDArray | None = None) -> Images:
        """The job's images, whitened and with the right sign."""
        self.check_stacks()
        mean, particles = self.job.require("mean"), self.particles
        return Images(
            particles.acquisition,
            particles.stacks.read,
            mean.summary["box"],
            mean["noise"],
            contrast,
            int(mean["sign"]),
        )

    def fitted_images(self, own: bool = True) -> Images:
        """The images with all that has been learned of each. `own` is false for another tool's coordinates."""
        return self.images(self.job.require("coords" if own else "mean")["contrast"])

    def fitted_mean(self, own: bool = True) -> NDArray:
        """The mean that goes with `fitted_images`."""
        return self.mean_map()

    def mean_map(self, name: str = "mean.mrc") -> NDArray:
        return self.job.require("mean").maps(name)[0]

    def mask(self, path: Path) -> NDArray:
        """A user's mask on the job's grid."""
        summary = self.job.require("mean").summary
        box = summary["box"]
        return user_maps.read_mask(path, box, box * summary["pixel_size"], self.particles.acquisition.box)


def stopping(options: Iterating, default: Stopping) -> Stopping:
    return Stopping(options.tolerance or default.tolerance, options.iterations)
