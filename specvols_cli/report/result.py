"""What the parts of the page share: a finished job's results, with its maps at the page's resolution."""

import shlex
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from specvols_cli.analysis import paths, pictures
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.folder import JobFolder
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


@dataclass(frozen=True)
class Result:
    job: JobFolder
    summary: dict[str, Any]  # without the test of motion, if that was not about these coordinates
    cloud: Cloud
    sampled: Acquisition  # the first image of each particle in the cloud's sample
    tilted: bool  # whether particles have several images
    contrast: NDArray  # of the same particles
    volumes: NDArray  # (r, B, B, B), or (r, B, B) for a plain stack
    variance: NDArray
    focus: pictures.Focus  # the voxel around which the most changes
    path: paths.MoviePath | None  # None if there is only one volume
    landscape: landscapes.Landscape | None
    states: PageStates | None

    @classmethod
    def of(cls, model: Shown, acquisition: Acquisition) -> "Result":
        job = model.job
        cloud = model.cloud
        tested = "covariance" in job.require("laplacian").parents
        summary = job.summary() if tested else _without_covariance(job, job.summary())
        volumes = model.linear_volumes(packing.page_box(summary["box"], summary["r"], summary["planar"]))
        variance = variance_map(cloud.eigenvectors[cloud.sample], volumes)
        landscape = landscapes.latest(job)
        return cls(
            job=job,
            summary=summary,
            cloud=cloud,
            sampled=acquisition.first_images().take(cloud.sample),
            tilted=acquisition.counts is not None,
            contrast=job.require("coords" if tested else "mean")["contrast"][cloud.sample],
            volumes=volumes,
            variance=variance,
            focus=pictures.busiest_point(variance),
            path=paths.find_path(cloud, paths.volume_metric(volumes), _FRAMES) if len(volumes) > 1 else None,
            landscape=landscape,
            states=page_states(cloud, landscape),
        )

    @property
    def tested(self) -> bool:
        return "verdict" in self.summary

    @property
    def only_noise(self) -> bool:
        return self.summary.get("significant_components") == 0

    @property
    def planar(self) -> bool:
        return self.summary["planar"]

    @property
    def box(self) -> int:
        """Of the page's maps."""
        return self.volumes.shape[-1]

    @property
    def pixel_size(self) -> float:
        return self.summary["pixel_size"] * self.summary["box"] / self.box

    @property
    def argument(self) -> str:
        """The job's folder as a word of a shell command."""
        path = str(self.job.path)
        return shlex.quote(f"./{path}" if path.startswith("-") else path)


def _without_covariance(job: JobFolder, summary: dict[str, Any]) -> dict[str, Any]:
    """Its verdict, poses and exclusions say nothing of a graph that was built on other coordinates."""
    covariance = job.get("covariance")
    unused = covariance.summary if covariance else {}
    return {key: value for key, value in summary.items() if key not in unused} | job.require("mean").summary
