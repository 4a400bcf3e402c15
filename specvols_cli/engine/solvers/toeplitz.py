"""The `cg` solver: the exact normal equations of Section 4.2, as convolutions.

Projecting and back-projecting is a convolution whose kernel is the non-uniform transform of the samples'
weights. Kernels live on the doubled grid, and are real and even, so their spectra are real. Volumes are
sought among those with no frequency past Nyquist, since the images say nothing about the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from specvols_cli.engine.images.slices import SliceSource
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.engine.solvers import conjugate
from specvols_cli.imaging import fourier
from specvols_cli.runtime import ranks, threads

STOPPING = conjugate.Stopping(1e-5)
_POINTS_PER_VOXEL = 12  # samples gathered for each round of transforms, so that the FFTs are a small part


def memory_bytes(r: int, box: int, diagonal: bool = False) -> float:
    kernels = 1 if diagonal else r * (r + 1) // 2
    return box**3 * (17 * kernels + 60 * r + 450 + 70 * _POINTS_PER_VOXEL)


def padded_transform(volumes: NDArray) -> NDArray:
    """The spectra of volumes on the doubled grid."""
    size = 2 * volumes.shape[-1]
    return fft.fft(fft.fft(fft.rfft(volumes, size), size, -2, overwrite_x=True), size, -3, overwrite_x=True)


def cropped_inverse(spectra: NDArray) -> NDArray:
    """The adjoint of `padded_transform`, divided by the grid's size."""
    box = spectra.shape[-2] // 2
    return fft.irfft(fft.ifft(fft.ifft(spectra, axis=-3)[..., :box, :, :], axis=-2)[..., :box, :])[..., :box]


