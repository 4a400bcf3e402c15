"""Images of a phantom: poses, CTF and noise."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial.transform import Rotation

from specvols_cli.imaging import ctf
from specvols_cli.imaging.acquisition import Acquisition, OpticsGroup
from specvols_cli.runtime import progress, threads
from specvols_cli.simulation.phantoms import Phantom

DEFOCI = np.linspace(15_000, 25_000, 7)  # angstroms, as in the paper


def sample_of_each(n: int, samples: int) -> NDArray:
    """The sample (n,), from 0, of each particle of a file that joins samples of equal size."""
    return np.arange(n) * min(samples, n) // n


def random_acquisition(
    n: int, box: int, pixel_size: float, with_ctf: bool, rng: np.random.Generator, samples: int = 1
) -> Acquisition:
    """Uniform views, no shifts, and the paper's defoci at 300 kV. Each sample is an optics group."""
    defocus = rng.choice(DEFOCI, n)
    rows = np.arange(n)
    parameters = np.column_stack([defocus, defocus, np.tile([0, 300, 2.7, 0.1, 0, 0, 1], (n, 1))])
    sample = sample_of_each(n, samples)
    groups = tuple(OpticsGroup(index + 1, box, pixel_size) for index in range(sample[-1] + 1))
    return Acquisition(
        Rotation.random(n, rng).as_matrix(), np.zeros((n, 2)), parameters if with_ctf else None,
        groups, sample, np.asarray(rows % 2, np.int8), rows, np.ones(n),
    )  # fmt: skip


def clean_images(phantom: Phantom, states: NDArray, acquisition: Acquisition, rows: NDArray) -> NDArray:
    """Noise-free images (len(rows), N, N) for rows with the same optics, which span the map's field of view."""
    group = acquisition.groups[acquisition.group[rows[0]]]
    box = group.box
    warp = np.reshape(group.magnification, (2, 2))
    spectra = phantom.slices(states[rows], warp.T @ acquisition.rotations[rows, :2], box)[..., : box // 2 + 1]
    k = np.stack(np.meshgrid(fft.rfftfreq(box, group.pixel_size), fft.fftfreq(box, group.pixel_size)), -1).reshape(
        -1, 2
    )
    plain = acquisition.ctf is None and not acquisition.shifts[rows].any()

    def image(part: slice) -> NDArray:
        factor = 1 if plain else ctf.transfer(acquisition, rows[part], k).reshape(-1, *spectra.shape[1:])
        return np.asarray(
            fft.fftshift(fft.irfft2(spectra[part] * factor), (1, 2)) * (acquisition.box / box), np.float32
        )

    return np.concatenate(threads.each_part(image, len(rows), 32))


def signal_power(phantom: Phantom, states: NDArray, acquisition: Acquisition) -> float:
    """The mean square of the clean pixels, from the first images."""
    return float(
        np.mean(clean_images(phantom, states, acquisition, np.arange(min(len(states), 200))) ** 2, dtype=float)
    )


def noisy_images(
    phantom: Phantom,
    states: NDArray,
    acquisition: Acquisition,
    rows: NDArray,
    deviation: float,
    rng: np.random.Generator,
) -> NDArray:
    """Clean images plus white noise of this standard deviation."""
    images = clean_images(phantom, states, acquisition, rows)
    if deviation:
        images += np.float32(deviation) * rng.standard_normal(images.shape, np.float32)
    return images


def in_batches(draw: Callable[[NDArray], NDArray], count: int, box: int) -> Iterator[NDArray]:
    """`draw(rows)` for all the rows, a few at a time."""
    step = max(16, 12_000_000 // box**2)
    with progress.bar("images", count) as advance:
        for start in range(0, count, step):
            yield (images := draw(np.arange(start, min(start + step, count))))
            advance(len(images))
