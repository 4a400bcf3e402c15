"""The options of each stage. A field here is a flag of the stage's command and of `run`, and a keyword in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from specvols_cli.pipeline.options.base import Options, option
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.kinds import BOX, Amount, Choice, Count, File, Flag, Names
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import UsageError


@dataclass(frozen=True)
class Iterating(Options):
    iterations: int = option(50, Count(1), "Most steps of cg and lstsq.")
    tolerance: float | None = option(None, Amount(), "Their relative residual.", automatic="1e-5; lstsq 1e-3")


@dataclass(frozen=True)
class Solving(Iterating):
    solver: str = option(
        "grid",
        Choice(("grid", "cg")),
        "grid: a small system per Fourier voxel. cg: the paper's exact equations, much slower.",
    )
    prior: bool = option(True, Flag(), "Plain least squares: no prior and no filter.")


@dataclass(frozen=True)
class MeanOptions(Solving, Input):
    no_mask: bool = option(False, Flag(), "Use no solvent mask.")
    invert: bool | None = option(None, Flag(), "Whether to negate the images.", automatic="detected")
    white_noise: bool = option(False, Flag(), "Take the noise to be white.")
    screen: bool = option(True, Flag(), "Fit no contrast, and exclude no junk.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mask and self.no_mask:
            raise UsageError("--mask and --no-mask exclude each other.")


@dataclass(frozen=True)
class CovarianceOptions(Iterating):
    q: int | None = option(
        None, Count(1, limits.COMPONENTS), "Components to keep.", short="-q", automatic="the significant ones"
    )
    covariance_box: int | None = option(None, BOX, "Their box.", metavar="B", automatic="from the data; lstsq 16")
    method: str = option(
        "lowrank",
        Choice(("lowrank", "lstsq")),
        "lstsq is the paper's estimator, whose memory grows as the sixth power of the box.",
    )
    focus_mask: Path | None = option(None, File(), "Look for motion only within this mask.")
    nuisances: bool = option(True, Flag(), "Fit no contrast or pose error with the coordinates.")
    refine: bool = option(True, Flag(), "Keep the poses, B factors and defoci as they are given.")
    keep_surroundings: bool = option(
        False, Flag(), "Count what varies in a detergent belt or outside the mask, and give it coordinates."
    )


@dataclass(frozen=True)
class LaplacianOptions(Options):
    r: int | None = option(
        None,
        Count(1, limits.SPECTRAL_VOLUMES),
        "Spectral volumes, one for each eigenvector of the graph.",
        short="-r",
        automatic="as many as the images support",
    )
    k: int | None = option(
        None, Count(2, limits.NEIGHBOURS), "Neighbours.", short="-k", automatic="from the number of particles"
    )
    graph: str | None = option(
        None, Choice(("knn", "gaussian")), "The graph's weights.", automatic="knn; gaussian for a plain stack"
    )
    sigma: float | None = option(None, Amount(), "Width of the Gaussian weights.", automatic="from -k")
    symmetric: bool = option(False, Flag(), "The paper's binary weights and symmetric eigenvectors.")
    placement: bool = option(
        True, Flag(), "Keep the graph's eigenvectors, without placing the particles again from their images."
    )
    coords: Path | None = option(
        None, File(), "Another tool's embedding: .npy, .npz, .star, .cs or text.", replaces=("covariance", "coords")
    )
    coords_columns: str | None = option(
        None, Names(), "The columns, fields or arrays of --coords to use.", metavar="A,B"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coords_columns and not self.coords:
            raise UsageError("--coords-columns needs --coords.")
        if self.sigma and self.graph != "gaussian":
            raise UsageError("--sigma needs --graph gaussian.")

    def settled(self, planar: bool) -> Self:
        return replace(self, graph=self.graph or ("gaussian" if planar else "knn"))


@dataclass(frozen=True)
class SpecvolsOptions(Solving):
    diagonal: bool = option(False, Flag(), "The paper's block-diagonal approximation.")
    local_filter: bool = option(True, Flag(), "Let the prior depend on frequency alone, not on place.")


@dataclass(frozen=True)
class Presets(Options):
    paper: bool = option(False, Flag(), "The method as published. Other options override its settings.")


def with_paper_settings(given: Mapping[str, Any], box: int, planar: bool) -> dict[str, Any]:
    """The given options, and the paper's settings for the rest. `box` is that of the maps."""
    paper = {
        "solver": "cg",
        "prior": False,
        "local_filter": False,
        "no_mask": not given.get("mask"),
        "white_noise": True,
        "screen": False,
        "method": "lstsq",
        "covariance_box": min(limits.PAPER_BOX, box),
        "nuisances": False,
        "refine": False,
        "k": None if planar or given.get("graph") == "gaussian" else 10,
        "r": 15,
        "symmetric": True,
    }
    return paper | {name: value for name, value in given.items() if value is not None}
