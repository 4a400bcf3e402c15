"""The options that say how particles are read. `inputs` acts on them."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specvols_cli.pipeline.options.base import Options, option
from specvols_cli.pipeline.options.kinds import BOX, Amount, File, Flag, Text


@dataclass(frozen=True)
class _NameOrPath(Text):
    def check(self, value: Any) -> str:
        text = super().check(os.fsdecode(value) if isinstance(value, os.PathLike) else value)
        if not text or "\0" in text:
            raise ValueError(f"{text!r} is neither a column's name nor a path")
        return text


@dataclass(frozen=True)
class Reading(Options):
    passthrough: Path | None = option(None, File(), "The other half of a cryoSPARC .cs file.", recorded=False)
    tomograms: Path | None = option(
        None, File(), "The tomograms.star of tilt stacks.", automatic="the one beside the particles", recorded=False
    )
    tilt_series: bool | None = option(
        None, Flag(), "Whether the rows of one rlnGroupName are one particle.", automatic="recognised", recorded=False
    )
    max_dose: float | None = option(
        None, Amount(zero=True), "Use only tilts taken after at most this dose.", metavar="E/A2", recorded=False
    )


@dataclass(frozen=True)
class Input(Reading):
    """What the user asserts about the particles."""

    mask: Path | None = option(None, File(), "Solvent mask, on any grid.", automatic="found from the mean")
    sym: str = option("C1", Text(upper=True), "Expand the poses by a point group, such as C4, D2, O or I.", metavar="G")
    downsample: int | None = option(None, BOX, "Make maps with this smaller box.", metavar="N")
    reference: Path | None = option(None, File(), "The refined map: warn if the mean disagrees with it.")
    phase_flipped: bool = option(False, Flag(), "The images' phases have already been flipped.")
    conditions: str | None = option(
        None,
        _NameOrPath(),
        "The samples to compare: a column, such as rlnOpticsGroup, or a table of patterns on micrograph names.",
        metavar="COLUMN|FILE",
        recorded=False,  # the conditions that it gives are, so a table may move
    )
