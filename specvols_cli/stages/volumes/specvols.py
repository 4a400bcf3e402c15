"""Stage 5: the spectral volumes, the coefficients of the particles' maps in the Laplacian basis: equation M.11."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.images.slices import RING, SliceSource, ring_count
from specvols_cli.engine.images.stream import Images, batch_bytes, streaming_bytes
from specvols_cli.engine.kernels.shells import Powers
from specvols_cli.engine.operators.backprojection import Band, Uncertainty, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.solvers import gridding, toeplitz
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import near_planes
from specvols_cli.inference import half_maps
from specvols_cli.inference.volumes import DAMPING, LEAST_DAMPING, fit_to_weights
from specvols_cli.runtime import limits, memory, threads

_NEGLIGIBLE = 0.1  # the mean's signal over one image's noise; what moves is a part of it, and adds a few percent
_ALWAYS_COUPLED = 4  # shells
_VIEW_DEPENDENT = 0.05  # the relative error energy from which the views' differences are solved for voxel by voxel
_VIEW_SAMPLE = 20_000  # particles that measure it
_BEYOND_THE_MEAN = 1.5  # times the frequency of the mean's resolution: so far out, its FSC has long been zero
_SMALLEST_CUT = 72  # box. Placement may use this much, and smaller ones cost little.
_COUPLED_LIKE = 15  # more volumes than this are coupled only as far as the same work reaches
_BATCH_SHARE = 1 / 3  # of the sums' size: every batch sweeps them, so smaller ones would be bound by memory


@dataclass(frozen=True)
class SpectralVolumes:
    solved: NDArray  # (r, S, S, S) at the box that holds the signal
    mean: NDArray | None  # (N, N, N) to be added to the first
    box: int  # N
    fsc: NDArray  # (r, N/2 + 1) between the half-sets' unfiltered solutions
    solves: list[Convergence]  # of the `cg` solver

    def volume(self, index: int) -> NDArray:
        """(N, N, N). At a large box, all volumes together would take far more memory than solving for them did."""
        volume = fourier.resize(self.solved[index], self.box)
        return volume + self.mean if index == 0 and self.mean is not None else volume

    @cached_property
    def volumes(self) -> NDArray:
        """(r, N, N, N)"""
        volumes = np.empty((len(self.solved), *(self.box,) * 3), self.solved.dtype)
        for index in range(len(volumes)):
            volumes[index] = self.volume(index)
        return volumes


def view_dependence(weights: NDArray, views: NDArray) -> float:
    """The relative error energy of one common Gram matrix that comes from states being seen from different sides."""
    step = max(1, len(weights) // _VIEW_SAMPLE)
    weights = weights[::step]
    near = near_planes(views[::step])
    common = weights.T @ weights / len(weights)
    by_chance = np.mean((weights**2).sum(1) ** 2)  # what sampling alone adds to each direction's error
    excess = 0.0
    for rows in near.T[near.any(0)]:
        in_direction = weights[rows].T @ weights[rows] / rows.sum()
        excess += ((in_direction - common) ** 2).sum() * rows.sum() - by_chance
    return float(excess / max(near.sum(), 1) / weights.shape[1])


def coupled_limit(image_snr: NDArray, weights: NDArray, views: NDArray) -> float:
    """The frequency above which the voxels may share pooled Gram matrices.

    The other volumes then act as extra noise. That costs nothing where a whole image's signal is far below
    its noise, provided that state and view are independent.
    """
    nyquist = len(image_snr) - 1
    if view_dependence(weights, views) > _VIEW_DEPENDENT:
        return nyquist
    last_strong = np.flatnonzero(image_snr > _NEGLIGIBLE).max(initial=_ALWAYS_COUPLED)
    return min(ring_count(last_strong) * RING, nyquist)


def _bands(images: Images, weights: NDArray, included: NDArray, image_snr: NDArray | None, shared: float) -> list[Band]:
    """Bands cut where the coupling ends, and at `shared`, where the weights stop sharing the images' noise."""
    limit = coupled = images.box / 2
    if image_snr is not None:
        wanted = coupled_limit(image_snr, weights[included], images.acquisition.views[included])
        coupled = min(wanted, affordable_limit(weights.shape[1], limit, len(weights), _COUPLED_LIKE))
    return coupled_then_pooled(coupled, limit, [shared])


def signal_box(mean_fsc: NDArray) -> int:
    """The box that holds every shell in which the mean, and so any volume, can stand above the noise."""
    box = 2 * len(mean_fsc) - 2
    shells = _BEYOND_THE_MEAN / fourier.resolution(mean_fsc, 1)
    return min(box, max(_SMALLEST_CUT, 2 * fft.next_fast_len(int(np.ceil(shells)), real=True)))


def _step_bytes(box: int, final_box: int, r: int, sums: float) -> float:
    """Of the largest step, for volumes that are solved at one box and then enlarged, with so many bytes of sums."""
    solving = (8 * r + 20) * box**3 + streaming_bytes(box) + sums
    filtering = (12 * r + 50 + 35 * min(r, threads.count())) * box**3
    enlarging = 4 * final_box * (box**2 + box * final_box + final_box**2)  # one map, an axis at a time
    with_the_mean = 4 * final_box**3
    writing = 4 * r * box**3 + min(r, threads.maps_at_once()) * enlarging + with_the_mean
    return max(solving, filtering, writing)


def _least_bytes(n: int, box: int, final_box: int, r: int, bands: list[Band]) -> float:
    """With the weights, the mean and the mask."""
    least_sums = gridding.least_band_bytes(bands, r, box / 2)
    return 8 * n * r + 8 * final_box**3 + _step_bytes(box, final_box, r, least_sums)


