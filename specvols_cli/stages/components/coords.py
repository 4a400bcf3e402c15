"""Stage 3: each particle's coefficients of the eigenvolumes, by the Wiener filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.slices import sweep
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.projection import Residuals, projector_bytes
from specvols_cli.runtime import memory, ranks
from specvols_cli.stages.components.lowrank import Model


@dataclass(frozen=True)
class Coordinates:
    coords: NDArray  # (n, q) posterior means
    covariances: NDArray  # (n, q, q)
    contrast: NDArray  # (n,) fitted together with the coordinates; 1 without nuisances


def estimate_coords(
    images: Images, mean: NDArray, eigenvolumes: NDArray, eigenvalues: NDArray, nuisances: NDArray, variances: NDArray
) -> Coordinates:
    """`images` carry the noise spectrum but no contrast; `nuisances` and `variances` may be empty."""
    n, q, m, box = len(images), len(eigenvalues), len(nuisances), eigenvolumes.shape[-1]
    needed = 8 * n * q * (q + 1) + projector_bytes(q + m, max(box, 64), 1) + 12 * images.box**3 + (100 << 20)
    memory.require("coords", needed + streaming_bytes(images.box), "lower -q")
    scale = np.sqrt(eigenvalues).astype(np.float32)
    model = Model(eigenvolumes * scale[:, None, None, None], nuisances, variances)
    projector = model.projector()
    out = Coordinates(np.zeros((n, q), np.float32), np.zeros((n, q, q), np.float32), np.zeros(n, np.float32))
    for batch in sweep(Residuals(images, mean), box / 2, "coordinates", **vars(out)):
        fit = model.infer(*projector.correlate(batch))
        out.coords[batch.rows] = fit.means[:, m:] * scale
        out.covariances[batch.rows] = fit.covariances[:, m:, m:] * scale * scale[:, None]
        out.contrast[batch.rows] = fit.contrast
    for array in vars(out).values():
        ranks.total(array)
    return out
