"""How each particle was imaged: everything but the pixels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# Columns of `Acquisition.ctf`, in RELION's units.
CTF_COLUMNS = (
    "defocus_u",  # angstroms, positive is underfocus
    "defocus_v",  # angstroms
    "defocus_angle",  # degrees from +x towards +y
    "voltage",  # kV
    "spherical_aberration",  # mm
    "amplitude_contrast",
    "phase_shift",  # degrees
    "b_factor",  # square angstroms
    "scale",
)


def runs(starts: NDArray, lengths: NDArray) -> NDArray:
    """The ranges with these starts and lengths, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def renumbered(labels: NDArray) -> NDArray:
    """0, 1, 2 ... in the labels' own order, without gaps."""
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True)
class OpticsGroup:
    """What the particles of one optics group share."""

    number: int
    box: int
    pixel_size: float  # angstroms
    premultiplied: bool = False
    even_zernike: tuple[float, ...] = ()
    odd_zernike: tuple[float, ...] = ()
    beam_tilt: tuple[float, float] = (0.0, 0.0)  # milliradians
    magnification: tuple[float, float, float, float] = (1.0, 0.0, 0.0, 1.0)  # row by row
    mtf: tuple[float, ...] = ()  # the detector's over the groups' mean, evenly from 0 to the images' Nyquist; () is 1


@dataclass(frozen=True)
class Acquisition:
    """n particles, seen in m images. Maps take the grid of the first optics group.

    A particle has one conformation, one half-set, and one or more consecutive images, such as a tilt series.
    A symmetry copy is a particle of its own that shows another's pixels in another pose.
    """

    rotations: NDArray  # (m, 3, 3) float64, RELION's A: map (x, y, z) to image coordinates
    shifts: NDArray  # (m, 2) float64, RELION's origin (x, y) in angstroms
    ctf: NDArray | None  # (m, 9) float64 as in CTF_COLUMNS; None for images without a CTF
    groups: tuple[OpticsGroup, ...]
    group: NDArray  # (m,) index into `groups`; a particle's images share their box and pixel size
    half: NDArray  # (n,) 0 or 1; copies share it
    image: NDArray  # (n,) 0, 1, 2 ... by first appearance; particles that show the same pixels share it
    gain: NDArray  # (m,) float64, the factor that each image is multiplied by when read
    phase_flipped: bool = False
    counts: NDArray | None = None  # (n,) each particle's number of images; None is one each
    micrograph: NDArray | None = None  # (m,) 0, 1, 2 ... for images cut from one exposure; None if unknown
    unusable: NDArray | None = None  # (m,) why an image's row of the table cannot be used, or ""; None if all can
    dose: NDArray | None = None  # (m,) electrons per square angstrom before each image, if it damps the CTF
    noise_kept: float = 1.0  # the share of the noise's power that a circular mask on the images has left
    unflipped: tuple[int, ...] = ()  # indices of the groups of a merged set to which `phase_flipped` does not apply
    filament: NDArray | None = None  # (n,) 0, 1, 2 ... for the segments of one filament; None if these are not helical

    def __len__(self) -> int:
        """The number of particles."""
        return len(self.half)

    @property
    def box(self) -> int:
        return self.groups[0].box

    @property
    def pixel_size(self) -> float:
        return self.groups[0].pixel_size

    @property
    def flipped(self) -> NDArray:
        """For each optics group, whether its images are phase-flipped."""
        return np.array([self.phase_flipped and index not in self.unflipped for index in range(len(self.groups))])

    def with_flipped(self, flags: NDArray) -> "Acquisition":
        """With these values of `flipped`."""
        unflipped = tuple(np.flatnonzero(~flags).tolist()) if flags.any() else ()
        return replace(self, phase_flipped=bool(flags.any()), unflipped=unflipped)

    @property
    def copies(self) -> NDArray:
        """For each particle, how many show the same pixels."""
        return np.bincount(self.image)[self.image]

    @cached_property
    def owner(self) -> NDArray:
        """(m,) each image's particle."""
        return np.repeat(np.arange(len(self)), 1 if self.counts is None else self.counts)

    @cached_property
    def first(self) -> NDArray:
        """(n,) each particle's first image, which stands for it where one view or defocus is wanted."""
        return np.arange(len(self)) if self.counts is None else np.cumsum(self.counts) - self.counts

    @property
    def views(self) -> NDArray:
        """(n, 3) the viewing direction of each particle's first image."""
        return self.rotations[self.first, 2]

    def images_of(self, rows: NDArray) -> NDArray:
        """The images of these particles, one particle after another."""
        return rows if self.counts is None else runs(self.first[rows], self.counts[rows])

    def take(self, rows: NDArray) -> "Acquisition":
        """The given particles, in the given order."""
        return self._subset(rows, self.images_of(rows), None if self.counts is None else self.counts[rows])

    def first_images(self) -> "Acquisition":
        """The same particles with only their first images, so that every array has n rows."""
        return self if self.counts is None else self._subset(np.arange(len(self)), self.first, None)

    def with_images(self, images: NDArray) -> "Acquisition":
        """The same particles with only these images, which ascend and leave each particle at least one.

        Micrographs and optics groups that are left without an image go too.
        """
        kept = self._subset(np.arange(len(self)), images, np.bincount(self.owner[images]))
        in_use = np.unique(kept.group)
        micrograph = None if kept.micrograph is None else renumbered(kept.micrograph)
        groups = tuple(self.groups[index] for index in in_use)
        kept = replace(kept, micrograph=micrograph, groups=groups, group=renumbered(kept.group))
        return kept if len(groups) == len(self.groups) else kept.with_flipped(self.flipped[in_use])

    def _subset(self, rows: NDArray, images: NDArray, counts: NDArray | None) -> "Acquisition":
        by_image = {name: values[images] for name in _BY_IMAGE if (values := getattr(self, name)) is not None}
        filament = None if self.filament is None else self.filament[rows]
        return replace(self, half=self.half[rows], image=self.image[rows], counts=counts, filament=filament, **by_image)


_BY_IMAGE = ("rotations", "shifts", "ctf", "group", "gain", "micrograph", "unusable", "dose")
