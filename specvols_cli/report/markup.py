"""Pieces of HTML. Arguments named `text` are escaped here; those named `html` have been by the caller."""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

_SIDE_BY_SIDE = 3  # columns of figures that fit beside their names on a phone


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def command(text: str) -> str:
    return f"<code>{escape(text)}</code>"


def bullets(html: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{item}</li>" for item in html) + "</ul>"


def section(title: str, *html: str, name: str = "") -> str:
    opening = f'<section id="{name}">' if name else "<section>"
    return f"{opening}<h2>{escape(title)}</h2>{''.join(html)}</section>"


def folded(title: str, *html: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{''.join(html)}</details>"


def lines(texts: Iterable[str]) -> str:
    return "<pre>" + escape("\n".join(texts)) + "</pre>"


def grid(html: Iterable[str], style: str = "grid") -> str:
    return f'<div class="{style}">{"".join(html)}</div>'


def data_address(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def captioned(html: str, text: str) -> str:
    return f"<figure>{html}<figcaption>{escape(text)}</figcaption></figure>"


def figure(png: bytes, text: str, style: str) -> str:
    return captioned(f'<img class="{style}" alt="{escape(text)}" src="{data_address(png)}">', text)


def swatch(colour: str) -> str:
    return f'<span class="key-colour" style="background:{colour}"></span>'


def key(colours: Mapping[str, str]) -> str:
    """What each colour stands for. It is text that wraps, so none can be left out or cover another."""
    entries = "".join(f"<span>{swatch(colour)}{escape(text)}</span>" for text, colour in colours.items())
    return f'<div class="key">{entries}</div>' if entries else ""


def ramp_key(low: str, colours: Sequence[str], high: str) -> str:
    ramp = f'<span class="key-ramp" style="background:linear-gradient(to right,{",".join(colours)})"></span>'
    return f'<div class="key"><span>{escape(low)}{ramp}{escape(high)}</span></div>'


def facts(texts: Mapping[str, object]) -> str:
    """Names with their values. One without a value is left out."""
    pairs = [(escape(name), escape(str(value))) for name, value in texts.items() if value]
    return "<dl>" + "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in pairs) + "</dl>"


def table(heading: Sequence[str], rows: Iterable[Sequence[str]], stacked: bool = False) -> str:
    """All cells are text. On a phone, each row of a `stacked` table becomes a block, with a line for each cell."""

    def row(cells: Sequence[str]) -> str:
        named = zip(heading, cells, strict=True)
        return "<tr>" + "".join(f'<td data-name="{escape(name)}">{escape(cell)}</td>' for name, cell in named) + "</tr>"

    head = "".join(f"<th>{escape(name)}</th>" for name in heading)
    style = "stacked" if stacked else "plain"
    return f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>{"".join(map(row, rows))}</tbody></table>'


def side_by_side(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table with any number of columns, cut into several that each repeat the first."""

    def part(cells: Sequence[str], start: int) -> list[str]:
        return [cells[0], *cells[start : start + _SIDE_BY_SIDE]]

    starts = range(1, len(heading), _SIDE_BY_SIDE)
    return grid((table(part(heading, start), [part(row, start) for row in rows]) for start in starts), "tables")


def script_data(value: Any) -> str:
    """JSON in which no string can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
