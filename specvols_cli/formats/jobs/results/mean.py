"""The result of `mean`."""

from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results.base import Array, Contents, Entry, Fact, Map, MapSeries, StageResult
from specvols_cli.formats.jobs.results.exclusions import StoredExclusions
from specvols_cli.imaging.conditions import Conditions

if TYPE_CHECKING:
    from specvols_cli.engine.images.calibration import Calibration

_HALF = "mean_half"


class _StoredCalibration(Entry["Calibration | None"]):
    def read(self, record: Record) -> "Calibration | None":
        from specvols_cli.engine.images.calibration import Calibration  # loads the compiler

        if "image_gain" not in record:  # format 1
            return None
        values: dict = {known.name: record[f"image_{known.name}"] for known in fields(Calibration)}
        return Calibration(**values)

    def store(self, value: "Calibration | None", contents: Contents) -> None:
        if value is not None:
            contents.arrays |= {f"image_{name}": values for name, values in vars(value).items()}


class _StoredConditions(Entry[Conditions | None]):
    def read(self, record: Record) -> Conditions | None:
        names = record.summary.get("conditions")
        return Conditions(names, record["condition"].astype(np.int64)) if names else None

    def store(self, value: Conditions | None, contents: Contents) -> None:
        if value is not None:
            contents.summary["conditions"] = value.names
            contents.arrays["condition"] = value.of_particle.astype(np.int32)


class MeanResult(StageResult):
    """Of a plain stack, the maps are images, and there is no mask, noise, sign, calibration or FSC."""

    stage = "mean"

    particle_count = Fact[int]("particles")
    box = Fact[int]()
    pixel_size = Fact[float]()  # in angstroms, of the job's maps
    planar = Fact[bool]()  # whether the input is a plain stack
    resolution = Fact[float | None](default=None)  # in angstroms

    volume = Map("mean.mrc")  # (N, N, N), with the input's poses; see `Poses.mean`
    halves = MapSeries(_HALF, first=1, digits=1)  # (2, N, N, N)
    mask = Map("mask.mrc")  # (N, N, N)

    source = Array()  # JSON text: where the particles are
    noise = Array()  # (groups, shells) variance per pixel
    contrast = Array()  # (n,)
    sign = Array()  # () -1 if the images are negated, else 1
    image_snr = Array()  # (shells,)
    fsc = Array()  # (2, shells) without and with the mask
    calibration = _StoredCalibration()
    exclusions = StoredExclusions()
    conditions = _StoredConditions()  # None for one sample

    @property
    def field_of_view(self) -> float:
        """In angstroms."""
        return self.box * self.pixel_size

    def coarse_halves(self, box: int) -> NDArray:
        """`halves` on a box of at most this size."""
        return self.record.coarse_maps(_HALF, box)

    @property
    def masked_fsc(self) -> NDArray:
        """(shells,)"""
        return self.fsc[1]

    @property
    def masked(self) -> bool:
        """Whether a solvent mask was used."""
        return not self.record.parameters["no_mask"]

    @property
    def screened(self) -> bool:
        """Whether contrasts were fitted and junk was looked for."""
        return self.record.parameters["screen"]

    @property
    def stacks_fingerprint(self) -> str:
        return self.record.inputs["stacks"]
