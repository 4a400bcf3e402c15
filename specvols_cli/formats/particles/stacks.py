"""Finding the particles' stacks, and reading their images."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from threading import Thread
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.mrc import MrcFile, open_mrc
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_FINGERPRINTED = 32  # stacks whose pixels enter the fingerprint


def first_appearance(keys: Iterable) -> tuple[list, NDArray]:
    """The distinct keys in order of first appearance, and each key's place among them."""
    places: dict = {}
    index = np.array([places.setdefault(key, len(places)) for key in keys], np.int64)
    return list(places), index


def occurrence(numbers: NDArray) -> NDArray:
    """For each number, how often it has come before."""
    order = np.argsort(numbers, kind="stable")
    earlier = np.empty(len(numbers), np.int64)
    earlier[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return earlier


def project_folders(listing: Path) -> list[Path]:
    """Where the relative names in a file may start from.

    The file's own project comes before the working directory, since another project's files often have
    the very same names.
    """
    listing = Path(os.path.abspath(listing))
    parents = [*listing.parents, *listing.resolve().parents]
    cwd = [Path.cwd()]
    return list(dict.fromkeys(cwd + parents if cwd[0] in parents else parents + cwd))


def _spellings(name: str) -> Iterator[list[str]]:
    """The names under which a stack may lie, in rounds from the most to the least certain."""
    plain = name.replace("\\", "/")
    yield list(dict.fromkeys([name, plain, unquote(plain)]))  # Warp's names pass through a URI
    if plain.endswith(".mrcs"):  # converters rename cryoSPARC's stacks in the table alone
        yield [plain.removesuffix("s")]
    if re.match(r"/|[A-Za-z]:/", plain):  # the project has moved from under its absolute names
        parts = plain.split("/")
        yield from (["/".join(parts[start:])] for start in range(1, len(parts)))


@dataclass(frozen=True)
class Stacks:
    """Where each of m images is."""

    listing: Path  # the particle file
    names: list[str]  # the stacks as that file names them
    stack: NDArray  # (m,) index into `names`
    section: NDArray  # (m,) from 0
    search: Sequence[Path] = ()  # folders to try first
    row: NDArray | None = None  # (m,) the image's row in the particle file, if that is not its own number
    labels: dict[str, Any] | None = None  # columns that name each particle, if its one image does not

    def for_images(self, sources: NDArray, section: NDArray, labels: dict[str, Any] | None) -> "Stacks":
        """Images in these sections of the stacks of the present images `sources`."""
        row = sources if self.row is None else self.row[sources]
        chosen = replace(self, stack=self.stack[sources], section=section, row=row, labels=labels)
        vars(chosen).update({name: vars(self)[name] for name in ("_located", "files") if name in vars(self)})
        return chosen

    @cached_property
    def folders(self) -> list[Path]:
        return list(dict.fromkeys([*self.search, *project_folders(self.listing)]))

    @cached_property
    def _located(self) -> list[tuple[Path, Path] | None]:
        def locate(name: str) -> tuple[Path, Path] | None:
            places = ((f, os.path.join(f, s)) for names in _spellings(name) for f in self.folders for s in names)
            return next(((folder, Path(path)) for folder, path in places if os.path.isfile(path)), None)

        return [locate(name) for name in self.names]

    @property
    def roots(self) -> list[Path]:
        """The folders from which stacks were found."""
        return list(dict.fromkeys(place[0] for place in self._located if place))

    @property
    def missing(self) -> list[str]:
        return [name for name, place in zip(self.names, self._located, strict=True) if not place]

    @cached_property
    def files(self) -> list[MrcFile | None]:
        return [place and open_mrc(place[1]) for place in self._located]

    def where(self, image: int) -> str:
        return f"{self.listing}, row {self._row_number(image)} ({self.image_name(image)})"

    def _row_number(self, image: int) -> int:
        return int(image if self.row is None else self.row[image]) + 1

    def image_name(self, image: int) -> str:
        """The image as RELION names it."""
        name = self.names[self.stack[image]]
        return f"{self.section[image] + 1:06d}@{name}" + ("" if name.endswith(".mrcs") else ":mrcs")

    def name_column(self, rows: NDArray | None = None) -> dict[str, Any]:
        """The columns that name these particles, or all: rlnImageName, and a tilt series' tomogram and position."""
        if self.labels is not None:
            chosen = slice(None) if rows is None else rows
            return {label: np.asarray(values)[chosen].tolist() for label, values in self.labels.items()}
        images = range(len(self.stack)) if rows is None else rows.tolist()
        return {"rlnImageName": [self.image_name(image) for image in images]}

    def identities(self) -> NDArray:
        """A number per row that rows showing the same image share."""
        return first_appearance(((self.stack << 32) + self.section).tolist())[1]

    def check(self, boxes: NDArray) -> None:
        """Refuse missing or truncated stacks, sections past the end, and images that are not of their row's box."""
        if self.missing:
            name = self.missing[0]
            row = self._row_number(int(np.argmax(self.stack == self.names.index(name))))
            raise InputError(
                f"{self.listing}, row {row}: cannot find the stack {name} ({len(self.missing)} of "
                f"{len(self.names)} stacks are missing). {self._remedy(name)}"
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

    def pixel_size_doubts(self, pixel_size: float, box: int) -> list[str]:
        """Whether the stacks say that they were binned since the particle file was written. Many headers say 0 or 1."""
        stated = next((file.pixel_size for file in self.files if file and file.shape[2] == box), 0)
        if stated == 1 or stated < 1.1 * pixel_size:
            return []
        return [
            f"{self.listing} gives a pixel size of {pixel_size:g} Å, which is used, but its stacks say {stated:g} Å. "
            "If they were downsampled since, correct the pixel size."
        ]

    def _remedy(self, missing: str) -> str:
        for path in (os.path.join(folder, missing) for folder in self.folders):
            if os.path.islink(path):
                return f"It is a link to {os.readlink(path)}, which is not there. Mend the link."
            if any(os.path.isfile(path + packed) for packed in opening.PACKED_SUFFIXES):
                return "It is there only compressed. Unpack it."
        return "Run from the project folder, or keep the particle file in it."

    def fingerprint(self) -> str:
        """Changes when a stack is replaced, but not when it is moved or copied."""
        files = [file for file in self.files if file]
        sampled = files[:: -(-len(files) // _FINGERPRINTED)]
        text = repr([file.shape for file in files]) + "".join(file.fingerprint() for file in sampled)
        return hashlib.sha256(text.encode()).hexdigest()

    def read(self, rows: NDArray) -> NDArray:
        """The images (len(rows), N, N) of rows that share a box. Pixels come as they are, NaN included."""
        parts = self._by_file(rows)
        images = np.empty((len(rows), *parts[0][0].shape[1:]), np.float32)
        for file, part in parts:
            if (first := int(rows[part.start])) in self.sampled:
                images[part] = self.sampled[first]
            else:
                file.read(self.section[rows[part]], images[part])
        return images

    def sample(self, rows: NDArray, budget: float) -> NDArray:
        """`read`, for the few images that are looked at first. Up to `budget` bytes of them stay in `sampled`."""
        images = self.read(rows)
        if (len(self.sampled) + len(rows)) * images[0].nbytes <= budget:
            self.sampled.update(zip(rows.tolist(), images.copy(), strict=True))
        return images

    @cached_property
    def sampled(self) -> dict[int, NDArray]:
        """Images that need not be read again, until this is cleared."""
        return {}

    def expect(self, rows: NDArray) -> None:
        """Have the system start to read these images, in the background."""

        def advise() -> None:
            for file, part in self._by_file(rows):
                file.expect(self.section[rows[part]])

        Thread(target=advise, daemon=True).start()

    def _by_file(self, rows: NDArray) -> list[tuple[MrcFile, slice]]:
        """The ranges of rows that lie in one file. A sampled image is a range by itself."""
        stack = self.stack[rows]
        breaks = stack[1:] != stack[:-1]
        if not self.sampled.keys().isdisjoint(listed := rows.tolist()):
            apart = np.array([row in self.sampled for row in listed])
            breaks |= apart[1:] | apart[:-1]
        edges = [0, *(breaks.nonzero()[0] + 1).tolist(), len(rows)] if len(rows) else []
        return [(file, slice(start, stop)) for start, stop in pairwise(edges) if (file := self.files[stack[start]])]
