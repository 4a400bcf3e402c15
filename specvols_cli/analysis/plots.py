"""Charts, as PNG bytes. Matplotlib is used without pyplot, so no display is needed."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from specvols_cli.analysis.paths import MoviePath

_BLUE, _RED, _GREY = "#2166ac", "#d6402b", "#8c8c8c"


def _panels(count: int, width: float = 4.6) -> tuple[Figure, list[Axes]]:
    figure = Figure((width * count, 3.7))
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    figure.subplots_adjust(0.8 / (width * count), 0.15, 1 - 0.15 / (width * count), 0.91, wspace=1 / (width - 1))
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=5)
    return figure, axes


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def spectrum(ratios: NDArray, significant: NDArray, eigenvalues: NDArray) -> bytes:
    """The held-out variance along each component against the noise floor, and the covariance's eigenvalues."""
    figure, (left, right) = _panels(2)
    left.bar(np.arange(len(ratios)) + 1, ratios, color=np.where(significant, _BLUE, _GREY))
    left.axhline(1, color=_RED, label="noise floor")
    left.set(
        xlabel="tested component",
        ylabel="variance / noise",
        title="In held-out particles",
        ylim=(0, max(2, 1.1 * ratios.max())),
    )
    left.legend(frameon=False)
    right.bar(
        np.arange(len(eigenvalues)) + 1,
        100 * eigenvalues / eigenvalues.sum(),
        color=_BLUE if significant.any() else _GREY,
    )
    right.set(xlabel="coordinate", ylabel="% of the variance kept", title="Eigenvalues")
    for panel, count in ((left, len(ratios)), (right, len(eigenvalues))):
        panel.set_xticks(range(1, count + 1, -(-count // 12)))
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


def embedding(points: NDArray, eigenvectors: NDArray, path: MoviePath) -> bytes:
    """The density of particles in the first coordinates and in the first eigenvectors, with the movie's path."""
    figure, axes = _panels(2)
    planes = ((points, path.points, "coordinate"), (eigenvectors[:, 1:], path.weights[:, 1:], "eigenvector"))
    for panel, (cloud, line, name) in zip(axes, planes, strict=True):
        second = min(1, cloud.shape[1] - 1)
        _density(panel, cloud[:, 0], cloud[:, second])
        drawn = np.r_[line, line[:1]] if path.closed else line
        panel.plot(drawn[:, 0], drawn[:, second], ".-", color=_RED, label="movie")
        panel.plot(line[0, 0], line[0, second], "o", color="black", label="frame 1")
        panel.set(xlabel=f"{name} 1", ylabel=f"{name} {second + 1}")
    axes[0].legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 0.98))
    return _png(figure)


def nuisances(points: NDArray, against: Mapping[str, NDArray]) -> bytes:
    """The first two coordinates against each nuisance."""
    figure, axes = _panels(len(against), 9.2 / len(against))
    for panel, (name, values) in zip(axes, against.items(), strict=True):
        for i, colour in zip(range(points.shape[1]), (_BLUE, _RED), strict=False):
            panel.plot(
                values[:1500], points[:1500, i], ".", color=colour, markersize=2, alpha=0.6, label=f"coordinate {i + 1}"
            )
        panel.set(xlabel=name)
    axes[0].legend(frameon=False, ncols=2, markerscale=4, loc="lower left", bbox_to_anchor=(0, 0.98))
    return _png(figure)


def fsc(frequencies: NDArray, panels: Mapping[str, Mapping[str, NDArray]], shared_until: float | None = None) -> bytes:
    """A panel per title, a curve per label. In the last, frequencies below `shared_until` are marked as unsafe."""
    figure, axes = _panels(len(panels), 4.6 if len(panels) > 1 else 6.4)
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
