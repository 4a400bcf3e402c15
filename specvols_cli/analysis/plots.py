"""Charts that are written as files. Matplotlib is used without pyplot, so no display is needed."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from specvols_cli.analysis.resolution import THRESHOLD, resolution_ticks

BLUE = "#2166ac"
RED = "#d6402b"
GREY = "#8c8c8c"
_LEGEND_ROWS = 16  # that fit beside a panel
_LEGEND_WIDTH = 1.0  # inches, of one column


def panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """Side by side in a figure of so many inches, with room for whatever is written around them."""
    figure = Figure((width, height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def fsc_axes(panel: Axes, finest: float) -> None:
    """For curves against the frequency in 1/Å, up to `finest`."""
    ticks = resolution_ticks(finest)
    panel.set_xticks(list(ticks), list(ticks.values()))
    panel.set(xlabel="resolution (Å)", ylabel="Fourier shell correlation", xlim=(0, finest), ylim=(-0.1, 1.03))
    panel.axhline(THRESHOLD, color="black", linewidth=0.6, linestyle=":")


def fsc(frequencies: NDArray, curves: Mapping[str, NDArray], title: str = "") -> Figure:
    """The legend names every curve."""
    columns = -(-len(curves) // _LEGEND_ROWS)
    figure, (panel,) = panels(1, 5.6 + columns * _LEGEND_WIDTH, 3.9)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for colour, (label, curve) in zip(colours, curves.items(), strict=True):
        panel.plot(frequencies[1:], curve[1:], color=colour, linewidth=1.2, label=label)
    fsc_axes(panel, frequencies[-1])
    panel.set_title(title)
    figure.legend(loc="outside right upper", ncols=columns, fontsize=8, frameon=False)
    return figure
