"""STAR syntax: a strict reader that keeps each row's text, and the writers."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.io.atomic import write_text
from specvols_cli.formats.io.opening import read_lines
from specvols_cli.runtime.errors import InputError

# A quote opens only at the start of a field and closes only before a gap; `#` starts a comment only there too.
_FIELD = re.compile(r"""#.*|"(?:.*?)"(?=[ \t]|$)|'(?:.*?)'(?=[ \t]|$)|[^ \t]+""")
_NOTE = re.compile(r"# specvols ([a-z ]+): (.+)")
_DIGITS = ".9g"  # all that single precision holds
_CHUNK = 20_000  # rows split at a time
_NEEDS_QUOTES = re.compile(r"[\s#]")
_RESERVED = ("_", "'", '"', "data_", "loop_")  # at the start of a field
_TITLE_LINES = 50  # before the first block, which RELION skips too


def split_fields(line: str) -> list[str]:
    """A line's fields as written, quotes included, without its comment."""
    if line.isascii() and '"' not in line and "'" not in line and "#" not in line:
        return line.split()
    return [text for text in _FIELD.findall(line) if text[0] != "#"]


def unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def quote(text: str) -> str:
    """One field. RELION takes a # within a field as text, but other readers only between quotes."""
    text = text.replace("\n", " ").replace("\r", " ")
    if text and not _NEEDS_QUOTES.search(text) and not text[:5].lower().startswith(_RESERVED):
        return text
    mark = "'" if re.search(r'"[ \t]', text) else '"'  # a quote closes before a gap
    return f"{mark}{text}{mark}"


@dataclass
class StarTable:
    """One block. A block of `_label value` pairs is a table with one row. Labels match in either case."""

    path: Path
    name: str
    labels: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # each row's line in the file
    pairs: bool = False  # written as `_label value` lines, not as a loop
    notes: dict[str, str] = field(default_factory=dict)  # ours about the whole file, in comments that others skip

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, label: str) -> bool:
        return label.lower() in map(str.lower, self.labels)

    def position(self, label: str) -> int:
        if label not in self:
            raise InputError(f"{self.path}: data_{self.name} has no {label} column. Export the file again with it.")
        return [name.lower() for name in self.labels].index(label.lower())

    def where(self, row: int) -> str:
        return f"{self.path}, row {row + 1} of data_{self.name} (line {self.lines[row]})"

    def _split(self, start: int, count: int = _CHUNK) -> list[list[str]]:
        rows = [split_fields(row) for row in self.rows[start : start + count]]
        for i, fields in enumerate(rows):
            if len(fields) != len(self.labels):
                raise InputError(
                    f"{self.where(start + i)} has {len(fields)} fields, but there are {len(self.labels)} columns. "
                    "Mend or delete the row. Fields are split by blanks, so values with spaces need quotes."
                )
        return rows

    def _numbers(self, texts: Sequence[str], label: str, start: int, lenient: bool) -> NDArray:
        try:
            values = np.array(texts if "_" not in "".join(texts) else ["_"], float)  # Python reads 1_0 as 10
        except ValueError:
            values = np.array([_number(unquote(text)) for text in texts])
        if not lenient and not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            raise InputError(
                f"{self.where(start + bad)}: {label} is {texts[bad]!r}, not a finite number. Mend or delete the row."
            )
        return values

    def columns(
        self, numbers: Iterable[str] = (), texts: Iterable[str] = (), lenient: bool = False
    ) -> dict[str, NDArray]:
        """Those of the named columns that exist, as floats or as strings, in one pass that checks every row.

        What is not a number is refused, or is NaN if `lenient`.
        """
        numbers = list(numbers)
        wanted = {label: self.position(label) for label in (*numbers, *texts) if label in self}
        columns = {label: np.empty(len(self), float if label in numbers else object) for label in wanted}
        for start in range(0, len(self), _CHUNK):
            rows = self._split(start)
            for label, position in wanted.items():
                cells = [fields[position] for fields in rows]
                parsed = self._numbers(cells, label, start, lenient) if label in numbers else list(map(unquote, cells))
                columns[label][start : start + len(rows)] = parsed
        return columns

    def value(self, label: str) -> str | None:
        """The first row's value, if there is one."""
        return self.cell(label, 0) if self.rows else None

    def cell(self, label: str, row: int) -> str | None:
        """One value as it is written, if there is such a column."""
        return unquote(self._split(row, 1)[0][self.position(label)]) if label in self else None

    def take(self, rows: Iterable[int]) -> "StarTable":
        rows = list(rows)
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def with_columns(self, columns: Mapping[str, ArrayLike], only: NDArray | None = None) -> "StarTable":
        """A copy with these columns added, or replaced where `only` is true. Other fields keep their text."""
        table = replace(self, labels=self.labels + [label for label in columns if label not in self], rows=[])
        cells = {table.position(label): _cells(values) for label, values in columns.items()}
        for i, row in enumerate(self.rows):
            fields = split_fields(row) + [""] * (len(table.labels) - len(self.labels))
            for position, texts in cells.items():
                if only is None or only[i] or not fields[position]:
                    fields[position] = texts[i]
            table.rows.append(" ".join(fields))
        return table


