"""A state's unfiltered half-maps, and the noise that they should differ by.

Each half-set is back-projected in two parts. Paired as they were, the four quarters give the half-maps. Paired
crosswise they give maps whose difference is the same noise, but from which anything that one half-set took over from
the other cancels: see `independence`.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.backprojection import Band, Sums
from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.imaging import fourier
from specvols_cli.imaging.acquisition import Acquisition, renumbered
from specvols_cli.inference.volumes import DAMPING

_PADDING = 1.5  # with less, noise folds back into the box; with more, a small state leaves voxels without a sample
_LARGEST_PADDED = 256  # beyond it the sums take gigabytes, and the molecule seldom fills the box


@dataclass(frozen=True)
class Quartered:
    halves: NDArray  # (2, N, N, N) unfiltered and unmasked
    crosswise: NDArray  # (2, N, N, N) the difference of the two maps of each other pairing

    @property
    def differences(self) -> NDArray:
        """(3, N, N, N): that of the half-maps, and then the crosswise ones."""
        return np.array([self.halves[0] - self.halves[1], *self.crosswise])


def padded_box(box: int) -> int:
    """The grid of the sums."""
    return max(box, min(2 * round(_PADDING * box / 2), _LARGEST_PADDED))


def memory_bytes(box: int) -> float:
    grid = padded_box(box)
    return 2 * Band(0, grid / 2).size(1, grid / 2) + 16 * grid**3 + 16 * box**3


def parts_of_halves(acquisition: Acquisition, members: NDArray, rng: np.random.Generator) -> NDArray:
    """(n,) 0 or 1, evenly within each half-set of the `members` (n,). Particles that share pixels stay together."""
    sources = acquisition.image if acquisition.filament is None else acquisition.filament
    parts = np.zeros(len(acquisition), acquisition.half.dtype)
    for half in (0, 1):
        rows = np.flatnonzero(members & (acquisition.half == half))
        source = renumbered(sources[rows])
        parts[rows] = rng.permutation(source.max(initial=0) + 1)[source] % 2
    return parts


def reconstruct(images: Images, members: NDArray, rng: np.random.Generator, label: str) -> Quartered:
    """From the particles where `members` (n,) is true. No others are read."""
    grid = padded_box(images.box)
    parts = parts_of_halves(images.acquisition, members, rng)
    sums = [Sums(Band(0, grid / 2), 1, grid / 2) for _ in range(2)]

    def add(batch: Slices) -> None:
        finer = replace(batch, half=parts[batch.rows], axes=batch.axes * np.float32(grid / images.box))
        for half, of_half in enumerate(sums):
            of_half.add(finer, np.asarray(batch.half[:, None] == half, np.float32))

    totals = [array for of_half in sums for array in of_half.arrays]
    passes.sweep(Subset(images, members), images.box / 2, add, label=label, given=[parts], totals=totals)

    solver = _Solver(sums[0], images.box)
    (first_a, first_b), (second_a, second_b) = (of_half.finish().values for of_half in sums)
    halves = [solver.map(solver.values(first_a, first_b)), solver.map(solver.values(second_a, second_b))]
    crosswise = [
        solver.map(solver.values(first_a, with_a) - solver.values(first_b, with_b))
        for with_a, with_b in ((second_a, second_b), (second_b, second_a))
    ]
    return Quartered(np.array(halves), np.array(crosswise))


class _Solver:
    """Takes sums on the padded grid to maps on the box."""

    def __init__(self, sums: Sums, box: int) -> None:
        self.box = box
        self.grid = padded_box(box)
        self.voxels = sums.owned()
        self.places = sums.ball.places(self.grid, self.voxels)
        self.shell = np.rint(sums.ball.radii[self.voxels]).astype(np.int16)
        self.shell_sizes = np.bincount(self.shell).clip(1)

    def values(self, one: NDArray, other: NDArray) -> NDArray:
        """(V,) the solution of two quarters together.

        It is damped as `Spectra.fill` does it, or the noise of a small state's thinly sampled voxels would swamp the
        rest of their shell. That depends on the views alone, and leaves an evenly sampled shell as it is.
        """
        weights, real, imaginary = (one[self.voxels, :3] + other[self.voxels, :3]).T
        ridge = DAMPING * np.bincount(self.shell, weights) / self.shell_sizes + 1e-30
        return (real + 1j * imaginary) * (1 + DAMPING) / (weights + ridge.astype(np.float32)[self.shell])

    def map(self, values: NDArray) -> NDArray:
        spectrum = np.zeros((self.grid, self.grid, self.grid // 2 + 1), np.complex64)
        spectrum.ravel()[self.places] = values
        margin = (self.grid - self.box) // 2
        middle = slice(margin, margin + self.box)
        volume = fourier.to_volume(spectrum)[middle, middle, middle]
        return volume * np.float32((self.box / self.grid) ** 3) / apodisation(self.box, self.grid)
