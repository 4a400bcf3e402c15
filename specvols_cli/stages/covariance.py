"""Stage 2: the leading eigenvolumes of the covariance, and whether they are real."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine import toeplitz6d
from specvols_cli.engine.backprojection import Band
from specvols_cli.engine.cache import Cached
from specvols_cli.engine.conjugate import Convergence, Stopping
from specvols_cli.engine.images import BATCH_IMAGES, Images, streaming_bytes
from specvols_cli.engine.projection import Residuals, projector_bytes
from specvols_cli.engine.slices import sample_bytes
from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime import memory, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages import posterior, significance
from specvols_cli.stages.lowrank import Model
from specvols_cli.stages.search import TRIED, Search, default_box

PAPER_BOX = 16


@dataclass(frozen=True)
class Covariance:
    eigenvolumes: NDArray  # (q, B, B, B) orthonormal
    eigenvalues: NDArray  # (q,) descending
    nuisances: NDArray  # (m, B, B, B) the rigid volumes, then any motions outside the focus
    nuisance_variances: NDArray  # (m,)
    nuisance_strengths: NDArray  # (m,) see `lowrank.Model`
    region: NDArray  # (B, B, B) the mask within which motion was sought
    test: significance.HeldOut
    solves: list[Convergence]


def check_box(box: int, images_box: int, method: str) -> None:
    """Refuse at once a box that is larger than the images, or whose least-squares covariance cannot fit."""
    if box > images_box:
        raise InputError(f"--covariance-box {box} is larger than the maps' box of {images_box}. Lower it.")
    if method == "lstsq" and (needed := memory.BASELINE + toeplitz6d.memory_bytes(box)) > memory.limit():
        raise InputError(
            f"the least-squares covariance at box {box} needs about {memory.describe(needed)} of memory, but the "
            f"limit is {memory.describe(memory.limit())}. Lower --covariance-box, or use --method lowrank."
        )


def _signed(eigenvolumes: NDArray) -> NDArray:
    """Signs that repeat from run to run."""
    flat = eigenvolumes.reshape(len(eigenvolumes), -1)
    return np.asarray(
        eigenvolumes * np.sign(flat @ np.random.default_rng(0).standard_normal(flat.shape[1]))[:, None, None, None],
        np.float32,
    )


def estimate_covariance(
    images: Images,
    mean: NDArray,
    mask: NDArray,
    excluded: NDArray,
    image_snr: NDArray,
    *,
    q: int | None = None,
    box: int | None = None,
    method: str = "lowrank",
    focus: NDArray | None = None,
    nuisances: bool = True,
    seed: int = 0,
    stopping: Stopping = toeplitz6d.STOPPING,
) -> Covariance:
    """The eigenvolumes of `images`, which carry the noise spectrum but no contrast.

    q defaults to the number of components that pass the held-out test, and at least 2. With `focus`, a mask,
    motions outside it are fitted first and then treated as nuisances. The test always allows for contrast and
    pose errors; without `nuisances` the coordinates will not.
    """
    a, n, tried = images.acquisition, len(images), max(q or 0, TRIED)
    box = box or (min(PAPER_BOX, images.box) if method == "lstsq" else default_box(image_snr))
    check_box(box, images.box, method)
    volumes = tried + posterior.RIGID + TRIED * (focus is not None)
    needed = 2 * projector_bytes(volumes, max(box, 64), 1) + Band(0, box / 2).size(tried, box / 2) + 80 * tried * box**3
    needed += 16 * images.box**3 + streaming_bytes(images.box) + n * (200 + 30 * tried) + BATCH_IMAGES * 24 * volumes**2
    needed += toeplitz6d.memory_bytes(box) if method == "lstsq" else 0
    spare = memory.require("covariance", needed, "lower --covariance-box", n / ranks.count() * sample_bytes(box / 2))

    rng = np.random.default_rng(seed)
    everything = np.where(excluded, -1, a.half)
    training = np.where(everything == 0, rng.integers(2, size=a.image.max() + 1)[a.image], -1)
    source = Cached(Residuals(images, mean), box / 2, spare)
    mean = fourier.resize(mean, min(images.box, box + 8))

    def discover(q: int, mask: NDArray, label: str) -> tuple[Search, Model, significance.HeldOut]:
        search = Search(source, mean, box, mask, background, training, everything, rng, label)
        model = search.grow(search.draft(q))
        return search, model, significance.held_out(model, source, everything == 1, a.image, f"{label}, test")

    region = masks.interpolate(mask, box)
    background = np.zeros((0, box, box, box), np.float32)
    if focus is not None:
        outside, region = region * (1 - masks.interpolate(focus, box)), masks.interpolate(focus, box)
        if outside.max() > 0.5:
            search, model, test = discover(TRIED, outside, "outside the focus")
            log.info(f"covariance: {test.significant} components outside the focus are treated as nuisances")
            if test.significant:
                background = search.polish(replace(model, factors=model.factors[: test.last_significant])).factors
    inside = np.minimum(region, masks.sphere(box))
    search, model, test = discover(tried, inside, "covariance")
    q, solves = q or max(2, test.last_significant), []

    if method == "lstsq":
        matrix, convergence = toeplitz6d.CovarianceEquations.of(source, box, ~excluded).solve(stopping)
        matrix *= region.reshape(-1, 1) * region.ravel()
        values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - q, len(matrix) - 1), overwrite_a=True)
        values, vectors, solves = values[::-1], vectors.T[::-1], [convergence]
    else:
        model = search.polish(replace(model, factors=model.factors[:q]))
        _, singular, vectors = np.linalg.svd(model.factors.reshape(q, -1).astype(float), full_matrices=False)
        values = singular**2
    kept = len(model.nuisances) if nuisances or len(background) else 0
    return Covariance(
        _signed(vectors.reshape(q, box, box, box)), np.maximum(values, 1e-9 * np.abs(values).max()),
        model.nuisances[:kept], model.variances[:kept], model.strengths[:kept], region, test, solves,
    )  # fmt: skip
