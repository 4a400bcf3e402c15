"""Results that go outside the job: series of maps, movie folders and CSV tables."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.io import star
from specvols_cli.formats.io.atomic import write_arrays, write_text
from specvols_cli.formats.jobs.folder import FORMAT_VERSION
from specvols_cli.formats.jobs.record import Record, opened_arrays
from specvols_cli.runtime.errors import InputError

MOVIE_RECORD = "movie.npz"
STATES_TABLE = "states.star"
_REMAKE = "Make the movie again, with --force."


def refuse_existing(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if os.path.lexists(path) and not force:
            raise InputError(f"{path} already exists. Add --force to replace it, or choose another output.")


def map_bytes(box: int, planar: bool) -> int:
    """The size of a map's file, or of an image's, without its header."""
    return np.dtype(np.float32).itemsize * box ** (2 if planar else 3)


def series(prefix: str, count: int) -> list[str]:
    """The names of numbered maps."""
    return [f"{prefix}_{number:03d}.mrc" for number in range(1, count + 1)]


def listed_states(folder: Path) -> list[Path]:
    """The maps that an earlier `reconstruct` wrote into this folder, by the word of its own table."""
    try:
        table = star.read_star(folder / STATES_TABLE)[0]
        listed = table.columns(texts=["rlnReferenceImage"]).get("rlnReferenceImage", ())
    except (InputError, OSError):
        return []
    if "specvolsParticles" not in table:
        return []
    return [folder / name for name in listed if re.fullmatch(r"state_\d{3}\.mrc", name)]


def write_csv(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    def cells(values: NDArray) -> list:
        return [f"{value:.7g}" for value in values.tolist()] if values.dtype.kind == "f" else values.tolist()

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(cells(np.asarray(values)) for values in columns.values()), strict=True))
    write_text(path, buffer.getvalue())


@dataclass(frozen=True)
class MovieRecord:
    token: str  # of the specvols stage that it was made from
    frames: int
    nearest_frame: NDArray  # (n,) of each particle, from 1; 0 if it is excluded


def write_movie_record(folder: Path, specvols: Record, arrays: Mapping[str, ArrayLike]) -> None:
    write_arrays(folder / MOVIE_RECORD, {"format_version": FORMAT_VERSION, "token": specvols.token, **arrays})


def _stored_movie(folder: Path) -> MovieRecord:
    path = folder / MOVIE_RECORD
    if not os.path.isfile(path):
        raise InputError(f"{folder} holds no finished movie. Make one with `specvols movie`.")
    with opened_arrays(path, _REMAKE) as stored:
        version, token, weights, nearest = (stored[key] for key in ("format_version", "token", "weights", "frame"))
    if version.shape or weights.ndim != 2 or nearest.ndim != 1 or {version.dtype.kind, nearest.dtype.kind} != {"i"}:
        raise _damaged(path)
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later release. Upgrade specvols.")
    if ((nearest < 0) | (nearest > len(weights))).any():
        raise _damaged(path)
    return MovieRecord(str(token), len(weights), nearest)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or specvols did not write it. {_REMAKE}")


def read_movie(folder: Path, specvols: Record, particles: int) -> MovieRecord:
    """The record of a movie of this very stage."""
    movie = _stored_movie(folder)
    if movie.token != specvols.token:
        raise InputError(f"{folder} was made from other results than {specvols.path.parent}'s. Make the movie again.")
    if len(movie.nearest_frame) != particles:
        raise _damaged(folder / MOVIE_RECORD)
    return movie


def listed_frames(folder: Path) -> list[Path]:
    """The frames that an earlier `movie` wrote into this folder, by the word of its own record."""
    try:
        return [folder / name for name in series("frame", _stored_movie(folder).frames)]
    except (InputError, OSError):
        return []
