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
from specvols_cli.stages import lowrank, posterior, significance
from specvols_cli.stages.lowrank import Model

PAPER_BOX = 16
TRIED = 9  # components fitted when q is left to the data; with the nuisances they fill two vectors
_BOXES = (16, 24, 32, 48, 64, 96, 128, 192)
_START_VARIANCES = np.array([0.2, 0.01, 0.01, 0.01, 0.03, 0.03, 0.03]) ** 2  # generous, so that no factor learns them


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


@dataclass(frozen=True)
class _Problem:
    """What every fit of one data set shares."""

    source: Cached
    mean: NDArray
    box: int
    training: NDArray  # half-set 1, split in two for the prior; -1 elsewhere
    everything: NDArray  # both half-sets; -1 for excluded particles
    image: NDArray
    rng: np.random.Generator

    def discover(self, q: int, mask: NDArray, background: NDArray, label: str) -> tuple[Model, significance.HeldOut]:
        """Fit q factors to one half-set on growing boxes, and test them on the other."""
        sizes = [size for size in _BOXES if size < self.box] + [self.box]
        factors = lowrank.random_factors(
            q, fourier.resize(self.mean, sizes[0]), masks.interpolate(mask, sizes[0]), self.rng
        )
        variances = np.r_[_START_VARIANCES, np.ones(len(background))]
        for size in sizes:
            nuisances = np.concatenate([posterior.rigid_volumes(self.mean, size), fourier.resize(background, size)])
            model = Model(fourier.resize(factors, size), nuisances, variances)
            for i in range(12 if size == sizes[0] else 4):
                model = lowrank.improve(model, self.source, self.training, mask, f"{label}, box {size}, round {i + 1}")
            factors, variances = model.factors, model.variances
        return model, significance.held_out(model, self.source, self.everything == 1, self.image, f"{label}, test")

    def polish(self, model: Model, q: int, mask: NDArray, label: str) -> Model:
        """The first q factors, refitted to all particles."""
        model = replace(model, factors=model.factors[:q])
        for i in range(3):
            model = lowrank.improve(model, self.source, self.everything, mask, f"{label}, all particles, round {i + 1}")
        return model


def default_box(image_snr: NDArray) -> int:
    """The box that holds nine tenths of what one image says about the mean."""
    evidence = np.cumsum(image_snr.clip(0) * np.arange(len(image_snr)))
    return int(min(max(16, 8 * np.ceil(np.searchsorted(evidence, 0.9 * evidence[-1]) / 4)), 64, 2 * len(image_snr) - 2))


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
    problem = _Problem(source, mean, box, training, everything, a.image, rng)
    region = masks.interpolate(mask, box)
    background = np.zeros((0, box, box, box), np.float32)
    if focus is not None:
        outside, region = region * (1 - masks.interpolate(focus, box)), masks.interpolate(focus, box)
        if outside.max() > 0.5:
            model, test = problem.discover(TRIED, outside, background, "outside the focus")
            log.info(f"covariance: {test.significant} components outside the focus are treated as nuisances")
            if test.significant:
                background = problem.polish(model, test.last_significant, outside, "outside the focus").factors
    inside = np.minimum(region, masks.sphere(box))
    model, test = problem.discover(tried, inside, background, "covariance")
    q, solves = q or max(2, test.last_significant), []

    if method == "lstsq":
        matrix, convergence = toeplitz6d.CovarianceEquations.of(source, box, ~excluded).solve(stopping)
        matrix *= region.reshape(-1, 1) * region.ravel()
        values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - q, len(matrix) - 1), overwrite_a=True)
        values, vectors, solves = values[::-1], vectors.T[::-1], [convergence]
    else:
        model = problem.polish(model, q, inside, "covariance")
        _, singular, vectors = np.linalg.svd(model.factors.reshape(q, -1).astype(float), full_matrices=False)
        values = singular**2
    kept = len(model.nuisances) if nuisances or len(background) else 0
    return Covariance(
        _signed(vectors.reshape(q, box, box, box)), np.maximum(values, 1e-9 * np.abs(values).max()),
        model.nuisances[:kept], model.variances[:kept], model.strengths[:kept], region, test, solves,
    )  # fmt: skip
