"""cryoSPARC's tables as files: `.cs`, and the `.csg` that lists those of one result."""

import math
import re
import tokenize
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.atomic import atomic_path
from specvols_cli.runtime.errors import InputError

Fields = dict[str, NDArray]

_LONGEST_HEADER = 1 << 22  # NumPy's own limit is passed by the fields of twenty classes
_PIECE = 1 << 24
_OTHER_FORMATS = {b"CSDAT": "compressed stream format (CSDAT)", b"ARROW1": "Arrow format", b"PAR1": "Parquet format"}
_METAFILE = re.compile(r"""\s*metafile\s*:\s*['"]?>?(.+?)['"]?\s*""")


def read_array(path: Path, what: str) -> NDArray:
    """The array of a file in NumPy's format. No header can make this take more memory than the file has bytes."""
    with opening.open_unpacked(path) as file:
        start = file.peek(8)[:8]
        for magic, name in _OTHER_FORMATS.items():
            if magic in start:
                raise InputError(
                    f"{path} is in cryoSPARC's {name}. Save it in the default format with cryosparc-tools: "
                    "Dataset.load(OLD).save(NEW)."
                )
        return parse_array(file, path, what)


def parse_array(file: IO[bytes], path: Path, what: str) -> NDArray:
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            shape, by_columns, dtype = read_header(file, max_header_size=_LONGEST_HEADER)
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{path} is not {what}, or its header is damaged. Save it again.") from error
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects, which could run code when read. Save plain numbers and text.")
    size = math.prod(shape) * dtype.itemsize
    content = bytearray()
    while len(content) < size and (piece := file.read(min(size - len(content), _PIECE))):
        content += piece
    if len(content) != size or not dtype.itemsize or min(shape, default=0) < 0:
        raise InputError(f"{path} is truncated: it should hold {size:,} bytes, not {len(content):,}. Copy it again.")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if by_columns else "C")


def read_fields(path: Path) -> Fields:
    """A `.cs` file's columns, or those of all the files that a `.csg` file lists."""
    if opening.suffix(path) == ".csg":
        first, *others = group_files(path)
        fields = read_fields(first)
        for other in others:
            fields = join(first, fields, other)
        return fields
    table = read_array(path, "a cryoSPARC .cs file")
    if table.dtype.names is None or table.ndim != 1:
        raise InputError(f"{path} is a plain array, not a cryoSPARC table. Export the particles again.")
    return {name: table[name] for name in table.dtype.names}


def group_files(path: Path) -> list[Path]:
    """The `.cs` files of a result group, with the job's own results before what it passed through."""
    matches = filter(None, map(_METAFILE.fullmatch, opening.read_lines(path)))
    names = dict.fromkeys(match[1].replace("''", "'") for match in matches)  # YAML doubles a quote within quotes
    files = []
    for name in sorted(names, key=lambda name: "passthrough" in name):
        places = [path.parent / name, path.parent.parent / name, path.parent / Path(name).name]
        files.append(next((place for place in places if opening.is_file(place)), None))
        if not files[-1] or opening.suffix(files[-1]) != ".cs":
            raise InputError(f"{path} lists {name}, which is not a .cs file beside it. Copy that file too.")
    if not files:
        raise InputError(f"{path} lists no .cs file. Give the particles' .cs file itself.")
    return [place for place in files if place]


def join(path: Path, fields: Fields, other: Path) -> Fields:
    """Add another file's fields, matched on uid. The first file's own fields win."""
    extra = read_fields(other)
    if any("uid" not in table or table["uid"].ndim != 1 for table in (fields, extra)):
        raise InputError(f"{path} and {other} cannot be joined without uid fields. Export the job again.")
    place = {uid: i for i, uid in enumerate(extra["uid"].tolist())}
    rows = np.array([place.get(uid, -1) for uid in fields["uid"].tolist()], int)
    for row in np.flatnonzero(rows < 0)[:1]:
        raise InputError(f"{path}, row {row + 1}: its uid is not in {other}. Give this job's --passthrough file.")
    return fields | {name: values[rows] for name, values in extra.items() if name not in fields}


def write_fields(path: Path, fields: Mapping[str, NDArray]) -> None:
    count = len(next(iter(fields.values())))
    table = np.zeros(count, [(name, values.dtype, values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        table[name] = values
    with atomic_path(path) as partial, partial.open("wb") as file, warnings.catch_warnings(action="ignore"):
        np.save(file, table, allow_pickle=False)  # which warns of a long header
