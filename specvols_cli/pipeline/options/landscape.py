"""The options of `landscape`."""

from dataclasses import dataclass
from pathlib import Path

from specvols_cli.pipeline.options.base import Force, Resources, Seed, option
from specvols_cli.pipeline.options.kinds import Count, File, Flag

# `--states` means one thing here, and another in `reconstruct`, `select` and `deposit`. Each says which.
K_MEANS_HELP = "Cut the particles into K groups by K-means, even a continuum. For real states, use --landscape."
K_MEANS = (
    "--states cuts the particles into groups by K-means, whether or not a barrier lies between them. "
    "`specvols landscape` finds the states that are basins of the free energy, and their shares."
)


@dataclass(frozen=True)
class LandscapeOptions(Resources, Force, Seed):
    maps: bool = option(
        False, Flag(), "Also fit and write the map of every state, and of places all over the landscape."
    )
    states: int | None = option(
        None,
        Count(1, 999),
        "Join or cut the basins of the free energy to give K states. This is not the K-means of other commands.",
        metavar="K",
        automatic="one for each basin",
    )
    mask: Path | None = option(None, File(), "Measure the share of particles that have this region.", metavar="MRC")
