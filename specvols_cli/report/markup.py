"""Pieces of HTML. Arguments named `text` are escaped here; those named `html` have been by the caller."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def command(text: str) -> str:
    return f"<code>{escape(text)}</code>"


def bullets(html: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{item}</li>" for item in html) + "</ul>"


def section(title: str, *html: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(html)}</section>"


def grid(html: Iterable[str]) -> str:
    return f'<div class="grid">{"".join(html)}</div>'


def figure(png: bytes, text: str, style: str = "chart") -> str:
    source = base64.b64encode(png).decode()
    image = f'<img class="{style}" alt="{escape(text)}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}<figcaption>{escape(text)}</figcaption></figure>"


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """All cells are text."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="wide"><table>{row("th", heading)}{body}</table></div>'


def script_data(value: Any) -> str:
    """JSON in which no string can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
