"""A landscape as curves, for its own charts and the report's. Places are in per cent of the main change's range."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.landscape_paths import main_route
from specvols_cli.formats.jobs.landscapes import Landscape

MAIN_CHANGE = "main change (% of its range)"
ENERGY = "free energy (kT)"
_POINTS = 160
_BUMP = 0.8  # of the distance between nodes: wide enough to hide them
_LONE_BUMP = 10.0  # per cent, where there is only one node
_INTERVAL = 1.96  # standard errors, for 95%


def places(landscape: Landscape) -> NDArray:
    """(J, a): the nodes along the landscape's axes, the first of which runs from 0 to 100."""
    axes = landscape.node_axes
    per_cent = 100 / (np.ptp(axes[:, 0]) or 1)
    return (axes - axes.min(0)) * per_cent


def blurred(landscape: Landscape, along: NDArray) -> tuple[NDArray, NDArray]:
    """A grid along one column (J,) of `places`, and each node's bump (points, J) on it."""
    steps = np.linalg.norm(np.diff(places(landscape)[landscape.links], axis=1), axis=2)
    width = _BUMP * np.median(steps) if len(steps) else _LONE_BUMP
    grid = np.linspace(along.min() - 3 * width, along.max() + 3 * width, _POINTS)
    return grid, np.exp(-0.5 * ((grid[:, None] - along) / width) ** 2)


def crowding(landscape: Landscape, node_shares: NDArray) -> tuple[NDArray, NDArray]:
    """A grid along the main change, and for each row (C, J) of shares, the per cent of particles in 1% of it."""
    grid, bumps = blurred(landscape, places(landscape)[:, 0])
    densities = node_shares @ bumps.T
    return grid, 100 * densities / np.trapezoid(densities, grid)[:, None]


@dataclass(frozen=True)
class Profile:
    """The free energy at m places along the main route."""

    title: str  # of the axis
    way: NDArray  # (m,) from 0 to 100
    energies: NDArray  # (m,) in kT
    margins: NDArray  # (m,) of their 95% intervals
    passed: NDArray  # (k,) the places that are states' peaks
    states: NDArray  # (k,) from 0

    @classmethod
    def of(cls, landscape: Landscape) -> "Profile":
        chain = main_route(landscape)
        along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(landscape.node_axes[chain], axis=0), axis=1))]
        passed = np.flatnonzero(np.isin(chain, landscape.peaks))
        return cls(
            title="way from state 1 to state 2 (%)" if len(landscape.peaks) > 1 else "way from end to end (%)",
            way=100 * along / (along[-1] or 1),
            energies=landscape.energies[chain],
            margins=_INTERVAL * landscape.energy_errors[chain],
            passed=passed,
            states=landscape.node_states[chain[passed]],
        )
