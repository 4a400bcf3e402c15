"""Stage 3: each particle's coefficients of the eigenvolumes, by the Wiener filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.projection import Residuals, precise_projector_bytes
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.scene import working_projector_bytes
from specvols_cli.runtime import memory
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
    q = len(eigenvalues)
    m = len(nuisances)
    box = eigenvolumes.shape[-1]
    tables = 8 * len(images) * q * (q + 1)
    projectors = working_projector_bytes(q + m, box) + precise_projector_bytes(box / 2)
    expected = tables + projectors + streaming_bytes(images.box, box / 2)
    memory.require("coords", expected + 12 * images.box**3, "lower -q", expected=expected + images.bytes_to_keep())

    deviations = np.sqrt(eigenvalues).astype(np.float32)
    model = Model(eigenvolumes * deviations[:, None, None, None], nuisances, variances)
    projector = model.projector()

    def measure(block: Slices) -> list[NDArray]:
        fit = model.infer(Equations.of(projector, block))
        coords = fit.means[:, m:] * deviations
        covariances = fit.covariances[:, m:, m:] * deviations * deviations[:, None]
        return [coords, covariances, fit.contrast]

    shapes = [(q,), (q, q), ()]
    source = Residuals(images, mean)
    return Coordinates(*passes.tabulate(source, box / 2, measure, shapes, label="coordinates", given=[model.factors]))
