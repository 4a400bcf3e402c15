"""What the explorer shows beyond the job's own results, if the pipeline hands it over."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:  # a plain report need not load gemmi
    from specvols_cli.formats.user.atoms import AtomicModel


class Moving(Protocol):
    """As `pipeline.tools.atoms.MovingAtoms`."""

    @property
    def atoms(self) -> "AtomicModel": ...

    def positions(self, weights: NDArray, *, among: NDArray) -> NDArray: ...


class Deforming(Protocol):
    """As `pipeline.models.deformed.DeformedModel`."""

    def displacements(self, points: NDArray, weights: NDArray) -> NDArray: ...


class Posing(Protocol):
    """As `pipeline.models.bodies.BodyModel`."""

    def poses_at(self, weights: NDArray) -> NDArray: ...


@dataclass(frozen=True, kw_only=True)
class Extras:
    deformed: Deforming | None = None
    bodies: Posing | None = None
    atoms: Moving | None = None
    local_resolution: NDArray | None = None  # (N, N, N) of the mean, in angstroms
