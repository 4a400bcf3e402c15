"""The `laplacian` stage."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import diagnostics
from specvols_cli.formats.jobs.results import CoordsResult, CovarianceResult, LaplacianResult
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.options.stages import LaplacianOptions
from specvols_cli.pipeline.session import Output, Session, memory_warnings
from specvols_cli.pipeline.steps import inputs
from specvols_cli.pipeline.steps.working import region_and_nuisances
from specvols_cli.runtime import words
from specvols_cli.runtime.progress import log
from specvols_cli.stages.manifold import estimate as manifold
from specvols_cli.stages.manifold import laplacian
from specvols_cli.stages.manifold.laplacian import Basis
from specvols_cli.stages.manifold.learned_prior import Gaussians
from specvols_cli.stages.manifold.motions import COUPLING, Motion, find_motions
from specvols_cli.stages.manifold.placement import Placer
from specvols_cli.stages.volumes.specvols import most_volumes, signal_box

_PLANAR_COORDINATES = 4  # eigenvectors that stand in for the coordinates of a plain stack


def check(particles: Particles, given: Input, options: LaplacianOptions) -> None:
    if options.coords and given.sym == "C1":  # an expansion's rows do not exist yet
        read_embedding(options.coords, particles, _columns(options))


def _columns(options: LaplacianOptions) -> list[str] | None:
    return options.coords_columns.split(",") if options.coords_columns else None


def compute(session: Session, options: LaplacianOptions) -> Output:
    particles = session.particles
    included = ~session.job.exclusions(with_covariance=options.coords is None).excluded
    if options.coords:
        points, doubts = inputs.read_coordinates(options.coords, particles, _columns(options))
        output = _output(_basis(session, options, included, points.__getitem__, options.r), points)
        doubts += diagnostics.coordinate_warnings(points, particles.acquisition, session.mean.contrast, included)
        output.warnings = doubts + output.warnings
        return output
    if session.planar:
        session.check_stacks()
        basis = _basis(session, options, included, lambda rows: _pixels(session, rows), options.r)
        varying = basis.eigenvectors[:, 1 : 1 + _PLANAR_COORDINATES]
        return _output(basis, varying if varying.size else basis.eigenvectors)
    if _can_place(session, options):
        return _placed(session, options, included)
    points = CoordsResult.of(session.job).coords
    real_points = points[:, : CovarianceResult.of(session.job).real_components]
    return _output(_basis(session, options, included, real_points.__getitem__, options.r), points)


def _pixels(session: Session, rows: NDArray) -> NDArray:
    return session.plain_images(rows).reshape(len(rows), -1)


def _basis(
    session: Session,
    options: LaplacianOptions,
    included: NDArray,
    points: Callable[[NDArray], NDArray],
    r: int | None,
    nodes: int | None = None,
) -> Basis:
    assert options.graph
    return laplacian.estimate_basis(
        points,
        session.particles.acquisition.image,
        included,
        r=r,
        k=options.k,
        graph=options.graph,
        sigma=options.sigma,
        symmetric=options.symmetric,
        seed=session.seed,
        nodes=nodes,
    )


def _output(basis: Basis, points: NDArray) -> Output:
    r = len(basis.eigenvalues)
    warnings = []
    if basis.fragmented:
        warnings.append(
            f"The graph falls into more pieces than its {words.counted(r, 'spectral volume')} can tell apart, "
            "so different states share a map. "
            "Raise -k (or --sigma) for a continuous motion, or -r for separate states."
        )
    split = f"; the graph falls into {basis.pieces} pieces, as discrete states do" if basis.pieces > 1 else ""
    contents = LaplacianResult.contents(
        eigenvectors=basis.eigenvectors,
        eigenvalues=basis.eigenvalues,
        points=np.asarray(points, np.float32),
        r=r,
        neighbours=basis.neighbours,
        graph_pieces=basis.pieces,
    )
    headline = f"weights for {words.counted(r, 'spectral volume')}, from {basis.neighbours} neighbours{split}"
    return Output(contents, warnings, headline=headline)


def _can_place(session: Session, options: LaplacianOptions) -> bool:
    """Placement needs a constant first eigenvector and others, and a motion: it would only fit noise."""
    if not options.placement or options.symmetric or options.r == 1:
        return False
    return bool(CovarianceResult.of(session.job).significant_components)


def _placer(session: Session, included: NDArray, r: int) -> Placer:
    fitted = session.fitted(CoordsResult.stage)
    region, nuisances = region_and_nuisances(session.mean, CovarianceResult.of(session.job))
    return Placer(
        fitted.images, fitted.mean, region=region, included=included, nuisances=nuisances, r=r, seed=session.seed
    )


def _motions(session: Session, included: NDArray, most: int) -> tuple[list[Motion], list[NDArray]]:
    """The independent motions, and the points for each one's graph."""
    covariance = CovarianceResult.of(session.job)
    coords = CoordsResult.of(session.job)
    real = covariance.real_components
    deviations = np.sqrt(covariance.eigenvalues).astype(np.float32)
    factors = (covariance.eigenvolumes * deviations[:, None, None, None])[:real]
    whitening = np.diag(1 / deviations)[:, :real]
    particles = Gaussians(coords.coords, coords.covariances)
    motions = find_motions(factors, particles.means[included] @ whitening, most)
    return motions, manifold.points_of_motions(particles, whitening, motions, included, session.seed)


