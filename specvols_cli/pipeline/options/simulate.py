"""The options of `simulate`."""

from dataclasses import dataclass

from specvols_cli.pipeline.options.base import Force, Seed, option
from specvols_cli.pipeline.options.kinds import BOX, Amount, Count, Flag, Names
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import UsageError

KINDS = ("spin", "stretch", "hinge", "two-state", "two-samples", "still", "clock2d", "clock3d", "maps", "model")
FLAWS = ("views", "ice", "blur", "defocus", "crowd", "poses", "lost", "junk", "all")
_PIXEL_SIZES = (0.05, 999)  # angstroms: those that `run` reads
_MOST_NOISE = 1e12  # beyond this, single precision keeps nothing of the signal


@dataclass(frozen=True)
class SimulateOptions(Force, Seed):
    count: int | None = option(None, Count(1, limits.ROWS), "Images.", flag="-n", automatic="10000; clock3d 100000")
    box: int | None = option(None, BOX, "In pixels.", automatic="108; clock2d 128; clock3d 256; maps their own")
    pixel_size: float | None = option(
        None, Amount(within=_PIXEL_SIZES), "In angstroms.", automatic="a field of 216 A, or one that fits the files"
    )
    noise: float | None = option(
        None,
        Amount(zero=True, within=(0, _MOST_NOISE)),
        "Noise energy over signal energy.",
        automatic="30; clock3d 0; clock2d a deviation of 0.5",
    )
    ctf: bool | None = option(None, Flag(), "Whether to apply a CTF.", automatic="yes, except for the clocks")
    flaws: str | None = option(None, Names(), f"Those of experimental data: {', '.join(FLAWS)}.", metavar="A,B")
    tilts: int | None = option(
        None, Count(2, 200), "Write tilt series of this many images, as RELION 5 stacks.", metavar="T"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for flaw in set(self.flaws.split(",") if self.flaws else ()) - set(FLAWS):
            raise UsageError(f"There is no flaw {flaw!r}. Choose among {', '.join(FLAWS)}.")
        if self.flaws and self.tilts:
            raise UsageError("--flaws and --tilts exclude each other.")
