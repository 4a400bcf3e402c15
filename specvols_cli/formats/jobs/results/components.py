"""The results of `covariance` and `coords`."""

from typing import Any

from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results.base import Array, Fact, MapSeries, StageResult
from specvols_cli.formats.jobs.results.exclusions import StoredExclusions
from specvols_cli.formats.jobs.results.poses import StoredRefinement


def count_real_components(q: int, significant: int, q_was_given: bool) -> int:
    """All q, but for a second one that was kept only so that there is a plane to plot."""
    padded = not q_was_given and q == 2 and significant == 1
    return 1 if padded else q


class _RealComponents(Fact[int]):
    def read(self, record: Record) -> int:
        if self.key in record.summary:
            return record.summary[self.key]
        older = CovarianceResult(record)  # formats 1 and 2
        return count_real_components(older.q, older.significant_components, record.parameters["q"] is not None)


class CovarianceResult(StageResult):
    stage = "covariance"

    q = Fact[int]()
    box = Fact[int]("covariance_box")
    real_components = _RealComponents()  # how many of the q, from the first on, later stages use
    eigenvolumes = MapSeries("eigenvolume_", first=1)  # (q, B, B, B) orthonormal
    eigenvalues = Array()  # (q,)
    coordinate_places = Fact[list[dict[str, Any]] | None](default=None)  # of the real ones, if anything moves
    region = Array()  # (B, B, B) the mask within which motion was sought
    nuisances = Array()  # (m, B, B, B)
    nuisance_variances = Array()  # (m,)
    nuisance_strengths = Array()  # (m,) their variances as shares of one image's noise
    exclusions = StoredExclusions()  # only if `judged_junk`

    # The test of motion, on t components.
    significant_components = Fact[int]()
    verdict = Fact[str]()
    z_scores = Array()  # (t,)
    variance_ratios = Array()  # (t,)
    components = Fact[list[dict[str, Any]] | None](default=None)  # see `verdicts.summary`; None in format 1
    conditions_z = Fact[float | None](default=None)  # of the difference between the conditions' averages
    conditions_differ = Fact[bool](default=False)  # by more than their imaging explains
    may_be_merged = Fact[bool](default=False)  # whether a component follows the micrographs, and no condition
    merged_by = Fact[str | None](default=None)  # the column that splits it
    factors_tried = Fact[int | None](default=None)
    search_rounds = Fact[int | None](default=None)
    search_limit = Fact[str | None](default=None)  # what ended the search's growth, if the data did not

    # The poses. Errors and changes are per axis.
    refinement = StoredRefinement()
    poses_refined = Fact[bool](default=False)
    poses_already_fitted = Fact[bool](default=False)
    pose_error_degrees = Fact[float | None](default=None)
    refined_pose_error_degrees = Fact[float | None](default=None)
    pose_change_degrees = Fact[float | None](default=None)
    shift_error_angstroms = Fact[float | None](default=None)
    refined_shift_error_angstroms = Fact[float | None](default=None)
    refinement_resolution = Fact[float | None](default=None)  # in angstroms

    @property
    def judged_junk(self) -> bool:
        """False in format 1, where the mean's exclusions stand."""
        return "excluded" in self.record


class CoordsResult(StageResult):
    stage = "coords"

    coords = Array()  # (n, q) posterior means of the eigenvolumes' coefficients
    covariances = Array()  # (n, q, q)
    contrast = Array()  # (n,) fitted again together with them
