"""Applying a lasso to all of a job's particles, of which the report may have drawn only a sample."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.jobs.lasso import read_lasso
from specvols_cli.formats.jobs.results import LaplacianResult
from specvols_cli.runtime.errors import InputError


def named_axes(points: NDArray, eigenvectors: NDArray) -> dict[str, NDArray]:
    """What particles can be plotted against, by name. Eigenvector 0 is constant, so it is left out."""
    axes = {f"coordinate {number}": values for number, values in enumerate(points.T, 1)}
    return axes | {f"eigenvector {number}": values for number, values in enumerate(eigenvectors.T[1:], 1)}


def inside(outline: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Whether a ray from each point towards +x crosses the outline an odd number of times.

    The page's `insideOutline` does the same arithmetic on the same single-precision values, so the two agree exactly.
    """
    x, y = (values.astype(np.float32).astype(float) for values in (x, y))
    odd = np.zeros(len(x), bool)
    for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, -1, 0), strict=True):
        level = np.flatnonzero((y0 > y) != (y1 > y))
        odd[level] ^= x[level] < x0 + (y[level] - y0) / (y1 - y0) * (x1 - x0)
    return odd


def lassoed(job: JobFolder, path: Path) -> NDArray:
    """(n,) true for the particles within the selection file's outlines, whether they are excluded or not."""
    lasso = read_lasso(path)
    laplacian = LaplacianResult.of(job)
    if lasso.result != laplacian.token:
        raise InputError(
            f"{path} was drawn on another result than the one in {job.path}, where the particles lie elsewhere. "
            "Give the job that it was drawn on, or draw it again in this job's report.html."
        )
    axes = named_axes(laplacian.points, laplacian.eigenvectors)
    chosen = np.zeros(len(laplacian.points), bool)
    for part in lasso.parts:
        if unknown := [name for name in part.axes if name not in axes]:
            raise InputError(
                f"{path} names the axis {unknown[0]!r}, which {job.path} does not have. Draw the lasso again."
            )
        chosen |= inside(part.outline, *(axes[name] for name in part.axes))
    return chosen
