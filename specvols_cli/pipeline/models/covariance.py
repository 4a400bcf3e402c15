"""The baseline: a particle's map is the mean plus the eigenvolumes, weighted by its coordinates."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import CoordsResult, CovarianceResult, MeanResult
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.models.base import LinearModel


def _weights(points: NDArray) -> NDArray:
    """1 for the mean, and then the coordinates."""
    return np.column_stack([np.ones(len(points)), points])


class CovarianceModel(LinearModel):
    def __init__(self, job: JobFolder) -> None:
        points = CoordsResult.of(job).coords.astype(float)
        cloud = Cloud(points, _weights(points), eigenvalues=np.zeros(0), included=~job.excluded(True), pieces=1)
        super().__init__(job, cloud)

    def read_volumes(self) -> NDArray:
        """The mean too is cut to the eigenvolumes' resolution."""
        mean = MeanResult.of(self.job).volume[None]
        eigenvolumes = CovarianceResult.of(self.job).eigenvolumes
        coarse_mean = fourier.resize(mean, eigenvolumes.shape[-1])
        volumes = np.concatenate([coarse_mean, eigenvolumes])
        return fourier.resize(volumes[: self.terms], mean.shape[-1])

    def weights_at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        _, far = self.cloud.weights_at(points)
        return _weights(points), far

    def linear_volumes(self, box: int) -> NDArray:
        return fourier.resize(self.volumes, min(box, self.volumes.shape[-1]))