def _number(text: str) -> float:
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        return np.nan


def _cells(values: ArrayLike) -> list[str]:
    array = np.asarray(values)
    if array.dtype.kind == "f":
        return list(map(f"%{_DIGITS}".__mod__, array.tolist()))
    texts = list(map(str, (array.astype(int) if array.dtype == bool else array).tolist()))
    return texts if array.dtype.kind in "biu" else list(map(quote, texts))


def new_table(name: str, columns: Mapping[str, ArrayLike]) -> StarTable:
    arrays = [np.asarray(values) for values in columns.values()]
    row_format = " ".join(f"%{_DIGITS}" if array.dtype.kind == "f" else "%s" for array in arrays)
    cells = [array.tolist() if array.dtype.kind == "f" else _cells(array) for array in arrays]
    rows = [row_format % row for row in zip(*cells, strict=True)]
    return StarTable(Path(), name, labels=list(columns), rows=rows, lines=[0] * len(rows))


def read_star(path: Path) -> list[StarTable]:
    """Every block of a STAR file, in order. Blank lines and comments may stand anywhere."""
    tables: list[StarTable] = []
    looping = False
    titles = 0
    notes = {}
    for number, written in enumerate(read_lines(path), 1):
        line = written.strip(" \t")
        if not line or line[0] == "#":
            if not tables and (note := _NOTE.fullmatch(line)):
                notes[note[1]] = note[2]
            continue
        if line[:5].lower() == "data_" and len(fields := split_fields(line)) == 1:
            tables.append(StarTable(path, fields[0][5:], notes=notes))
            looping = False
        elif not tables:
            titles += 1
            if titles > _TITLE_LINES or line[0] == "_" or line.lower() == "loop_":
                raise InputError(f"{path} is not a STAR file: line {number} comes before any data_ block. Check it.")
        elif line[:5].lower() == "loop_" and len(split_fields(line)) == 1:
            if tables[-1].labels:
                tables.append(StarTable(path, tables[-1].name, notes=notes))
            looping = True
        elif line[0] == "_" and not (looping and tables[-1].rows):
            _add_label(tables[-1], split_fields(line), number, looping)
        elif looping:
            tables[-1].rows.append(line)
            tables[-1].lines.append(number)
        else:
            raise InputError(f"{path}, line {number}: a row stands outside any loop_. Restore the table's header.")
    if not tables:
        raise InputError(f"{path} is empty or is not a STAR file. Check the path.")
    return tables


def _add_label(table: StarTable, fields: list[str], number: int, looping: bool) -> None:
    label = fields[0][1:].partition("#")[0]
    if label in table:
        raise InputError(f"{table.path}, line {number}: {label} appears twice in data_{table.name}. Delete one.")
    table.labels.append(label)
    if not looping:
        table.pairs = True
        value = fields[1] if len(fields) == 2 else quote(" ".join(fields[1:]))
        table.rows = [" ".join([*table.rows, value])]
        table.lines = [number]


def write_star(path: Path, tables: Iterable[StarTable], notes: Mapping[str, str] | None = None) -> None:
    """Write tables with their rows as they are, in the form that RELION needs."""
    parts = [f"# specvols {key}: {text}" for key, text in (notes or {}).items() if text.isprintable()]
    for table in tables:
        parts += ["", f"data_{table.name}", ""]
        if table.pairs:
            values = split_fields(table.rows[0])
            parts += [*(f"_{label} {value}" for label, value in zip(table.labels, values, strict=True)), ""]
            continue
        parts += ["loop_"]
        parts += [f"_{label} #{i}" for i, label in enumerate(table.labels, 1)]
        parts += [*table.rows, ""]
    write_text(path, "\n".join(parts) + "\n")


def write_table(path: Path, name: str, columns: Mapping[str, ArrayLike]) -> None:
    """Write one table of our own results."""
    write_star(path, [new_table(name, columns)])


def shell_columns(box: int, pixel_size: float) -> dict[str, NDArray]:
    """The first columns of a table with a row per shell, as in RELION's postprocess.star."""
    shell = np.arange(box // 2 + 1)
    field_of_view = box * pixel_size
    return {
        "rlnSpectralIndex": shell,
        "rlnResolution": shell / field_of_view,
        "rlnAngstromResolution": np.where(shell > 0, field_of_view / np.maximum(shell, 1), 999.0),
    }


def coordinate_columns(points: NDArray) -> dict[str, NDArray]:
    return {f"specvolsCoord{i}": column for i, column in enumerate(points.T, 1)}
