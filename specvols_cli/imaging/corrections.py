"""What the images showed that their particle file did not say."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition


@dataclass(frozen=True)
class Corrections:
    """Plain values, which a job stores as JSON. They hold for a symmetry expansion as for its original."""

    flipped: list[tuple[int, bool]] = field(default_factory=list)  # an optics group's index, and the truth
    premultiplied: list[tuple[int, bool]] = field(default_factory=list)  # likewise
    negated: list[int] = field(default_factory=list)  # numbers, as in `Acquisition.image`, with the opposite contrast
    noise_kept: float = 1.0
    shift_factor: float = 1.0  # from the shifts as written to the true ones
    norm_applied: bool = False  # the pixels already hold the norm correction
    other_hand: bool = False  # a tilt series' defocus changes with depth the other way
    duplicates: list[tuple[int, int]] = field(default_factory=list)  # an image's number, and an earlier one's

    def apply(self, a: Acquisition, depth: NDArray | None = None) -> Acquisition:
        """`depth` (m,) is the part of each image's defocus whose sign is the hand's."""
        groups = list(a.groups)
        for index, truth in self.premultiplied:
            groups[index] = replace(groups[index], premultiplied=truth)
        gain = np.sign(a.gain) if self.norm_applied else a.gain
        if self.shift_factor != 1:
            a = replace(a, shifts=a.shifts * self.shift_factor)
        if self.negated:
            gain = np.where(np.isin(a.image, self.negated)[a.owner], -gain, gain)
        if self.other_hand and a.ctf is not None and depth is not None:
            a = replace(a, ctf=np.column_stack([a.ctf[:, :2] - 2 * depth[:, None], a.ctf[:, 2:]]))
        if self.duplicates:
            original = np.arange(a.image.max() + 1)
            later, earlier = np.transpose(self.duplicates)
            original[later] = earlier
            _, first, image = np.unique(original[a.image], return_index=True, return_inverse=True)
            a = replace(a, image=image, half=a.half[first][image])
        flipped = a.flipped
        for index, truth in self.flipped:
            flipped[index] = truth
        return replace(a.with_flipped(flipped), groups=tuple(groups), gain=gain, noise_kept=self.noise_kept)
