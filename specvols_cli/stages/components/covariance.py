"""Stage 2: the leading eigenvolumes of the covariance, and whether they are real."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.images.passes import BLOCK_IMAGES
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.solvers import toeplitz6d
from specvols_cli.engine.solvers.conjugate import Convergence, Stopping
from specvols_cli.imaging import masks
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.inference.scene import working_bytes, working_projector_bytes
from specvols_cli.runtime import memory, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.limits import PAPER_BOX
from specvols_cli.stages.components import comparison
from specvols_cli.stages.components.comparison import Comparison
from specvols_cli.stages.components.growth import LARGEST_BOX, GrowthRecord, default_box, fitting_bytes
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.components.merit import FACTORS_AT_FIRST
from specvols_cli.stages.components.places import Place, Terrain, locate
from specvols_cli.stages.components.significance import HeldOut
from specvols_cli.stages.components.surroundings import Setting, Survey
from specvols_cli.stages.components.work import Work
from specvols_cli.stages.mean import junk
from specvols_cli.stages.poses import refinement
from specvols_cli.stages.poses.appraisal import Appraisal
from specvols_cli.stages.poses.nuisances import RIGID
from specvols_cli.stages.poses.refinement import Refined

_FEWEST_COMPONENTS = 2  # so that there is always a plane to plot
_TRACE = 0.02  # the size of a component that only fills that plane, beside the real one: too small to shape the graph


@dataclass(frozen=True)
class Covariance:
    eigenvolumes: NDArray  # (q, B, B, B) orthonormal
    eigenvalues: NDArray  # (q,) descending
    nuisances: NDArray  # (m, B, B, B) the rigid volumes, then what varies outside the focus or around the molecule
    nuisance_variances: NDArray  # (m,)
    nuisance_strengths: NDArray  # (m,) see `lowrank.Model`
    region: NDArray  # (B, B, B) the mask within which motion was sought
    test: HeldOut
    solves: list[Convergence]
    growth: GrowthRecord
    judgement: junk.Judgement | None = None  # of junk, once the motion is known
    appraisal: Appraisal | None = None  # of the poses as given
    refined: Refined | None = None  # the eigenvolumes then belong to these poses and this mean
    survey: Survey = field(default_factory=Survey)  # where the tested components lie
    places: list[Place] = field(default_factory=list)  # (q,) of the eigenvolumes
    left_out: tuple[int, ...] = ()  # the tested components that have no part in the eigenvolumes
    comparison: Comparison | None = None  # of the conditions, if there are any


def check_box(box: int, images_box: int, method: str) -> None:
    """Refuse at once a box that is larger than the images, or whose least-squares covariance cannot fit."""
    if box > images_box:
        raise InputError(f"--covariance-box {box} is larger than the maps' box of {images_box}. Lower it.")
    if method == "lstsq" and (needed := memory.BASELINE + toeplitz6d.memory_bytes(box)) > memory.limit():
        raise InputError(
            f"the least-squares covariance at box {box} needs about {memory.describe(needed)} of memory, but the "
            f"limit is {memory.describe(memory.limit())}. Lower --covariance-box, or use --method lowrank."
        )


def _kept(test: HeldOut, q: int | None) -> NDArray:
    """The indices of the useful components, or of the best q."""
    ranked = np.argsort(2 * test.explained - test.useful, kind="stable")
    count = q or int(test.useful.sum()) or _FEWEST_COMPONENTS
    return np.sort(ranked[:count])


def _chosen(model: Model, test: HeldOut, kept: NDArray, survey: Survey) -> Model:
    """The kept components. Those that the imaging explains become nuisances, as does what varies around them."""
    artefacts = np.setdiff1d(np.flatnonzero(test.explained), [*kept, *test.set_aside])
    nuisances = model.factors[artefacts]
    if test.set_aside:
        nuisances = np.concatenate([nuisances, survey.nuisances])
    return replace(model, factors=model.factors[kept]).with_nuisances(nuisances)


def _eigenpairs(factors: NDArray, fillers: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues and eigenvectors (q, B^3) of the factors' covariance, with a trace of some `fillers` added."""
    traces = fillers * (_TRACE * np.linalg.norm(factors) / max(np.linalg.norm(fillers), 1e-30))
    flat = np.concatenate([factors, traces]).reshape(len(factors) + len(traces), -1).astype(float)
    _, singular_values, vectors = np.linalg.svd(flat, full_matrices=False)
    return singular_values**2, vectors


def _least_squares(work: Work, region: NDArray, q: int, stopping: Stopping) -> tuple[NDArray, NDArray, Convergence]:
    """The leading eigenvalues and eigenvectors (q, B^3) of the paper's estimate."""
    equations = toeplitz6d.CovarianceEquations.of(work.source, work.box, ~work.excluded)
    matrix, convergence = equations.solve(stopping)
    del equations
    matrix *= region.reshape(-1, 1) * region.ravel()
    values, vectors = linalg.eigh(matrix, subset_by_index=(len(matrix) - q, len(matrix) - 1), overwrite_a=True)
    return values[::-1], vectors.T[::-1], convergence


@agreed
def _eigenvolumes(vectors: NDArray, box: int) -> NDArray:
    """Eigenvectors (q, B^3) as volumes, with signs that repeat from run to run."""
    probe = np.random.default_rng(0).standard_normal(vectors.shape[1])
    signs = np.sign(vectors @ probe)
    return np.asarray(vectors * signs[:, None], np.float32).reshape(-1, box, box, box)


