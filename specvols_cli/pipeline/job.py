"""A job as a user of the library sees it: its results as arrays."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.pipeline.options.base import checked
from specvols_cli.pipeline.options.kinds import Count, Folder
from specvols_cli.pipeline.table import STAGES
from specvols_cli.runtime.errors import InputError, UsageError, foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.volumes.reconstruct import combine


class Job(JobFolder):
    """A job folder. Arrays have a row per particle, in input order. A missing or stale stage is an `InputError`."""

    layout: ClassVar = {name: stage.stores for name, stage in STAGES.items()}

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__(checked("the job", Folder(), path))

    def coordinates(self) -> NDArray:
        """(n, d): where each particle lies. These are the coordinates that the graph was built on, if it has been."""
        laplacian = self.get("laplacian")
        return laplacian["points"] if laplacian else self.require("coords")["coords"]

    def eigenvectors(self) -> NDArray:
        """(n, r): each particle's weights of the spectral volumes."""
        return self.require("laplacian")["eigenvectors"]

    def volumes(self) -> NDArray:
        """(r, N, N, N): the spectral volumes, indexed [z, y, x]. They are read once, and shared: do not change them."""
        specvols = self.require("specvols")
        if specvols.token not in self._volumes:
            self._volumes.clear()
            with foreseen():
                self._volumes[specvols.token] = specvols.maps("specvol_")
            self._volumes[specvols.token].flags.writeable = False
        return self._volumes[specvols.token]

    @cached_property
    def _volumes(self) -> dict[str, NDArray]:
        return {}

    def particle_map(self, row: int) -> NDArray:
        """The map of one particle. Rows are numbered from 1, as in the commands."""
        weights = self.eigenvectors()
        return combine(weights[checked("the row", Count(1, len(weights)), row) - 1], self.volumes())

    def point_map(self, point: Sequence[float]) -> NDArray:
        """The map at a point among the `coordinates`: the average of the particles around it."""
        try:
            place = np.asarray_chkfinite(point, float).reshape(1, -1)
        except (TypeError, ValueError) as error:
            raise UsageError(f"Invalid value for the point: {point!r} is not a list of finite numbers.") from error
        weights, far = Cloud.of(self).weights_at(place)
        if far[0]:
            log.warning("the point is far from every particle, so its map is not a state that was seen.")
        return combine(weights[0], self.volumes())


def open_for_reading(path: Path) -> Job:
    """A job whose results are about to be used, with the verdict repeated if it was that nothing moves."""
    job = Job(path)
    job.require("mean")
    covariance, laplacian = job.get("covariance"), job.get("laplacian")
    in_use = not laplacian or "coords" in laplacian.parents
    if covariance and in_use and not covariance.summary["significant_components"]:
        log.warning(covariance.summary["verdict"])
    return job


def indices(ranges: Sequence[range], count: int, what: str) -> list[int]:
    """The distinct numbers of a list that counts from 1, from 0 and checked against `count`."""
    if (last := max(part.stop for part in ranges) - 1) > count:
        raise InputError(f"there is no {what} {last}: they run from 1 to {count}.")
    return list(dict.fromkeys(number - 1 for part in ranges for number in part))
