"""The options of the `bodies` stage."""

from dataclasses import dataclass
from pathlib import Path

from specvols_cli.pipeline.options.base import Options, option
from specvols_cli.pipeline.options.kinds import Count, File
from specvols_cli.runtime.errors import UsageError

MOST_BODIES = 32


@dataclass(frozen=True)
class BodiesOptions(Options):
    body_mask: tuple[Path, ...] | None = option(
        None, File(), "A mask around one body; may be repeated.", automatic="found from the maps", repeated=True
    )
    most_bodies: int = option(12, Count(2, MOST_BODIES), "Stop the search at this many bodies.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.body_mask or ()) > MOST_BODIES:
            raise UsageError(f"--body-mask can be given at most {MOST_BODIES} times.")
