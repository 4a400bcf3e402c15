"""Checks of what the user asserts about the molecule: its symmetry, and where it lies."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging import masks, symmetry
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.stages.checks.examined import ExaminedImages, inner

_SYMMETRIC = 0.7  # the agreement under the group's turns, over that without; moving parts cost a little
_TRIED = 4  # of a group's turns; a subgroup holds half of them at most
_CLEAR_SHELL = 5  # standard errors by which a shell's signal stands out, if it is to count
_MOLECULE = 0.15  # of the blurred map's peak
_COVERED = 0.6  # of the molecule, by a solvent mask


def symmetry_agreement(a: Acquisition, sample: ExaminedImages, turns: NDArray) -> float | None:
    """How well the images fit the map after the worst of these turns, against 1 without. None if there is no signal.

    The spherical average has every symmetry, so it is taken out. Each shell with a clear signal counts alike.
    """
    factor = sample.transfer(a)
    average = sample.by_shell(factor * sample.values.real) / sample.by_shell(factor**2).clip(1e-30)
    values = sample.values - factor * average[sample.shell].astype(np.float32)
    maps = sample.half_maps(factor, values)

    def slopes(turn: NDArray) -> tuple[NDArray, NDArray]:
        slices = factor * sample.predicted(maps, sample.turned(turn))
        size = sample.by_shell(inner(slices, slices)).clip(1e-30)
        return sample.by_shell(inner(values, slices)) / size, np.sqrt(1 / size)

    plain, error = slopes(np.eye(3))
    clear = plain > _CLEAR_SHELL * error
    if clear.sum() < 3:
        return None
    return min(float(np.mean(slopes(turn)[0][clear] / plain[clear])) for turn in turns)


def _some_turns(name: str) -> NDArray:
    turns = symmetry.operators(name)[1:]
    return turns[np.unique(np.linspace(0, len(turns) - 1, _TRIED + (len(turns) > _TRIED)).astype(int))]


def symmetry_warnings(a: Acquisition, sample: ExaminedImages, name: str) -> list[str]:
    agreement = symmetry_agreement(a, sample, _some_turns(name))
    if agreement is None or agreement >= _SYMMETRIC:
        return []
    settings = ("I1", "I2", "I3", "I4") if name.startswith("I") else ()
    fitting = [other for other in settings if (symmetry_agreement(a, sample, _some_turns(other)) or 0) >= _SYMMETRIC]
    remedy = f"They fit --sym {fitting[0]}." if fitting else "Check the group, and that its axes are RELION's."
    return [
        f"The particles do not have the symmetry {name}: turned by it, they fit their map only {max(agreement, 0):.0%} "
        f"as well. The mean is smeared, and the difference between the copies will pass for motion. {remedy}"
    ]


def mask_warnings(mean: NDArray, mask: NDArray, name: object, focus: bool = False) -> list[str]:
    """Whether a solvent mask holds the molecule, or a focus mask any of it."""
    outline = masks.blurred(mean)
    inside = masks.interpolate(mask, len(outline)).clip(0, 1)
    molecule = (outline > _MOLECULE * outline.max()) & (masks.centre_distance(len(outline)) < 0.5)
    if not molecule.any():
        return []
    advice = "Check that it was made on this refinement's map, with its origin, pixel size and hand."
    if focus and (inside * molecule).max() < 0.25:
        return [f"The focus mask {name} misses the molecule: the mean has next to no density in it. {advice}"]
    covered = float(np.average(inside[molecule], weights=outline[molecule]))
    if not focus and covered < _COVERED:
        return [f"The mask {name} covers only {covered:.0%} of the molecule, and motion outside it is missed. {advice}"]
    return []
