"""What a stage's `compute` is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.formats.jobs.results import Contents, CoordsResult, CovarianceResult, MeanResult, Poses
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.stages import Iterating
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.volumes.inputs import Fitted, VolumeInputs
from specvols_cli.stages.volumes.specvols import signal_box


@dataclass
class Output:
    """A stage's results, ready to be written."""

    contents: Contents
    warnings: list[str] = field(default_factory=list)
    pixel_size: float = 0  # of the maps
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
    output: Path | None = None  # the folder of a stage that is stored outside the job

    @cached_property
    def particles(self) -> Particles:
        """One per row of the job's arrays."""
        return self.job.particle_set(self.given)

    @property
    def mean(self) -> MeanResult:
        return MeanResult.of(self.job)

    @property
    def conditions(self) -> Conditions | None:
        """The samples that the job compares, with a row for each of `particles`."""
        return self.mean.conditions

    def within_conditions(self, points: NDArray) -> NDArray:
        """The particles' points (n, d), without what lies between conditions whose molecules are known to differ."""
        conditions = self.conditions
        covariance = CovarianceResult.if_done(self.job)
        return conditions.centred(points) if conditions and covariance and covariance.conditions_differ else points

    @property
    def planar(self) -> bool:
        return self.given.planar if self.given else self.mean.planar

    def check_stacks(self) -> None:
        self.particles.check_images()
        if self.particles.stacks.fingerprint() != self.mean.stacks_fingerprint:
            raise InputError(
                f"the stacks of {self.particles.path} have changed since {self.job.path} was made. "
                "Restore them, or run `specvols mean` again with --force."
            )

    def images(self, poses: Poses | None = None, contrast: NDArray | None = None) -> Images:
        """The job's images, whitened and with the right sign. By default they have the input's poses."""
        self.check_stacks()
        mean = self.mean
        given = self.particles.acquisition
        stacks = self.particles.stacks
        return Images(
            poses.applied(given) if poses else given,
            stacks.read,
            box=mean.box,
            noise=mean.noise,
            contrast=contrast,
            sign=int(mean.sign),
            calibration=mean.calibration,
            kept=self.kept,
            expect=stacks.expect,
        )

    def fitted(self, stage: str) -> Fitted:
        """With the poses, contrasts and exclusions of this stage and of those that it was computed from."""
        lineage = [record.name for record in self.job.lineage(stage)]
        poses = Poses.after(self.job, stage)
        contrast = CoordsResult.of(self.job).contrast if CoordsResult.stage in lineage else self.mean.contrast
        exclusions = self.job.exclusions(with_covariance=CovarianceResult.stage in lineage)
        return Fitted(self.images(poses, contrast), poses.mean(), exclusions.excluded)

    def volume_inputs(self, stage: str = "laplacian") -> VolumeInputs:
        mean = self.mean
        return VolumeInputs(
            **vars(self.fitted(stage)),
            mask=mean.mask if mean.masked else None,
            image_snr=mean.image_snr,
            box=signal_box(mean.masked_fsc),
        )

    def plain_images(self, rows: NDArray) -> NDArray:
        """Some images of a plain stack; blank where they are excluded."""
        return np.where(self._excluded[rows, None, None], np.float32(0), self.particles.stacks.read(rows))

    @cached_property
    def _excluded(self) -> NDArray:
        return self.job.excluded()

    def mask(self, path: Path) -> NDArray:
        """A user's mask on the job's grid."""
        mean = self.mean
        return user_maps.read_mask(path, mean.box, mean.field_of_view, self.particles.acquisition.box)


def stopping(options: Iterating, default: Stopping) -> Stopping:
    return Stopping(options.tolerance or default.tolerance, options.iterations)


def memory_warnings(limit: str | None) -> list[str]:
    """A warning if what ended a model's growth was the memory: the result then depends on the machine."""
    if not limit or "memory" not in limit:
        return []
    return [f"The memory limit forced a smaller model: {limit[0].lower()}{limit[1:]}"]
