"""Parts that come and go: where they are, which nodes have them, and whether a part has gone or only moved."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import twists
from specvols_cli.inference.maps import combine
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.nodes import by_state

_BLUR = 1 / 40  # of the box: a part is told by its outline, not by its helices
_CLEAR = 0.3  # of a change's peak: weaker density is noise, or the halo that filtering leaves
_DENSE = 0.3  # of the densest voxels' value: a part's core
_EMPTIED = 0.5  # of a voxel's density, at least, must go
_LEAST_SIZE = 0.005  # of the molecule's density
_NEARBY = 2  # times a part's own width: how far it is looked for
_STILL = 1 / 3  # of the density that is lost nearby; a motion gains all of it elsewhere, and noise a little
_FRINGE = 0.2  # likewise: a part may leave together with a few others
_SAME = 0.9  # the correlation over the states from which two voxels belong to one part
_MOST_PARTS = 52


def _blurred(maps: NDArray) -> NDArray:
    return ndimage.gaussian_filter(maps, _BLUR * maps.shape[-1], axes=(-3, -2, -1))


@dataclass(frozen=True)
class Balance:
    """The density that a change of the map takes from a region, and what it takes and adds in and around it."""

    inside: float
    lost: float
    gained: float

    @classmethod
    def of(cls, change: NDArray, region: NDArray) -> "Balance":
        change = _blurred(change)
        peak = -change[region].min(initial=0)
        clear = np.where(np.abs(change) > _CLEAR * peak, change, 0)
        width = np.cbrt(6 / np.pi * region.sum())
        around = clear[ndimage.distance_transform_edt(~region) < _NEARBY * width]
        return cls(-clear[region].clip(max=0).sum(), -around.clip(max=0).sum(), around.clip(0).sum())

    @property
    def reappearing(self) -> float:
        """The share of the region's loss that turns up nearby. Another part that moves gains what it loses."""
        return float(np.clip(1 - (self.lost - self.gained) / max(self.inside, 1e-30), 0, 1))

    @property
    def is_a_part_leaving(self) -> bool:
        """Whether nothing moves much, and the region is no mere fringe of what goes."""
        return bool(self.gained < _STILL * self.lost and self.inside > _FRINGE * self.lost)


@dataclass(frozen=True)
class Part:
    region: NDArray  # (B, B, B) true for its voxels
    size: float  # its share of the whole molecule's density
    centre: NDArray  # (3,) x, y and z in boxes from the centre
    in_nodes: NDArray  # (J,) true for the nodes that have it


def _candidates(maps: NDArray) -> list[NDArray]:
    """Regions of dense voxels that empty in some of the maps (K, B, B, B), and do so together."""
    fullest = maps.max(0)
    lost = np.ptp(maps, axis=0)
    waiting = (fullest > _DENSE * np.quantile(fullest, 0.995)) & (lost > _EMPTIED * fullest)
    deviations = maps - maps.mean(0)
    deviations /= np.linalg.norm(deviations, axis=0).clip(1e-30)
    regions: list[NDArray] = []
    while waiting.any() and len(regions) < 4 * _MOST_PARTS:
        seed = np.unravel_index(np.argmax(lost * waiting), lost.shape)
        alike = waiting & (combine(deviations[:, *seed], deviations) > _SAME)
        pieces = ndimage.label(alike)[0]
        regions.append(pieces == pieces[seed])
        waiting &= ~regions[-1]
    return regions


@agreed
def find_parts(mean: NDArray, motions: NDArray, places: NDArray, shares: NDArray, states: NDArray) -> list[Part]:
    """By falling size. The nodes have `places` (J, d), `shares` and `states`, and the axes maps (d, B, B, B)."""
    centres = by_state(places, shares, states)
    maps = _blurred(mean + combine(centres, motions))
    fullest = maps.max(0)
    whole = fullest[fullest > _DENSE * np.quantile(fullest, 0.995)].sum()
    slopes = _blurred(motions)

    regions: dict[bytes, NDArray] = {}  # by the states that have them
    for region in _candidates(maps):
        levels = maps[:, region].sum(1)
        having = levels > (levels.min() + levels.max()) / 2
        if levels.max() > _LEAST_SIZE * whole:
            regions[having.tobytes()] = regions.get(having.tobytes(), False) | region

    parts = []
    for key, region in regions.items():
        having = np.frombuffer(key, bool)
        distances = np.linalg.norm(centres[having][:, None] - centres[~having], axis=2)
        with_it, without = np.unravel_index(distances.argmin(), distances.shape)
        step = centres[~having][without] - centres[having][with_it]
        if not Balance.of(combine(step, motions), region).is_a_part_leaving:
            continue
        slope = slopes[:, region].sum(1)
        levels = centres @ slope
        halfway = (np.median(levels[having]) + np.median(levels[~having])) / 2
        density = fullest[region]
        centre = np.average(twists.grid_points(len(mean))[region.ravel()], 0, density)
        parts.append(Part(region, float(density.sum() / whole), centre, places @ slope > halfway))
    return sorted(parts, key=lambda part: -part.size)[:_MOST_PARTS]
