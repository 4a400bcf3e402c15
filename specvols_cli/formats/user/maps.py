"""Masks and reference maps that users bring, put on a job's grid."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.mrc import PlacedMap, read_placed
from specvols_cli.imaging import masks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log

_SAME_SIZE = 0.02  # pixel sizes that differ less are one size, rounded or recalibrated


def read_on_grid(path: Path, box: int, field_of_view: float, image_box: int) -> NDArray:
    """A map where its header puts it. A cube with the images' own box shares their grid, as in RELION.

    Any other cube without an origin has the same centre as the particles.
    """
    placed = read_placed(path)
    shape = np.array(placed.values.shape[::-1])
    pixel_size = placed.pixel_size
    cubic = np.ptp(shape) == 0
    side = len(placed.values)
    mismatch = abs(side * pixel_size[0] / field_of_view - 1)
    if cubic and (side == image_box or not pixel_size.all() or mismatch < 1e-3):
        if mismatch > _SAME_SIZE:
            log.warning(
                f"{path} has pixel size {pixel_size[0]:g} Å, which is ignored: it is taken to span the images' box."
            )
        if placed.origin.any() and not _is_centred(placed):
            log.warning(f"{path} has an origin in its header, which is ignored: it is taken to span the images' box.")
        return masks.interpolate(placed.values, box)
    if not pixel_size.all() or not (cubic or placed.origin.any()):
        raise InputError(
            f"{path} is {' x '.join(map(str, shape))}, not a cube, and its header does not say where it lies. "
            "Put it on the grid of the refined map."
        )
    if not placed.origin.any() or _is_centred(placed):
        return _placed(path, placed, -(shape // 2) * pixel_size, box, field_of_view)
    return _placed(path, placed, placed.origin - field_of_view / 2, box, field_of_view)


def _is_centred(placed: PlacedMap) -> bool:
    """Whether the header counts from the map's own centre, as EMAN and Situs do, and not from its corner."""
    centre = placed.origin + np.array(placed.values.shape[::-1]) / 2 * placed.pixel_size
    return bool((np.abs(centre) <= placed.pixel_size).all())


def _placed(path: Path, placed: PlacedMap, corner: NDArray, box: int, field_of_view: float) -> NDArray:
    """Linear resampling. The map's first voxel lies at `corner`, (x, y, z) in angstroms from the particles' centre."""
    size = " x ".join(map(str, placed.values.shape[::-1]))
    where = "by the origin in its header" if placed.origin.any() else "about its centre"
    log.info(f"{path} ({size} px of {placed.pixel_size[0]:g} Å) is resampled {where}")
    values = placed.values
    step = field_of_view / box
    for start, pixel_size in zip(corner[::-1], placed.pixel_size[::-1], strict=True):
        position = ((np.arange(box) - box // 2) * step - start) / pixel_size
        reach = max(step / pixel_size, 1)  # a coarser grid averages what it skips
        nearest = position.clip(0, len(values) - 1)
        tent = np.maximum(0, 1 - np.abs(nearest[:, None] - np.arange(len(values))) / reach)
        matrix = tent / tent.sum(1, keepdims=True) * (np.abs(position - nearest) < 1)[:, None]
        values = np.tensordot(values, matrix.astype(np.float32), (0, 1))  # the new axis goes last
    return values


def read_mask(path: Path, box: int, field_of_view: float, image_box: int) -> NDArray:
    mask = read_on_grid(path, box, field_of_view, image_box)
    if mask.min() < -0.05 or mask.max() > 1.05:
        raise InputError(
            f"{path} is not a mask: its values run from {mask.min():.3g} to {mask.max():.3g}, not from 0 to 1. "
            "Make one with relion_mask_create."
        )
    if (mask * masks.sphere(box)).max() < 0.25:
        raise InputError(
            f"{path} is empty within the particles' field of view. Check the origin in its header, or make it again "
            "with a lower threshold."
        )
    return np.clip(mask, 0, 1)
