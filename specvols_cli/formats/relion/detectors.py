"""The detectors' modulation transfer functions. One that all optics groups share is part of the map, as in RELION."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io.star import read_star
from specvols_cli.formats.particles.particle_set import Particles
from specvols_cli.formats.relion.tomograms import locate
from specvols_cli.runtime.errors import InputError

_FILE = "rlnMtfFileName"
_DETECTOR_PIXEL = "rlnMicrographOriginalPixelSize"
_FREQUENCY, _VALUE = "rlnResolutionInversePixel", "rlnMtfValue"
_KNOTS = 33  # from 0 to Nyquist; the curves are smooth
_LEAST = 0.01  # no detector passes less within its Nyquist frequency


def relative_mtfs(particles: Particles, warnings: list[str]) -> list[list[float]]:
    """Each group's `OpticsGroup.mtf`; none if the groups share one, or if it cannot be read."""
    optics = particles.listing and particles.listing.optics
    groups = particles.acquisition.groups
    if not optics or _FILE not in optics or len(groups) == 1:
        return []
    columns = optics.columns(["rlnOpticsGroup", _DETECTOR_PIXEL], [_FILE], lenient=True)
    rows = [columns["rlnOpticsGroup"].tolist().index(group.number) for group in groups]
    sizes = np.nan_to_num(columns.get(_DETECTOR_PIXEL, np.zeros(len(optics))))[rows].tolist()
    detectors = list(zip(columns[_FILE][rows], sizes, strict=True))
    if len(set(detectors)) == 1:
        return []
    try:
        if min(sizes) <= 0:
            raise InputError(f"{optics.path} has no {_DETECTOR_PIXEL} for each group. Add it.")
        curves = {name: _read_curve(name, optics.path, particles.stacks.roots) for name in set(columns[_FILE][rows])}
    except InputError as error:
        warnings.append(f"The optics groups differ in their detector's MTF, which is not allowed for: {error}")
        return []
    relative = []
    for index, group in enumerate(groups):
        frequencies = np.linspace(0, 0.5 / group.pixel_size, _KNOTS)
        values = np.array([np.interp(frequencies * size, *curves[name]) for name, size in detectors])
        relative.append((values[index] / values.mean(0)).round(5).tolist())
    return relative


def _read_curve(name: str, listing: Path, projects: list[Path]) -> tuple[NDArray, NDArray]:
    """Ascending frequencies, in cycles per pixel of the detector, and the MTF there."""
    path = locate(name, listing, "MTF file", projects)
    table = next((table for table in read_star(path) if _FREQUENCY in table and _VALUE in table and table.rows), None)
    if table is None:
        raise InputError(f"{path} has no table of {_FREQUENCY} and {_VALUE}. Use the detector's own file.")
    columns = table.columns([_FREQUENCY, _VALUE])
    order = np.argsort(columns[_FREQUENCY])
    return columns[_FREQUENCY][order], columns[_VALUE][order].clip(_LEAST)
