"""The options of `deposit`."""

from dataclasses import dataclass
from pathlib import Path

from specvols_cli.pipeline.options.base import Force, Resources, Seed, option
from specvols_cli.pipeline.options.kinds import Count, File, Folder
from specvols_cli.pipeline.options.landscape import K_MEANS_HELP
from specvols_cli.runtime.errors import UsageError


@dataclass(frozen=True)
class DepositOptions(Resources, Force, Seed):
    landscape: Path | None = option(
        None,
        Folder(),
        "Take the states, which are basins, from this folder of `specvols landscape`.",
        metavar="DIR",
        recorded=False,
    )
    states: int | None = option(None, Count(1, 999), K_MEANS_HELP, metavar="K")
    atoms: Path | None = option(
        None, File(), "Move this PDB or mmCIF model, which lies in mean.mrc, into each state.", metavar="MODEL"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.landscape and self.states:
            raise UsageError("--landscape and --states exclude each other.")
