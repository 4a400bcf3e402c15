"""The bodies' motions as drawings for ChimeraX, whose coordinates are angstroms from a map's corner."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.body_motion import Mode
from specvols_cli.analysis.pictures import body_colour
from specvols_cli.imaging import twists
from specvols_cli.runtime import words

_ARROWS = 6  # of each mode
_SEGMENT_DEGREES = 15  # of a curved arrow
_AXIS_LENGTH, _THICKNESS = 0.5, 0.004  # boxes


def _colour(body: int) -> str:
    return body_colour(body + 1)[0]


def _far_apart(mass: NDArray) -> NDArray:
    """A few of a body's voxels (P, 3), each as far from those before as can be. They lie on its surface."""
    points = twists.grid_points(len(mass))[mass.ravel() > 0]
    chosen = [points.mean(0)]
    for _ in range(_ARROWS):
        chosen.append(points[np.linalg.norm(points[:, None] - chosen, axis=2).min(1).argmax()])
    return np.array(chosen[1:])


def arrows(motions: Sequence[Sequence[Mode]], masses: Sequence[NDArray], field_of_view: float) -> str:
    """A BILD file: for each mode of each body, its axis and the paths of a few points over its range."""
    radius = _THICKNESS * field_of_view
    lines = []

    def between(start: NDArray, stop: NDArray) -> str:
        return " ".join(f"{(value + 0.5) * field_of_view:.2f}" for value in (*start, *stop))

    for body, (modes, mass) in enumerate(zip(motions, masses, strict=True)):
        for mode in modes:
            lines += [f".comment body {body + 1} {words.in_ascii(mode.sentence())}", f".color {_colour(body)}"]
            if mode.kind == "turn":
                point = np.array(mode.point) / field_of_view
                reach = np.array(mode.axis) * _AXIS_LENGTH / 2
                lines.append(f".cylinder {between(point - reach, point + reach)} {radius / 2:.2f}")
            path = np.linspace(mode.ends[0], mode.ends[1], 2 + int(mode.degrees / _SEGMENT_DEGREES))
            rotations, shifts = twists.motions(path)
            for start in _far_apart(mass):
                *shaft, tip = pairwise(rotations @ start + shifts)
                lines += [f".cylinder {between(*segment)} {radius:.2f}" for segment in shaft]
                lines.append(f".arrow {between(*tip)} {radius:.2f} {3 * radius:.2f} 0.6")
    return "\n".join(lines) + "\n"


def script(maps: Sequence[str], level: float, drawing: str) -> str:
    lines = ["# Shows the bodies and their motions. In a new ChimeraX session: open bodies.cxc"]
    for body, name in enumerate(maps):
        lines += [f"open {name}", f"volume #{body + 1} level {level:.6g} step 1 color {_colour(body)}"]
    return "\n".join([*lines, f"open {drawing}"]) + "\n"
