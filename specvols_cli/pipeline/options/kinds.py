"""The kinds of value that an option can have. Each takes a Python value, and gives it back in its standard form."""

import math
import numbers
import os
import re
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from specvols_cli.runtime import limits, memory
from specvols_cli.runtime.errors import InputError

_FARTHEST = 1e15  # of a point's coordinates, whose squares must add up in single precision


class Kind:
    span = ""  # its range, for the help
    words: ClassVar[tuple[type, ...]] = ()  # their types, if a value takes several words of the command line

    def check(self, value: Any) -> Any:
        """The value, or a ValueError that says what is wrong with it."""
        raise NotImplementedError

    def several(self, value: Any) -> tuple:
        """The values of a repeated option. In Python a lone one needs no list."""
        return tuple(value) if isinstance(value, list | tuple) else (value,)


@dataclass(frozen=True)
class Count(Kind):
    least: int
    most: int | None = None
    even: bool = False

    @property
    def span(self) -> str:  # type: ignore[override]
        return "even, " * self.even + (f"{self.least} to {self.most}" if self.most else f"{self.least} or more")

    def check(self, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise ValueError(f"{value!r} is not a whole number")
        count = int(value)
        if not self.least <= count <= (self.most or math.inf) or (self.even and count % 2):
            raise ValueError(f"{count} is not in the range ({self.span})")
        return count


@dataclass(frozen=True)
class Amount(Kind):
    """A finite number above zero, or with `zero` from zero up. `within` narrows that."""

    zero: bool = False
    within: tuple[float, float] | None = None

    @property
    def span(self) -> str:  # type: ignore[override]
        return "{:g} to {:g}".format(*self.within) if self.within else ""

    def check(self, value: Any) -> float:
        if not _is_number(value) or math.isinf(value):
            raise ValueError(f"{value!r} is not a finite number")
        if value < 0 or (value == 0 and not self.zero):
            raise ValueError(f"{value} is not positive")
        if self.within and not self.within[0] <= value <= self.within[1]:
            raise ValueError(f"{value} is not in the range ({self.span})")
        return float(value)


@dataclass(frozen=True)
class Flag(Kind):
    def check(self, value: Any) -> bool:
        if value is not True and value is not False and type(value).__name__ != "bool":  # NumPy has its own
            raise ValueError(f"{value!r} is neither True nor False")
        return bool(value)


@dataclass(frozen=True)
class Choice(Kind):
    names: tuple[str, ...]

    def check(self, value: Any) -> str:
        if not isinstance(value, str) or value not in self.names:
            raise ValueError(f"{value!r} is not one of {', '.join(self.names)}")
        return value


@dataclass(frozen=True)
class Text(Kind):
    upper: bool = False

    def check(self, value: Any) -> str:
        if not isinstance(value, str):
            raise ValueError(f"{value!r} is not text")
        return value.upper() if self.upper else value


@dataclass(frozen=True)
class Names(Text):
    """A list of names, kept as one text with commas."""

    def check(self, value: Any) -> str:
        return super().check(",".join(map(str, value)) if isinstance(value, list | tuple) else value)


@dataclass(frozen=True)
class Size(Kind):
    """Bytes, as a number or as text such as 4G."""

    def check(self, value: Any) -> int:
        try:
            return memory.parse(value) if isinstance(value, str) else Count(1).check(value)
        except OverflowError as error:
            raise ValueError(f"{reprlib.repr(value)} is too large") from error


def _items(value: Any) -> list:
    """The items of a list, a tuple or an array. Anything else is a lone item."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | range) else [value]


def _is_number(value: Any) -> bool:
    """Infinity is one, but NaN, True and an integer beyond all floats are not."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
    except OverflowError:
        return False


@dataclass(frozen=True)
class Numbers(Kind):
    """Whole numbers from 1, as text such as 1,7,20-30 or as numbers and ranges. They are kept as ranges."""

    def check(self, value: Any) -> tuple[range, ...]:
        parts = [self._range(part) for part in (value.split(",") if isinstance(value, str) else _items(value))]
        if not parts or not all(part and min(part[0], part[-1]) >= 1 for part in parts):
            raise ValueError(f"{reprlib.repr(value)} is not a list such as 1,7,20-30, numbered from 1")
        return tuple(parts)

    @staticmethod
    def _range(part: Any) -> range:
        """Empty if the part is neither a number nor a range."""
        if isinstance(part, str) and (match := re.fullmatch(r"\s*(\d+)(?:\s*-\s*(\d+))?\s*", part)):
            return range(int(match[1]), int(match[2] or match[1]) + 1)
        if isinstance(part, numbers.Integral) and not isinstance(part, bool):
            return range(int(part), int(part) + 1)
        return part if isinstance(part, range) else range(0)


@dataclass(frozen=True)
class _Tuple(Kind):
    """A value that is itself several numbers."""

    def several(self, value: Any) -> tuple:
        items = _items(value)
        return (items,) if items and isinstance(items[0], numbers.Real) else tuple(items)


@dataclass(frozen=True)
class Point(_Tuple):
    """Coordinates, as numbers or as text such as 0.4,-1.2."""

    def check(self, value: Any) -> tuple[float, ...]:
        try:
            point = [float(part) for part in value.split(",")] if isinstance(value, str) else _items(value)
        except ValueError:
            point = []
        if not point or not all(_is_number(part) and abs(part) <= _FARTHEST for part in point):
            raise ValueError(f"{reprlib.repr(value)} is not a list of finite numbers, of size {_FARTHEST:g} at most")
        return tuple(map(float, point))


@dataclass(frozen=True)
class Bounds(_Tuple):
    """A coordinate's number, and its least and greatest value."""

    words = (int, float, float)

    def check(self, value: Any) -> tuple[int, float, float]:
        items = _items(value)
        if len(items) != 3 or not all(map(_is_number, items)):
            raise ValueError(f"{reprlib.repr(value)} is not a coordinate's number and two bounds")
        return Count(1).check(items[0]), float(items[1]), float(items[2])


@dataclass(frozen=True)
class Pair(Kind):
    """Two whole numbers from 1."""

    words = (int, int)

    def check(self, value: Any) -> tuple[int, int]:
        items = _items(value)
        if len(items) != 2:
            raise ValueError(f"{reprlib.repr(value)} is not two numbers")
        return Count(1).check(items[0]), Count(1).check(items[1])


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise ValueError(f"{value!r} is not a path")
    return Path(os.fsdecode(value))


@dataclass(frozen=True)
class File(Kind):
    """A file to read. That it is missing is bad input, not wrong usage."""

    def check(self, value: Any) -> Path:
        path = _path(value)
        if os.path.isdir(path) or not os.path.exists(path):
            problem = "is a folder, not a file" if os.path.isdir(path) else "does not exist"
            raise InputError(f"{path} {problem}. Check the path.")
        if not path.is_file():
            raise InputError(
                f"{path} is a pipe or a device, and a job reads its files more than once. Give a regular file, "
                "which may be compressed with gzip."
            )
        return path.resolve() if path.parts[1:3] in (("dev", "stdin"), ("dev", "fd")) else path  # < FILE


@dataclass(frozen=True)
class FileName(Kind):
    """A file to write, or one to read once, which may be a pipe."""

    def check(self, value: Any) -> Path:
        path = _path(value)
        if os.path.isdir(path) or not path.name:
            raise ValueError(f"{path} is a folder, not a file")
        return path


@dataclass(frozen=True)
class Folder(Kind):
    """A `Job` is one too."""

    def check(self, value: Any) -> Path:
        path = _path(value)
        if os.path.exists(path) and not os.path.isdir(path):
            raise ValueError(f"{path} is a file, not a folder")
        return path


BOX = Count(limits.SMALLEST_BOX, limits.BOX, even=True)
