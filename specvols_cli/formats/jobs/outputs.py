"""Results that go outside the job: series of maps, movie folders and CSV tables."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from specvols_cli.formats.io.atomic import write_arrays, write_text
from specvols_cli.formats.jobs.folder import FORMAT_VERSION, Record
from specvols_cli.runtime.errors import InputError

MOVIE_RECORD = "movie.npz"


def refuse_existing(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} already exists. Add --force to replace it, or choose another output.")


def remove_series(folder: Path, prefix: str, kept: Sequence[str]) -> None:
    """Delete what is left of an earlier, longer series of numbered maps."""
    for path in folder.glob(f"{prefix}_[0-9][0-9][0-9].mrc"):
        if path.name not in kept:
            path.unlink()


def write_csv(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(columns)
    arrays = [np.asarray(values) for values in columns.values()]
    writer.writerows(
        zip(*([f"{v:.7g}" for v in a.tolist()] if a.dtype.kind == "f" else a.tolist() for a in arrays), strict=True)
    )
    write_text(path, buffer.getvalue())


def write_movie_record(folder: Path, specvols: Record, arrays: Mapping[str, ArrayLike]) -> None:
    write_arrays(folder / MOVIE_RECORD, {"format_version": FORMAT_VERSION, "token": specvols.token, **arrays})


def read_movie_frames(folder: Path, specvols: Record) -> tuple[NDArray, int]:
    """Each particle's frame (from 1; 0 if excluded) in a movie of this very stage, and the number of frames."""
    if not (folder / MOVIE_RECORD).is_file():
        raise InputError(f"{folder} holds no finished movie. Make one with `specvols movie`.")
    with np.load(folder / MOVIE_RECORD) as stored:
        if str(stored["token"]) != specvols.token:
            raise InputError(
                f"{folder} was made from other results than {specvols.path.parent}'s. Make the movie again."
            )
        return stored["frame"], len(stored["weights"])
