"""Is the motion real? Testing components on particles that had no part in fitting them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.slices import SliceSource, sweep
from specvols_cli.runtime import ranks
from specvols_cli.stages.lowrank import Model

THRESHOLD = 5.0  # z-score
_CALIBRATION = 0.01  # how well the noise variance is taken to be known, so that a huge n proves nothing by itself


@dataclass(frozen=True)
class HeldOut:
    z_scores: NDArray  # (q,)
    variance_ratios: NDArray  # (q,) the variance along each component, over that of noise alone
    gain: float  # log likelihood per image, less that of the nuisances alone

    @property
    def significant(self) -> int:
        return int((self.z_scores > THRESHOLD).sum())

    @property
    def last_significant(self) -> int:
        """How many leading components hold all the significant ones."""
        return int(np.flatnonzero(self.z_scores > THRESHOLD).max(initial=-1)) + 1


def held_out(model: Model, source: SliceSource, tested: NDArray, image: NDArray, label: str) -> HeldOut:
    """Compare each component's squared projection of the residuals with its expectation under noise.

    The nuisances and the earlier components are first fitted freely and taken out, so that each component
    must show something new. Rows that share an `image` count as one observation.
    """
    q, m = len(model.factors), len(model.nuisances)
    projector, table = model.projector(), np.zeros((len(source), 2 * q + 1), np.float32)
    for batch in sweep(source, model.box / 2, label, table=table):
        chosen = tested[batch.rows]
        grams, rights = (values[chosen] for values in projector.correlate(batch, chosen))
        rows = batch.rows[chosen]
        table[rows, -1] = model.infer(grams, rights).gain
        if m:
            rigid = Model(model.factors[:0], model.nuisances, model.variances)
            table[rows, -1] -= rigid.infer(grams[:, :m, :m], rights[:, :m]).gain
        exact = grams.astype(float)
        scale = np.einsum("ijj->ij", exact)
        scale += 1e-4 * scale + 1e-30
        root = np.linalg.cholesky(exact)
        innovations = np.linalg.solve(root, rights[..., None])[:, m:, 0]
        information = np.einsum("ijj->ij", root)[:, m:] ** 2
        table[rows, :q], table[rows, q:-1] = innovations**2 - 1, information / (1 + information)
    table = ranks.total(table)[tested].astype(float)
    weight = table[:, q:-1] / table[:, q:-1].sum(0).clip(1e-300)
    excess = (weight * table[:, :q]).sum(0)
    by_image = [np.bincount(image[tested], column) for column in (weight * (table[:, :q] - excess)).T]
    error = np.sqrt(np.square(by_image).sum(1) + _CALIBRATION**2)
    return HeldOut(excess / error, 1 + excess, float(table[:, -1].mean()))
