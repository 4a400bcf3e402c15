"""The options of `landscape`."""

from dataclasses import dataclass
from pathlib import Path

from specvols_cli.pipeline.options.base import Force, Resources, Seed, option
from specvols_cli.pipeline.options.kinds import Count, File, Flag


@dataclass(frozen=True)
class LandscapeOptions(Resources, Force, Seed):
    maps: bool = option(False, Flag(), "Also fit and write the map of every state and node.")
    states: int | None = option(
        None, Count(1, 999), "Join or cut the basins to give this many states.", metavar="K", automatic="the basins"
    )
    mask: Path | None = option(None, File(), "Measure the share of particles that have this region.", metavar="MRC")
