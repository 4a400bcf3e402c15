"""What the images showed that their particle file did not say."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup, renumbered

CONTESTED = "another particle's row names the same image"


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
    chains: list[tuple[int, int]] = field(default_factory=list)  # likewise, of filaments that the file does not mark
    contested: list[int] = field(default_factory=list)  # numbers of the images that different particles name
    whole_filaments: bool = False  # the half-sets are made anew, of whole filaments
    magnification_inverted: bool = False  # the file has the inverses of RELION's matrices
    mtf: list[list[float]] = field(default_factory=list)  # each group's `OpticsGroup.mtf`, if their detectors differ

    def apply(self, a: Acquisition, depth: NDArray | None = None) -> Acquisition:
        """`depth` (m,) is the part of each image's defocus whose sign is the hand's."""
        gain = np.sign(a.gain) if self.norm_applied else a.gain
        if self.negated:
            gain = np.where(np.isin(a.image, self.negated)[a.owner], -gain, gain)
        if self.shift_factor != 1:
            a = replace(a, shifts=a.shifts * self.shift_factor)
        if self.other_hand and a.ctf is not None and depth is not None:
            a = replace(a, ctf=np.column_stack([a.ctf[:, :2] - 2 * depth[:, None], a.ctf[:, 2:]]))
        if self.contested:
            unusable = np.full(len(a.group), "", object) if a.unusable is None else a.unusable.copy()
            unusable[np.isin(a.image, self.contested)[a.owner]] = CONTESTED
            a = replace(a, unusable=unusable)
        if self.chains:
            a = replace(a, filament=renumbered(_earliest(a, self.chains)))
        if self.whole_filaments and a.filament is not None:
            a = replace(a, half=filament_halves(a.filament))
        if self.duplicates:
            _, first, image = np.unique(_earliest(a, self.duplicates), return_index=True, return_inverse=True)
            a = replace(a, image=image, half=a.half[first][image])
        flipped = a.flipped
        for index, truth in self.flipped:
            flipped[index] = truth
        return replace(a.with_flipped(flipped), groups=self._groups(a), gain=gain, noise_kept=self.noise_kept)

    def _groups(self, a: Acquisition) -> tuple[OpticsGroup, ...]:
        groups = list(a.groups)
        for index, truth in self.premultiplied:
            groups[index] = replace(groups[index], premultiplied=truth)
        for index, curve in enumerate(self.mtf):
            groups[index] = replace(groups[index], mtf=tuple(curve))
        if self.magnification_inverted:
            for index, group in enumerate(groups):
                xx, xy, yx, yy = np.linalg.inv(np.reshape(group.magnification, (2, 2))).ravel().tolist()
                groups[index] = replace(group, magnification=(xx, xy, yx, yy))
        return tuple(groups)


def _earliest(a: Acquisition, pairs: list[tuple[int, int]]) -> NDArray:
    """(n,) each particle's image number, or that of the earlier one with which it is paired."""
    number = np.arange(a.image.max() + 1)
    later, earlier = np.transpose(pairs)
    number[later] = earlier
    return number[a.image]


def filament_halves(filament: NDArray) -> NDArray:
    """(n,) half-sets of whole filaments: from the longest down, each joins the half that has fewer segments."""
    sizes = np.bincount(filament)
    half = np.zeros(len(sizes), np.int8)
    totals = [0, 0]
    for number in np.argsort(-sizes, kind="stable").tolist():
        smaller = int(totals[1] < totals[0])
        half[number] = smaller
        totals[smaller] += sizes[number]
    return half[filament]
