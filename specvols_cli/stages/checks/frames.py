"""Do the conditions' poses refer to one map? Samples that were refined apart need not lie alike in the box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.runtime import limits
from specvols_cli.stages.checks.examined import (
    COARSEST_RADIUS,
    ExaminedImages,
    HalfMaps,
    draw_sample,
    inner,
    largest_set,
)

_ALIKE = 0.7  # the agreement of two maps' outlines, below which more has changed than a conformation
_MOST_EXAMINED = 6  # of the conditions, from the largest down
_CLEAR_SHELL = 5  # standard errors by which a shell's signal stands out, if it is to count
_FEWEST_SHELLS = 3


@dataclass(frozen=True)
class _Outline:
    """Some images of one condition and their half-maps, without the spherical average, which any turn keeps."""

    sample: ExaminedImages
    transfer: NDArray
    values: NDArray
    maps: HalfMaps

    @classmethod
    def of(cls, sample: ExaminedImages) -> "_Outline":
        transfer = sample.transfer()
        average = sample.by_shell(transfer * sample.values.real) / sample.by_shell(transfer**2).clip(1e-30)
        values = sample.values - transfer * average[sample.shell].astype(np.float32)
        return cls(sample, transfer, values, sample.half_maps(transfer, values))

    def slopes(self, other: "_Outline") -> tuple[NDArray, NDArray]:
        """Per shell, how much of the other's map these images hold, and the error of that."""
        slices = self.transfer * self.sample.predicted(other.maps)
        size = self.sample.by_shell(inner(slices, slices)).clip(1e-30)
        return self.sample.by_shell(inner(self.values, slices)) / size, np.sqrt(1 / size)


def _agreement(first: _Outline, second: _Outline) -> float | None:
    """The true maps' average shell correlation. Taken both ways, it is blind to scale and blur. None without signal."""
    if first.sample.voxels.count != second.sample.voxels.count:
        return None
    own_first, first_error = first.slopes(first)
    own_second, second_error = second.slopes(second)
    clear = (own_first > _CLEAR_SHELL * first_error) & (own_second > _CLEAR_SHELL * second_error)
    if clear.sum() < _FEWEST_SHELLS:
        return None
    crossed = first.slopes(second)[0].clip(0) * second.slopes(first)[0].clip(0)
    return float(np.mean(np.sqrt(crossed[clear] / (own_first * own_second)[clear])))


def frame_warnings(a: Acquisition, read: Callable[[NDArray], NDArray], conditions: Conditions) -> list[str]:
    outlines = {}
    for index in np.argsort(-conditions.counts, kind="stable")[:_MOST_EXAMINED]:
        members = np.flatnonzero(conditions.of_particle == index)
        alike = members[largest_set(a.take(members))]
        if len(alike) >= limits.FEWEST_PARTICLES and (sample := draw_sample(a, read, alike, radius=COARSEST_RADIUS)):
            outlines[conditions.names[index]] = _Outline.of(sample)
    warnings = []
    for name in list(outlines)[1:]:
        largest = next(iter(outlines))
        agreement = _agreement(outlines[largest], outlines[name])
        if agreement is not None and agreement < _ALIKE:
            warnings.append(
                f"The maps of conditions {largest} and {name} agree only {agreement:.0%} in outline. If they were "
                "refined apart, they may lie differently in the box, and that will pass for a change of the molecule. "
                "Refine all the particles together, or against one reference."
            )
    return warnings