def _placed(session: Session, options: LaplacianOptions, included: NDArray) -> Output:
    motions, points = _motions(session, included, (options.r or laplacian.EIGENVECTORS) - 1)
    placer = _placer(session, included, options.r or laplacian.EIGENVECTORS)

    def build(points: NDArray, r: int, nodes: int | None) -> Basis:
        return _basis(session, options, included, points.__getitem__, r, nodes)

    most = most_volumes(placer.images, signal_box(session.mean.masked_fsc))
    fit = manifold.fit_manifold(placer, points, build, options.r, most)
    parts = _independent_parts(motions, fit.motion, placer.images.field_of_view)
    independence = _independence(parts) if parts else None
    output = _output(fit.basis, CoordsResult.of(session.job).coords)
    output.contents |= LaplacianResult.contents(
        eigenvectors=fit.placed.eigenvectors,
        graph_eigenvectors=fit.basis.eigenvectors,
        covariances=fit.placed.uncertainty.covariances,
        view_group=fit.placed.uncertainty.group,
        motion=fit.motion,
        placement_box=placer.box,
        placement_rounds=len(fit.placed.gains),
        r_limit=fit.limit,
        independent_parts=parts,
        independence=independence,
    )
    output.warnings += memory_warnings(fit.limit)
    for sentence in filter(None, (fit.limit, independence)):
        log.info(f"laplacian: {sentence}")
    return output


def _independent_parts(motions: list[Motion], motion_of_volume: NDArray, field_of_view: float) -> list[dict[str, Any]]:
    if len(motions) == 1:
        return []
    return [
        {
            "name": chr(ord("A") + index) if index < 26 else f"P{index + 1}",
            "centre_angstrom": np.rint(motion.centre * field_of_view).astype(int).tolist(),
            "share": round(motion.share, 3),
            "volumes": np.flatnonzero(motion_of_volume == index + 1).tolist(),
        }
        for index, motion in enumerate(motions)
    ]


def _independence(parts: list[dict[str, Any]]) -> str:
    *others, last = (part["name"] for part in parts)
    places = "; ".join(f"{part['name']} at {tuple(part['centre_angstrom'])}, {part['share']:.0%}" for part in parts)
    return (
        f"Parts {', '.join(others)} and {last} move independently, to within a correlation of {COUPLING}. "
        f"Their places, as x, y and z in Å from the box's centre, and shares of the variance: {places}."
    )