def circulant_spectrum(kernel_spectra: NDArray) -> NDArray:
    """The spectra of the circulant operators nearest to these convolutions. They are never negative."""
    size = kernel_spectra.shape[-2]
    tent = np.abs(np.arange(size) / (size // 2) - 1).astype(kernel_spectra.dtype)
    kernels = fft.irfftn(kernel_spectra, axes=fourier.AXES) * (tent[:, None, None] * tent[:, None] * tent)
    folded = kernels.reshape(*kernels.shape[:-3], *(2, size // 2) * 3).sum((-6, -4, -2))
    return fft.rfftn(folded, axes=fourier.AXES).real


def _chunks(source: SliceSource, box: int, used: NDArray, real: DTypeLike) -> Iterator[list[NDArray]]:
    """Many samples at a time: z, y and x in radians, the weights, the data, and the rows with their counts."""
    pending: list[list[NDArray]] = []
    for batch in source.batches(box / 2, ~used):
        angles = (batch.positions().reshape(-1, 3) * (2 * np.pi / box)).astype(real)
        counts = batch.counts * len(batch.points)
        pending.append([*angles.T[::-1], batch.weight.ravel(), batch.data.ravel(), batch.rows, counts])
        if sum(len(part[0]) for part in pending) > _POINTS_PER_VOXEL * box**3:
            joined = [np.concatenate(parts) for parts in zip(*pending, strict=True)]
            pending = []
            yield joined
    if pending:
        yield [np.concatenate(parts) for parts in zip(*pending, strict=True)]


@dataclass(frozen=True)
class NormalEquations:
    kernels: NDArray  # (r (r + 1) / 2, 2N, 2N, N + 1) spectra, a packed lower triangle; or one, if diagonal
    right: NDArray  # (r, N, N, N)

    @classmethod
    def of(
        cls,
        source: SliceSource,
        box: int,
        weights: NDArray,
        diagonal: bool = False,
        real: DTypeLike = np.float32,
        uncertainty: Uncertainty | None = None,
    ) -> "NormalEquations":
        """The equations for weights (n, r). With `diagonal`, every volume has the kernel of the mean."""
        import finufft

        r = weights.shape[1]
        single = np.dtype(real) == np.float32
        kind = np.complex64 if single else np.complex128
        options: dict[str, Any] = {"eps": 1e-3, "upsampfac": 1.25} if single else {"eps": 1e-10}
        kernel_plan, right_plan = (
            finufft.Plan(1, (size,) * 3, isign=1, dtype=kind, nthreads=threads.count(), modeord=order, **options)
            for size, order in ((2 * box, 1), (box, 0))
        )
        pairs = [(0, 0)] if diagonal else list(zip(*np.tril_indices(r), strict=True))
        kernels = np.zeros((len(pairs), 2 * box, 2 * box, box + 1), real)
        right = np.zeros((r, box, box, box), real)
        for z, y, x, weight, data, rows, counts in _chunks(source, box, np.abs(weights).sum(1) > 0, real):
            mine = weights[rows].astype(real)
            right_plan.setpts(z, y, x)
            for i in range(r):
                right[i] += 2 * right_plan.execute((data * np.repeat(mine[:, i], counts)).astype(kind, copy=False)).real
            kernel_plan.setpts(z, y, x)
            for first in range(0, len(pairs), 2):  # two real kernels ride in one complex transform
                both = [(mine**2).mean(1) if diagonal else mine[:, i] * mine[:, j] for i, j in pairs[first : first + 2]]
                strengths = np.repeat((both[0] + 1j * both[-1]).astype(kind), counts)
                if uncertainty:
                    extra = [
                        uncertainty.covariances[uncertainty.group[rows], i, j] for i, j in pairs[first : first + 2]
                    ]
                    shared = x**2 + y**2 + z**2 < (2 * np.pi * uncertainty.limit / box) ** 2
                    strengths += np.repeat((extra[0] + 1j * extra[-1]).astype(kind), counts) * shared
                strengths *= weight
                packed = kernel_plan.execute(strengths)
                for offset, part in enumerate((packed.real, packed.imag)[: len(both)]):
                    # The other kernel leaks in as an odd function, which has no real spectrum.
                    kernels[first + offset] += fft.rfftn(part, workers=threads.count()).real * (2 / box**3)
        return cls(ranks.total(kernels), ranks.total(right))

    def _places(self) -> NDArray:
        i, j = np.indices((len(self.right),) * 2)
        return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)

    def apply(self, volumes: NDArray) -> NDArray:
        """Project, weigh and back-project r volumes."""
        if len(self.kernels) == 1:
            return np.array(threads.each(lambda v: cropped_inverse(padded_transform(v) * self.kernels[0]), volumes))
        spectra = np.empty((len(volumes), *self.kernels.shape[1:]), np.result_type(volumes, np.complex64))
        threads.each(lambda i: np.copyto(spectra[i], padded_transform(volumes[i])), range(len(volumes)))
        flat = spectra.reshape(len(spectra), -1)
        kernels = self.kernels.reshape(len(self.kernels), -1)
        places = self._places()

        def mix(part: slice) -> None:
            block = kernels[:, part][places]
            for side in (flat.real, flat.imag):
                side[:, part] = np.einsum("ijv,jv->iv", block, side[:, part].copy())

        threads.each_part(mix, flat.shape[1], 1024)
        return np.array(threads.each(cropped_inverse, spectra))

    def solve(
        self, precision: NDArray | None, stopping: conjugate.Stopping, label: str
    ) -> tuple[NDArray, conjugate.Convergence]:
        """The r volumes, under a Gaussian prior with `precision` (r, shells) on each Fourier coefficient."""
        box = self.right.shape[-1]
        real = self.right.dtype
        diagonal_kernels = (
            self.kernels if len(self.kernels) == 1 else [self.kernels[i] for i in np.diag(self._places())]
        )
        circulant = np.array(threads.each(circulant_spectrum, diagonal_kernels))
        circulant = np.maximum(circulant, 1e-6 * circulant.max())
        prior = None if precision is None else precision.astype(real)[:, fourier.shells(box).clip(0, box // 2)]
        inverse = fourier.below_nyquist(box) / (circulant if prior is None else circulant + prior)

        def filtered(volumes: NDArray, factor: NDArray) -> NDArray:
            with fft.set_workers(threads.count()):
                return fft.irfftn(fft.rfftn(volumes, axes=fourier.AXES) * factor, axes=fourier.AXES)

        def apply(volumes: NDArray) -> NDArray:
            return self.apply(volumes) if prior is None else self.apply(volumes) + filtered(volumes, prior)

        return conjugate.solve(apply, lambda volumes: filtered(volumes, inverse), self.right, stopping, label)
