"""Masks and reference maps that users bring, put on a job's grid."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.mrc import read_volume
from specvols_cli.imaging import masks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


def read_on_grid(path: Path, box: int, field_of_view: float, image_box: int) -> NDArray:
    """A map resampled about its centre. One with the images' own box is taken to share their grid, as in RELION."""
    volume, pixel_size = read_volume(path)
    own = len(volume) * pixel_size
    if pixel_size and len(volume) != image_box and abs(own / field_of_view - 1) > 1e-3:
        log.info(f"{path} ({len(volume)} px of {pixel_size:g} A) is resampled about its centre")
        return masks.interpolate(volume, box, field_of_view / box / pixel_size)
    if abs(own / field_of_view - 1) > 0.02:
        log.warning(f"{path} has pixel size {pixel_size:g} A, which is ignored: it is taken to span the images' box.")
    return masks.interpolate(volume, box)


def read_mask(path: Path, box: int, field_of_view: float, image_box: int) -> NDArray:
    mask = read_on_grid(path, box, field_of_view, image_box)
    if mask.min() < -0.05 or mask.max() > 1.05:
        raise InputError(
            f"{path} is not a mask: its values run from {mask.min():.3g} to {mask.max():.3g}, not from 0 to 1. "
            "Make one with relion_mask_create."
        )
    if (mask * masks.sphere(box)).max() < 0.25:
        raise InputError(f"{path} is empty within the particles' field of view. Make it again with a lower threshold.")
    return np.clip(mask, 0, 1)
