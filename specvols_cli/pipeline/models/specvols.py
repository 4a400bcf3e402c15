"""The paper's model: a particle's map is the sum of the spectral volumes, weighted by its eigenvectors."""

from numpy.typing import NDArray

from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import MeanResult, SpecvolsResult
from specvols_cli.pipeline.models.base import LinearModel


class SpectralModel(LinearModel):
    def __init__(self, job: JobFolder) -> None:
        self._specvols = SpecvolsResult.of(job)
        super().__init__(job)

    def read_volumes(self) -> NDArray:
        return self._specvols.first_volumes(self.terms)

    def linear_volumes(self, box: int) -> NDArray:
        if box >= MeanResult.of(self.job).box:
            return self.volumes
        return super().linear_volumes(box)
