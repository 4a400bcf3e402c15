"""MRC files: stacks read as leniently as RELION reads them, and maps written strictly."""

import hashlib
import io
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from numpy.typing import NDArray

from specvols_cli.formats.io import opening
from specvols_cli.formats.io.atomic import atomic_path
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

_ADVISED_BYTES = 1 << 20  # at a time: Linux ignores what goes beyond the disk's own read-ahead
_MEASURED_AT_ONCE = 1 << 16  # values of a map, within the cache
_PACKED = 101  # two pixels to a byte
_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2", _PACKED: "u1"}


@dataclass(frozen=True)
class MrcFile:
    """An MRC file whose header has been checked against its size."""

    path: Path
    shape: tuple[int, int, int]  # sections, rows, columns
    dtype: np.dtype
    packed: bool
    offset: int
    pixel_size: float  # 0 if the header has none
    axes: tuple[int, ...]
    header: np.void = field(repr=False, compare=False)

    @property
    def section_bytes(self) -> int:
        return self.shape[1] * ((self.shape[2] + 1) // 2 if self.packed else self.shape[2] * self.dtype.itemsize)

    def read(self, sections: NDArray, out: NDArray | None = None) -> NDArray:
        """The given sections (from 0) as float32. Consecutive ones are read together; nothing is mapped."""
        out = np.empty((len(sections), *self.shape[1:]), np.float32) if out is None else out
        direct = self.dtype == out.dtype
        raw = out if direct else np.empty((len(sections), self.section_bytes), np.uint8)
        with self.path.open("rb") as file:
            for start, stop in _consecutive(sections):
                file.seek(self.offset + int(sections[start]) * self.section_bytes)
                if file.readinto(raw[start:stop].data) != (stop - start) * self.section_bytes:
                    raise InputError(f"{self.path} was cut short while it was being read. Copy it again.")
        if self.packed:
            out[:] = np.stack([raw & 15, raw >> 4], -1).reshape(*out.shape[:2], -1)[..., : self.shape[2]]
        elif not direct:
            out[:] = raw.view(self.dtype).reshape(out.shape)
        return out

    def expect(self, sections: NDArray) -> None:
        """Advise the system that these will be read. Any error is left for the reading to report."""
        if not hasattr(os, "posix_fadvise"):
            return
        with suppress(OSError), self.path.open("rb", buffering=0) as file:
            for start, stop in _consecutive(sections):
                first = self.offset + int(sections[start]) * self.section_bytes
                end = first + (stop - start) * self.section_bytes
                for place in range(first, end, _ADVISED_BYTES):
                    os.posix_fadvise(file.fileno(), place, min(_ADVISED_BYTES, end - place), os.POSIX_FADV_WILLNEED)

    def fingerprint(self) -> str:
        """A digest of the shape and of the first and last sections."""
        ends = self.read(np.array([0, self.shape[0] - 1]))
        return hashlib.sha256(repr(self.shape).encode() + ends.tobytes()).hexdigest()


def _consecutive(sections: NDArray) -> Iterable[tuple[int, int]]:
    """The ranges of places in which each section follows the one before."""
    breaks = (sections[1:] - sections[:-1] != 1).nonzero()[0] + 1
    return pairwise([0, *breaks.tolist(), len(sections)] if len(sections) else [])


def open_mrc(path: Path) -> MrcFile:
    """Read a header. The byte order is whichever makes it plausible; the stamp and `MAP ` id are ignored."""
    if path.is_fifo():
        raise InputError(f"{path} is a pipe, and images are read piece by piece. Save them to a regular file.")
    try:
        with path.open("rb") as file:
            raw = file.read(HEADER_DTYPE.itemsize)
            size = path.stat().st_size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if opening.is_packed(raw):
        raise InputError(f"{path} is compressed, and images are read piece by piece. Unpack it.")
    if len(raw) < HEADER_DTYPE.itemsize:
        raise InputError(f"{path} is truncated or is not an MRC file: it has only {size} bytes. Copy it again.")
    for order in "<>":
        header = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0]
        nz, ny, nx, mode, extra = (int(header[name]) for name in ("nz", "ny", "nx", "mode", "nsymbt"))
        if 0 < nx < 2**16 and 0 < ny < 2**16 and nz > 0 and 0 <= mode < 2**16 and extra >= 0:
            break
    else:
        raise InputError(f"{path} is not an MRC file. Convert it, for instance with relion_image_handler.")
    if mode not in _MODES:
        raise InputError(f"{path} has MRC mode {mode}, which holds no real images. Convert it to mode 2.")
    pixel = float(header["cella"]["x"]) / int(header["mx"]) if header["mx"] > 0 else 0.0
    axes = tuple(int(header[name]) for name in ("mapc", "mapr", "maps"))
    mrc = MrcFile(
        path, (nz, ny, nx), np.dtype(order + _MODES[mode]), mode == _PACKED, len(raw) + extra,
        pixel if 0 < pixel < np.inf else 0.0, axes if sorted(axes) == [1, 2, 3] else (1, 2, 3), header,
    )  # fmt: skip
    if size < (expected := mrc.offset + nz * mrc.section_bytes):
        raise InputError(f"{path} is truncated: its {nz} sections need {expected} bytes, not {size}. Copy it again.")
    return mrc


def _check_size(mrc: MrcFile) -> None:
    if max(mrc.shape) > limits.BOX:
        size = " x ".join(map(str, mrc.shape[::-1]))
        raise InputError(
            f"{mrc.path} is {size} pixels, past the limit of {limits.BOX:,} for a map. "
            "If it is one, bin it with relion_image_handler --rescale_angpix."
        )


