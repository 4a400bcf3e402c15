"""Each body's map, from all particles: the engine's back-projection with composed poses, on what the bodies leave."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.engine.operators.moving import Frames
from specvols_cli.engine.operators.projection import PRECISE_LIMIT, Projector, precise_projector
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps, volumes
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.volumes import Weighted

# In boxes: how far a mask reaches past its body's dense voxels before it fades, and over what width it does.
_INTO_SOLVENT, _INTO_NEIGHBOUR, _EDGE = 0.04, 0.01, 0.05


def soft_masks(regions: Sequence[NDArray]) -> NDArray:
    """Masks (B, W, W, W) that overlap a little where bodies meet, so that the images decide what belongs to which."""
    distances = np.array([ndimage.distance_transform_edt(~region) / len(region) for region in regions])
    reach = masks.soft_step(distances, _INTO_SOLVENT, _EDGE)
    return reach * masks.soft_step(distances - distances.min(0), _INTO_NEIGHBOUR, _EDGE)


class WholeProjector:
    """The projectors of some volumes up to a frequency: finely sampled below `precise`, and unpadded above."""

    def __init__(self, maps: NDArray, limit: float, precise: float = PRECISE_LIMIT) -> None:
        limit = min(limit, maps.shape[-1] / 2)
        self.parts = [precise_projector(maps, min(limit, precise))]
        if limit > precise:
            self.parts.append(Projector.of(maps, 1, precise, limit))

    def subtract(self, batch: Slices, coefficients: NDArray) -> None:
        for part in self.parts:
            part.subtract(batch, coefficients)

    def equations(self, batch: Slices) -> Equations:
        first, *others = (Equations.of(part, batch) for part in self.parts)
        return sum(others, first)


class Projections:
    """The bodies' maps (B, 2, N, N, N), ready to be taken out of the images. Each half-set has its own."""

    def __init__(self, halves: NDArray, limit: float) -> None:
        self.projectors = [WholeProjector(of_body, limit) for of_body in halves]

    def residuals(self, batch: Slices, poses: NDArray, but: int | None = None) -> Frames:
        """The images less the bodies, or all but one, placed by the batch's twists (b, B, 6)."""
        frames, own_half = Frames(batch), np.eye(2)[batch.half]
        for body, projector in enumerate(self.projectors):
            if body != but:
                projector.subtract(frames.of(poses[:, body]), own_half)
        return frames


@dataclass(frozen=True)
class Reconstruction:
    """The bodies' maps before a pass, and what the pass found them to lack."""

    start: NDArray  # (B, 2, N, N, N)
    updates: NDArray  # (B, 2, N, N, N) unfiltered and unmasked
    masks: NDArray  # (B, N, N, N)

    def half_maps(self) -> NDArray:
        """Of the images less the other bodies."""
        return self.start + self.updates

    def _spectra(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Where masks overlap, the bodies share an update, or they would each take it whole."""
        crowding = self.masks.sum(0).clip(1)
        for start, update, mask in zip(self.start, self.updates, self.masks, strict=True):
            share = mask / crowding
            yield fourier.to_spectrum(start * (mask > 0) + update * share)[:, None], share

    def filtered_halves(self) -> NDArray:
        return np.array([half_maps.by_place(halves, share, separately=True)[:, 0] for halves, share in self._spectra()])

    def filtered(self) -> NDArray:
        return np.array([half_maps.by_place(halves, share)[0] for halves, share in self._spectra()]) * (self.masks > 0)


def reconstruct(
    source: SliceSource, start: NDArray, body_masks: NDArray, poses: NDArray, *, label: str, budget: float = np.inf
) -> Reconstruction:
    """One step from the maps `start` (B, 2, N, N, N) towards those that fit the images best: equation B.8."""
    box = start.shape[-1]
    projections = Projections(start, box / 2)

    def weigh(batch: Slices) -> Iterator[Weighted]:
        twists = poses[batch.rows]
        frames = projections.residuals(batch, twists)
        for body in reversed(range(len(start))):  # the samples are still in the last body's frame
            yield Weighted(frames.of(twists[:, body]), np.ones((len(batch), 1), np.float32), target=body)

    solutions = volumes.fit_volumes(
        source,
        weigh,
        box=box,
        r=1,
        damping=volumes.ROUND_DAMPING,
        label=label,
        given=[start, poses],
        sets=len(start),
        budget=budget,
    )
    updates = np.empty_like(start)
    for update, solution in zip(updates, solutions, strict=True):
        update[:] = gridding.to_maps(solution.values[:, 0])
    return Reconstruction(start, updates, masks.interpolate(body_masks, box).clip(0, 1))
