"""What stands in for the explorer on paper or without WebGL."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures, surfaces
from specvols_cli.analysis.lasso import named_axes
from specvols_cli.analysis.paths import MoviePath
from specvols_cli.report import charts, markup
from specvols_cli.report.charts import Axis, Chart
from specvols_cli.report.result import Result

_FRAMES = 6
_VOLUMES = 7  # spectral volumes, beside the mean and the variance
_STRAYS = 0.001  # the share of the particles that may lie beyond each edge of the chart
_BINS = (20, 90)  # the fewest and the most, along each side of it


def _slab(rgb: NDArray, caption: str) -> str:
    return markup.figure(pictures.png(rgb), caption, "slab")


def _among_particles(result: Result, path: MoviePath) -> str:
    cloud = result.cloud
    particles = named_axes(cloud.points[cloud.sample], cloud.eigenvectors[cloud.sample])
    line = named_axes(path.points, path.weights)
    names = list(particles)[:2]
    across, up = (Axis.around(name, np.quantile(particles[name], [_STRAYS, 1 - _STRAYS])) for name in names)
    bins = int(np.clip(0.7 * np.sqrt(len(cloud.sample)), *_BINS))
    spans = [(up.low, up.high), (across.low, across.high)]
    darkness = np.sqrt(np.histogram2d(particles[up.title], particles[across.title], bins, spans)[0][::-1])
    colours = surfaces.ramp(darkness.ravel(), 0, darkness.max(), ("white", "#6baed6", "#08306b"))

    chart = Chart(across, up)
    chart.picture(pictures.png(colours.reshape(bins, bins, 3).astype(np.uint8)))
    x, y = (np.r_[line[name], line[name][: int(path.closed)]] for name in names)
    chart.line(x, y, charts.RED, "movie")
    chart.dots(x[:1], y[:1], "black", "frame 1", size=8)
    return chart.figure("The movie's path among the particles. Darker is more crowded.")


def motion(result: Result) -> str:
    if not (path := result.path):
        return ""
    chosen = np.linspace(0, len(path.weights) - (not path.closed), _FRAMES, endpoint=not path.closed).astype(int)
    frames = pictures.motion_frames(np.tensordot(path.weights[chosen], pictures.slabs(result.volumes, result.focus), 1))
    text = "Above: the map. Below: density gained (blue) and lost (red), stretched to full contrast."
    if result.only_noise:
        text += " No motion was detected, so this shows noise."
    if path.in_gap.any():
        text += " The movie crosses a gap without particles, where its frames are only blends."
    figures = [_slab(frame, f"Frame {index + 1}") for index, frame in zip(chosen, frames, strict=True)]
    figures.append(_among_particles(result, path))
    return markup.section("The main motion", markup.paragraph(text), markup.grid(figures))


def maps(result: Result) -> str:
    slabs = pictures.slabs(result.volumes[: _VOLUMES + 1], result.focus)
    variance = pictures.slabs(result.variance[None], result.focus)[0]
    figures = [_slab(pictures.grey(slabs[0]), "Mean"), _slab(pictures.grey(variance), "Variance")]
    figures += [_slab(pictures.signed(slab), f"Spectral volume {i}") for i, slab in enumerate(slabs[1:], 1)]
    where = "" if result.planar else "Slabs across z, y and x through the point that changes most. "
    return markup.section("Maps", markup.paragraph(f"{where}Each has its own scale."), markup.grid(figures))
