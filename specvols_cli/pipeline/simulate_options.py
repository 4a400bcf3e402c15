"""The options of `simulate`."""

from dataclasses import dataclass

from specvols_cli.pipeline.kinds import BOX, Amount, Count, Flag
from specvols_cli.pipeline.options import Force, Seed, option
from specvols_cli.runtime import limits

KINDS = ("spin", "stretch", "hinge", "two-state", "still", "clock2d", "clock3d", "maps", "model")


@dataclass(frozen=True)
class SimulateOptions(Force, Seed):
    count: int | None = option(None, Count(1, limits.ROWS), "Images.", flag="-n", automatic="10000; clock3d 100000")
    box: int | None = option(None, BOX, "In pixels.", automatic="108; clock2d 128; clock3d 256; maps their own")
    pixel_size: float | None = option(
        None, Amount(), "In angstroms.", automatic="a field of 216 A, or one that fits the files"
    )
    noise: float | None = option(
        None,
        Amount(zero=True),
        "Noise energy over signal energy.",
        automatic="30; clock3d 0; clock2d a deviation of 0.5",
    )
    ctf: bool | None = option(None, Flag(), "Whether to apply a CTF.", automatic="yes, except for the clocks")
