"""The record of `deposit`, whose summary holds these classes as JSON. A job keeps a copy of its latest."""

from dataclasses import asdict, dataclass, replace
from typing import Literal

from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results import Contents

STAGE = "deposit"
RECORD = f"{STAGE}.npz"
Source = Literal["particles", "lent", "canonical", "bodies"]


@dataclass(frozen=True)
class DepositedMap:
    """Resolutions are in angstroms. Ranges hold 90% of the molecule, or of the directions."""

    number: int  # of its state, from 1
    source: Source  # its own particles alone; all, warped to its state; or the job's canonical map or bodies
    particles: int  # molecules, whatever their tilts and symmetry copies
    resolution: float
    local_range: list[float]
    directional_range: list[float]
    b_factor: float | None  # in square angstroms; None if it is not sharpened
    independent: bool  # whether no fit has seen the shell of its resolution
    shared_noise: float  # the correlation of the half-maps' noise that was removed, on average over the fitted shells
    model_resolution: float | None  # at which its FSC with the moved model falls to 0.5

    @property
    def stem(self) -> str:
        """How the names of its files begin."""
        return f"state_{self.number:03d}"

    def line(self) -> str:
        sharpened = "not sharpened" if self.b_factor is None else f"B-factor {self.b_factor:.0f} Å²"
        local = "locally {:.1f} to {:.1f} Å".format(*self.local_range)
        model = f", model {self.model_resolution:.1f} Å" if self.model_resolution else ""
        overall = f"{self.particles:,} particles, {self.resolution:.1f} Å"
        return f"state {self.number}: {overall}, {local}, {sharpened}{model}"


@dataclass(frozen=True)
class Movement:
    """Of one part against the first, the stillest. Vectors are (x, y, z) in angstroms, from the map's first voxel."""

    part: int  # from 1
    first: int  # the two states, by their numbers
    second: int
    degrees: float
    axis: list[float]  # a unit vector, about which the turn is right-handed
    angstroms: float  # by which its centre moves
    centre: list[float]  # in the first state
    share: float  # of the molecule's mass


@dataclass(frozen=True)
class Deposit:
    """What `deposit` found."""

    maps: list[DepositedMap]
    movements: list[Movement]
    fitted_resolution: float | None  # in angstroms: the finest that poses or states were fitted to, if any were
    table: list[list[str]]  # of data processing: a heading, and then a row for each item
    methods: str
    warnings: list[str]

    def contents(self) -> Contents:
        return Contents(summary=asdict(self))

    @classmethod
    def of(cls, record: Record) -> "Deposit":
        maps = [DepositedMap(**entry) for entry in record.summary["maps"]]
        movements = [Movement(**entry) for entry in record.summary["movements"]]
        return replace(cls(**record.summary), maps=maps, movements=movements)

    def lines(self) -> list[str]:
        """The result in words."""
        return [deposited.line() for deposited in self.maps]


def latest(job: JobFolder) -> Deposit | None:
    """The deposit last made from the job's present results, if there is one."""
    record = job.recorded(STAGE)
    if record is None:
        return None
    tokens = {name: stage.token for name in record.parents if (stage := job.get(name))}
    return Deposit.of(record) if tokens == record.parents else None
