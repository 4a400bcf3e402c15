"""Stage 2: the leading eigenvolumes of the covariance, and whether they are real."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import sample_bytes, sweep
from specvols_cli.engine.images.stream import BATCH_IMAGES, Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.engine.operators.projection import Residuals, projector_bytes
from specvols_cli.engine.solvers import toeplitz6d
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.runtime import memory, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.limits import PAPER_BOX
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components import significance
from specvols_cli.stages.components.growth import LARGEST_BOX, TRIED, Search, default_box
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.mean import junk
from specvols_cli.stages.poses import nuisances as posterior
from specvols_cli.stages.poses import refinement
from specvols_cli.stages.poses.appraisal import Survey, survey

_FEWEST_COMPONENTS = 2  # so that there is always a plane to plot
_TRACE = 0.02  # the size of a component that only fills that plane, beside the real one: too small to shape the graph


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
    judgement: junk.Judgement | None = None  # of junk, once the motion is known
    survey: Survey | None = None
    refined: refinement.Refined | None = None  # the eigenvolumes then belong to these poses and this mean
    chosen: dict[str, Any] = field(default_factory=dict)  # how the search's size grew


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


@dataclass
class _Work:
    """One data set on its way through the stage. Refinement and the judgement of junk change it."""

    given: Acquisition  # refined values have been fitted to each particle's state, so they may follow it
    images: Images
    mean: NDArray
    mask: NDArray
    excluded: NDArray
    judgement: junk.Judgement | None
    box: int
    outline: int
    spare: float
    rng: np.random.Generator
    least_variances: NDArray = field(default_factory=lambda: np.zeros(posterior.RIGID))

    @cached_property
    def source(self) -> Cached:
        return Cached(Residuals(self.images, self.mean), self.box / 2, self.spare / 2)

    @property
    def halves(self) -> NDArray:
        """Each particle's half-set, or -1."""
        return np.where(self.excluded, -1, self.images.acquisition.half)

    def molecule(self, box: int) -> NDArray:
        """The mean without the solvent's noise, which would swamp its derivatives, with room to cut it to `box`."""
        box = min(len(self.mean), box + posterior.MARGIN)
        return fourier.resize(self.mean, box) * masks.interpolate(self.mask, box)

    def search(self, mask: NDArray, background: NDArray, label: str, **growth: Any) -> Search:
        image = self.images.acquisition.image
        training = np.where(self.halves == 0, self.rng.integers(2, size=image.max() + 1)[image], -1)
        mean = self.molecule(max(self.box, LARGEST_BOX))
        mask, least = np.minimum(mask, masks.sphere(len(mask))), np.pad(self.least_variances, (0, len(background)))
        particles = training, self.halves
        return Search(
            self.source, mean, self.box, mask, background, *particles, self.rng, label,
            spare_bytes=self.spare / 2, least_variances=least, **growth,
        )  # fmt: skip

    def refine(self, draft: Model, box: int) -> tuple[Survey, refinement.Refined | None]:
        """Refine the poses, if held-out particles say that it helps."""
        found = survey(self.images, self.mean, self.molecule(box), draft.factors, self.halves == 1, box)
        gains = ", ".join(f"{name} {gain:.2f}" for name, gain in vars(found.gains).items())
        fitted = "; the poses were already fitted to these images" * found.fitted
        log.info(f"covariance: log likelihood to gain per held-out particle: {gains}{fitted}")
        self.least_variances = found.least_variances
        if not found.worthwhile:
            return found, None
        del self.source  # its memory is needed, and its residuals will be stale
        mask = np.minimum(masks.interpolate(self.mask, box), masks.sphere(box))
        refined = refinement.refine(
            self.images, self.mean, mask, draft.factors, found, self.excluded, self.judgement, self.outline
        )
        self.images = replace(self.images, acquisition=refined.adjustments.applied(self.images.acquisition))
        self.mean, self.excluded = self.mean + fourier.resize(refined.mean_change, len(self.mean)), refined.excluded
        self.least_variances = refined.variances  # the images no longer show the errors that were taken out
        return found, refined

    def judge(self, model: Model) -> None:
        """Judge junk again, by each particle's own map."""
        if not self.judgement:
            return
        projector, table = model.projector(), np.zeros((len(self.images), 4))
        variances = np.r_[model.variances, np.ones(len(model.factors))]
        for batch in sweep(self.source, model.box / 2, "junk", table=table):
            table[batch.rows] = posterior.Equations.of(projector, batch, self.outline).contrasts(variances)
        later = junk.judge(*posterior.zones(ranks.total(table)), self.images.acquisition.image, states_known=True)
        self.judgement = self.judgement.revised(later)
        self.excluded = self.judgement.excluded

    def test(self, model: Model, label: str) -> significance.HeldOut:
        tested = self.halves == 1
        scores = significance.measure(model, self.source, tested, self.rng, f"{label}, test")
        return significance.held_out(scores, tested, self.given)

    def background(self, mask: NDArray) -> NDArray:
        """The significant motions within a mask."""
        search = self.search(mask, np.zeros((0, *(self.box,) * 3), np.float32), "outside the focus")
        model = search.grow(search.draft(TRIED))
        test = self.test(model, search.label)
        log.info(f"covariance: {test.significant} components outside the focus are treated as nuisances")
        kept = replace(model, factors=model.factors[test.useful])
        return (search.polish(kept) if test.significant else kept).factors


