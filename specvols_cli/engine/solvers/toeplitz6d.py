"""The paper's least-squares covariance, by deconvolution in six dimensions (Section 3.3).

With A the convolution of one whitened image and b its back-projected residual, the estimate C solves
sum A C A = sum (b b' - A). The left side is a 6D convolution whose spectrum is the Gram matrix of the
particles' own 3D kernel spectra. It is applied as two rounds of 3D FFTs, never as one 6D array.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.engine.solvers import conjugate
from specvols_cli.engine.solvers.toeplitz import circulant_spectrum, cropped_inverse, padded_transform
from specvols_cli.imaging import fourier
from specvols_cli.runtime import progress, sharing, threads

STOPPING = conjugate.Stopping(1e-3)
_IMAGES = 1024  # in one update of the Gram matrices
_CHUNK = 16  # volumes transformed at a time by one thread


def memory_bytes(box: int) -> float:
    doubled = 4 * box**2 * (box + 1)
    return 4 * doubled**2 + 8 * doubled * box**3 + 45 * box**6 + 16 * _IMAGES * doubled


def _own_terms(slices: Slices, box: int, real: DTypeLike) -> tuple[NDArray, NDArray]:
    """Each particle's kernel spectrum on the doubled grid and its back-projection, by direct separable sums."""
    kind = np.result_type(real, np.complex64)
    lags = fft.fftfreq(2 * box, 1 / (2 * box))
    inside = (np.arange(box) - box // 2) % (2 * box)
    x, y, z = np.exp(2j * np.pi / box * slices.positions().transpose(2, 0, 1)[:, :, None] * lags[:, None]).astype(kind)

    def total(values: NDArray, places: NDArray | slice) -> NDArray:
        planes = z[:, places, None] * y[:, None, places]
        sums = planes.reshape(len(planes), -1, planes.shape[-1]) @ (x[:, places] * values[:, None]).swapaxes(1, 2)
        return 2 * sums.real.reshape(*planes.shape[:3], -1)

    kernels = fft.rfftn(total(slices.weight / np.float32(box**3), slice(None)) / box**3, axes=fourier.AXES).real
    return slices.per_particle(kernels), slices.per_particle(total(slices.data, inside)) / box**3


def _add_gram(gram: NDArray, rows: NDArray) -> None:
    """gram += rows' rows, computing each block once."""
    rows = rows.reshape(len(rows), -1)
    step = 1024

    def add(corner: tuple[int, int]) -> None:
        i, j = (slice(start, start + step) for start in corner)
        block = rows[:, i].T @ rows[:, j]
        gram[i, j] += block
        if i != j:
            gram[j, i] += block.T

    threads.each(add, [(i, j) for i in range(0, len(gram), step) for j in range(0, i + 1, step)])


def _mirror(box: int) -> NDArray:
    """For each frequency of a whole grid, its place or its mate's in the half grid."""
    z, y, x = np.indices((box,) * 3)
    sign = np.where(x > box // 2, -1, 1)
    return (sign * z % box * box + sign * y % box) * (box // 2 + 1) + sign * x % box


def _convolve(matrix: NDArray, spectrum: NDArray, box: int, doubled: bool) -> NDArray:
    """A 6D convolution of a matrix (N^3, N^3), zero-padded or circular, whose spectrum is even in each half."""
    size = 2 * box if doubled else box
    shape = (-1, box, box, box)
    middle = np.empty((len(matrix), len(spectrum)), np.result_type(matrix, np.complex64))
    mirror = _mirror(size)
    out = np.empty_like(matrix)

    def forward(part: slice) -> None:
        volumes = matrix[part].reshape(shape)
        spectra = padded_transform(volumes) if doubled else fft.rfftn(volumes, axes=fourier.AXES)
        middle[part] = spectra.reshape(len(volumes), -1)

    def across(part: slice) -> None:
        block = middle[:, part].reshape(box, box, box, -1)  # the batch axis is last, where the FFTs vectorise
        for axis in (0, 1, 2):
            block = fft.fft(block, size, axis)
        block *= np.ascontiguousarray(spectrum[part].T)[mirror]
        for axis in (0, 1, 2):
            block = fft.ifft(block, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(box),)]
        middle[:, part] = block.reshape(len(matrix), -1)

    def backward(part: slice) -> None:
        spectra = middle[part].reshape(-1, size, size, size // 2 + 1)
        volumes = cropped_inverse(spectra) if doubled else fft.irfftn(spectra, axes=fourier.AXES)
        out[part] = volumes.reshape(len(spectra), -1)

    for step, length in ((forward, len(matrix)), (across, len(spectrum)), (backward, len(matrix))):
        threads.each_part(step, length, _CHUNK)
    return out


@dataclass(frozen=True)
class CovarianceEquations:
    box: int
    kernel: NDArray  # the 6D kernel's spectrum, a row and a column per frequency of the doubled half grid
    circulant: NDArray  # likewise for its nearest circulant, on the plain half grid
    right: NDArray  # (N^3, N^3)

    @classmethod
    def of(cls, residuals: SliceSource, box: int, used: NDArray, real: DTypeLike = np.float32) -> "CovarianceEquations":
        sizes = (4 * box**2 * (box + 1), box**2 * (box // 2 + 1), box**3)
        kernel, circulant, right = (np.zeros((size, size), real) for size in sizes)
        summed = np.zeros((2 * box, 2 * box, box + 1))
        with progress.bar("covariance kernel", len(residuals.rows)) as advance:
            for batch in residuals.batches(box / 2, ~used):
                for start in range(0, len(batch), _IMAGES):
                    some = batch.take(slice(start, start + _IMAGES))

                    def terms(part: slice, some: Slices = some) -> tuple[NDArray, NDArray, NDArray]:
                        spectra, backprojections = _own_terms(some.take(part), box, real)
                        return spectra, circulant_spectrum(spectra), backprojections

                    stacked = [np.concatenate(t) for t in zip(*threads.each_part(terms, len(some), 8), strict=True)]
                    for gram, rows in zip((kernel, circulant, right), stacked, strict=True):
                        _add_gram(gram, rows)
                    summed += stacked[0].sum(0)
                    advance(len(some))
        sharing.add_up(kernel, circulant, right, summed)
        lag = np.subtract.outer(np.arange(box), np.arange(box))
        noise = fft.irfftn(summed).astype(real)[
            lag[:, None, None, :, None, None], lag[:, None, None, :, None], lag[:, None, None]
        ]
        return cls(box, kernel, circulant, right - noise.reshape(right.shape))

    def apply(self, covariance: NDArray) -> NDArray:
        return _convolve(covariance, self.kernel, self.box, doubled=True)

    def solve(self, stopping: conjugate.Stopping) -> tuple[NDArray, conjugate.Convergence]:
        """The covariance (N^3, N^3) of volumes with no frequency past Nyquist."""
        inside = fourier.below_nyquist(self.box).ravel()
        inverse = (inside & inside[:, None]) / np.maximum(self.circulant, 1e-9 * self.circulant.max())

        def precondition(matrix: NDArray) -> NDArray:
            return _convolve(matrix, inverse, self.box, doubled=False)

        return conjugate.solve(self.apply, precondition, self.right, stopping, "covariance")
