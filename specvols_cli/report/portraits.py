"""Still pictures of the molecule's surface, coloured by what was found, with arrows and a scale bar."""

import io
from collections.abc import Callable, Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from specvols_cli.analysis import surfaces
from specvols_cli.analysis.surfaces import PIXELS, View
from specvols_cli.report import markup

PALE = "#e4e7ea"
HEAT = (PALE, "#ffd23f", "#d7191c")
LOSS_TO_GAIN = ("#b2182b", PALE, "#2166ac")
Paths = Callable[[NDArray], NDArray]  # from places (m, 3) to the ways that they go (m, steps, 3)

_QUALITY = 88  # of JPEG
_STRIP = 22  # pixels below a picture, for its name and scale bar
_BAR_LENGTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)  # angstroms
_LONGEST_BAR = 0.3  # of a picture's side
_ARROW_SPACING = 30  # pixels
_SHORTEST_ARROW = 7  # pixels; a shorter one is all head
_HEAD = np.array([[-5, 3], [0, 0], [-5, -3]])  # pixels along an arrow and across it
_MOST_FROM_ALL_SIDES = 2  # maps that are compared; more are each shown from one side
_STRONGEST = 0.98  # the quantile of a surface's values that gets the full colour


def _jpeg(rgb: NDArray) -> str:
    buffer = io.BytesIO()
    Image.fromarray(rgb).save(buffer, "JPEG", quality=_QUALITY)
    return markup.data_address(buffer.getvalue(), "jpeg")


def _stroke(points: NDArray) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _arrows(view: View, paths: Paths) -> str:
    strokes = []
    for way in view.pixels_of(paths(view.places[view.on_lattice(_ARROW_SPACING)])):
        steps = np.diff(way, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        if lengths.sum() >= _SHORTEST_ARROW and lengths[-1] > 0:
            x, y = steps[-1] / lengths[-1]
            strokes += [_stroke(way), _stroke(way[-1] + _HEAD @ [[x, y], [-y, x]])]
    return "".join(f'<path class="{style}" d="{"".join(strokes)}"/>' for style in ("arrows halo", "arrows") if strokes)


def _scale_bar(view: View, field_of_view: float) -> str:
    side = view.side * field_of_view
    length = max((length for length in _BAR_LENGTHS if length <= _LONGEST_BAR * side), default=1)
    start = PIXELS - 4 - length / side * PIXELS
    bar = f'<path class="bar" d="M{start:.1f},{PIXELS + 10}H{PIXELS - 4}"/>'
    return f'{bar}<text x="{start - 6:.1f}" y="{PIXELS + 16}" text-anchor="end">{length} Å</text>'


def portrait(view: View, colours: NDArray, field_of_view: float, paths: Paths | None = None) -> str:
    """`colours` (P, 3) are those of the view's places."""
    parts = [
        f'<image width="{PIXELS}" height="{PIXELS}" href="{_jpeg(view.painted(colours))}"/>',
        _arrows(view, paths) if paths else "",
        f'<text x="4" y="{PIXELS + 16}">{view.name}</text>',
        _scale_bar(view, field_of_view),
    ]
    label = escape(f"The molecule from the {view.name}")
    opening = f'<svg class="portrait" viewBox="0 0 {PIXELS} {PIXELS + _STRIP}" role="img" aria-label="{label}">'
    return f"{opening}{''.join(parts)}</svg>"


def strongest(values: Sequence[NDArray]) -> float:
    """The size of the values on some surfaces that is worth the full colour."""
    sizes = np.abs(np.concatenate(values))
    return float(np.quantile(sizes, _STRONGEST)) if len(sizes) else 0.0


def coloured(
    views: Sequence[View],
    volume: NDArray,
    limits: tuple[float, float],
    ramp: Sequence[str],
    field_of_view: float,
    paths: Paths | None = None,
) -> str:
    """A row of views, with the colours of another map's values."""
    colours = [surfaces.ramp(view.sampled(volume), *limits, ramp) for view in views]
    return row([portrait(view, paint, field_of_view, paths) for view, paint in zip(views, colours, strict=True)])


def row(html: Sequence[str]) -> str:
    return markup.grid(html, "views")


def _most_telling(views: Sequence[View], maps: NDArray) -> View:
    """That across which the maps differ most, since a movement towards the viewer hardly shows."""

    def difference(view: View) -> float:
        near = 3 - int(np.abs(view.axes[2]).argmax())
        return float(maps.sum(near).var(0).sum())

    return max(views, key=difference)


def compared(
    maps: Mapping[str, NDArray], mean: NDArray, views: Sequence[View], level: float, field_of_view: float
) -> str:
    """Named maps side by side, coloured on one scale by what each has gained and lost against the mean."""
    few = len(maps) <= _MOST_FROM_ALL_SIDES
    models = views if few else [_most_telling(views, np.array(list(maps.values())))]
    seen = {name: [surfaces.view_like(model, volume, level) for model in models] for name, volume in maps.items()}
    differences = {name: volume - mean for name, volume in maps.items()}
    limit = strongest([view.sampled(differences[name]) for name in maps for view in seen[name]])
    figures = [
        markup.captioned(coloured(seen[name], differences[name], (-limit, limit), LOSS_TO_GAIN, field_of_view), name)
        for name in maps
    ]
    key = markup.ramp_key("density lost", LOSS_TO_GAIN, "gained, against the average")
    return markup.grid(figures, "named pair" if few else "named gallery") + key
