"""The options as keywords of the library's functions, for editors and type checkers, which cannot run the table.

A test holds each class to its options. None is the same as leaving a keyword out.
"""

import os
from collections.abc import Iterable, Sequence
from typing import Literal, TypedDict

Location = str | os.PathLike  # a `Job` is one
NumberList = str | int | Iterable[int] | Iterable[range]  # from 1, such as "1,7,20-30" or [1, 7]
CoordinateBounds = tuple[int, float, float]


class ThreadsKeywords(TypedDict, total=False):
    threads: int | None


class ForceKeywords(TypedDict, total=False):
    force: bool | None


class WorkKeywords(ThreadsKeywords, ForceKeywords, total=False):
    max_memory: int | str | None
    scratch: Location | None
    seed: int | None


class CommonKeywords(WorkKeywords, total=False):
    origin: Location | None


class IteratingKeywords(CommonKeywords, total=False):
    iterations: int | None
    tolerance: float | None


class SolvingKeywords(IteratingKeywords, total=False):
    solver: Literal["grid", "cg"] | None
    prior: bool | None


class MeanKeywords(SolvingKeywords, total=False):
    passthrough: Location | None
    tomograms: Location | None
    tilt_series: bool | None
    max_dose: float | None
    mask: Location | None
    sym: str | None
    downsample: int | None
    reference: Location | None
    phase_flipped: bool | None
    conditions: Location | None
    no_mask: bool | None
    invert: bool | None
    white_noise: bool | None
    screen: bool | None


class CovarianceKeywords(IteratingKeywords, total=False):
    q: int | None
    covariance_box: int | None
    method: Literal["lowrank", "lstsq"] | None
    focus_mask: Location | None
    nuisances: bool | None
    refine: bool | None
    keep_surroundings: bool | None


class LaplacianKeywords(CommonKeywords, total=False):
    r: int | None
    k: int | None
    graph: Literal["knn", "gaussian"] | None
    sigma: float | None
    symmetric: bool | None
    placement: bool | None
    coords: Location | None
    coords_columns: str | Sequence[str] | None


class SpecvolsKeywords(SolvingKeywords, total=False):
    diagonal: bool | None
    local_filter: bool | None


class RunKeywords(MeanKeywords, CovarianceKeywords, LaplacianKeywords, SpecvolsKeywords, total=False):
    paper: bool | None
    deform: bool | None


class BodiesKeywords(CommonKeywords, total=False):
    body_mask: Location | Sequence[Location] | None
    most_bodies: int | None


class LandscapeKeywords(WorkKeywords, total=False):
    maps: bool | None
    states: int | None
    mask: Location | None


class DepositKeywords(WorkKeywords, total=False):
    landscape: Location | None
    states: int | None
    atoms: Location | None


class ReconstructKeywords(ThreadsKeywords, total=False):
    rows: NumberList | None
    point: Iterable[float] | Iterable[Iterable[float]] | None
    states: int | None
    landscape: Location | None
    variance: bool | None
    r: int | None
    model: str | None
    atoms: Location | None


class MovieKeywords(ThreadsKeywords, ForceKeywords, total=False):
    frames: int | None
    coordinate: int | None
    between: tuple[int, int] | None
    landscape: Location | None
    model: str | None
    atoms: Location | None


class SelectKeywords(ForceKeywords, total=False):
    states: int | None
    landscape: Location | None
    state: NumberList | None
    states_id: str | None
    range: CoordinateBounds | Sequence[CoordinateBounds] | None
    movie: Location | None
    frames: NumberList | None
    selection: Location | None
    outliers: bool | None
    all: bool | None
    annotate: bool | None
    csv: Location | None
    poses: Literal["input", "refined"] | None
    body: int | None
