"""Charts, as PNG bytes. Matplotlib is used without pyplot, so no display is needed."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

_BLUE, _RED, _GREY = "#2166ac", "#d6402b", "#8c8c8c"
_SMALL, _LARGE = (4.2, 3.1), (6.4, 3.7)  # a panel in inches; a small one is still legible on a phone
_DOTS = 1500  # more only hide one another


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure((width * count, height))
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    figure.subplots_adjust(
        0.8 / (width * count), 0.55 / height, 1 - 0.15 / (width * count), 0.91, wspace=1 / (width - 1)
    )
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=5)
    return figure, axes


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def _bars(heights: ArrayLike, blue: NDArray, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure, (panel,) = _panels(1, *_SMALL)
    count = len(blue)
    panel.bar(np.arange(count) + 1, heights, color=np.where(blue, _BLUE, _GREY))
    panel.set(xlabel=xlabel, ylabel=ylabel, xticks=range(1, count + 1, -(-count // 9)))
    return figure, panel


def scores(z_scores: Sequence[float], counted: NDArray, threshold: float) -> bytes:
    """Each tested component's z-score, against the one that it must pass."""
    figure, panel = _bars(z_scores, counted, "component", "z-score")
    panel.axhline(threshold, color=_RED, label="threshold")
    panel.set_ylim(top=1.1 * max(*z_scores, 1.5 * threshold))
    panel.legend(frameon=False, loc="upper right")
    return _png(figure)


def eigenvalues(values: NDArray, real: bool) -> bytes:
    figure, _ = _bars(100 * values / values.sum(), np.full(len(values), real), "coordinate", "% of the variance kept")
    return _png(figure)


def _density(panel: Axes, x: NDArray, y: NDArray) -> None:
    spans = [
        (low - 0.06 * (high - low) - 1e-9, high + 0.06 * (high - low) + 1e-9)
        for low, high in np.quantile([x, y], [0.001, 0.999], axis=1).T
    ]
    counts = np.histogram2d(x, y, int(np.clip(np.sqrt(len(x)) * 0.7, 20, 90)), spans)[0]
    panel.imshow(
        np.sqrt(counts.T),
        "Blues",
        origin="lower",
        extent=(*spans[0], *spans[1]),
        aspect="auto",
        interpolation="nearest",
    )


def embedding(axes: Mapping[str, NDArray], path: NDArray, closed: bool) -> bytes:
    """The density of particles on two named axes, with the movie's path (frames, 2)."""
    figure, (panel,) = _panels(1, *_SMALL)
    (across, x), (up, y) = axes.items()
    _density(panel, x, y)
    drawn = np.r_[path, path[:1]] if closed else path
    panel.plot(*drawn.T, ".-", color=_RED, label="movie")
    panel.plot(*path[0], "o", color="black", label="frame 1")
    panel.set(xlabel=across, ylabel=up)
    panel.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 0.96))
    return _png(figure)


def nuisance(points: NDArray, values: NDArray, name: str) -> bytes:
    """The first two coordinates against something that they should not follow."""
    figure, (panel,) = _panels(1, *_SMALL)
    for i, colour in zip(range(points.shape[1]), (_BLUE, _RED), strict=False):
        label = f"coordinate {i + 1}"
        panel.plot(values[:_DOTS], points[:_DOTS, i], ".", color=colour, markersize=2, alpha=0.6, label=label)
    panel.set(xlabel=name)
    panel.legend(frameon=False, ncols=2, markerscale=4, loc="lower left", bbox_to_anchor=(-0.1, 0.96))
    return _png(figure)


def fsc(
    frequencies: NDArray,
    panels: Mapping[str, Mapping[str, NDArray]],
    shared_until: float | None = None,
    small: bool = False,
) -> bytes:
    """A panel per title, a curve per label. In the last, frequencies below `shared_until` are marked as unsafe."""
    figure, axes = _panels(len(panels), *(_SMALL if small else _LARGE))
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
        named = np.linspace(0, len(curves) - 1, min(len(curves), 5)).round()
        for i, (label, curve) in enumerate(curves.items()):
            panel.plot(frequencies[1:], curve[1:], color=colours[i], linewidth=1.2, label=label if i in named else None)
        panel.axhline(0.143, color=_GREY, linestyle=":")
        panel.set(xlabel="frequency (1/Å)", ylabel="FSC", title=title, ylim=(-0.1, 1.05), xlim=(0, frequencies[-1]))
    if shared_until:
        axes[-1].axvspan(0, shared_until, color="#f3e3c3", label="not independent", zorder=0)
    for panel in axes:
        panel.legend(fontsize=8, loc="best", framealpha=0.9, edgecolor="none")
    return _png(figure)
