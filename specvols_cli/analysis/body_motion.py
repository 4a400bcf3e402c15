"""A body's motion in numbers and words."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.operators.moving import pull
from specvols_cli.imaging import twists
from specvols_cli.imaging.twists import SHIFT, TURN
from specvols_cli.runtime.words import vector

_RANGE = (0.01, 0.99)  # of the particles
_FARTHEST_AXIS = 0.5  # boxes from a body's centre; a turn about an axis beyond it is better called a shift
_MINOR = 0.15  # of the mean square displacement: a mode with less goes unmentioned
_ORDERS = range(12, 1, -1)  # of the symmetries that are tried
_SYMMETRIC = 0.1  # the change under a symmetry's turn, over that under half of the turn
_NEARLY_ALL = 0.9  # of a circle


@dataclass(frozen=True)
class Mode:
    """One way in which a body moves. Vectors are (x, y, z), and places are in angstroms from the box's centre."""

    kind: str  # "turn" or "shift"
    axis: list[float]  # a unit vector
    point: list[float]  # on a turn's axis, the nearest to the body's centre; for a shift, that centre
    degrees: float  # the range that holds 98% of the particles
    angstroms: float  # the root mean square length of the paths of the body's mass over that range
    share: float  # of the body's mean square displacement
    symmetry: int  # the order of the body's own symmetry about a turn's axis
    ends: list[list[float]]  # the twists at the ends of the range

    def sentence(self) -> str:
        axis = vector(self.axis, digits=2)
        if self.kind == "shift":
            return f"shifts over {self.angstroms:.1f} Å along {axis}"
        point = vector(self.point)
        words = f"turns over {self.degrees:.1f}° ({self.angstroms:.1f} Å) about the axis {axis} through {point} Å"
        notes = [f"its own C{self.symmetry} axis"] * (self.symmetry > 1)
        notes += ["so it takes every angle"] * (self.degrees * self.symmetry > _NEARLY_ALL * 360)
        return ", ".join([words, *notes])


def centre_of(mass: NDArray) -> NDArray:
    """In boxes."""
    return np.average(twists.grid_points(len(mass)), 0, mass.ravel())


def modes(poses: NDArray, mass: NDArray, template: NDArray, field_of_view: float) -> list[Mode]:
    """The principal components of a body's twists (n, 6), by how far they move its mass. The first is always given."""
    metric = twists.metric(mass)
    centre = centre_of(mass)
    mean = poses.mean(0)
    variances, directions = linalg.eigh(metric @ np.cov(poses.T) @ metric, metric)
    principal: list[Mode] = []
    for share, direction in zip(variances[::-1] / max(variances.sum(), 1e-300), directions.T[::-1], strict=True):
        if principal and share < _MINOR:
            break
        turn = direction[TURN]
        velocity = direction[SHIFT] + np.cross(turn, centre)
        turns = np.linalg.norm(np.cross(turn, velocity)) < _FARTHEST_AXIS * turn @ turn
        axis = turn / np.linalg.norm(turn) if turns else velocity / np.linalg.norm(velocity)
        sign = np.sign(axis[np.abs(axis).argmax()])
        point = centre + np.cross(turn, velocity) / (turn @ turn) if turns else centre
        ends = np.quantile((poses - mean) @ metric @ direction * sign, _RANGE)
        principal.append(
            Mode(
                kind="turn" if turns else "shift",
                axis=((sign * axis).round(4) + 0).tolist(),
                point=((point * field_of_view).round(1) + 0).tolist(),
                degrees=round(float(np.degrees(np.ptp(ends) * np.linalg.norm(turn))), 2),
                angstroms=round(float(np.ptp(ends) * field_of_view), 2),
                share=round(float(share), 3),
                symmetry=_symmetry(template, mass, axis, point) if turns else 1,
                ends=(mean + np.outer(ends, sign * direction)).round(5).tolist(),
            )
        )
    return principal


def _symmetry(template: NDArray, mass: NDArray, axis: NDArray, point: NDArray) -> int:
    """The highest order of turn about an axis that leaves a body as it is, while half of that turn does not."""
    inside = mass.ravel() > 0
    radian = np.r_[np.cross(point, axis), axis]
    points = twists.grid_points(len(mass))[inside]
    values = template.ravel()[inside]
    for order in _ORDERS:
        turned = pull([template], np.outer([2 * np.pi / order, np.pi / order], radian), points)
        whole, half = np.var(turned - values, 1)
        if whole < _SYMMETRIC * half:
            return order
    return 1
