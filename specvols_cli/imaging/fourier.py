"""Fourier grids of maps.

A map's spectrum is `rfftn(ifftshift(volume)) / N**3`, indexed [kz, ky, kx] in FFT order. With that scale,
cutting or padding the spectrum changes the box and keeps the voxel values and the field of view.
Frequencies are counted in cycles per box; shell i holds those whose length rounds to i.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.runtime import threads

AXES = (-3, -2, -1)
_BLOCK = 1 << 18  # numbers of one large map that a thread takes at a time, within its cache


def to_spectrum(volumes: NDArray) -> NDArray:
    """Spectra (..., N, N, N/2 + 1) of maps (..., N, N, N)."""
    if volumes.shape[-1] % 2:
        return fft.rfftn(fft.ifftshift(volumes, AXES), axes=AXES, norm="forward")
    return _recentred(np.ascontiguousarray(fft.rfftn(volumes, axes=AXES, norm="forward")))


def to_volume(spectra: NDArray) -> NDArray:
    """The inverse of `to_spectrum`, for an even box."""
    shifted = _recentred(np.array(spectra, np.result_type(spectra, np.complex64), order="C"))
    return fft.irfft(fft.ifft2(shifted, axes=AXES[:2], norm="forward", overwrite_x=True), norm="forward")


def _recentred(spectra: NDArray) -> NDArray:
    """In place, the spectra of maps that are moved by half of the box along each axis: every other sign changes."""
    box = spectra.shape[-2]
    parts = spectra.view(spectra.real.dtype)
    pairs_of_planes = parts.reshape(-1, 2, box, box + 2)
    pairs_of_planes *= _signs(box)
    return spectra


@lru_cache(maxsize=32)
def _signs(box: int) -> NDArray:
    z, y, x = np.indices((2, box, box + 2), sparse=True)
    return np.asarray(1 - 2 * ((z + y + x // 2) % 2), np.float32)


def resize_spectrum(spectra: NDArray, box: int) -> NDArray:
    """Cut or zero-pad spectra to another even box. The smaller box's Nyquist planes are dropped."""
    if box == spectra.shape[-2]:
        return spectra
    out = np.zeros((*spectra.shape[:-3], box, box, box // 2 + 1), spectra.dtype)
    add_resized(out, spectra)
    return out


def add_resized(total: NDArray, spectra: NDArray) -> None:
    """total += resize_spectrum(spectra), without the copy."""
    if total.shape == spectra.shape:
        total += spectra
        return
    h = min(total.shape[-2], spectra.shape[-2]) // 2
    sides = (slice(0, h), slice(1 - h, None))
    for z in sides:
        for y in sides:
            total[..., z, y, :h] += spectra[..., z, y, :h]


def resize(volumes: NDArray, box: int, dimensions: int = 3) -> NDArray:
    """Maps, or images, on another even box, with the same field of view and voxel values.

    It is `resize_spectrum` in real space. A matrix along each axis is several times as fast as the two transforms.
    """
    old = volumes.shape[-1]
    if box == old:
        return volumes
    return along_each_axis(volumes, _resampling(old, box), dimensions)


def along_each_axis(volumes: NDArray, matrix: NDArray, dimensions: int = 3) -> NDArray:
    """Maps, or images, after a matrix (old box, new box) has acted on each of their axes."""
    old, box = matrix.shape
    leading = volumes.shape[:-dimensions]
    matrix = matrix.astype(np.result_type(volumes, np.float32))
    result = np.empty((*leading, *(box,) * dimensions), matrix.dtype)

    def first_axis_to_last(values: NDArray, out: NDArray | None = None) -> NDArray:
        lines = values.reshape(old, -1).T
        product = np.empty((len(lines), box), matrix.dtype) if out is None else out.reshape(-1, box)
        threads.each_block(lambda p: np.matmul(lines[p], matrix, out=product[p]), len(lines), _BLOCK // box)
        return product

    def fill(index: tuple) -> None:
        values = volumes[index]
        for _ in range(dimensions - 1):
            values = first_axis_to_last(values)
        first_axis_to_last(values, result[index])

    threads.each(fill, np.ndindex(leading))
    return result


@lru_cache(maxsize=32)
def _resampling(old: int, new: int) -> NDArray:
    kept = np.arange(1 - min(old, new) // 2, min(old, new) // 2)
    before, after = (np.exp(2j * np.pi * np.outer((np.arange(box) - box // 2) / box, kept)) for box in (old, new))
    return (before.conj() @ after.T).real / old


def frequencies(box: int) -> tuple[NDArray, NDArray, NDArray]:
    """(kx, ky, kz), shaped to broadcast against a spectrum."""
    k = fft.fftfreq(box, 1 / box).astype(np.float32)
    return np.arange(box // 2 + 1, dtype=np.float32), k[:, None], k[:, None, None]


def radii(box: int) -> NDArray:
    """The length of each frequency of a spectrum."""
    kx, ky, kz = frequencies(box)
    return np.sqrt(kx**2 + ky**2 + kz**2)


def below_nyquist(box: int) -> NDArray:
    """The frequencies of a spectrum that images measure, and so that the solvers seek."""
    return radii(box) < box / 2


@lru_cache(maxsize=16)
def shells(box: int) -> NDArray:
    """The shell of each frequency of a spectrum. Shared between callers, so read-only."""
    index = np.rint(radii(box)).astype(np.int16)
    index.flags.writeable = False
    return index


def _shell_sums(values_in: Callable[[slice], NDArray], box: int) -> NDArray:
    """`shell_sums` of the values that a function gives for some planes at a time."""
    shell = shells(box)
    count = box // 2 + 1

    def of_planes(planes: slice) -> NDArray:
        index = shell[planes]
        values = values_in(planes)
        sums = 2 * np.bincount(index.ravel(), values.ravel(), count)[:count]
        for x in (0, box // 2):
            sums -= np.bincount(index[..., x].ravel(), values[..., x].ravel(), count)[:count]
        return sums

    return np.sum(threads.each_block(of_planes, box, max(_BLOCK // (box * count), 1)), 0)


@lru_cache(maxsize=8)
def shell_sizes(box: int) -> NDArray:
    """The number of frequencies in shells 0 .. N/2, Friedel mates included."""
    return shell_sums(np.broadcast_to(1.0, shells(box).shape))


def shell_sums(values: NDArray) -> NDArray:
    """The sums over shells 0 .. N/2 of real values on a spectrum's grid, Friedel mates included."""
    return _shell_sums(lambda planes: values[planes], len(values))


def shell_means(values: NDArray) -> NDArray:
    """Likewise, the averages."""
    return shell_sums(values) / shell_sizes(len(values))


def cross_power(a: NDArray, b: NDArray) -> NDArray:
    """The inner product of two spectra in each shell 0 .. N/2."""
    return _shell_sums(lambda z: a[z].real * b[z].real + a[z].imag * b[z].imag, len(a))


def shell_correlation(a: NDArray, b: NDArray) -> NDArray:
    """The FSC of two spectra in shells 0 .. N/2; 0 where either is empty."""
    norm = np.sqrt(cross_power(a, a) * cross_power(b, b))
    return np.divide(cross_power(a, b), norm, out=np.zeros_like(norm), where=norm > 0)


def resolution(fsc: NDArray, field_of_view: float, threshold: float = 0.143) -> float:
    """The resolution in angstroms of the last shell before the FSC falls below the threshold for good.

    One low shell does not end the curve: the lowest shells are often poorly measured.
    """
    low = np.append(fsc[1:] < threshold, [True, True])
    return field_of_view / max(int(np.argmax(low[:-1] & low[1:])), 1)
