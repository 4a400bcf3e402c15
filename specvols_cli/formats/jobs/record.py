"""What a stage is asked for, and the record and files that it leaves."""

import hashlib
import json
import threading
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli import __version__
from specvols_cli.formats.io.mrc import read_map
from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads
from specvols_cli.runtime.errors import InputError, Stopped

EXPANDED = "particles_expanded.star"
_MASK = "mask.mrc"
_EXPORT_SUFFIXES = (".star", ".cs", ".csg", ".csv", ".bild", ".cxc", ".png")
_PARSING = threading.Lock()
# What zipfile and NumPy raise for a spoilt directory, header or member. A spoilt flag asks for a password or a codec.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    RuntimeError,
    SyntaxError,
    ValueError,
)


class DamagedError(InputError):
    """A result that is no longer as it was written."""


def is_export(file: str) -> bool:
    """Whether a stage's file is for people and other programs only. No result depends on one."""
    return file.endswith(_EXPORT_SUFFIXES) and file != EXPANDED


@contextmanager
def opened_arrays(path: Path, remedy: str) -> Iterator[Any]:
    """An NPZ file. Damage that shows while it is read, a missing array included, is a `DamagedError`.

    One thread at a time: NumPy reads an array's header with `ast`, which in Python 3.11 is not thread-safe.
    """
    with _PARSING, path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as arrays:
                yield arrays
        except (*_SIGNS_OF_DAMAGE, OSError) as error:
            raise DamagedError(f"{path} is damaged, or specvols did not write it. {remedy}") from error


def checksum(volume: NDArray) -> int:
    """Of a map's values as they are stored. Its header may be edited freely."""
    return zlib.crc32(np.ascontiguousarray(volume, "<f4").data)


@dataclass(frozen=True)
class Record:
    """A finished stage. Its NPZ file is renamed into place last, and holds this record as JSON."""

    name: str
    path: Path
    token: str  # new every time the stage is computed
    parents: dict[str, str]  # the tokens of the stages that it was computed from
    parameters: dict[str, Any]  # its options as given; None means chosen from the data
    inputs: dict[str, str]  # fingerprints of the files that it read from outside the job
    files: list[str]  # what it wrote beside its NPZ file
    summary: dict[str, Any]  # its headline results
    warnings: list[str]
    command: str
    version: str
    checksums: dict[str, int] = field(default_factory=dict)  # of its maps, from format 3 on
    map_box: int | None = None  # the box that its maps must have; not stored

    @property
    def _remedy(self) -> str:
        return f"Repeat the command that made it, which will compute it again: {self.command}"

    def __getitem__(self, key: str) -> NDArray:
        with opened_arrays(self.path, self._remedy) as arrays:
            if json.loads(str(arrays["record"]))["token"] != self.token:
                raise InputError(f"{self.path} was rewritten while this command was reading it. Run it again.")
            if key in arrays:
                return arrays[key]
        raise KeyError(f"{self.path} has no array {key}")

    def __contains__(self, key: str) -> bool:
        with opened_arrays(self.path, self._remedy) as arrays:
            return key in arrays

    def arrays(self) -> dict[str, NDArray]:
        """Everything in its NPZ file."""
        with opened_arrays(self.path, self._remedy) as arrays:
            return dict(arrays)

    def lost_files(self) -> list[str]:
        """Those that it wrote and that are no longer there."""
        return [file for file in self.files if not (self.path.parent / file).exists()]

    def require_file(self, name: str) -> Path:
        path = self.path.parent / name
        if not path.exists():
            raise DamagedError(
                f"{path.parent}: the {self.name} stage has lost some of its files. Put {name} back, or repeat the "
                f"command that made it, which will compute it again: {self.command}"
            )
        return path

    def map_names(self, prefix: str = "") -> list[str]:
        return [name for name in self.files if name.startswith(prefix) and name.endswith(".mrc")]

    def map(self, name: str) -> NDArray:
        """One of this stage's maps, which must be as it was written."""
        path = self.require_file(name)
        try:
            volume = read_map(path)[0]
        except Stopped:
            raise
        except InputError as error:
            problem = str(error).rpartition(". ")[0]  # without the advice, which is for a user's own map
            raise DamagedError(f"{problem}. {self._remedy}") from error
        if self.map_box not in (None, len(volume)):
            raise self._changed(name, f"has a box of {len(volume)}, not the job's {self.map_box}")
        if name in self.checksums and checksum(volume) != self.checksums[name]:
            raise self._changed(name, "is damaged, or was changed after specvols wrote it")
        return volume

    def _changed(self, name: str, problem: str) -> InputError:
        """For a map that can be read but is not ours. A mask may be the user's work, and is not replaced unasked."""
        path = self.path.parent / name
        if name != _MASK:
            return DamagedError(f"{path} {problem}. {self._remedy}")
        return InputError(
            f"{path} {problem}. Move it out of the job, and repeat this command, with `--mask FILE --force` if the "
            f"job is to use that mask: {self.command}"
        )

    def maps(self, prefix: str, count: int | None = None) -> NDArray:
        """This stage's maps whose names start with `prefix`, stacked in order; only the first `count` if given."""
        names = self.map_names(prefix)[:count]
        first = self.map(names[0])
        stack = first[None]
        if len(names) > 1:
            stack = np.empty((len(names), *first.shape), np.float32)
            stack[0] = first
            del first
            rest = range(1, len(names))
            threads.each(lambda i: np.copyto(stack[i], self.map(names[i])), rest, threads.maps_at_once())
        self["format_version"]  # fails if another command replaced the stage meanwhile
        return stack

    def coarse_maps(self, prefix: str, box: int) -> NDArray:
        """`maps` on a box of at most this size. They are cut as they are read, since all may not fit into memory."""

        def coarse(name: str) -> NDArray:
            volume = self.maps(name)[0]
            return fourier.resize(volume, min(box, len(volume)), volume.ndim)

        return np.stack(threads.each(coarse, self.map_names(prefix), threads.maps_at_once()))

    def verify(self) -> None:
        """Read every array and map, one at a time. Damage is a `DamagedError`."""
        with opened_arrays(self.path, self._remedy) as arrays:
            if spoilt := arrays.zip.testzip():
                raise zipfile.BadZipFile(spoilt)
        for name in self.map_names():
            self.map(name)


@dataclass(frozen=True)
class Request:
    """What a stage is asked to compute. A finished stage with the same request is up to date."""

    name: str
    parents: dict[str, str]
    parameters: dict[str, Any]
    inputs: dict[str, str] = field(default_factory=dict)

    def differences(self, stage: Record) -> list[str]:
        changed = [
            f"{key} was {stage.parameters.get(key)} and is now {value}".replace("None", "automatic")
            for key, value in self.parameters.items()
            if stage.parameters.get(key, value) != value
        ]
        names = dict.fromkeys([*self.inputs, *stage.inputs])
        return changed + [f"the {key} input differs" for key in names if self.inputs.get(key) != stage.inputs.get(key)]

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([__version__, vars(self)], sort_keys=True).encode()).hexdigest()[:16]
