"""Stage 5: the spectral volumes, the coefficients of the particles' maps in the Laplacian basis."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine import gridding, priors, toeplitz
from specvols_cli.engine.backprojection import Band, Uncertainty
from specvols_cli.engine.conjugate import Convergence, Stopping
from specvols_cli.engine.images import Images, streaming_bytes
from specvols_cli.engine.local_prior import local_filter
from specvols_cli.engine.projection import Residuals
from specvols_cli.engine.slices import RING, ring_count
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import near_planes
from specvols_cli.runtime import memory, threads

_LEAST_DAMPING = 1e-3  # without a prior: only enough for voxels that have fewer samples than unknowns
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class SpectralVolumes:
    volumes: NDArray  # (r, N, N, N)
    fsc: NDArray  # (r, N/2 + 1) between the half-sets' unfiltered solutions
    solves: list[Convergence]  # of the `cg` solver


def view_dependence(weights: NDArray, views: NDArray) -> float:
    """The relative error energy of a diagonal Gram matrix that comes from states being seen from different sides."""
    step = max(1, len(weights) // 20_000)
    weights, views = weights[::step], views[::step]
    near = near_planes(views)
    typical, fourth, excess = weights.T @ weights / len(weights), np.mean((weights**2).sum(1) ** 2), 0.0
    for rows in near.T[near.any(0)]:
        excess += ((weights[rows].T @ weights[rows] / rows.sum() - typical) ** 2).sum() * rows.sum() - fourth
    return float(excess / max(near.sum(), 1) / weights.shape[1])


def coupled_limit(image_snr: NDArray, weights: NDArray, views: NDArray) -> float:
    """The frequency above which the volumes may be solved for one by one.

    The other volumes then act as extra noise. That costs nothing where a whole image's signal is far below
    its noise, provided that state and view are independent.
    """
    if view_dependence(weights, views) > 0.05:
        return len(image_snr) - 1
    strong = np.flatnonzero(image_snr > _NEGLIGIBLE)
    return min(ring_count(strong.max(initial=4)) * RING, len(image_snr) - 1)


def _bands(box: int, coupled: float, shared: float) -> list[Band]:
    """Bands cut where the coupling ends, and where the weights stop sharing the images' noise."""
    edges = sorted({0, shared, max(coupled, shared), box / 2})
    return [Band(start, stop, stop <= max(coupled, shared)) for start, stop in pairwise(edges)]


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
) -> SpectralVolumes:
    """Volumes a such that particle s is sum_l eigenvectors[s, l] a[l]. `images` carry noise and contrast.

    If the first eigenvector is constant, the residuals from `mean` are fitted and `mean` is added to a[0].
    `prior` is "local" (by frequency and place), "shell" (by frequency alone) or "none".
    """
    (n, r), box, a = eigenvectors.shape, images.box, images.acquisition
    weights = np.asarray(eigenvectors * ~excluded[:, None], np.float32)
    centred = np.ptp(eigenvectors[:, 0]) < 1e-4
    source = Residuals(images, mean) if centred else images
    limit = 0 if diagonal else box / 2
    if image_snr is not None and not diagonal and (prior != "none" or solver == "cg"):
        limit = coupled_limit(image_snr, weights[~excluded], a.views[~excluded])
    uncertainty = None if diagonal else uncertainty
    bands = _bands(box, limit, uncertainty.limit if uncertainty else 0)
    needed = (12 * r + 40) * box**3 + streaming_bytes(box) + gridding.least_band_bytes(bands, r, box / 2) + 8 * n * r
    needed += toeplitz.memory_bytes(r, box, diagonal) if solver == "cg" else 0
    spare = memory.require("specvols", needed, "lower -r", sum(band.size(r, box / 2) for band in bands))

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
        whole=prior == "none" and solver == "grid",
    )
    coverage = fourier.shell_means(spectra.coverage.sum(0))
    window = masks.sphere(box) if mask is None else np.minimum(mask, masks.sphere(box))
    halves = spectra.masked_halves(window)
    fsc = np.array(threads.each(lambda i: fourier.shell_correlation(*halves[:, i]), range(r)))
    solves = []

    def exact(chosen: NDArray, precision: NDArray | None, label: str) -> NDArray:
        system = toeplitz.NormalEquations.of(source, box, chosen, diagonal, uncertainty=uncertainty)
        volumes, convergence = system.solve(precision, stopping, label)
        solves.append(convergence)
        return volumes if mask is None else volumes * mask

    if prior == "local":
        for half in (0, 1) if solver == "cg" else ():
            found = exact(
                weights * (a.half == half)[:, None], damping * coverage[None] / 2, f"specvols, half {half + 1}"
            )
            halves[half] = fourier.to_spectrum(found * np.float32(1 + damping))
        volumes = local_filter(halves, window)
    elif prior == "shell":
        snr = np.asarray(threads.each(lambda i: priors.shell_snr(*halves[:, i]), range(r)), np.float32)
        volumes = exact(weights, coverage / snr, "specvols") if solver == "cg" else priors.shell_filter(halves, snr)
    else:
        volumes = exact(weights, None, "specvols") if solver == "cg" else gridding.to_maps(spectra.values[2], window)
    if centred:
        volumes[0] += mean
    return SpectralVolumes(volumes, fsc, solves)
