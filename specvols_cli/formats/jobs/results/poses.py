"""Refined poses: a result with a format of its own, which any stage may store beside its others."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results.base import Contents, Entry
from specvols_cli.formats.jobs.results.manifold import unused_stages
from specvols_cli.formats.jobs.results.mean import MeanResult
from specvols_cli.imaging import fourier
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from specvols_cli.formats.jobs.folder import JobFolder

POSES_VERSION = 1  # a stage of format 2 has the same arrays, without this number
_ADJUSTMENT_KEYS = {known.name: f"refined_{known.name}" for known in fields(Adjustments)}


@dataclass(frozen=True)
class Refinement:
    """One stage's change to the poses that it started from, and to the mean that went with them."""

    adjustments: Adjustments
    mean_change: NDArray  # (b, b, b), at the box of the refinement


class StoredRefinement(Entry[Refinement | None]):
    """A stage refines poses by having this entry in its result. It is None if they were left as they were."""

    def read(self, record: Record) -> Refinement | None:
        if "mean_change" not in record:
            return None
        if "poses_version" in record and record["poses_version"] > POSES_VERSION:
            raise InputError(f"the poses in {record.path} were written by a later release. Upgrade specvols.")
        adjustments = Adjustments(**{name: record[key] for name, key in _ADJUSTMENT_KEYS.items()})
        return Refinement(adjustments, record["mean_change"])

    def store(self, value: Refinement | None, contents: Contents) -> None:
        if value is None:
            return
        contents.arrays["poses_version"] = POSES_VERSION
        contents.arrays |= {key: getattr(value.adjustments, name) for name, key in _ADJUSTMENT_KEYS.items()}
        contents.arrays["mean_change"] = value.mean_change


@dataclass(frozen=True)
class Poses:
    """The input's poses after some refinements, and the mean that goes with them."""

    first_mean: MeanResult
    refinements: tuple[Refinement, ...]  # in the order in which they were made

    @classmethod
    def after(cls, job: "JobFolder", stage: str) -> "Poses":
        """As this stage left them. A stage computes with the poses of its last parent."""
        stored = (StoredRefinement().read(record) for record in job.lineage(stage))
        return cls(MeanResult.of(job), tuple(filter(None, stored)))

    @classmethod
    def best(cls, job: "JobFolder") -> "Poses":
        """The job's most refined ones."""
        unused = unused_stages(job)
        later = [name for name in job.layout if name not in unused and job.get(name)]
        candidates = [cls.after(job, name) for name in later or [MeanResult.stage]]
        return max(reversed(candidates), key=lambda poses: len(poses.refinements))

    def applied(self, given: Acquisition) -> Acquisition:
        """The input's acquisition with these poses, B factors and defoci."""
        acquisition = given
        for refinement in self.refinements:
            acquisition = refinement.adjustments.applied(acquisition)
        return acquisition

    def mean(self) -> NDArray:
        """(N, N, N)"""
        mean = self.first_mean.volume
        for refinement in self.refinements:
            mean += fourier.resize(refinement.mean_change, len(mean))
        return mean
