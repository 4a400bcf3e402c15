"""Keeping the images' low frequencies from the first pass, so that most later passes need not read the stacks."""

import os
import shutil
import tempfile
from typing import IO

import numpy as np
from numpy.typing import NDArray

from specvols_cli.runtime import context, memory
from specvols_cli.runtime.progress import log

_LIMIT = 36  # cycles per box: what placement needs after the largest covariance box that is chosen unasked
_MEMORY_SHARE = 1 / 4  # of the limit: the stages need the rest
_SCRATCH_SHARE = 1 / 2  # of the free space: the results need the rest


def _most_bytes() -> float:
    return _MEMORY_SHARE * (memory.limit() - memory.BASELINE)


class Kept:
    """Each image's Fourier coefficients below `limit`, before any weighing, so that they outlast a change of pose.

    They are in memory if they fit well, else in a nameless scratch file if that has room. Nothing depends on them:
    an image that is not `held` is read again.
    """

    def __init__(self, box: int) -> None:
        self.limit = min(_LIMIT, box / 2)
        self.images = np.zeros(0, int)
        self.held = np.zeros(0, bool)
        self.width = 0  # numbers for each image; 0 until there is room
        self.array: NDArray | None = None
        self.file: IO[bytes] | None = None

    def __del__(self) -> None:
        self._close()

    @property
    def nbytes(self) -> int:
        """Of memory."""
        return 0 if self.array is None else self.array.nbytes

    def bytes_to_come(self, images: int) -> float:
        """About the memory that the coefficients of so many images will take, if none has been set aside yet."""
        size = 8 * images * np.pi / 2 * self.limit**2
        return size if not self.width and size <= _most_bytes() else 0

    def make_room(self, images: NDArray, width: int) -> None:
        """For these ascending images. Later calls do nothing."""
        if self.width:
            return
        self.images = images
        self.held = np.zeros(len(images), bool)
        self.width = width
        if 8 * len(images) * width <= min(_most_bytes(), memory.unclaimed()):
            self.array = np.empty((len(images), width), np.complex64)
            context.current().yielding = self
        else:
            self._open_file()

    def _open_file(self) -> None:
        folder = context.current().scratch or tempfile.gettempdir()
        try:
            if 8 * len(self.images) * self.width <= _SCRATCH_SHARE * shutil.disk_usage(folder).free:
                self.file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        except OSError:
            pass
        if not self.file:
            log.info(f"There is no room for small copies of the images in {folder}, so every pass reads the stacks.")

    def give_way(self) -> None:
        """Move from memory to scratch space."""
        array = self.array
        self.array = None
        if array is not None:
            held = np.flatnonzero(self.held)
            self.held = np.zeros_like(self.held)
            self._open_file()
            for place in held if self.file else ():
                self.put(self.images[place, None], array[place, None])

    def restart(self, limit: float) -> None:
        """Drop everything, and from now on keep the frequencies below another limit; 0 keeps none."""
        self._close()
        self.limit = limit
        self.width = 0
        self.held[:] = False

    def _close(self) -> None:
        if self.file:
            self.file.close()
        self.array = self.file = None

    @property
    def has_room(self) -> bool:
        return self.array is not None or self.file is not None

    def holds(self, images: NDArray) -> NDArray:
        return self.held[self._places(images)]

    def forget(self, which: NDArray) -> None:
        """`which` has a row for every image."""
        self.held &= ~which[self.images]

    def _places(self, images: NDArray) -> NDArray:
        return np.searchsorted(self.images, images)

    def put(self, images: NDArray, values: NDArray) -> None:
        places = self._places(images)
        if self.array is not None:
            self.array[places, : values.shape[1]] = values
            self.held[places] = True
            return
        assert self.file
        for place, of_image in zip(places.tolist(), values, strict=True):
            try:
                self.held[place] = (
                    os.pwrite(self.file.fileno(), of_image.data, 8 * self.width * place) == of_image.nbytes
                )
            except OSError:  # the disk has filled up since
                return

    def get(self, images: NDArray, count: int) -> NDArray:
        """The first `count` numbers of images that are held."""
        places = self._places(images)
        if self.array is not None:
            return self.array[places, :count]
        assert self.file
        values = np.empty((len(images), count), np.complex64)
        for place, of_image in zip(places.tolist(), values, strict=True):
            if os.preadv(self.file.fileno(), [of_image.data], 8 * self.width * place) != of_image.nbytes:
                raise OSError("the scratch file was cut short")
        return values
