"""The result of `bodies`."""

from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.results.base import Array, Contents, Fact, MapSeries, StageResult


class BodyEntry(TypedDict):
    number: int  # from 1
    map: str  # its file
    share: float  # of the mass
    resolution_before: float  # in angstroms, in the mean
    resolution_after: float
    motion: str  # a sentence
    modes: list[dict[str, Any]]


class BodiesResult(StageResult):
    """K bodies. Where only one was found, there are no arrays, maps or entries."""

    stage = "bodies"

    count = Fact[int]("body_count")
    helps = Fact[bool]("bodies_help")  # whether they predict held-out particles better than spectral volumes alone
    verdict = Fact[str]("bodies_verdict")
    gain = Fact[float | None]("bodies_gain", default=None)  # in log likelihood per particle
    nonrigid_weight = Fact[float | None](default=None)
    box = Fact[int | None]("bodies_box", default=None)  # at which they were aligned
    entries = Fact[list[BodyEntry]]("bodies")

    twists = Array()  # (n, K, 6) each body's pose in each particle
    metrics = Array()  # (K, 6, 6) of each body's twists
    fsc_before = Array()  # (K, shells)
    fsc_after = Array()  # (K, shells)
    nonrigid = MapSeries("nonrigid_", first=0)  # (r, N, N, N); only if they help

    @property
    def volumes(self) -> NDArray:
        """(K, N, N, N)"""
        return np.array([self.record.maps(entry["map"])[0] for entry in self.entries])

    @staticmethod
    def stem(number: int) -> str:
        """How the names of a body's files begin."""
        return f"body_{number:02d}"

    @classmethod
    def maps_of_body(cls, number: int, volume: NDArray, mask: NDArray, halves: NDArray) -> Contents:
        stem = cls.stem(number)
        return Contents(
            maps={
                f"{stem}.mrc": volume,
                f"{stem}_mask.mrc": mask,
                f"{stem}_half1.mrc": halves[0],
                f"{stem}_half2.mrc": halves[1],
            }
        )
