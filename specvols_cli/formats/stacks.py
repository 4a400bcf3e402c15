"""Finding the particles' stacks, and reading their images."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.mrc import MrcFile, open_mrc
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_FINGERPRINTED = 32  # stacks whose pixels enter the fingerprint


def first_appearance(keys: Iterable) -> tuple[list, NDArray]:
    """The distinct keys in order of first appearance, and each key's place among them."""
    places: dict = {}
    index = np.array([places.setdefault(key, len(places)) for key in keys], np.int64)
    return list(places), index


@dataclass(frozen=True)
class Stacks:
    """Where each row's image is."""

    listing: Path  # the particle file
    names: list[str]  # the stacks as that file names them
    stack: NDArray  # (n,) index into `names`
    section: NDArray  # (n,) from 0
    search: Sequence[Path] = ()  # folders to try first

    @cached_property
    def folders(self) -> list[Path]:
        """Where relative names may start from.

        The particle file's own project comes before the working directory, since another project's
        stacks often have the very same names.
        """
        listing = Path(os.path.abspath(self.listing))
        parents = [*listing.parents, *listing.resolve().parents]
        cwd = [Path.cwd()]
        return list(dict.fromkeys([*self.search, *(cwd + parents if cwd[0] in parents else parents + cwd)]))

    @cached_property
    def _located(self) -> list[tuple[Path, Path] | None]:
        def locate(name: str) -> tuple[Path, Path] | None:
            spellings = dict.fromkeys([name, name.replace("\\", "/")])
            return next(((f, f / s) for f in self.folders for s in spellings if os.path.isfile(f / s)), None)

        return [locate(name) for name in self.names]

    @property
    def roots(self) -> list[Path]:
        """The folders from which stacks were found."""
        return list(dict.fromkeys(found[0] for found in self._located if found))

    @property
    def missing(self) -> list[str]:
        return [name for name, found in zip(self.names, self._located, strict=True) if not found]

    @cached_property
    def files(self) -> list[MrcFile | None]:
        return [found and open_mrc(found[1]) for found in self._located]

    def where(self, row: int) -> str:
        return f"{self.listing}, row {row + 1} ({self.image_name(row)})"

    def image_name(self, row: int) -> str:
        """The row's image as RELION names it."""
        name = self.names[self.stack[row]]
        return f"{self.section[row] + 1:06d}@{name}" + ("" if name.endswith(".mrcs") else ":mrcs")

    def name_column(self, rows: NDArray | None = None) -> dict[str, Any]:
        """The rlnImageName column of these rows, or of all."""
        return {
            "rlnImageName": [
                self.image_name(row) for row in (range(len(self.stack)) if rows is None else rows.tolist())
            ]
        }

    def identities(self) -> NDArray:
        """A number per row that rows showing the same image share."""
        return first_appearance(((self.stack << 32) + self.section).tolist())[1]

    def check(self, boxes: NDArray) -> None:
        """Refuse missing or truncated stacks, sections past the end, and images that are not of their row's box."""
        if self.missing:
            row = int(np.argmax(self.stack == self.names.index(self.missing[0])))
            raise InputError(
                f"{self.listing}, row {row + 1}: cannot find the stack {self.missing[0]} ({len(self.missing)} of "
                f"{len(self.names)} stacks are missing). Run from the project folder, or keep the particle file in it."
            )
        files = [file for file in self.files if file]
        shapes = np.array([file.shape for file in files])[self.stack]
        for row in np.flatnonzero(self.section >= shapes[:, 0])[:1]:
            raise InputError(
                f"{self.where(row)}: the index is past the end of the stack, which has {shapes[row, 0]} images. "
                "Use the stack that was refined, or delete the row."
            )
        for row in np.flatnonzero((shapes[:, 1:] != boxes[:, None]).any(1))[:1]:
            raise InputError(
                f"{self.where(row)}: the image is {shapes[row, 2]} x {shapes[row, 1]} pixels, but its optics group "
                f"has box {boxes[row]}. Use the stack that was refined, or correct the box and pixel size."
            )
        for file in [file for file in files if file.axes != (1, 2, 3)][:1]:
            log.warning(f"{file.path} has axis order {file.axes}, which is ignored, as in RELION.")

    def fingerprint(self) -> str:
        """Changes when a stack is replaced, but not when it is moved or copied."""
        files = [file for file in self.files if file]
        sampled = files[:: -(-len(files) // _FINGERPRINTED)]
        text = repr([file.shape for file in files]) + "".join(file.fingerprint() for file in sampled)
        return hashlib.sha256(text.encode()).hexdigest()

    def read(self, rows: NDArray) -> NDArray:
        """The images (len(rows), N, N) of rows that share a box. Pixels come as they are, NaN included."""
        stack = self.stack[rows]
        starts = np.flatnonzero(np.diff(stack, prepend=-1))
        files = [file for i in stack[starts] if (file := self.files[i])]
        images = np.empty((len(rows), *files[0].shape[1:]), np.float32)
        for file, start, stop in zip(files, starts, [*starts[1:], len(rows)], strict=True):
            file.read(self.section[rows[start:stop]], images[start:stop])
        return images
