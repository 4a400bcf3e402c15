"""The folder that `deposit` writes."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import quality_plots
from specvols_cli.analysis.quality import DIRECTIONS, Quality
from specvols_cli.formats.io import atomic, star
from specvols_cli.formats.jobs import outputs
from specvols_cli.formats.jobs.deposits import Deposit, Movement
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.record import Record, Request
from specvols_cli.formats.jobs.results import Contents
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import emdb
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.pipeline.steps.deposit_halves import Halves, is_independent
from specvols_cli.pipeline.table import DEPOSIT
from specvols_cli.runtime.errors import InputError

_MOVEMENT_COLUMNS = (
    *("part", "from_state", "to_state", "degrees", "angstroms", "share_of_mass"),
    *("axis_x", "axis_y", "axis_z", "centre_x", "centre_y", "centre_z"),
)


class DepositFolder(JobFolder):
    """A folder with one stage, whose parents are in a job."""

    layout: ClassVar = {DEPOSIT.name: DEPOSIT.stores}
    derived: ClassVar = ()

    def is_stale(self, stage: Record) -> bool:
        """Never: it may be another job's, so one of other results is refused and not just replaced."""
        return False

    def refuse_other(self, stage: Record, request: Request) -> None:
        if stage.parents != request.parents or request.differences(stage):
            raise InputError(
                f"{self.path} holds a deposit of other results or with other options. "
                "Add --force to replace it, or choose another output."
            )


@dataclass(frozen=True)
class State:
    halves: Halves
    quality: Quality
    positions: NDArray | None = None  # (P, 3) of the moved atoms, in angstroms
    model_fsc: NDArray | None = None  # (shells,)

    def sharpened(self) -> NDArray:
        return self.quality.sharpening.sharpened(self.halves.maps.mean(0))

    def locally_filtered(self) -> NDArray:
        return self.quality.sharpening.locally_filtered(self.halves.maps.mean(0), self.quality.local_resolution)

    def maps(self, stem: str) -> Contents:
        return Contents(
            maps={
                f"{stem}_half1.mrc": self.halves.maps[0],
                f"{stem}_half2.mrc": self.halves.maps[1],
                f"{stem}_mask.mrc": self.halves.mask,
                f"{stem}_sharp.mrc": self.sharpened,
                f"{stem}_locres.mrc": self.quality.local_resolution,
                f"{stem}_locres_filtered.mrc": self.locally_filtered,
            }
        )


def _named(stem: Path, ending: str) -> Path:
    return stem.with_name(stem.name + ending)


def write_curves(stem: Path, state: State, fitted_shell: int) -> None:
    quality = state.quality
    box = len(state.halves.mask)
    title = f"State {state.halves.number}"
    columns = star.shell_columns(box, quality.field_of_view / box) | {
        "rlnFourierShellCorrelationCorrected": quality.fsc,
        "rlnFourierShellCorrelationUnmaskedMaps": quality.unmasked_fsc,
        "rlnFourierShellCorrelationMaskedMaps": quality.masked_fsc,
        "specvolsIndependent": np.array([is_independent(shell, fitted_shell) for shell in range(box // 2 + 1)], int),
        "specvolsSharedNoise": state.halves.shared_noise,
    }
    if state.model_fsc is not None:
        columns["specvolsModelFsc"] = state.model_fsc
    star.write_table(_named(stem, "_fsc.star"), "fsc", columns)
    emdb.write_fsc(_named(stem, "_fsc.xml"), quality.fsc, quality.field_of_view, f"{title}, mask-corrected FSC")

    directions = {f"specvolsDirection{axis}": values for axis, values in zip("XYZ", DIRECTIONS.T, strict=True)}
    directions["rlnAngstromResolution"] = quality.directional_resolutions
    star.write_table(_named(stem, "_directions.star"), "directions", directions)
    for suffix, content in quality_plots.figure_files(quality, state.model_fsc, title).items():
        atomic.write_bytes(_named(stem, f"_fsc.{suffix}"), content)


def write_members(stem: Path, state: State, particles: Particles, refined: Acquisition | None) -> None:
    """Its particles, as STAR, and for cryoSPARC too if they came from it."""
    rows = np.flatnonzero(state.halves.members)
    table = _named(stem, "_particles.star")
    relion_writer.write_particles(table, particles, rows, refined=refined)
    for companion in relion_writer.companions(table, particles):
        # It names the particle file, which is about to leave the staging folder.
        atomic.write_bytes(companion, companion.read_bytes().replace(f"{stem.parent.name}/".encode(), b""))
    if particles.fields:
        relion_writer.write_particles(table.with_suffix(".cs"), particles, rows, refined=refined)


def write_overview(folder: Path, deposit: Deposit, level: float, model_suffix: str | None) -> None:
    """What is written once for all states. `level` is a contour for the sharpened maps."""
    heading, *rows = deposit.table
    outputs.write_csv(folder / "processing.csv", dict(zip(heading, np.array(rows).T, strict=True)))
    movements = np.array([_row(movement) for movement in deposit.movements], str).reshape(-1, len(_MOVEMENT_COLUMNS))
    outputs.write_csv(folder / "movements.csv", dict(zip(_MOVEMENT_COLUMNS, movements.T, strict=True)))
    atomic.write_text(folder / "methods.txt", deposit.methods + "\n")
    atomic.write_text(folder / "deposit.cxc", _script(deposit, level, model_suffix))


def _row(movement: Movement) -> list[str]:
    values = [movement.part, movement.first, movement.second, movement.degrees, movement.angstroms, movement.share]
    return [str(value) for value in (*values, *movement.axis, *movement.centre)]


def _script(deposit: Deposit, level: float, model_suffix: str | None) -> str:
    """State k is the group #k, so that one click shows or hides it."""
    best = min(deposited.local_range[0] for deposited in deposit.maps)
    worst = max(best + 0.1, *(deposited.local_range[1] for deposited in deposit.maps))
    lines = ["# Shows each state, coloured by local resolution. In a new ChimeraX session: open deposit.cxc"]
    for deposited in deposit.maps:
        group = deposited.number
        stem = deposited.stem
        lines += [
            f"open {stem}_locres_filtered.mrc id {group}.1",
            f"open {stem}_sharp.mrc id {group}.2",
            f"open {stem}_locres.mrc id {group}.3",
            f"volume #{group}.1,2 level {level:.6g} step 1",
            f"color sample #{group}.1 map #{group}.3 palette blue:white:red range {best:.2f},{worst:.2f}",
            f"volume #{group}.2,3 hide",
        ]
        if model_suffix:
            lines.append(f"open {stem}{model_suffix} id {group}.4")
        if deposited is not deposit.maps[0]:
            lines.append(f"hide #!{group} models")
    return "\n".join([*lines, "view"]) + "\n"
