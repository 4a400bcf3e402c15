"""Phrases and signs that the terminal and the report share."""

import codecs
import io
from collections.abc import Iterable

_SPELT = {"Å": "A", "°": " degrees", "±": "+-", "²": "^2", "µ": "u", "Δ": "d"}
_SPELL_OUT = "specvols.spell_out"  # the name of a handler of encoding errors
_ROUNDING = 0.006  # angstroms: resolutions are stored with two decimals


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 volume" and "2,000 volumes"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Iterable[object]) -> str:
    """Such as "A, B and C"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def vector(values: Iterable[float], digits: int = 0) -> str:
    """Such as "(0, -12, 5)", with no sign on a zero."""
    return "(" + ", ".join(f"{value:z.{digits}f}" for value in values) + ")"


def length(angstroms: float, error: float) -> str:
    """Such as "3.3 ± 0.1 Å". A smaller error gets a second decimal, and is never given as zero."""
    digits = 1 if round(error, 1) else 2
    return f"{angstroms:.{digits}f} ± {max(error, 0.01):.{digits}f} Å"


def is_nyquist(angstroms: float, pixel_size: float) -> bool:
    """Whether a resolution is the finest that the pixels can hold, so that the data may hold more."""
    return angstroms <= 2 * pixel_size + _ROUNDING


def resolution(angstroms: float, pixel_size: float) -> str:
    return f"{angstroms:.1f} Å" + (" (Nyquist)" if is_nyquist(angstroms, pixel_size) else "")


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if character in _SPELT:
        return _SPELT[character], error.start + 1
    try:
        return character.encode("ascii", "surrogateescape"), error.start + 1  # a byte of a file's name
    except UnicodeEncodeError:
        return character.encode("ascii", "backslashreplace"), error.start + 1


codecs.register_error(_SPELL_OUT, _spell_out)


def in_ascii(text: str) -> str:
    """For files that other programs read in an encoding of their own choice."""
    return text.encode("ascii", _SPELL_OUT).decode("ascii", "backslashreplace")


def make_tolerant(stream: object) -> None:
    """Let a terminal or a batch log spell out the signs that its encoding lacks, and not fail on them."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_SPELL_OUT)
