"""The `laplacian` stage."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import diagnostics
from specvols_cli.formats.embedding import read_embedding
from specvols_cli.formats.particles import Particles
from specvols_cli.imaging import masks
from specvols_cli.pipeline.input_options import Input
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.stage_options import LaplacianOptions
from specvols_cli.stages import laplacian
from specvols_cli.stages.placement import Placement, place_particles

_FINER = 8  # placement works at a box this much larger than the covariance's: the manifold supports more detail
_FELT = 0.5  # a nuisance with less variance than this share of one image's noise is not worth fitting
_PLANAR_COORDINATES = 4  # eigenvectors that stand in for the coordinates of a plain stack


def check(particles: Particles, given: Input, options: LaplacianOptions) -> None:
    if options.coords and given.sym == "C1":  # an expansion's rows do not exist yet
        _read_points(particles, options)


def _read_points(particles: Particles, options: LaplacianOptions) -> NDArray:
    assert options.coords
    return read_embedding(
        options.coords, particles, options.coords_columns.split(",") if options.coords_columns else None
    )


def compute(session: Session, options: LaplacianOptions) -> Output:
    particles, included = session.particles, ~session.job.excluded(options.coords is None)
    points, warnings = None, []
    if options.coords:
        points, contrast = _read_points(particles, options), session.job.require("mean")["contrast"]
        warnings = diagnostics.coordinate_warnings(points, particles.acquisition, contrast, included)
    elif session.planar:
        session.check_stacks()
    else:
        points = session.job.require("coords")["coords"]

    def points_of(rows: NDArray) -> NDArray:
        return particles.stacks.read(rows).reshape(len(rows), -1) if points is None else points[rows]

    assert options.graph
    basis = laplacian.estimate_basis(
        points_of,
        particles.acquisition.image,
        included,
        r=options.r,
        k=options.k,
        graph=options.graph,
        sigma=options.sigma,
        symmetric=options.symmetric,
        seed=session.seed,
    )
    r = len(basis.eigenvalues)
    if basis.fragmented:
        warnings.append(
            f"The graph falls into more pieces than its {r} eigenvectors can tell apart, so different states share "
            "a map. Raise -k (or --sigma) for a continuous motion, or -r for separate states."
        )
    if points is None:
        points = basis.eigenvectors[:, 1 : 1 + _PLANAR_COORDINATES] if r > 1 else basis.eigenvectors
    arrays: dict[str, Any] = {
        "eigenvectors": basis.eigenvectors,
        "eigenvalues": basis.eigenvalues,
        "points": np.asarray(points, np.float32),
    }
    summary: dict[str, Any] = {"r": r, "k": basis.neighbours, "graph_pieces": basis.pieces}
    if r > 1 and _can_place(session, options):
        placed = _place(session, basis.eigenvectors, included)
        arrays |= {"eigenvectors": placed.eigenvectors, "graph_eigenvectors": basis.eigenvectors}
        arrays |= {"covariances": placed.uncertainty.covariances, "view_group": placed.uncertainty.group}
        summary |= {"placement_box": round(2 * placed.uncertainty.limit), "placement_rounds": len(placed.gains)}
    split = f"; the graph falls into {basis.pieces} pieces, as discrete states do" if basis.pieces > 1 else ""
    return Output(arrays, summary, warnings, headline=f"{r} eigenvectors, {basis.neighbours} neighbours{split}")


def _can_place(session: Session, options: LaplacianOptions) -> bool:
    """Placement needs our own covariance, a constant first eigenvector, and a motion: it would only fit noise."""
    if not options.placement or options.coords or options.symmetric or session.planar:
        return False
    return bool(session.job.require("covariance").summary["significant_components"])


def _place(session: Session, eigenvectors: NDArray, included: NDArray) -> Placement:
    covariance, images = session.job.require("covariance"), session.fitted_images()
    region = masks.interpolate(covariance["region"], min(covariance.summary["covariance_box"] + _FINER, images.box))
    felt = covariance["nuisance_strengths"] > _FELT
    felt[:1] = False  # the images already carry their contrast
    nuisances, variances = covariance["nuisances"][felt], covariance["nuisance_variances"][felt]
    return place_particles(
        images, session.fitted_mean(), region, eigenvectors, included, nuisances, variances, session.seed
    )
