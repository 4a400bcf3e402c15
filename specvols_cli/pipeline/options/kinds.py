"""The kinds of value that an option can have. Each takes a Python value, and gives it back in its standard form."""

import math
import numbers
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specvols_cli.runtime import limits, memory
from specvols_cli.runtime.errors import InputError


class Kind:
    span = ""  # its range, for the help

    def check(self, value: Any) -> Any:
        """The value, or a ValueError that says what is wrong with it."""
        raise NotImplementedError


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
    """A finite number above zero, or with `zero` from zero up."""

    zero: bool = False

    def check(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"{value!r} is not a finite number")
        if value < 0 or (value == 0 and not self.zero):
            raise ValueError(f"{value} is not positive")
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
        return memory.parse(value) if isinstance(value, str) else Count(1).check(value)


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise ValueError(f"{value!r} is not a path")
    return Path(os.fsdecode(value))


@dataclass(frozen=True)
class File(Kind):
    """A file to read. That it is missing is bad input, not wrong usage."""

    def check(self, value: Any) -> Path:
        path = _path(value)
        if path.is_dir() or not path.exists():
            problem = "is a folder, not a file" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {problem}. Check the path.")
        if not path.is_file():
            raise InputError(
                f"{path} is a pipe or a device, and a job reads its files more than once. Give a regular file, "
                "which may be compressed with gzip."
            )
        return path.resolve() if path.parts[1:3] in (("dev", "stdin"), ("dev", "fd")) else path  # < FILE


@dataclass(frozen=True)
class Folder(Kind):
    def check(self, value: Any) -> Path:
        path = _path(value)
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, not a folder")
        return path


BOX = Count(limits.SMALLEST_BOX, limits.BOX, even=True)
