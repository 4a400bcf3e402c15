"""The figure of a deposited map: its FSC, its FSC by direction, and its Guinier plot."""

import io

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from specvols_cli.analysis.quality import MODEL_THRESHOLD, Quality
from specvols_cli.analysis.resolution import THRESHOLD
from specvols_cli.analysis.sharpening import Guinier

_BLUE = "#2166ac"
_RED = "#d6402b"
_GREY = "#8c8c8c"
_TICKS = 5


def figure_files(quality: Quality, model_fsc: NDArray | None, title: str) -> dict[str, bytes]:
    """The same figure as "png" and as "pdf", whose text stays text."""
    figure = Figure((11, 3.3))
    overall, by_direction, guinier = figure.subplots(1, 3)
    figure.subplots_adjust(0.06, 0.16, 0.98, 0.9, wspace=0.3)
    _overall(overall, quality, model_fsc)
    overall.set_title(f"{title}: {quality.resolution:.1f} Å")
    _by_direction(by_direction, quality)
    _guinier(guinier, quality.guinier)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(frameon=False, fontsize="small", loc="center left" if panel is not guinier else "upper right")

    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110, pil_kwargs={"compress_level": 1})
    pdf = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _fsc_axes(panel: Axes, quality: Quality) -> NDArray:
    """Returns the shells, along which the curves are drawn."""
    shells = np.arange(len(quality.fsc))
    ticks = shells[-1] * np.arange(1, _TICKS + 1) / _TICKS
    panel.set_xticks(ticks, [f"{quality.field_of_view / tick:.1f}" for tick in ticks])
    panel.set(xlabel="resolution (Å)", ylabel="Fourier shell correlation", xlim=(0, shells[-1]), ylim=(-0.1, 1.03))
    panel.axhline(THRESHOLD, color="black", linewidth=0.6, linestyle=":")
    return shells


def _overall(panel: Axes, quality: Quality, model_fsc: NDArray | None) -> None:
    shells = _fsc_axes(panel, quality)
    panel.plot(shells, quality.unmasked_fsc, color=_GREY, label="no mask")
    panel.plot(shells, quality.fsc, color=_BLUE, label="mask, corrected")
    if model_fsc is not None:
        panel.plot(shells, model_fsc, color=_RED, label="map and model")
        panel.axhline(MODEL_THRESHOLD, color=_RED, linewidth=0.6, linestyle=":")


def _by_direction(panel: Axes, quality: Quality) -> None:
    shells = _fsc_axes(panel, quality)
    low, high = np.quantile(quality.directional_fsc, (0.05, 0.95), axis=0)
    panel.fill_between(shells, low, high, color=_BLUE, alpha=0.25, linewidth=0, label="90% of directions")
    panel.plot(shells, quality.masked_fsc, color=_BLUE, label="all directions")
    panel.set_title("By direction: {:.1f} to {:.1f} Å".format(*quality.directional_range))


def _guinier(panel: Axes, guinier: Guinier) -> None:
    shown = guinier.amplitudes > 0
    panel.plot(guinier.squared_frequencies[shown], np.log(guinier.amplitudes[shown]), color=_BLUE, label="weighted")
    panel.set(xlabel="1 / resolution² (1/Å²)", ylabel="ln amplitude", title="Too few shells for a B-factor")
    panel.locator_params(nbins=_TICKS)
    if guinier.line is not None:
        fitted = guinier.squared_frequencies[guinier.fitted]
        panel.plot(fitted, np.polyval(guinier.line, fitted), color=_RED, label="fit")
        panel.set_title(f"B-factor: {guinier.b_factor:.0f} Å²")
