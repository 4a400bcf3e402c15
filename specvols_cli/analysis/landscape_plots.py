"""Charts of a landscape's free energy, as PNG bytes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_curves as curves
from specvols_cli.analysis import plots
from specvols_cli.analysis.landscape_curves import ENERGY, MAIN_CHANGE, Profile
from specvols_cli.analysis.landscape_paths import main_route
from specvols_cli.analysis.plots import BLUE, RED
from specvols_cli.formats.jobs.landscapes import CAVEAT, Landscape

_HIGHEST = 8  # kT: one particle in three thousand
_MOST_DRAWN = 10  # conditions: as many as there are colours
_MOST_WITH_SHARES = 8  # states; more labels are only numbers
_LONGEST_NAME = 28  # characters of a condition's name, beyond which the legend would squeeze the panels
_LABEL_STEP = 13  # points between the places that are tried for a label
_LABEL_RINGS = 6  # of such places around its state


def _offsets() -> list[tuple[float, float]]:
    """Where a label may stand, the nearest first."""
    directions = [(0, 1), (1.6, 0), (-1.6, 0), (0, -1), (1.6, 1), (-1.6, 1), (1.6, -1), (-1.6, -1)]
    reaches = [_LABEL_STEP * ring for ring in range(1, _LABEL_RINGS + 1)]
    return [(reach * across, reach * up) for reach in reaches for across, up in directions]


def _spread_labels(panel: Axes) -> None:
    """Move each state's label to the nearest free place within the panel. One that finds none is left out."""
    frame = panel.get_window_extent()
    taken: list[Bbox] = []
    for label in [text for text in panel.texts if isinstance(text, Annotation)]:
        for offset in _offsets():
            label.set_position(offset)
            extent = label.get_window_extent()
            if frame.contains(*extent.p0) and frame.contains(*extent.p1) and not extent.count_overlaps(taken):
                taken.append(extent)
                panel.annotate("", label.xy, offset, textcoords="offset points", arrowprops=_leader())
                break
        else:
            label.remove()


def _leader() -> dict:
    return {"arrowstyle": "-", "color": RED, "linewidth": 0.6, "shrinkA": 7, "shrinkB": 3}


def _png(figure: Figure) -> bytes:
    figure.supxlabel(CAVEAT, x=0.01, ha="left", fontsize=8, color="0.35")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # the labels are placed for this layout
    for panel in figure.axes:
        _spread_labels(panel)
    return plots.png(figure)


def _mark(panel: Axes, landscape: Landscape, states: NDArray, x: NDArray, y: NDArray) -> None:
    panel.scatter(x, y, 22, RED, edgecolors="white", zorder=3)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}
    for state, place in zip(states, zip(x, y, strict=True), strict=True):
        text = f"{state + 1}: {landscape.shares[state]:.0%}" if len(states) <= _MOST_WITH_SHARES else str(state + 1)
        label = panel.annotate(text, place, (0, 0), textcoords="offset points", ha="center", va="center")
        label.set(fontsize=9, color=RED, weight="bold", bbox=backing, in_layout=False)


def _energy(density: NDArray) -> NDArray:
    return -np.log(density / density.max() + 1e-12)


def profile(landscape: Landscape) -> bytes:
    """The free energy of the first axis alone, and along the main path with its 95% band."""
    figure, (left, right) = plots.panels(2, 9.6, 3.9)
    grid, (density,) = curves.crowding(landscape, landscape.node_shares[None])
    energies = _energy(density)
    peaks = curves.places(landscape)[landscape.peaks, 0]
    heights = np.interp(peaks, grid, energies)
    left.plot(grid, energies, color=BLUE)
    _mark(left, landscape, np.arange(len(peaks)), peaks, heights)
    left.set(xlabel=MAIN_CHANGE, ylabel=ENERGY, title="Along the main change")
    left.set_ylim(-0.4, max(_HIGHEST, heights.max() + 1))

    path = Profile.of(landscape)
    low, high = path.energies - path.margins, path.energies + path.margins
    right.fill_between(path.way, low, high, color=BLUE, alpha=0.2, linewidth=0)
    right.plot(path.way, path.energies, color=BLUE)
    _mark(right, landscape, path.states, path.way[path.passed], path.energies[path.passed])
    right.set(xlabel=path.title, ylabel=ENERGY, title="Along the easiest way, with its 95% band")
    right.set(xlim=(-10, 110), ylim=(-0.4, max(path.energies.max() + 1.5, 3)))
    return _png(figure)


def plane(landscape: Landscape) -> bytes:
    """The free energy of the first two axes, with the states and the main path."""
    figure, (panel,) = plots.panels(1, 6.6, 5.2)
    first, second = np.pad(curves.places(landscape), ((0, 0), (0, 1))).T[:2]
    across, by_first = curves.blurred(landscape, first)
    up, by_second = curves.blurred(landscape, second)
    energies = _energy(by_second * landscape.node_shares @ by_first.T)
    drawn = panel.contourf(across, up, energies, np.arange(0, _HIGHEST + 0.1, 0.5), cmap="YlGnBu_r")
    figure.colorbar(drawn, ax=panel, label=ENERGY)
    chain = main_route(landscape)
    peaks = landscape.peaks
    panel.plot(first[chain], second[chain], color=RED, linewidth=1, linestyle="--")
    _mark(panel, landscape, np.arange(len(peaks)), first[peaks], second[peaks])
    panel.set(xlabel=MAIN_CHANGE, ylabel="second change (on the same scale)", title="The landscape")
    if landscape.node_axes.shape[1] == 1:
        panel.set(ylabel="the particles differ in one way only", yticks=[])
    return _png(figure)


def _shortened(name: str) -> str:
    """Names often differ only at one end, so both are kept."""
    kept = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: kept - 1]}…{name[-kept:]}"


def conditions(landscape: Landscape) -> bytes:
    """The conditions over each other: their particles along the first axis, and their shares of the states."""
    comparison = landscape.comparison
    assert comparison
    figure, (left, right) = plots.panels(2, 11, 3.9)
    drawn = np.sort(np.argsort(-comparison.molecules, kind="stable")[:_MOST_DRAWN])
    grid, densities = curves.crowding(landscape, comparison.node_shares[drawn])
    lines = left.plot(grid, densities.T)
    numbers = np.arange(len(landscape.shares)) + 1
    width = 0.8 / len(drawn)
    for place, condition in enumerate(drawn):
        shares, low, high = 100 * comparison.shares[condition].T
        margins = np.array([shares - low, high - shares]).clip(0)
        right.bar(numbers + (place + 0.5) * width - 0.4, shares, width, yerr=margins)
    _mark(left, landscape, numbers - 1, curves.places(landscape)[landscape.peaks, 0], np.zeros(len(numbers)))

    names = [_shortened(name) for name in comparison.names[drawn].tolist()]
    title = "condition" if len(drawn) == len(comparison.names) else f"the {len(drawn)} largest"
    legend = figure.legend(lines, names, title=title, loc="outside right upper", frameon=False, fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)  # the names are the user's
    left.set(xlabel=MAIN_CHANGE, ylabel="particles (% in 1% of the range)", title="Along the main change")
    right.set(xlabel="state", ylabel="share (%)", title="Shares, with 95% intervals")
    right.set_xticks(numbers[:: -(-len(numbers) // _MOST_DRAWN)])
    return _png(figure)