def read_map(path: Path) -> tuple[NDArray, float]:
    """A cubic map [z, y, x] or one square image [y, x], and its pixel size (0 if unknown)."""
    mrc = open_mrc(path)
    nz, ny, nx = mrc.shape
    if nx != ny or nz not in (1, nx):
        raise InputError(f"{path} is {nx} x {ny} x {nz}, not a cube. Put it on the grid of the refined map.")
    _check_size(mrc)
    if mrc.axes != (1, 2, 3):
        raise InputError(f"{path} has axis order {mrc.axes}, not (1, 2, 3). Put it on the grid of the refined map.")
    data = mrc.read(np.arange(nz))
    if not np.isfinite([data.min(), data.max()]).all():
        raise InputError(f"{path} holds NaN or infinite values. Make it again.")
    return (data[0] if nz == 1 else data), mrc.pixel_size


def read_volume(path: Path) -> tuple[NDArray, float]:
    """Like `read_map`, but a single image is refused."""
    volume, pixel_size = read_map(path)
    if volume.ndim != 3:
        raise InputError(f"{path} is one image, not a 3D map. Give a map.")
    return volume, pixel_size


@dataclass(frozen=True)
class PlacedMap:
    """A map of any shape, with what its header says of where it lies. Vectors are (x, y, z), in angstroms."""

    values: NDArray  # [z, y, x]
    pixel_size: NDArray  # 0 if unknown
    origin: NDArray  # of the first voxel


def read_placed(path: Path) -> PlacedMap:
    """A user's map, which may be compressed, cropped, or stored in another order of axes."""
    with opening.open_unpacked(path) as file, tempfile.TemporaryDirectory() as folder:
        if not isinstance(file, io.BufferedReader) or path.is_fifo():
            with (Path(folder) / path.name).open("wb") as plain:
                shutil.copyfileobj(file, plain)
            return read_placed(Path(folder) / path.name)
    mrc = open_mrc(path)
    header = mrc.header
    nz = mrc.shape[0]
    if nz == 1:
        raise InputError(f"{path} is one image, not a 3D map. Give a map.")
    _check_size(mrc)
    if (np.abs(np.array(header["cellb"].tolist()) % 90) > 0.01).any():
        raise InputError(f"{path} has a skewed cell, not a cube's right angles. Put it on the refined map's grid.")
    values = mrc.read(np.arange(nz))
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinite values. Make it again.")
    stored = np.argsort(mrc.axes)  # where x, y and z are among columns, rows and sections
    steps = np.array([header[name] for name in ("mx", "my", "mz")], float)
    pixel_size = np.divide(header["cella"].tolist(), steps, out=np.zeros(3), where=steps > 0)
    if not ((pixel_size > 1e-3) & (pixel_size < 1e4)).all():
        pixel_size = np.full(3, mrc.pixel_size if 1e-3 < mrc.pixel_size < 1e4 else 0)
    origin = np.nan_to_num(np.array(header["origin"].tolist()), nan=0, posinf=0, neginf=0)
    if not origin.any():
        origin = np.array([header[name] for name in ("nxstart", "nystart", "nzstart")])[stored] * pixel_size
    return PlacedMap(values.transpose(2 - stored[::-1]), pixel_size, origin)


class _NewMap(mrcfile.mrcfile.MrcFile):
    def update_header_stats(self) -> None:
        """Piece by piece. On the whole of a large map at once it takes longer than writing that does."""
        values = self.data.reshape(-1)
        pieces = np.array_split(values, len(values) // _MEASURED_AT_ONCE + 1)
        sizes = [len(piece) for piece in pieces]
        with np.errstate(all="ignore"):
            lows, highs, means, variances = np.array([_statistics(piece) for piece in pieces]).T
            mean = np.average(means, weights=sizes)
            self.header.rms = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
        self.header.dmin = lows.min()
        self.header.dmax = highs.max()
        self.header.dmean = mean


def _statistics(values: NDArray) -> tuple[float, float, float, float]:
    """The least, the greatest, the mean and the variance."""
    centred = values.astype(float)
    mean = centred.mean()
    centred -= mean
    return values.min(), values.max(), mean, centred @ centred / len(values)


def write_map(path: Path, volume: NDArray, pixel_size: float) -> None:
    """Write a map, or one image, as float32."""
    with atomic_path(path) as partial, _NewMap(partial, mode="w+", overwrite=True) as mrc:
        mrc.set_data(np.asarray(volume, np.float32))
        if not np.isfinite([mrc.header.dmin, mrc.header.dmax]).all():
            raise InputError(
                f"the result for {path.name} is not finite, so it was not written. Check the images' scale."
            )
        mrc.voxel_size = pixel_size
        mrc.header.label[0] = "specvols"


def write_stack(path: Path, batches: Iterable[NDArray], pixel_size: float) -> None:
    """Write a stack from batches of images, without holding it in memory."""
    with atomic_path(path) as partial:
        remaining = iter(batches)
        first = np.asarray(next(remaining), np.float32)
        with mrcfile.new(partial, first, overwrite=True) as mrc:
            mrc.set_image_stack()
            mrc.voxel_size = pixel_size
            mrc.reset_header_stats()
            header = mrc.header.copy()
        header.label[0] = "specvols"
        with partial.open("r+b") as file:
            file.seek(0, 2)
            for batch in remaining:
                file.write(np.ascontiguousarray(batch, np.float32).data)
                header.nz += len(batch)
            file.seek(0)
            file.write(header.tobytes())
