"""The options of the commands that use a finished job."""

from dataclasses import dataclass
from pathlib import Path

from specvols_cli.pipeline.models.table import MODELS, ModelRow
from specvols_cli.pipeline.options.base import Force, Threads, option
from specvols_cli.pipeline.options.kinds import (
    Bounds,
    Choice,
    Count,
    FileName,
    Flag,
    Folder,
    Numbers,
    Pair,
    Point,
    Text,
)
from specvols_cli.pipeline.options.landscape import K_MEANS_HELP
from specvols_cli.runtime.errors import UsageError

Ranges = tuple[range, ...]
_LONGEST_SERIES = 999  # maps are numbered with three digits
_ATOMS_HELP = "Move this PDB or mmCIF model, which lies in mean.mrc, into each map."


def _model_option(rows: list[ModelRow]) -> str | None:
    purposes = " ".join(f"{row.name}: {row.purpose}." for row in rows)
    return option(None, Choice(tuple(row.name for row in rows)), purposes, automatic="the job's best")


@dataclass(frozen=True)
class ReconstructOptions(Threads):
    rows: Ranges | None = option(
        None, Numbers(), "Particles, such as 1,7,20-30: particle_00000001.mrc ...", metavar="LIST"
    )
    point: tuple[tuple[float, ...], ...] | None = option(
        None,
        Point(),
        "Coordinates, such as 0.4,-1.2; may be repeated: point_001.mrc ...",
        metavar="X,Y,...",
        repeated=True,
    )
    states: int | None = option(
        None, Count(1, _LONGEST_SERIES), f"{K_MEANS_HELP} Writes state_001.mrc ... and states.star.", metavar="K"
    )
    landscape: Path | None = option(None, Folder(), "The states of this landscape, in the same files.", metavar="DIR")
    variance: bool = option(False, Flag(), "Where the molecule moves: variance.mrc.")
    r: int | None = option(None, Count(1), "Use only the first R volumes.", flag="-r")
    model: str | None = _model_option(list(MODELS.values()))
    atoms: Path | None = option(None, FileName(), _ATOMS_HELP, metavar="MODEL")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.rows or self.point or self.states or self.variance or self.landscape):
            raise UsageError("Say what to write: --rows, --point, --states, --landscape or --variance.")
        if self.landscape and self.states:
            raise UsageError("--landscape and --states exclude each other.")
        if self.landscape and self.model and not MODELS[self.model].on_graph:
            raise UsageError(f"--landscape and --model {self.model} exclude each other.")


@dataclass(frozen=True)
class MovieOptions(Threads, Force):
    frames: int = option(24, Count(2, _LONGEST_SERIES), "How many maps.")
    coordinate: int | None = option(None, Count(1), "Go from low to high values of coordinate I.", metavar="I")
    between: tuple[int, int] | None = option(None, Pair(), "Go from one particle to another.", metavar="ROW ROW")
    landscape: Path | None = option(
        None,
        Folder(),
        "Follow this landscape's low free energy; --between then takes two of its states.",
        metavar="DIR",
    )
    model: str | None = _model_option([row for row in MODELS.values() if row.on_graph])
    atoms: Path | None = option(None, FileName(), _ATOMS_HELP, metavar="MODEL")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coordinate and (self.between or self.landscape):
            raise UsageError(f"--coordinate and --{'between' if self.between else 'landscape'} exclude each other.")


@dataclass(frozen=True)
class ReportOptions(Threads):
    atoms: Path | None = option(
        None, FileName(), "Show this PDB or mmCIF model, which lies in mean.mrc, as it moves.", metavar="MODEL"
    )
    local_resolution: bool = option(
        False, Flag(), "Measure the mean's local resolution, to colour by. A job with a deformed map has it already."
    )


@dataclass(frozen=True)
class SelectOptions(Force):
    """Conditions that a particle must all meet, and what is written of it."""

    states: int | None = option(
        None,
        Count(1, _LONGEST_SERIES),
        K_MEANS_HELP,
        metavar="K",
        automatic="the graph's pieces, or 5",
    )
    landscape: Path | None = option(
        None, Folder(), "Take the states, which are basins, from this folder of `specvols landscape`.", metavar="DIR"
    )
    state: Ranges | None = option(None, Numbers(), "Keep these states.", metavar="LIST")
    states_id: str | None = option(
        None, Text(), "Refuse if the states are no longer those of the report that gave this ID.", metavar="ID"
    )
    range: tuple[tuple[int, float, float], ...] | None = option(
        None, Bounds(), "Keep coordinate I within these bounds; may be repeated.", metavar="I LOW HIGH", repeated=True
    )
    movie: Path | None = option(None, Folder(), "A movie of this job, for --frames.", metavar="DIR")
    frames: Ranges | None = option(None, Numbers(), "Keep the particles nearest to these frames.", metavar="LIST")
    selection: Path | None = option(None, FileName(), "Keep the particles inside a lasso saved from the report.")
    outliers: bool = option(False, Flag(), "Take the excluded particles instead of the others.")
    all: bool = option(False, Flag(), "Take every particle; implies --annotate.")
    annotate: bool = option(False, Flag(), "Add the coordinates, state and exclusion as columns.")
    csv: Path | None = option(None, FileName(), "Also write those columns as a CSV file.")
    poses: str | None = option(
        None, Choice(("input", "refined")), "Whether to write the poses as the job has refined them.", automatic="input"
    )
    body: int | None = option(None, Count(1), "Write the poses that hold body N of `bodies` still.", metavar="N")

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.movie) != bool(self.frames):
            raise UsageError("--movie and --frames go together.")
        if self.landscape and self.states:
            raise UsageError("--landscape and --states exclude each other.")
        if self.states_id is not None and not self.state:
            raise UsageError("--states-id goes with --state.")
        if self.poses and self.body:
            raise UsageError("--poses and --body exclude each other.")
        if self.all and (self.state or self.range or self.frames or self.outliers or self.selection):
            raise UsageError("--all excludes the other conditions; use --annotate with them.")
