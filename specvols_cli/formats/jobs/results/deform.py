"""The result of `deform`."""

from typing import TypedDict

from specvols_cli.formats.jobs.results.base import Array, Fact, Map, MapSeries, StageResult
from specvols_cli.formats.jobs.results.poses import StoredRefinement


class MotionEntry(TypedDict):
    """What one coordinate does at one standard deviation. Each is a root mean square over the molecule."""

    number: int  # from 1
    angstroms: float  # of its displacement
    error_angstroms: float  # of that, by the half-sets' difference
    occupancy: float  # its relative change of the density
    known: float  # the share of its variance that the images determine


class DeformResult(StageResult):
    """d coordinates and J features. Unless it helps, there is only the verdict."""

    stage = "deform"

    helps = Fact[bool]("deform_helps")  # whether held-out particles chose it over the spectral volumes
    verdict = Fact[str]("deform_verdict")
    unexplained = Fact[bool]("deform_unexplained", default=False)  # whether there is a motion that it could not follow
    gain = Fact[float | None]("deform_gain", default=None)  # in log likelihood per particle
    gain_error = Fact[float | None]("deform_gain_error", default=None)
    rounds = Fact[int]("deform_rounds", default=0)
    fitted_resolution = Fact[float | None]("deform_resolution", default=None)  # in angstroms: finer shells took no part
    motions = Fact[list[MotionEntry] | None]("deform_motions", default=None)
    angstroms = Fact[float]("displacement_angstroms", default=0.0)  # root mean square, over molecule and particles
    error_angstroms = Fact[float]("displacement_error_angstroms", default=0.0)
    resolution_before = Fact[float | None]("canonical_resolution_before", default=None)  # of the mean, in angstroms
    resolution = Fact[float | None]("canonical_resolution", default=None)

    volume = Map("canonical.mrc")  # (N, N, N)
    halves = MapSeries("canonical_half", first=1, digits=1)  # (2, N, N, N) unfiltered
    local_resolution = Map("canonical_locres.mrc")  # in angstroms
    local_resolution_before = Map("mean_locres.mrc")
    displacement = Map("displacement.mrc")  # root mean square over the particles, in angstroms
    displacement_error = Map("displacement_error.mrc")

    points = Array()  # (n, d) posterior means of the coordinates, whose prior has variance about 1
    covariances = Array()  # (n, d, d)
    feature_mixing = Array()  # (1 + J, J) takes 1, the coordinates and their products to the features
    controls = Array()  # (2, J, 4, S, S, S) of each half-set's splines: x, y and z in boxes, and the occupancy
    remainder = Array()  # (r, B, B, B) free volumes for what the deformation leaves; there may be none
    remainder_weights = Array()  # (n, r)
    fsc_before = Array()  # (shells,)
    fsc = Array()  # (shells,)
    refinement = StoredRefinement()
