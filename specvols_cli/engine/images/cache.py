"""Keeping the small images that iterations reuse."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.runtime import context
from specvols_cli.runtime.errors import InputError


class Cached:
    """A source that reads another only once: into memory up to `budget` bytes, then into a scratch file.

    The file has no name, so it disappears however the process ends. Batches are shared: do not change them.
    Asked for frequencies beyond `limit`, it starts again with that limit.
    """

    def __init__(self, source: SliceSource, limit: float, budget: float) -> None:
        self.source = source
        self.limit = limit
        self.budget = budget
        self.kept: list[tuple[Slices, int | None]] = []  # each batch, and its place in the file if it is there
        self.file: IO[bytes] | None = None
        self.held = np.zeros(len(source), bool)
        self.used = 0  # bytes

    def __len__(self) -> int:
        return len(self.source)

    @property
    def rows(self) -> NDArray:
        return self.source.rows

    def __del__(self) -> None:
        if self.file:
            self.file.close()

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        if limit > self.limit:
            self._forget()
            self.limit = limit
        skip = np.zeros(len(self), bool) if skip is None else skip
        for batch, place in list(self.kept):
            wanted = ~skip[batch.rows]
            if wanted.any():
                whole = (batch if place is None else self._load(batch, place)).between(0, limit)
                yield whole if wanted.all() else whole.take(wanted)
        for batch in self.source.batches(self.limit, skip | self.held):
            self._keep(batch)
            yield batch.between(0, limit)

    def _forget(self) -> None:
        self.kept = []
        self.used = 0
        self.held[:] = False
        if self.file:
            self.file.truncate(0)

    def _keep(self, batch: Slices) -> None:
        self.held[batch.rows] = True
        self.used += batch.weight.nbytes + batch.data.nbytes
        if self.used <= self.budget:
            self.kept.append((batch, None))
            return
        scratch = context.current().scratch
        try:
            self.file = self.file or tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
            place = self.file.seek(0, 2)
            self.file.write(batch.weight.data)
            self.file.write(batch.data.data)
            self.file.flush()
        except OSError as error:
            raise InputError(
                f"cannot write scratch data in {scratch or tempfile.gettempdir()}: {error.strerror}. "
                "Give --scratch a folder with more space, or raise --max-memory."
            ) from error
        self.kept.append((replace(batch, weight=np.empty(0), data=np.empty(0)), place))

    def _load(self, batch: Slices, place: int) -> Slices:
        assert self.file
        shape = (len(batch.images), len(batch.points))
        self.file.seek(place)
        weight, data = (np.fromfile(self.file, kind, shape[0] * shape[1]) for kind in (np.float32, np.complex64))
        return replace(batch, weight=weight.reshape(shape), data=data.reshape(shape))