def _chosen(model: Model, test: significance.HeldOut, q: int | None) -> Model:
    """The useful components, or the best q. Those that the imaging explains become nuisances."""
    ranked = np.argsort(2 * test.explained - test.useful, kind="stable")
    kept = np.sort(ranked[: q or int(test.useful.sum()) or _FEWEST_COMPONENTS])
    artefacts = model.factors[np.setdiff1d(np.flatnonzero(test.explained), kept)]
    return Model(
        model.factors[kept],
        np.concatenate([model.nuisances, artefacts]),
        np.r_[model.variances, np.ones(len(artefacts))],
        np.r_[model.strengths, np.ones(len(artefacts))],
        np.r_[np.broadcast_to(model.least_variances, len(model.nuisances)), np.zeros(len(artefacts))],
    )


def _eigenpairs(factors: NDArray, spare: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues and eigenvectors (q, B^3) of the factors' covariance, filled up with a trace of `spare` ones."""
    spare = spare * (_TRACE * np.linalg.norm(factors) / max(np.linalg.norm(spare), 1e-30))
    flat = np.concatenate([factors, spare]).reshape(len(factors) + len(spare), -1).astype(float)
    _, singular, vectors = np.linalg.svd(flat, full_matrices=False)
    return singular**2, vectors


def _least_squares(work: _Work, region: NDArray, q: int, stopping: Stopping) -> tuple[NDArray, NDArray, Convergence]:
    """The leading eigenvalues and eigenvectors (q, B^3) of the paper's estimate."""
    matrix, convergence = toeplitz6d.CovarianceEquations.of(work.source, work.box, ~work.excluded).solve(stopping)
    matrix *= region.reshape(-1, 1) * region.ravel()
    values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - q, len(matrix) - 1), overwrite_a=True)
    return values[::-1], vectors.T[::-1], convergence


def _require_memory(images: Images, box: int, tried: int, focused: bool, method: str, pose_box: int) -> int:
    n, volumes = len(images), 2 * tried + posterior.RIGID + TRIED * focused
    search = 2 * projector_bytes(volumes, max(box, 64), 1) + Band(0, box / 2).size(tried, box / 2) + 80 * tried * box**3
    search += n * (200 + 50 * tried) + BATCH_IMAGES * 12 * volumes**2
    search += toeplitz6d.memory_bytes(box) if method == "lstsq" else 0
    needed = max(search, refinement.memory_bytes(n, pose_box)) + 16 * images.box**3 + streaming_bytes(images.box)
    cache = len(images.acquisition.group) / ranks.count() * sample_bytes(box / 2)
    return memory.require("covariance", needed, "lower --covariance-box", cache)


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
    refine: bool = False,
    judgement: junk.Judgement | None = None,
) -> Covariance:
    """The eigenvolumes of `images`, which carry the noise spectrum but no contrast.

    q defaults to the number of components that pass the held-out test, and at least 2. With `focus`, a mask,
    motions outside it are fitted first and then treated as nuisances. The test always allows for contrast and
    pose errors; without `nuisances` the coordinates will not. With `refine` the poses may change, and with the
    `judgement` that led to `excluded`, that may.
    """
    tried, largest_box = max(q or 0, TRIED), 0 if box or method == "lstsq" else images.box
    box = box or (min(PAPER_BOX, images.box) if method == "lstsq" else default_box(image_snr))
    check_box(box, images.box, method)
    pose_box = refinement.refinement_box(image_snr) if refine else 0
    spare = _require_memory(images, box, tried, focus is not None, method, pose_box)
    outline = junk.outline_limit(image_snr.clip(0)[: box // 2] * np.arange(box // 2))
    (rng,) = np.random.default_rng(seed).spawn(1)  # the seed's own stream may have drawn a simulation's states
    work = _Work(images.acquisition, images, mean, mask, excluded, judgement, box, outline, spare, rng)

    region = mask = masks.interpolate(mask, min(images.box, max(box, LARGEST_BOX)))
    background = np.zeros((0, box, box, box), np.float32)
    search = work.search(mask, background, "covariance, first")
    draft = search.draft(tried) if refine or focus is None else None
    surveyed, refined = None, None
    if draft and refine:
        del search
        surveyed, refined = work.refine(draft, pose_box)
    if focus is not None:
        region = masks.interpolate(focus, len(mask))
        outside = mask * (1 - region)
        background = work.background(outside) if outside.max() > 0.5 else background
    search = work.search(region, background, "covariance", q=q and tried, largest_box=largest_box)
    if not draft or focus is not None or refined or work.least_variances.any():  # the problem has changed
        draft = search.draft(tried)  # afresh: the refinement's own factors have seen the tested half-set
    model = search.grow(draft)
    work.judge(model)
    test = work.test(model, search.label)
    idle, model, solves = model.factors[np.argmin(test.z_scores)], _chosen(model, test, q), []

    missing, box = 0 if q else max(_FEWEST_COMPONENTS - len(model.factors), 0), model.box
    region = masks.interpolate(region, box)
    if method == "lstsq":
        values, vectors, convergence = _least_squares(work, region, len(model.factors) + missing, stopping)
        solves = [convergence]
    else:
        model = replace(search, everything=work.halves).polish(model)
        values, vectors = _eigenpairs(model.factors, idle[None][:missing])
    kept = len(model.nuisances) if nuisances or len(background) else 0
    return Covariance(
        _signed(vectors.reshape(-1, box, box, box)), np.maximum(values, 1e-9 * np.abs(values).max()),
        model.nuisances[:kept], model.variances[:kept], model.strengths[:kept], region, test, solves,
        work.judgement, surveyed, refined, search.chosen,
    )  # fmt: skip