def _spare_memory(
    images: Images, *, box: int, factors: int, focused: bool, method: str, pose_box: int, conditions: int
) -> int:
    n = len(images)
    volumes = 2 * factors + RIGID + (FACTORS_AT_FIRST if focused else 0)  # with the test's decoys
    testing = working_projector_bytes(volumes, box) + threads.count() * BLOCK_IMAGES * 24 * volumes**2
    fitting = max(fitting_bytes(factors, volumes - 2 * factors, box, n), testing) + n * (200 + 50 * factors)
    fitting += toeplitz6d.memory_bytes(box) if method == "lstsq" else 0
    comparing = comparison.memory_bytes(conditions, box, factors) if conditions else 0
    largest_step = max(fitting, refinement.memory_bytes(n, pose_box), comparing)
    streaming = streaming_bytes(images.box, box / 2)
    cache = working_bytes(images, box)
    expected = max(fitting, comparing) + streaming + cache + images.bytes_to_keep()
    needed = largest_step + 16 * images.box**3 + streaming_bytes(images.box, max(box, pose_box) / 2)
    return memory.require("covariance", needed, "lower --covariance-box", cache, expected)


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
    setting: Setting | None = None,
    conditions: Conditions | None = None,
) -> Covariance:
    """The eigenvolumes of `images`, which carry the noise spectrum but no contrast.

    q defaults to the number of components that pass the held-out test, and at least 2. With `focus`, a mask,
    motions outside it are fitted first and then treated as nuisances. The test always allows for contrast and
    pose errors; without `nuisances` the coordinates will not. With `refine` the poses may change, and with the
    `judgement` that led to `excluded`, that may. With a `setting`, components are located, and those around the
    molecule become nuisances too. With `conditions`, so do the differences between their grids.
    """
    factors_tried = max(q or 0, FACTORS_AT_FIRST)
    box_may_grow = box is None and method != "lstsq"
    box = box or (default_box(image_snr) if box_may_grow else min(PAPER_BOX, images.box))
    check_box(box, images.box, method)
    pose_box = refinement.refinement_box(image_snr) if refine else 0
    focused = focus is not None
    spare_bytes = _spare_memory(
        images,
        box=box,
        factors=factors_tried,
        focused=focused,
        method=method,
        pose_box=pose_box,
        conditions=len(conditions) if conditions else 0,
    )
    (rng,) = np.random.default_rng(seed).spawn(1)  # the seed's own stream may have drawn a simulation's states
    work = Work(
        given=images.acquisition,
        images=images,
        mean=mean,
        mask=mask,
        excluded=excluded,
        judgement=judgement,
        box=box,
        outline_limit=junk.outline_limit(image_snr.clip(0)[: box // 2] * np.arange(box // 2)),
        spare_bytes=spare_bytes,
        rng=rng,
    )

    # A draft within the whole mask shows whether the poses need refining.
    region = masks.interpolate(mask, min(images.box, max(box, LARGEST_BOX)))
    growth = work.growth(region, "covariance, first")
    draft = growth.draft(factors_tried) if refine or not focused else None
    del growth  # refinement needs its memory
    if draft and refine:
        work.refine(draft, pose_box)

    background = None
    if focus is not None:
        focus = masks.interpolate(focus, len(region))
        outside = region * (1 - focus)
        background = work.background(outside, "outside the focus") if outside.max() > 0.5 else None
        region = focus

    growth = replace(
        work.growth(region, "covariance", background),
        q=factors_tried if q else None,
        largest_box=images.box if box_may_grow else None,
    )
    problem_has_changed = focused or work.refined or work.least_variances.any()
    if not draft or problem_has_changed:
        draft = growth.draft(factors_tried)  # afresh: the refinement's own factors have seen the tested half-set
    tried = growth.grow(draft)
    work.judge_junk(tried)
    test = work.test(tried, growth.label)
    compared = None
    if conditions:
        tried, test, compared = work.compare(tried, test, growth, conditions)

    terrain = None
    survey = Survey()
    if setting:
        terrain = Terrain.of(setting.halves, setting.resolution, images.field_of_view, tried.box)
        survey = work.survey(tried, test, setting, terrain, focus)
        if not setting.keep and method != "lstsq":  # the least-squares estimate knows no nuisances
            test = replace(test, set_aside=survey.certain)

    kept = _kept(test, q)
    model = _chosen(tried, test, kept, survey)
    missing = 0 if q else max(_FEWEST_COMPONENTS - len(model.factors), 0)
    region = masks.interpolate(region, model.box)
    solves = []
    if method == "lstsq":
        values, vectors, convergence = _least_squares(work, region, len(model.factors) + missing, stopping)
        solves.append(convergence)
    else:
        model = growth.polish(model, work.halves)
        idlest = tried.factors[[np.argmin(test.z_scores)]]
        values, vectors = _eigenpairs(model.factors, fillers=idlest[:missing])

    has_background = background is not None and len(background) > 0
    nuisances_kept = slice(None) if nuisances or has_background else slice(0)
    eigenvolumes = _eigenvolumes(vectors, model.box)
    eigenvalues = np.maximum(values, 1e-9 * np.abs(values).max())
    deviations = np.sqrt(eigenvalues).astype(np.float32)[:, None, None, None]
    return Covariance(
        eigenvolumes=eigenvolumes,
        eigenvalues=eigenvalues,
        nuisances=model.nuisances[nuisances_kept],
        nuisance_variances=model.variances[nuisances_kept],
        nuisance_strengths=model.strengths[nuisances_kept],
        region=region,
        test=test,
        solves=solves,
        growth=growth.record,
        judgement=work.judgement,
        appraisal=work.appraisal,
        refined=work.refined,
        survey=survey,
        comparison=compared,
        places=locate(eigenvolumes * deviations, terrain) if terrain and test.significant else [],
        left_out=() if method == "lstsq" else tuple(np.setdiff1d(np.arange(len(tried.factors)), kept).tolist()),
    )
