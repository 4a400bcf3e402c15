"""What a stage's `compute` is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.calibration import Calibration
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.formats.jobs.folder import Record
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import fourier
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.stages import Iterating
from specvols_cli.runtime.errors import InputError

T = TypeVar("T")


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
    kept: Kept | None = None  # from the first pass of this call, for its later ones

    @cached_property
    def particles(self) -> Particles:
        """One per row of the job's arrays."""
        return self.job.particle_set(self.given)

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
        calibration = _stored(Calibration, mean, "image_")
        return Images(
            particles.acquisition,
            particles.stacks.read,
            mean.summary["box"],
            mean["noise"],
            contrast,
            int(mean["sign"]),
            calibration,
            self.kept,
            particles.stacks.expect,
        )

    def refined_images(self, contrast: NDArray | None = None) -> Images:
        """The same, with the poses that the covariance stage has left."""
        images, adjustments = self.images(contrast), _stored(Adjustments, self.job.require("covariance"), "refined_")
        return replace(images, acquisition=adjustments.applied(images.acquisition)) if adjustments else images

    def fitted_images(self, own: bool = True) -> Images:
        """The images with all that has been learned of each. `own` is false for another tool's coordinates."""
        if own:
            return self.refined_images(self.job.require("coords")["contrast"])
        return self.images(self.job.require("mean")["contrast"])

    def fitted_mean(self, own: bool = True) -> NDArray:
        """The mean that goes with `fitted_images` and `refined_images`."""
        mean = self.mean_map()
        if own and "mean_change" in (covariance := self.job.require("covariance")):
            mean += fourier.resize(covariance["mean_change"], len(mean))
        return mean

    def plain_images(self, rows: NDArray) -> NDArray:
        """Some images of a plain stack; blank where they are excluded."""
        return np.where(self._excluded[rows, None, None], np.float32(0), self.particles.stacks.read(rows))

    @cached_property
    def _excluded(self) -> NDArray:
        return self.job.excluded()

    def mean_map(self, name: str = "mean.mrc") -> NDArray:
        return self.job.require("mean").maps(name)[0]

    def mask(self, path: Path) -> NDArray:
        """A user's mask on the job's grid."""
        summary = self.job.require("mean").summary
        box = summary["box"]
        return user_maps.read_mask(path, box, box * summary["pixel_size"], self.particles.acquisition.box)


def _stored(kind: type[T], record: Record, prefix: str) -> T | None:
    """A dataclass from a stage's arrays, if it has them."""
    names = [known.name for known in fields(kind)]  # type: ignore[arg-type]
    return kind(*(record[prefix + name] for name in names)) if prefix + names[0] in record else None


def stopping(options: Iterating, default: Stopping) -> Stopping:
    return Stopping(options.tolerance or default.tolerance, options.iterations)
