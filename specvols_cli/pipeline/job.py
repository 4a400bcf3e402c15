"""A job as a user of the library sees it: its results as arrays, maps and a table."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.results import CoordsResult, LaplacianResult, MeanResult
from specvols_cli.pipeline.models import table as models
from specvols_cli.pipeline.models.base import LinearModel, Model
from specvols_cli.pipeline.options.base import checked
from specvols_cli.pipeline.options.kinds import Choice, Count, Folder, Point
from specvols_cli.pipeline.table import STAGES
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log

if TYPE_CHECKING:
    import pandas as pd


class Job(JobFolder):
    """A job folder. Arrays have a row per particle, in input order. A missing or stale stage is an `InputError`.

    It can be given wherever a folder's path can.
    """

    layout: ClassVar = {name: stage.stores for name, stage in STAGES.items()}

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__(checked("the job", Folder(), path))

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def particles(self) -> "pd.DataFrame":  # type: ignore[override]
        """A row per particle: `row`, the input's columns, `specvolsExcluded`, and any `specvolsCoord1` ..."""
        from specvols_cli.pipeline.particle_table import particle_table  # pandas is slow to import

        with foreseen():
            ours = {"specvolsExcluded": self.excluded()}
            if LaplacianResult.if_done(self) or CoordsResult.if_done(self):
                ours |= star.coordinate_columns(self.coordinates())
            return particle_table(self.particle_set(), ours)

    def coordinates(self) -> NDArray:
        """(n, d): where each particle lies. These are the coordinates that the graph was built on, if it has been."""
        laplacian = LaplacianResult.if_done(self)
        return laplacian.points if laplacian else CoordsResult.of(self).coords

    def eigenvectors(self) -> NDArray:
        """(n, r): each particle's weights of the spectral volumes."""
        return LaplacianResult.of(self).eigenvectors

    def volumes(self) -> NDArray:
        """(r, N, N, N): the spectral volumes, indexed [z, y, x]. They are read once, and shared: do not change them."""
        spectral = self.model(models.SPECTRAL.name)
        assert isinstance(spectral, LinearModel)
        return spectral.volumes

    def particle_map(self, row: int, model: str | None = None) -> NDArray:
        """The map of one particle. Rows are numbered from 1, and `model` is as in the commands."""
        chosen = self.model(model)
        return chosen.particle_map(checked("the row", Count(1, len(chosen.cloud.points)), row) - 1)

    def point_map(self, point: Sequence[float] | NDArray, model: str | None = None) -> NDArray:
        """The map at a point among the `coordinates`: the average of the particles around it."""
        place = checked("the point", Point(), np.ravel(np.array(point, object)))
        chosen = self.model(model)
        (weights,), (far,) = chosen.weights_at(np.array([place]))
        if far:
            log.warning("the point is far from every particle, so its map is not a state that was seen.")
        return chosen.map_at(weights)

    def model(self, name: str | None = None) -> Model:
        """One of the job's models of maps; by default its best. It is kept until its stage is computed again."""
        if name is None:
            row = models.best(self)
        else:
            row = models.MODELS[checked("the model", Choice(tuple(models.MODELS)), name)]
        token = self.require(row.stage).token
        if row.name not in self._models or self._models[row.name][0] != token:
            with foreseen():  # it gets a job of its own, since a cycle of references would keep its maps in memory
                self._models[row.name] = token, row.model_class(Job(self.path))
        return self._models[row.name][1]

    @cached_property
    def _models(self) -> dict[str, tuple[str, Model]]:
        return {}

    def __reduce__(self) -> tuple:
        """A copy, or a job that is sent to another process, reads its maps anew."""
        return type(self), (self.path,)


def open_for_reading(path: str | os.PathLike) -> Job:
    """A job whose results are about to be used, with the verdict repeated if it was that nothing moves."""
    job = Job(path)
    MeanResult.of(job)
    covariance = job.covariance_in_use()
    if covariance and not covariance.significant_components:
        log.warning(covariance.verdict)
    return job


def indices(ranges: Sequence[range], count: int, what: str) -> list[int]:
    """The distinct numbers of a list that counts from 1, from 0 and checked against `count`."""
    if (last := max(max(part[0], part[-1]) for part in ranges)) > count:
        raise InputError(f"there is no {what} {last}: they run from 1 to {count}.")
    return list(dict.fromkeys(number - 1 for part in ranges for number in part))
