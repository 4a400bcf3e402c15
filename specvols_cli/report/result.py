"""What the parts of the page share: a finished job's results, with its maps at the page's resolution."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from numpy.typing import NDArray

from specvols_cli.analysis import paths, pictures
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs import deposits, landscapes
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import DamagedError, Record
from specvols_cli.formats.jobs.results import (
    BodiesResult,
    CoordsResult,
    CovarianceResult,
    DeformResult,
    LaplacianResult,
    MeanResult,
)
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.report import packing
from specvols_cli.report.states import PageStates, page_states
from specvols_cli.stages.volumes.reconstruct import variance_map

_FRAMES = 24  # as in `specvols movie`


class Shown(Protocol):
    """What the page needs of a model of maps, as `pipeline.models.base.Model` describes it."""

    job: JobFolder
    cloud: Cloud

    def linear_volumes(self, box: int) -> NDArray: ...


def landscape_record(job: JobFolder) -> Record | None:
    """The options and the command of the landscape that the job holds. One of format 1 does not say them."""
    try:
        return job.recorded(Path(landscapes.RECORD).stem)
    except DamagedError:
        return None


@dataclass(frozen=True)
class Result:
    job: JobFolder
    mean: MeanResult
    covariance: CovarianceResult | None  # None if the test of motion was not about these coordinates
    laplacian: LaplacianResult
    bodies: BodiesResult | None
    deform: DeformResult | None
    warnings: list[str]  # of the stages in use
    exclusion_counts: dict[str, int]  # by reason
    cloud: Cloud
    sampled: Acquisition  # the first image of each particle in the cloud's sample
    molecule: NDArray  # (n,) from 0; symmetry copies share it
    tilted: bool  # whether particles have several images
    contrast: NDArray  # of the same particles
    volumes: NDArray  # (r, B, B, B), or (r, B, B) for a plain stack
    variance: NDArray
    focus: pictures.Focus  # the voxel around which the most changes
    path: paths.MoviePath | None  # None if there is only one volume
    landscape: landscapes.Landscape | None
    states: PageStates | None
    deposit: deposits.Deposit | None
    commands: Sequence[str] = ()  # that make it all again

    @classmethod
    def of(cls, model: Shown, acquisition: Acquisition) -> "Result":
        job = model.job
        cloud = model.cloud
        mean = MeanResult.of(job)
        covariance = job.covariance_in_use()
        laplacian = LaplacianResult.of(job)
        contrast = CoordsResult.of(job).contrast if covariance else mean.contrast
        volumes = model.linear_volumes(packing.page_box(mean.box, laplacian.r, mean.planar))
        variance = variance_map(cloud.eigenvectors[cloud.sample], volumes)
        landscape = landscapes.latest(job)
        return cls(
            job=job,
            mean=mean,
            covariance=covariance,
            laplacian=laplacian,
            bodies=BodiesResult.if_done(job),
            deform=DeformResult.if_done(job),
            warnings=job.warnings(),
            exclusion_counts=job.exclusions().counts,
            cloud=cloud,
            sampled=acquisition.first_images().take(cloud.sample),
            molecule=acquisition.image,
            tilted=acquisition.counts is not None,
            contrast=contrast[cloud.sample],
            volumes=volumes,
            variance=variance,
            focus=pictures.busiest_point(variance),
            path=paths.find_path(cloud, paths.volume_metric(volumes), _FRAMES) if len(volumes) > 1 else None,
            landscape=landscape,
            states=page_states(cloud, landscape),
            deposit=deposits.latest(job),
        )

    @property
    def tested(self) -> bool:
        return self.covariance is not None

    @property
    def only_noise(self) -> bool:
        return self.covariance is not None and self.covariance.significant_components == 0

    @property
    def samples_may_differ(self) -> bool:
        """Whether they do even if no component is counted."""
        return self.covariance is not None and (self.covariance.may_be_merged or self.covariance.conditions_differ)

    @property
    def poses_refined(self) -> bool:
        return self.covariance is not None and self.covariance.poses_refined

    @property
    def planar(self) -> bool:
        return self.mean.planar

    @property
    def box(self) -> int:
        """Of the page's maps."""
        return self.volumes.shape[-1]

    @property
    def pixel_size(self) -> float:
        return self.mean.field_of_view / self.box

    @property
    def argument(self) -> str:
        """The job's folder in the page's commands, which are run from there. So they hold wherever it is moved."""
        return "."
