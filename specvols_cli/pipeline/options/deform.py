"""The options of the `deform` stage."""

from dataclasses import dataclass

from specvols_cli.pipeline.options.base import Options, option
from specvols_cli.pipeline.options.kinds import Flag


@dataclass(frozen=True)
class DeformOptions(Options):
    """It has none of its own: held-out particles choose every size."""


@dataclass(frozen=True)
class Chained(Options):
    """The optional stages that `run` can go on to."""

    deform: bool = option(False, Flag(), "Go on to the `deform` stage.")