def most_volumes(images: Images, box: int) -> int:
    """How many volumes `estimate_specvols` can solve at this box within the memory limit."""
    allowed = memory.shared_limit() - memory.BASELINE

    def fits(r: int) -> bool:
        bands = coupled_then_pooled(affordable_limit(r, box / 2, len(images), _COUPLED_LIKE), box / 2)
        return _least_bytes(len(images), box, images.box, r, bands) <= allowed

    return max(filter(fits, range(1, limits.SPECTRAL_VOLUMES + 1)), default=1)


def _memory_plan(n: int, r: int, bands: list[Band], *, box: int, final_box: int, further: float) -> tuple[int, float]:
    """The bytes for the sums, and those by which a batch may exceed its usual size."""
    sums = sum(band.size(r, box / 2) for band in bands)
    larger_batches = max(_BATCH_SHARE * sums - batch_bytes(box), 0)
    needed = _least_bytes(n, box, final_box, r, bands) + further
    expected = _step_bytes(box, final_box, r, sums + 1.2 * larger_batches) + further
    spare = memory.require("specvols", needed, "lower -r", sums + 2 * larger_batches, expected)
    return spare, float(np.clip((spare - sums) / 2, 0, larger_batches))


@dataclass(frozen=True, kw_only=True)
class _ExactSolver:
    """The paper's equations, by conjugate gradients."""

    source: SliceSource
    box: int
    diagonal: bool
    uncertainty: Uncertainty | None
    mask: NDArray | None
    stopping: Stopping
    solves: list[Convergence] = field(default_factory=list)

    def __call__(self, weights: NDArray, precision: NDArray | None, label: str) -> NDArray:
        system = toeplitz.NormalEquations.of(
            self.source, self.box, weights, self.diagonal, uncertainty=self.uncertainty
        )
        volumes, convergence = system.solve(precision, self.stopping, label)
        self.solves.append(convergence)
        return volumes if self.mask is None else volumes * self.mask

    def half_set(self, weights: NDArray, coverage: NDArray, label: str) -> NDArray:
        """One half-set's spectra, damped as the `grid` solver's are. `coverage` is that of both, by shell."""
        damped = self(weights, DAMPING * coverage[None] / 2, label)
        return fourier.to_spectrum(damped * np.float32(1 + DAMPING))


def estimate_specvols(
    images: Images,
    eigenvectors: NDArray,
    excluded: NDArray,
    mean: NDArray,
    *,
    mask: NDArray | None = None,
    image_snr: NDArray | None = None,
    uncertainty: Uncertainty | None = None,
    solver: str = "grid",
    diagonal: bool = False,
    prior: str = "local",
    stopping: Stopping = toeplitz.STOPPING,
    box: int | None = None,
) -> SpectralVolumes:
    """Volumes a such that particle s is sum_l eigenvectors[s, l] a[l]. `images` carry noise and contrast.

    If the first eigenvector is constant, the residuals from `mean` are fitted and `mean` is added to a[0].
    `prior` is "local" (by frequency and place), "shell" (by frequency alone) or "none".
    With a smaller `box`, the shells beyond it are not solved for: they hold the mean alone.
    """
    final_box = images.box
    box = box or final_box
    images = replace(images, box=box)
    n, r = eigenvectors.shape
    weights = np.asarray(eigenvectors * ~excluded[:, None], np.float32)
    is_centred = bool(np.ptp(eigenvectors[:, 0]) < 1e-4)
    is_unfiltered_grid = prior == "none" and solver == "grid"  # with no filter to follow, every voxel must be coupled

    if diagonal:
        uncertainty = None
        bands = [Band(0, box / 2, coupled=False)]
    else:
        shared = uncertainty.limit if uncertainty else 0
        bands = _bands(images, weights, ~excluded, None if is_unfiltered_grid else image_snr, shared)
    exact_bytes = toeplitz.memory_bytes(r, box, diagonal) if solver == "cg" else 0
    budget, extra_batch_bytes = _memory_plan(n, r, bands, box=box, final_box=final_box, further=exact_bytes)
    images = replace(images, extra_batch_bytes=extra_batch_bytes)
    source = Residuals(images, fourier.resize(mean, box)) if is_centred else images

    spectra = fit_to_weights(
        source,
        box,
        weights,
        label="spectral volumes",
        damping=LEAST_DAMPING if prior == "none" else DAMPING,
        bands=bands,
        budget=budget,
        uncertainty=uncertainty,
        whole=is_unfiltered_grid,
    )
    mask = None if mask is None else masks.interpolate(mask, box)
    window = masks.sphere(box) if mask is None else np.minimum(mask, masks.sphere(box))
    coverage = fourier.shell_means(spectra.coverage.sum(0))
    halves = spectra.masked_halves(window)
    fsc = np.array(threads.each(lambda pair: Powers(*pair).correlation, halves.swapaxes(0, 1)))

    exact = _ExactSolver(
        source=source, box=box, diagonal=diagonal, uncertainty=uncertainty, mask=mask, stopping=stopping
    )
    if prior == "local":
        for half in (0, 1) if solver == "cg" else ():
            members = (images.acquisition.half == half)[:, None]
            halves[half] = exact.half_set(weights * members, coverage, f"specvols, half {half + 1}")
        volumes = half_maps.by_place(halves, window)
    elif prior == "shell":
        snr = half_maps.shell_snr(halves)
        volumes = exact(weights, coverage / snr, "specvols") if solver == "cg" else half_maps.by_shell(halves, snr)
    elif is_unfiltered_grid:
        volumes = gridding.to_maps(spectra.values[2], window)
    else:
        volumes = exact(weights, None, "specvols")
    fsc = np.pad(fsc, ((0, 0), (0, (final_box - box) // 2)))
    return SpectralVolumes(volumes, mean if is_centred else None, final_box, fsc, exact.solves)
