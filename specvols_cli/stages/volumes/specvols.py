"""Stage 5: the spectral volumes, the coefficients of the particles' maps in the Laplacian basis: equation M.11."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.filters import places as priors
from specvols_cli.engine.filters.local import local_filter
from specvols_cli.engine.images.slices import RING, SliceSource, ring_count
from specvols_cli.engine.images.stream import Images, batch_bytes, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band, Uncertainty, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.engine.solvers import gridding, toeplitz
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import near_planes
from specvols_cli.runtime import limits, memory, ranks, threads

_LEAST_DAMPING = 1e-3  # without a prior: only enough for voxels that have fewer samples than unknowns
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
    volumes: NDArray  # (r, N, N, N)
    fsc: NDArray  # (r, N/2 + 1) between the half-sets' unfiltered solutions
    solves: list[Convergence]  # of the `cg` solver


def view_dependence(weights: NDArray, views: NDArray) -> float:
    """The relative error energy of one common Gram matrix that comes from states being seen from different sides."""
    step = max(1, len(weights) // _VIEW_SAMPLE)
    weights, near = weights[::step], near_planes(views[::step])
    common = weights.T @ weights / len(weights)
    by_chance = np.mean((weights**2).sum(1) ** 2)  # what sampling alone adds to each direction's error
    excess = 0.0
    for rows in near.T[near.any(0)]:
        own = weights[rows].T @ weights[rows] / rows.sum()
        excess += ((own - common) ** 2).sum() * rows.sum() - by_chance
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


def _least_bytes(n: int, box: int, final_box: int, r: int, bands: list[Band]) -> float:
    """For volumes that are solved at one box, and then enlarged."""
    solving = (12 * r + 40) * box**3 + streaming_bytes(box) + gridding.least_band_bytes(bands, r, box / 2)
    enlarging = 4 * r * box**3 + (4 * r + 8 * threads.count()) * final_box**3  # and written
    return 8 * n * r + max(solving, enlarging * (box < final_box)) + 8 * (final_box**3 - box**3)


def most_volumes(images: Images, box: int) -> int:
    """How many volumes `estimate_specvols` can solve at this box within the memory limit."""
    allowed = min(ranks.gather(memory.limit())) - memory.BASELINE

    def fits(r: int) -> bool:
        bands = coupled_then_pooled(affordable_limit(r, box / 2, len(images), _COUPLED_LIKE), box / 2)
        return _least_bytes(len(images), box, images.box, r, bands) <= allowed

    return max(filter(fits, range(1, limits.SPECTRAL_VOLUMES + 1)), default=1)


@dataclass(frozen=True)
class _ExactSolver:
    """The paper's equations, by conjugate gradients."""

    source: SliceSource
    box: int
    diagonal: bool
    uncertainty: Uncertainty | None
    mask: NDArray | None
    stopping: Stopping
    solves: list[Convergence]

    def __call__(self, weights: NDArray, precision: NDArray | None, label: str) -> NDArray:
        system = toeplitz.NormalEquations.of(
            self.source, self.box, weights, self.diagonal, uncertainty=self.uncertainty
        )
        volumes, convergence = system.solve(precision, self.stopping, label)
        self.solves.append(convergence)
        return volumes if self.mask is None else volumes * self.mask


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
    box = box or images.box
    mask = None if mask is None else masks.interpolate(mask, box)
    found = _solved(
        replace(images, box=box), images.box, eigenvectors, excluded, fourier.resize(mean, box), mask, image_snr,
        uncertainty, solver, diagonal, prior, stopping,
    )  # fmt: skip
    volumes = fourier.resize(found.volumes, images.box)
    if _is_centred(eigenvectors):
        volumes[0] += mean
    return SpectralVolumes(volumes, np.pad(found.fsc, ((0, 0), (0, (images.box - box) // 2))), found.solves)


def _is_centred(eigenvectors: NDArray) -> bool:
    return bool(np.ptp(eigenvectors[:, 0]) < 1e-4)


def _solved(
    images: Images, final_box: int, eigenvectors: NDArray, excluded: NDArray, mean: NDArray, mask: NDArray | None,
    image_snr: NDArray | None, uncertainty: Uncertainty | None, solver: str, diagonal: bool, prior: str,
    stopping: Stopping,
) -> SpectralVolumes:  # fmt: skip
    """At the box of `images`, and without the mean."""
    r, box = eigenvectors.shape[1], images.box
    weights = np.asarray(eigenvectors * ~excluded[:, None], np.float32)
    plain_grid = prior == "none" and solver == "grid"  # with no filter to follow, every voxel must be coupled
    if diagonal:
        uncertainty, bands = None, [Band(0, box / 2, coupled=False)]
    else:
        shared = uncertainty.limit if uncertainty else 0
        bands = _bands(images, weights, ~excluded, None if plain_grid else image_snr, shared)
    needed = _least_bytes(len(images), box, final_box, r, bands) + (
        toeplitz.memory_bytes(r, box, diagonal) if solver == "cg" else 0
    )
    sums = sum(band.size(r, box / 2) for band in bands)
    larger_batches = max(_BATCH_SHARE * sums - batch_bytes(box), 0)
    spare = memory.require("specvols", needed, "lower -r", sums + 2 * larger_batches)
    images = replace(images, extra_batch_bytes=float(np.clip((spare - sums) / 2, 0, larger_batches)))
    source = Residuals(images, mean) if _is_centred(eigenvectors) else images

    damping = _LEAST_DAMPING if prior == "none" else gridding.DAMPING
    spectra = gridding.solve(
        source,
        box,
        weights,
        label="spectral volumes",
        damping=damping,
        bands=bands,
        budget=spare,
        uncertainty=uncertainty,
        whole=plain_grid,
    )
    coverage = fourier.shell_means(spectra.coverage.sum(0))
    window = masks.sphere(box) if mask is None else np.minimum(mask, masks.sphere(box))
    halves = spectra.masked_halves(window)
    fsc = np.array(threads.each(lambda i: fourier.shell_correlation(*halves[:, i]), range(r)))

    exact = _ExactSolver(source, box, diagonal, uncertainty, mask, stopping, [])
    if prior == "local":
        for half in (0, 1) if solver == "cg" else ():
            own = weights * (images.acquisition.half == half)[:, None]
            damped = exact(own, damping * coverage[None] / 2, f"specvols, half {half + 1}")
            halves[half] = fourier.to_spectrum(damped * np.float32(1 + damping))
        volumes = local_filter(halves, window)
    elif prior == "shell":
        snr = np.asarray(threads.each(lambda i: priors.shell_snr(*halves[:, i]), range(r)), np.float32)
        volumes = exact(weights, coverage / snr, "specvols") if solver == "cg" else priors.shell_filter(halves, snr)
    else:
        volumes = gridding.to_maps(spectra.values[2], window) if plain_grid else exact(weights, None, "specvols")
    return SpectralVolumes(volumes, fsc, exact.solves)
