"""Text tables as spreadsheets, pandas, R and NumPy save them."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.opening import read_lines
from specvols_cli.runtime.errors import InputError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 60  # lines that decide the separator, and cells that decide a column's type
_BLANKS = " \t\u00a0\u202f\u200b\ufeff"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?\d{1,3}([, '\u00a0\u202f]\d{3})+(\.\d*)?", re.ASCII)
_GROUPED_BY_POINTS = re.compile(r"[-+]?\d{1,3}([. \u00a0\u202f]\d{3})+,\d*", re.ASCII)


@dataclass(frozen=True)
class Sheet:
    """A table's rows of data, without its titles, comments, empty rows and empty columns."""

    path: Path
    names: list[str] | None
    columns: list[list[str]]
    lines: list[int]  # each row's line in the file

    def is_numeric(self, column: int) -> bool:
        sample = [cell for cell in self.columns[column][:_SAMPLE] if cell]
        return 2 * sum(map(_looks_numeric, sample)) > len(sample)

    def numbers(self, column: int) -> NDArray:
        cells = self.columns[column]
        with suppress(ValueError):
            if (text := "".join(cells)).isascii() and "_" not in text:  # Python reads 1_0 as 10
                return np.array(cells, float)
        points = any("." in cell and not _GROUPED_BY_POINTS.fullmatch(cell) for cell in cells)
        values = [_number(cell, decimal_comma=not points) for cell in cells]
        if None in values:
            row = values.index(None)
            name = self.names[column] if self.names else f"column {column + 1}"
            raise InputError(
                f"{self.path}, line {self.lines[row]}: {name} is {cells[row][:40]!r}. "
                "Give plain numbers, with decimal points."
            )
        return np.array(values, float)


def _number(cell: str, decimal_comma: bool) -> float | None:
    cell = cell.replace("\u2212", "-")
    if not _NUMBER.fullmatch(cell):
        if decimal_comma:
            cell = (re.sub(r"[. \u00a0\u202f]", "", cell) if _GROUPED_BY_POINTS.fullmatch(cell) else cell).replace(
                ",", "."
            )
        elif _GROUPED.fullmatch(cell):
            cell = re.sub(r"[^-+.\d]", "", cell)
    return float(cell) if _NUMBER.fullmatch(cell) else None


def _looks_numeric(cell: str) -> bool:
    return _number(cell, False) is not None or _number(cell, True) is not None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(f"[{_BLANKS}]+", " ", line).strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    cells = [cell.strip(_BLANKS) for cell in cells or line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """The one that leaves the fewest cells that are neither numbers nor single words; the first of equals."""

    def fitness(separator: str) -> tuple[float, bool]:
        rows = [_cells(line, separator) for line in lines]
        cells = [cell for row in rows for cell in row if cell]
        splits = 2 * sum(separator in line for line in lines) >= len(lines)
        numeric = sum(map(_looks_numeric, cells))
        whole = numeric + sum(not _looks_numeric(cell) and not re.search(r"\d[\s,;|]+[-+.\d]", cell) for cell in cells)
        return (whole / len(cells) if numeric and splits else 0) > 0.9, splits

    return max(_SEPARATORS, key=fitness)


def read_sheet(path: Path, expected_rows: int) -> Sheet:
    """`expected_rows` tells pandas' default names, 0, 1, 2 ..., from a first row of data."""
    numbered = [(i, line) for i, line in enumerate(read_lines(path), 1) if line.strip(_BLANKS + ',;|"`')]
    comments = [(i, line.lstrip(_BLANKS + "#")) for i, line in numbered if line.lstrip(_BLANKS).startswith("#")]
    numbered = [(i, line) for i, line in numbered if not re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])|\"?sep=", line)]
    if not numbered:
        raise InputError(f"{path} is empty. Give a row of numbers per particle.")
    separator = _separator([line for _, line in numbered[-_SAMPLE:]])
    rows = [_cells(line, separator) for _, line in numbered]
    start = _first_row_of_data(rows)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Give a row of numbers per particle, with decimal points.")
    if len(rows) - start == expected_rows + 1 and _counts_columns(rows[start]):
        start += 1
    above = rows[start - 1] if start else None
    if above is None and (earlier := [text for i, text in comments if i < numbered[0][0]]):
        above = _cells(earlier[-1], separator)  # NumPy writes its header as a comment
    return _sheet(path, above, rows[start:], [i for i, _ in numbered[start:]], separator)


def _counts_columns(row: list[str]) -> bool:
    numbers = list(filter(_looks_numeric, row))
    return any(numbers == [str(first + i) for i in range(len(numbers))] for first in (0, 1))


def _first_row_of_data(rows: list[list[str]]) -> int | None:
    """The first with more than half as many numbers as most rows have. Titles and names come before it."""
    usual = Counter(sum(map(_looks_numeric, row)) for row in rows[-_SAMPLE:])
    numbers = max((count for count in usual if count), key=lambda count: (usual[count], count), default=0)
    return next((i for i, row in enumerate(rows) if numbers and 2 * sum(map(_looks_numeric, row)) > numbers), None)


def _sheet(path: Path, above: list[str] | None, rows: list[list[str]], lines: list[int], separator: str) -> Sheet:
    width = max(Counter(map(len, rows)).items(), key=lambda item: (item[1], item[0] == len(rows[0])))[0]
    names = above if above and len(above) == width else None
    if above and len(above) == width - 1 > 1:  # R gives its row names no heading
        names = ["", *above]
    for row, line in zip(rows, lines, strict=True):
        if len(row) != width:
            raise InputError(f"{path}, line {line} has {len(row)} numbers, not {width}. Mend or delete the row.")
    # "1,5" is two whole numbers or one fraction, and only a heading can say which.
    pairs = separator in ", " and all(
        re.fullmatch(r"-?\d+,\d+(\W+-?\d+,\d+)*", separator.join(r)) for r in rows[:_SAMPLE]
    )
    if pairs and not names:
        raise InputError(f"{path}, line {lines[0]} may have decimal commas. Use decimal points, or name the columns.")
    columns = [list(column) for column in zip(*rows, strict=True)]
    filled = [i for i, column in enumerate(columns) if any(column)]
    return Sheet(path, names and [names[i] for i in filled], [columns[i] for i in filled], lines)
