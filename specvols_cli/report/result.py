"""What the parts of the page share: a finished job's results, with its maps at the page's resolution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import paths, pictures, surfaces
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
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.report import packing, portraits
from specvols_cli.report.states import PageStates, page_states
from specvols_cli.runtime import words
from specvols_cli.stages.volumes.reconstruct import combine, variance_map

_FRAMES = 24  # as in `specvols movie`
_PORTRAIT_BOX = 96  # a picture of a few hundred pixels shows no finer map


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


def _coarse(volume: NDArray) -> NDArray:
    return fourier.resize(volume, min(len(volume), _PORTRAIT_BOX))


@dataclass(frozen=True)
class DeformedMaps:
    """Those of `deform`, and the mean, on one box that is enough for pictures."""

    mean: NDArray
    canonical: NDArray
    displacement: NDArray
    local_resolution_before: NDArray
    local_resolution: NDArray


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
    def shows_motion(self) -> bool:
        """Whether its maps differ, in three dimensions and by more than noise."""
        return bool(self.path) and not (self.only_noise or self.planar)

    @property
    def rows_noun(self) -> str:
        return "particles" if self.molecule.max() + 1 == self.mean.particle_count else "symmetry copies"

    def resolution(self, angstroms: float) -> str:
        return words.resolution(angstroms, self.mean.pixel_size)

    @cached_property
    def average(self) -> NDArray:
        """Of the particles' maps."""
        return combine(self.cloud.eigenvectors[self.cloud.sample].mean(0), self.volumes)

    @cached_property
    def level(self) -> float:
        return pictures.contour_level(self.average)

    @cached_property
    def views(self) -> list[surfaces.View]:
        return surfaces.views(self.average, self.level)

    def compared(self, weights: Mapping[str, NDArray]) -> str:
        """Portraits of the maps with these weights, under their names."""
        maps = {name: combine(values, self.volumes) for name, values in weights.items()}
        return portraits.compared(maps, self.average, self.views, self.level, self.mean.field_of_view)

    @cached_property
    def body_maps(self) -> NDArray:
        assert self.bodies
        return np.array([_coarse(self.bodies.record.map(entry["map"])) for entry in self.bodies.entries])

    @cached_property
    def deformed_maps(self) -> DeformedMaps:
        deform = self.deform
        assert deform
        canonical = _coarse(deform.volume)
        box = len(canonical)
        return DeformedMaps(
            mean=_coarse(self.mean.volume),
            canonical=canonical,
            displacement=masks.interpolate(deform.displacement, box),
            local_resolution_before=masks.interpolate(deform.local_resolution_before, box),
            local_resolution=masks.interpolate(deform.local_resolution, box),
        )

    @property
    def argument(self) -> str:
        """The job's folder in the page's commands, which are run from there. So they hold wherever it is moved."""
        return "."
