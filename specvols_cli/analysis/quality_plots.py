"""The figure of a deposited map: its FSC, its FSC by direction, and its Guinier plot."""

import io

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from specvols_cli.analysis import plots
from specvols_cli.analysis.plots import BLUE, GREY, RED
from specvols_cli.analysis.quality import MODEL_THRESHOLD, Quality
from specvols_cli.analysis.sharpening import Guinier
from specvols_cli.runtime import words

_TICKS = 5


def figure_files(quality: Quality, model_fsc: NDArray | None, title: str) -> dict[str, bytes]:
    """The same figure as "png" and as "pdf", whose text stays text."""
    figure, (overall, by_direction, guinier) = plots.panels(3, 11, 3.3)
    _overall(overall, quality, model_fsc)
    pixel_size = quality.field_of_view / (2 * (len(quality.fsc) - 1))
    overall.set_title(f"{title}: {words.resolution(quality.resolution, pixel_size)}")
    _by_direction(by_direction, quality)
    _guinier(guinier, quality.guinier)
    for panel in figure.axes:
        panel.legend(frameon=False, fontsize="small", loc="center left" if panel is not guinier else "upper right")

    png = plots.png(figure)
    figure.set_layout_engine("none")  # it has been laid out
    pdf = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png, "pdf": pdf.getvalue()}


def _fsc_axes(panel: Axes, quality: Quality) -> NDArray:
    """Returns the frequencies, along which the curves are drawn."""
    frequencies = np.arange(len(quality.fsc)) / quality.field_of_view
    plots.fsc_axes(panel, frequencies[-1])
    return frequencies


def _overall(panel: Axes, quality: Quality, model_fsc: NDArray | None) -> None:
    frequencies = _fsc_axes(panel, quality)
    panel.plot(frequencies, quality.unmasked_fsc, color=GREY, label="no mask")
    panel.plot(frequencies, quality.fsc, color=BLUE, label="mask, corrected")
    if model_fsc is not None:
        panel.plot(frequencies, model_fsc, color=RED, label="map and model")
        panel.axhline(MODEL_THRESHOLD, color=RED, linewidth=0.6, linestyle=":")


def _by_direction(panel: Axes, quality: Quality) -> None:
    frequencies = _fsc_axes(panel, quality)
    low, high = np.quantile(quality.directional_fsc, (0.05, 0.95), axis=0)
    panel.fill_between(frequencies, low, high, color=BLUE, alpha=0.25, linewidth=0, label="90% of directions")
    panel.plot(frequencies, quality.masked_fsc, color=BLUE, label="all directions")
    panel.set_title("By direction: {:.1f} to {:.1f} Å".format(*quality.directional_range))


def _guinier(panel: Axes, guinier: Guinier) -> None:
    shown = guinier.amplitudes > 0
    panel.plot(guinier.squared_frequencies[shown], np.log(guinier.amplitudes[shown]), color=BLUE, label="weighted")
    panel.set(xlabel="1 / resolution² (1/Å²)", ylabel="ln amplitude", title="Too few shells for a B-factor")
    panel.locator_params(nbins=_TICKS)
    if guinier.line is not None:
        fitted = guinier.squared_frequencies[guinier.fitted]
        panel.plot(fitted, np.polyval(guinier.line, fitted), color=RED, label="fit")
        panel.set_title(f"B-factor: {guinier.b_factor:.0f} Å²")
