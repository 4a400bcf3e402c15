"""Each condition's envelope: how much of the mean its images show at each frequency, beside the other conditions'.

A grid with more blur shows every motion smaller, which would pass for fewer particles in the outer states.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images
from specvols_cli.imaging import fourier
from specvols_cli.inference.scene import working_projector
from specvols_cli.stages.landscape.grouping import Grouping

_SPREAD = 0.3  # of the envelopes about 1, where the images cannot tell
_LEAST = 0.05  # so that no sample is lost or turned over


def _shells(batch: Slices, count: int) -> NDArray:
    return np.rint(batch.radii).astype(int).clip(0, count - 1)


@dataclass(frozen=True, kw_only=True)
class _Enveloped(Images):
    """Images whose CTFs are multiplied by their condition's envelope."""

    envelopes: NDArray  # (C, shells)
    condition: NDArray  # (n,)

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        for batch in super().batches(limit, skip):
            by_sample = self.envelopes[:, _shells(batch, self.envelopes.shape[1])]
            factors = by_sample[batch.per_image(self.condition[batch.rows])]
            batch.data[...] *= factors
            batch.weight[...] *= np.square(factors, out=factors)
            yield batch
            del batch, factors


def measure(images: Images, mean: NDArray, grouping: Grouping, box: int) -> NDArray:
    """(C, shells) up to this box: equation L.13."""
    shells = box // 2 + 1
    mean = fourier.resize(mean, box)
    projector = working_projector(mean[None])
    in_condition = np.eye(len(grouping), dtype=np.float32)

    def sums(block: Slices) -> NDArray:
        expected = replace(block, data=np.zeros_like(block.data))
        projector.subtract(expected, -np.ones((len(block), 1)))
        slices = expected.data / block.weight.clip(1e-30)
        products = np.array([(samples * slices.conj()).real for samples in (block.data, expected.data)])
        members = in_condition[block.per_image(grouping.condition[block.rows])]
        return members.T @ products @ np.eye(shells, dtype=np.float32)[_shells(block, shells)]

    source = Subset(replace(images, box=box), grouping.condition >= 0)
    shape = (2, len(grouping), shells)
    shown, information = passes.add_up(source, box / 2, sums, shape, label="landscape, envelopes", given=[mean])
    pooled = (shown.sum(0) + _SPREAD**-2) / (information.sum(0) + _SPREAD**-2)  # the mean was filtered
    envelopes = (shown * pooled + _SPREAD**-2) / (information * pooled**2 + _SPREAD**-2)
    return envelopes.clip(_LEAST).astype(np.float32)


def applied(images: Images, envelopes: NDArray, grouping: Grouping) -> Images:
    same = {field.name: getattr(images, field.name) for field in fields(images)}
    return _Enveloped(**same, envelopes=envelopes, condition=grouping.condition)
