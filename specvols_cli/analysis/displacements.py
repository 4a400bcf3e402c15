"""A deformation in numbers, and as arrows for ChimeraX, whose coordinates are angstroms from a map's corner."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures
from specvols_cli.engine.operators.warping import MOVES, OCCUPANCY
from specvols_cli.formats.jobs.results.deform import MotionEntry
from specvols_cli.imaging import fourier, masks, twists
from specvols_cli.stages.deformation.model import Deformation, at_places, on_grid

_BOX = 48  # fields are smooth, so they are measured on a coarse grid
_RANGE = 2  # standard deviations to either side, that an arrow spans
_ARROW_SPACING = 0.07  # boxes
_SHORTEST_ARROW = 3  # times its error
_THICKNESS = 0.003  # boxes
_COLOURS = ("orange", "blue", "green", "purple", "red", "cyan")


@dataclass(frozen=True)
class Displacements:
    """The two half-sets' deformations of a molecule. Lengths are in angstroms."""

    halves: tuple[Deformation, Deformation]
    places: NDArray  # (P, 3) of the molecule's voxels, in boxes
    field_of_view: float

    @classmethod
    def of(cls, halves: tuple[Deformation, Deformation], volume: NDArray, field_of_view: float) -> "Displacements":
        coarse = fourier.resize(volume, min(_BOX, len(volume)))
        dense = coarse.ravel() >= min(pictures.contour_level(coarse), coarse.max())
        return cls(halves, twists.grid_points(len(coarse))[dense], field_of_view)

    @property
    def _average_and_error(self) -> NDArray:
        """The controls (2, J, 4, S, S, S) of the half-sets' average and of half their difference."""
        first, second = (half.controls for half in self.halves)
        controls = np.array([first + second, first - second]) / 2
        controls[:, :, MOVES] *= self.field_of_view
        return controls

    def maps(self, window: NDArray) -> NDArray:
        """(2, N, N, N): the root mean square displacement over the particles, and its error, inside a window."""
        fields = on_grid(self._average_and_error[:, :, MOVES], _BOX)
        return masks.interpolate(np.sqrt(np.square(fields).sum((1, 2))), len(window)) * (window > 0)

    def overall(self) -> tuple[float, float]:
        """The same, over the molecule."""
        squares = np.square(at_places(self._average_and_error[:, :, MOVES], self.places))
        displacement, error = np.sqrt(squares.sum((1, 2)).mean(1))
        return float(displacement), float(error)

    def entries(self, known: NDArray) -> list[MotionEntry]:
        """`known` (d,) is the share of each coordinate's variance that the images determine."""
        squares = np.square(at_places(self._average_and_error[:, : len(known)], self.places)).mean(-1)
        moves, errors = np.sqrt(squares[:, :, MOVES].sum(2))
        return [
            {
                "number": index + 1,
                "angstroms": round(float(moves[index]), 2),
                "error_angstroms": round(float(errors[index]), 2),
                "occupancy": round(float(np.sqrt(squares[0, index, OCCUPANCY])), 3),
                "known": round(float(share), 2),
            }
            for index, share in enumerate(known)
        ]

    def arrows(self) -> str:
        """A BILD file: for each coordinate, arrows along its displacement wherever that stands above its error."""
        cells = np.floor(self.places / _ARROW_SPACING).astype(int)
        places = self.places[np.unique(cells, axis=0, return_index=True)[1]]
        dimensions = self.halves[0].features.dimensions
        moves, errors = at_places(self._average_and_error[:, :dimensions, MOVES], places).swapaxes(2, 3)
        radius = _THICKNESS * self.field_of_view
        lines = []
        for index in range(dimensions):
            lines += [f".comment coordinate {index + 1}", f".color {_COLOURS[index % len(_COLOURS)]}"]
            typical_error = np.sqrt(np.square(errors[index]).sum(1).mean())
            clear = np.linalg.norm(moves[index], axis=1) > max(_SHORTEST_ARROW * typical_error, radius)
            for centre, move in zip((places[clear] + 0.5) * self.field_of_view, moves[index, clear], strict=True):
                ends = " ".join(f"{value:.2f}" for value in (*centre - _RANGE * move, *centre + _RANGE * move))
                lines.append(f".arrow {ends} {radius:.2f} {3 * radius:.2f} 0.7")
        return "\n".join(lines) + "\n"


def script(level: float, most_angstroms: float) -> str:
    """For ChimeraX: the map, coloured by how far each place moves, and the arrows."""
    lines = [
        "# Shows the molecule and its motions. In a new ChimeraX session: open deform.cxc",
        "open canonical.mrc",
        f"volume #1 level {level:.6g} step 1",
        "open displacement.mrc",
        "volume #2 hide",
        f"color sample #1 map #2 palette white:gold:red range 0,{max(most_angstroms, 0.1):.2f}",
        "open deform.bild",
    ]
    return "\n".join(lines) + "\n"
