"""Opening users' files, whatever their compression, encoding and line ends. Each is read once, so pipes work."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet's own format. Unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "a spreadsheet's own format. Save it as text",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it with unzstd",
    b"\x93NUMPY": "a NumPy or cryoSPARC file. Give it its own suffix, .npy or .cs",
    b"\x89HDF": "an HDF5 file. Convert it to STAR",
    b"SQLite format": "a database, as Scipion and cisTEM keep. Export it in RELION's format",
    b"{\\rtf": "rich text. Save it as plain text",
}


def is_packed(start: bytes) -> bool:
    return start.startswith(tuple(_PACKERS))


def is_file(path: Path) -> bool:
    """Unlike `Path.is_file`, this takes any name, however long or strange."""
    return os.path.isfile(path)


def plain_name(path: Path) -> str:
    """A file's name without the suffix of its compression."""
    return path.stem if path.suffix.lower() in PACKED_SUFFIXES else path.name


def suffix(path: Path) -> str:
    """The suffix that tells a file's format, in lower case."""
    return Path(plain_name(path)).suffix.lower()


@contextmanager
def open_unpacked(path: Path) -> Iterator[Any]:
    """A file's bytes, through gzip, bzip2 or xz if it needs them. Failures to read it become messages."""
    try:
        with ExitStack() as opened:
            file = opened.enter_context(path.open("rb"))
            start = file.peek(8)
            unpack = next((unpack for magic, unpack in _PACKERS.items() if start.startswith(magic)), None)
            yield opened.enter_context(unpack(file)) if unpack else file
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is compressed, and is damaged or cut short. Copy it again.") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}. Check the path.") from error


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) == 4 and start.count(0) == 2 and start[0] * start[2] + start[1] * start[3]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_lines(path: Path) -> Iterator[str]:
    """A text file's lines without their ends.

    Bytes that are not UTF-8 are kept as they are, so that they still name the same file on disk.
    """
    with open_unpacked(path) as raw:
        start = raw.peek(16)
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{path} is {kind}.")
        with io.TextIOWrapper(raw, _encoding(start[:4]), "surrogateescape") as file:
            try:
                while line := file.readline(limits.LINE):
                    if len(line) == limits.LINE:
                        raise InputError(f"{path} is not a table: a line passes {limits.LINE:,} characters.")
                    yield line.strip("\n\x1a\ufeff\0")
            except UnicodeError as error:
                raise InputError(f"{path} is not valid {file.encoding} text. Save it again as UTF-8.") from error
