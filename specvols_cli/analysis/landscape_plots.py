"""Charts of a landscape's free energy, as PNG bytes."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from specvols_cli.analysis.landscape_paths import main_route
from specvols_cli.formats.jobs.landscapes import CAVEAT, Landscape

_BLUE, _RED = "#2166ac", "#d6402b"
_HIGHEST = 8  # kT: one particle in three thousand
_POINTS = 160
_MOST_DRAWN = 10  # conditions: as many as there are colours
_ENERGY = "free energy / kT"


def _png(figure: Figure) -> bytes:
    figure.text(0.01, 0.012, CAVEAT, fontsize=8, color="0.35")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def _blurred(landscape: Landscape, places: NDArray) -> tuple[NDArray, NDArray]:
    """A grid along one axis, and each node's bump (points, J) on it, as wide as the nodes are apart."""
    steps = np.linalg.norm(np.diff(landscape.node_axes[landscape.links], axis=1), axis=2)
    width = 0.8 * np.median(steps) if len(steps) else 0.5
    grid = np.linspace(places.min() - 3 * width, places.max() + 3 * width, _POINTS)
    return grid, np.exp(-0.5 * ((grid[:, None] - places) / width) ** 2)


def _energy(density: NDArray) -> NDArray:
    return -np.log(density / density.max() + 1e-12)


def _mark(panel: Axes, landscape: Landscape, states: NDArray, x: NDArray, y: NDArray) -> None:
    panel.scatter(x, y, 22, _RED, edgecolors="white", zorder=3)
    for state, place in zip(states, zip(x, y, strict=True), strict=True):
        text = f"{state + 1}: {landscape.shares[state]:.0%}" if len(states) <= 8 else str(state + 1)
        panel.annotate(text, place, (4, 5), textcoords="offset points", fontsize=9, color=_RED, weight="bold")


def profile(landscape: Landscape) -> bytes:
    """The free energy of the first axis alone, and along the main path with its 95% band."""
    figure = Figure((9.6, 3.9))
    left, right = figure.subplots(1, 2)
    figure.subplots_adjust(0.06, 0.18, 0.98, 0.91, wspace=0.18)
    first = landscape.node_axes[:, 0]
    states = np.arange(len(landscape.peaks))
    grid, bumps = _blurred(landscape, first)
    energies = _energy(bumps @ landscape.node_shares)
    left.plot(grid, energies, color=_BLUE)
    _mark(left, landscape, states, first[landscape.peaks], np.interp(first[landscape.peaks], grid, energies))
    left.set(xlabel="axis 1 / a particle's error", ylabel=_ENERGY, ylim=(-0.4, _HIGHEST), title="Along the first axis")

    chain = main_route(landscape)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(landscape.node_axes[chain], axis=0), axis=1))]
    energies = landscape.energies[chain]
    margin = 1.96 * landscape.energy_errors[chain]
    right.fill_between(along, energies - margin, energies + margin, color=_BLUE, alpha=0.2, linewidth=0)
    right.plot(along, energies, color=_BLUE)
    passed = np.flatnonzero(np.isin(chain, landscape.peaks))
    _mark(right, landscape, landscape.node_states[chain[passed]], along[passed], energies[passed])
    title = "From state 1 to state 2" if len(states) > 1 else "From end to end"
    right.set(xlabel="path / a particle's error", ylabel=_ENERGY, title=f"{title}, with 95% band")
    right.set_ylim(-0.4, max(energies.max() + 1.5, 3))
    for panel in (left, right):
        panel.margins(x=0.1)
        panel.spines[["top", "right"]].set_visible(False)
    return _png(figure)


def plane(landscape: Landscape) -> bytes:
    """The free energy of the first two axes, with the states and the main path."""
    figure = Figure((6.6, 5.2))
    panel = figure.subplots()
    figure.subplots_adjust(0.11, 0.14, 0.99, 0.93)
    flat = landscape.node_axes.shape[1] == 1
    first, second = np.pad(landscape.node_axes, ((0, 0), (0, 1))).T[:2]
    across, by_first = _blurred(landscape, first)
    up, by_second = _blurred(landscape, second)
    energies = _energy(by_second * landscape.node_shares @ by_first.T)
    drawn = panel.contourf(across, up, energies, np.arange(0, _HIGHEST + 0.1, 0.5), cmap="YlGnBu_r")
    figure.colorbar(drawn, ax=panel, label=_ENERGY)
    chain = main_route(landscape)
    peaks = landscape.peaks
    panel.plot(first[chain], second[chain], color=_RED, linewidth=1, linestyle="--")
    _mark(panel, landscape, np.arange(len(peaks)), first[peaks], second[peaks])
    label = "the particles differ along one axis only" if flat else "axis 2 / a particle's error"
    panel.set(xlabel="axis 1 / a particle's error", ylabel=label, title="The landscape on its first two axes")
    return _png(figure)


def conditions(landscape: Landscape) -> bytes:
    """The conditions over each other: their particles along the first axis, and their shares of the states."""
    comparison = landscape.comparison
    assert comparison
    figure = Figure((9.6, 3.9))
    left, right = figure.subplots(1, 2)
    figure.subplots_adjust(0.06, 0.18, 0.98, 0.91, wspace=0.18)
    drawn = np.sort(np.argsort(-comparison.molecules, kind="stable")[:_MOST_DRAWN])
    first = landscape.node_axes[:, 0]
    grid, bumps = _blurred(landscape, first)
    numbers = np.arange(len(landscape.shares)) + 1
    width = 0.8 / len(drawn)
    curves = []
    for place, condition in enumerate(drawn):
        density = bumps @ comparison.node_shares[condition]
        curves += left.plot(grid, density / np.trapezoid(density, grid))
        shares, low, high = 100 * comparison.shares[condition].T
        margins = np.array([shares - low, high - shares]).clip(0)
        right.bar(numbers + (place + 0.5) * width - 0.4, shares, width, yerr=margins)
    _mark(left, landscape, numbers - 1, first[landscape.peaks], np.zeros(len(numbers)))
    legend = left.legend(curves, comparison.names[drawn].tolist(), title="condition", frameon=False, fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)  # the names are the user's
    which = "" if len(drawn) == len(comparison.names) else f": the {len(drawn)} largest conditions"
    left.set(xlabel="axis 1 / a particle's error", ylabel="density of particles", title=f"Along the first axis{which}")
    right.set(xlabel="state", ylabel="share / %", xticks=numbers, title="Shares, with 95% intervals")
    for panel in (left, right):
        panel.spines[["top", "right"]].set_visible(False)
    return _png(figure)
