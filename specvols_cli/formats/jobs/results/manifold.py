"""The results of `laplacian` and `specvols`."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from specvols_cli.formats.jobs.results.base import Array, Fact, MapSeries, StageResult

if TYPE_CHECKING:
    from specvols_cli.engine.operators.backprojection import Uncertainty
    from specvols_cli.formats.jobs.folder import JobFolder

_SPECVOL = "specvol_"


class LaplacianResult(StageResult):
    stage = "laplacian"

    r = Fact[int]()
    neighbours = Fact[int]("k")
    graph_pieces = Fact[int]()
    eigenvectors = Array()  # (n, r) each particle's weights of the spectral volumes
    eigenvalues = Array()  # (r,) the graph's
    points = Array()  # (n, d) the coordinates

    # Only if the particles were placed again from their images.
    placement_box = Fact[int | None](default=None)
    placement_rounds = Fact[int](default=0)
    r_limit = Fact[str | None](default=None)  # what ended the growth of r, if the data did not
    independence = Fact[str | None](default=None)  # a sentence on the parts that move independently
    independent_parts = Fact[list[dict[str, Any]] | None](default=None)  # name, centre_angstrom, share, volumes
    graph_eigenvectors = Array()  # (n, r) from before the placement
    covariances = Array()  # (view groups, r, r) posterior, of a particle's eigenvectors
    view_group = Array()  # (n,)
    motion = Array()  # (r,) the independent motion of each eigenvector, from 1; 0 for the constant

    @property
    def rests_on_covariance(self) -> bool:
        """Whether the graph was built on the job's own coordinates, not on another tool's or on a stack's pixels.

        Only then do the covariance's verdict, poses and exclusions hold for it, and for the stages after it.
        """
        return "coords" in self.record.parents

    def uncertainty(self, box: int | None = None) -> "Uncertainty | None":
        """Of the eigenvectors, if the particles were placed. It holds within `box`, by default the placement's."""
        from specvols_cli.engine.operators.backprojection import Uncertainty  # loads the compiler

        if not self.placement_box:
            return None
        return Uncertainty(self.covariances, self.view_group, (box or self.placement_box) / 2)


def unused_stages(job: "JobFolder") -> tuple[str, ...]:
    """The stages that say nothing of the job's maps, because its graph was built without them."""
    laplacian = LaplacianResult.if_done(job)
    return ("covariance", "coords") if laplacian and not laplacian.rests_on_covariance else ()


class SpecvolsResult(StageResult):
    """Of a plain stack there are only the volumes, which are images."""

    stage = "specvols"

    volumes = MapSeries(_SPECVOL, first=0)  # (r, N, N, N)
    solved_box = Fact[int | None]("specvols_box", default=None)  # they hold no finer detail
    fsc = Array()  # (r, shells)
    independent = Array()  # (shells,) false where the coordinates came from the same noise as the half-maps

    def first_volumes(self, count: int | None) -> NDArray:
        """(count, N, N, N); all of them for None."""
        return self.record.maps(_SPECVOL, count)

    def coarse_volumes(self, box: int) -> NDArray:
        """On a box of at most this size."""
        return self.record.coarse_maps(_SPECVOL, box)
