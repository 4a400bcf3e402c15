"""Charts as SVG. They are sharp in print, and need no plotting library, whose import alone would slow every run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.analysis.resolution import THRESHOLD, resolution_ticks
from specvols_cli.report import markup

BLUE = "#2166ac"
RED = "#d6402b"
GREY = "#8c8c8c"
SERIES = (BLUE, RED, "#1b9e77", "#e69f00", "#7b3294", "#56b4e9", "#222222", "#cc79a7", "#8c6d31", GREY)

# In the chart's own units, which are pixels on a phone.
_WIDTH = 360
_HEIGHT = 230
_TOP = 10
_RIGHT = 22
_BELOW = 40
_BESIDE = 26  # on the left, for the title and the tick marks
_CHARACTER = 7.7  # the width of a digit in the widest common font
_TICK = 4

_TICKS = 5  # at most so many steps
_ROUND_STEPS = np.array([1, 2, 5, 10])
_MOST_NUMBERED = 10  # bars that each get a label
_PADDING = 0.04  # of an axis' range, at each end
_BARS_FILL = 0.8  # of the room for each group


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: Mapping[float, str]

    @classmethod
    def between(cls, title: str, low: float, high: float) -> Self:
        """With ticks at round numbers."""
        high = high if high > low else low + max(abs(low), 1)
        least_step = (high - low) / _TICKS
        steps = _ROUND_STEPS * 10 ** np.floor(np.log10(least_step))
        step = steps[np.searchsorted(steps, least_step * (1 - 1e-9))]
        values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        return cls(title, low, high, {value: f"{value:zg}" for value in values.tolist()})

    @classmethod
    def around(cls, title: str, values: ArrayLike) -> Self:
        low = float(np.min(values))
        high = float(np.max(values))
        margin = _PADDING * (high - low)
        return cls.between(title, low - margin, high + margin)

    @classmethod
    def numbered(cls, title: str, count: int, first: int = 1) -> Self:
        """For bars."""
        numbers = range(first, first + count, -(-count // _MOST_NUMBERED))
        return cls(title, first - 0.6, first + count - 0.4, {number: str(number) for number in numbers})

    def shares(self, values: ArrayLike) -> NDArray:
        """From 0 to 1. What lies beyond an end is put on it."""
        return ((np.nan_to_num(np.asarray(values, float)) - self.low) / (self.high - self.low)).clip(0, 1)


class Chart:
    """What is added later lies on top. A `name` puts a colour into the key."""

    def __init__(self, across: Axis, up: Axis) -> None:
        self.across = across
        self.up = up
        self.left = _BESIDE + _CHARACTER * max(map(len, up.ticks.values()), default=0)
        self.right = _WIDTH - _RIGHT
        self.bottom = _HEIGHT - _BELOW
        self.marks: list[str] = []
        self.names: dict[str, str] = {}

    def _x(self, values: ArrayLike) -> NDArray:
        return self.left + self.across.shares(values) * (self.right - self.left)

    def _y(self, values: ArrayLike) -> NDArray:
        return self.bottom - self.up.shares(values) * (self.bottom - _TOP)

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        return [f"{a:.1f},{b:.1f}" for a, b in zip(self._x(x).tolist(), self._y(y).tolist(), strict=True)]

    def _add(self, mark: str, colour: str, name: str) -> None:
        self.marks.append(mark)
        if name:
            self.names[name] = colour

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, name: str = "", dashed: bool = False) -> None:
        style = "dashed" if dashed else "curve"
        self._add(f'<path class="{style}" stroke="{colour}" d="M{" ".join(self._points(x, y))}"/>', colour, name)

    def rule(self, height: float, colour: str, name: str) -> None:
        self.line([self.across.low, self.across.high], [height, height], colour, name, dashed=True)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, name: str = "", size: float = 2) -> None:
        path = "".join(f"M{point}h0" for point in self._points(x, y))
        self._add(f'<path stroke="{colour}" stroke-width="{size}" stroke-linecap="round" d="{path}"/>', colour, name)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, name: str = "") -> None:
        outline = self._points(x, low) + self._points(x, high)[::-1]
        self._add(f'<path fill="{colour}" d="M{" ".join(outline)}z"/>', colour, name)

    def bars(self, x: ArrayLike, heights: ArrayLike, colour: str, name: str = "", width: float = _BARS_FILL) -> None:
        for middle, height in zip(np.ravel(x), np.ravel(heights), strict=True):
            self.band([middle - width / 2, middle + width / 2], [0, 0], [height, height], colour, name)

    def grouped_bars(self, x: NDArray, series: Mapping[str, NDArray]) -> None:
        """Each series (m, 3) has a value and its interval at each of m places."""
        width = _BARS_FILL / len(series)
        for index, (name, values) in enumerate(series.items()):
            middles = x + (index + 0.5) * width - _BARS_FILL / 2
            self.bars(middles, values[:, 0], SERIES[index], name, width)
            for middle, ends in zip(middles, values[:, 1:], strict=True):
                if ends[1] > ends[0]:
                    self.line([middle, middle], ends, "black")

    def picture(self, png: bytes) -> None:
        """Over the whole of both axes."""
        place = f'x="{self.left}" y="{_TOP}" width="{self.right - self.left}" height="{self.bottom - _TOP}"'
        self.marks.append(f'<image {place} preserveAspectRatio="none" href="{markup.data_address(png)}"/>')

    def _ticks_across(self) -> list[tuple[float, str]]:
        """Where long labels would touch, every second one goes."""
        ticks = list(zip(self._x(list(self.across.ticks)).tolist(), self.across.ticks.values(), strict=True))
        room = _CHARACTER * (1 + max(len(text) for _, text in ticks))
        while len(ticks) > 1 and ticks[1][0] - ticks[0][0] < room:
            ticks = ticks[::2]
        return [(x, text) for x, text in ticks if x + _CHARACTER * len(text) / 2 <= _WIDTH]

    def _axes(self) -> str:
        strokes = [f"M{self.left},{_TOP}V{self.bottom}H{self.right}"]
        labels = []
        for x, text in self._ticks_across():
            strokes.append(f"M{x:.1f},{self.bottom}v{_TICK}")
            labels.append(f'<text x="{x:.1f}" y="{self.bottom + 17}" text-anchor="middle">{text}</text>')
        for y, text in zip(self._y(list(self.up.ticks)), self.up.ticks.values(), strict=True):
            strokes.append(f"M{self.left},{y:.1f}h-{_TICK}")
            labels.append(f'<text x="{self.left - _TICK - 2}" y="{y + 4:.1f}" text-anchor="end">{text}</text>')
        below = f'x="{(self.left + self.right) / 2}" y="{_HEIGHT - 5}"'
        beside = f'transform="translate(13,{(_TOP + self.bottom) / 2}) rotate(-90)"'
        for place, axis in ((below, self.across), (beside, self.up)):
            labels.append(f'<text {place} text-anchor="middle">{escape(axis.title)}</text>')
        return f'<path class="axes" d="{"".join(strokes)}"/>{"".join(labels)}'

    def figure(self, caption: str) -> str:
        opening = f'<svg class="chart" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(caption)}">'
        return markup.captioned(f"{opening}{''.join(self.marks)}{self._axes()}</svg>{markup.key(self.names)}", caption)


def fsc(curves: Mapping[str, NDArray], field_of_view: float, shared_until: float | None = None) -> Chart:
    """Each curve has a value for every shell. Coarser than `shared_until`, in Å, the half-maps share their noise."""
    shells = len(next(iter(curves.values())))
    frequencies = np.arange(shells) / field_of_view
    across = Axis("resolution (Å)", 0, frequencies[-1], resolution_ticks(frequencies[-1]))
    chart = Chart(across, Axis.between("FSC", -0.1, 1.03))
    if shared_until:
        chart.band([0, 1 / shared_until], [-1, -1], [2, 2], "#f3e3c3", "not independent")
    for colour, (name, curve) in zip(SERIES, curves.items(), strict=False):
        chart.line(frequencies[1:], curve[1:], colour, name)
    chart.rule(THRESHOLD, GREY, f"{THRESHOLD}")
    return chart


def shares(title: str, first: int, series: Mapping[str, NDArray], of: str = "particles") -> Chart:
    """Bars at numbers from `first` on. Each series (m, 3) holds shares and their intervals."""
    per_cent = {name: 100 * values for name, values in series.items()}
    stacked: Sequence[NDArray] = list(per_cent.values())
    count = len(stacked[0])
    chart = Chart(Axis.numbered(title, count, first), Axis.between(f"{of} (%)", 0, 1.05 * float(np.max(stacked))))
    chart.grouped_bars(np.arange(count) + first, per_cent)
    return chart
