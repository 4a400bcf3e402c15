"""`specvols laplacian`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime import limits

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from specvols_cli.commands.session import Output, Session
    from specvols_cli.formats.particles import Particles
    from specvols_cli.stages.placement import Placement

OPTIONS = options.together(
    click.option(
        "-r",
        "--r",
        type=click.IntRange(1, limits.SPECTRAL_VOLUMES),
        help="Eigenvectors, and so spectral volumes. [default: 15, or 24 for a motion of several dimensions]",
    ),
    click.option(
        "-k",
        "--k",
        type=click.IntRange(2, limits.NEIGHBOURS),
        help="Neighbours. [default: from the number of particles]",
    ),
    click.option("--graph", type=click.Choice(["knn", "gaussian"]), help="[default: knn; gaussian for a plain stack]"),
    click.option("--sigma", type=options.POSITIVE, help="Width of the Gaussian weights. [default: from -k]"),
    click.option("--symmetric", is_flag=True, help="The paper's binary weights and symmetric eigenvectors."),
    options.switch(
        "placement", "Keep the graph's eigenvectors, without placing the particles again from their images."
    ),
    click.option("--coords", type=options.FILE, help="Another tool's embedding: .npy, .npz, .star, .cs or text."),
    click.option("--coords-columns", metavar="A,B", help="The columns, fields or arrays of --coords to use."),
)


@click.command("laplacian")
@options.job
@OPTIONS
@options.stage
def command(job: Path, **given: Any) -> None:
    """Join particles with similar coordinates in a graph, and find its smoothest functions.

    With --coords, only the mean stage need have run.

    \b
    Example:
      specvols laplacian steps -r 9
    """
    from specvols_cli.commands.session import open_session

    check(given)
    with open_session(job, "laplacian", given) as session:
        execute(session, given)
        session.suggest("laplacian")


def check(given: dict[str, Any]) -> None:
    if given["coords_columns"] and not given["coords"]:
        raise click.UsageError("--coords-columns needs --coords.")
    if given["sigma"] and given["graph"] != "gaussian":
        raise click.UsageError("--sigma needs --graph gaussian.")


def read_points(particles: "Particles", given: dict[str, Any]) -> "NDArray":
    from specvols_cli.formats.embedding import read_embedding

    return read_embedding(given["coords"], particles, given["coords_columns"] and given["coords_columns"].split(","))


def execute(session: "Session", given: dict[str, Any]) -> None:
    from specvols_cli.formats.job_writer import Request, file_digest

    parents = (
        session.parents("mean")
        if given["coords"] or session.planar
        else session.parents("mean", "covariance", "coords")
    )
    parameters = {
        name: given[name] for name in ("r", "k", "graph", "sigma", "symmetric", "placement", "coords_columns")
    }
    parameters |= {"graph": given["graph"] or ("gaussian" if session.planar else "knn"), "seed": session.seed}
    request = Request(
        "laplacian", parents, parameters, {"coords": file_digest(given["coords"])} if given["coords"] else {}
    )
    session.stage(request, lambda: _compute(session, given | parameters))


def _place(session: "Session", eigenvectors: "NDArray", included: "NDArray") -> "Placement":
    from specvols_cli.imaging import masks
    from specvols_cli.stages.placement import place_particles

    covariance, images = session.job.require("covariance"), session.images(session.job.require("coords")["contrast"])
    region = masks.interpolate(covariance["region"], min(covariance.summary["covariance_box"] + 8, images.box))
    felt = covariance["nuisance_strengths"] > 0.5
    felt[:1] = False  # the images already carry their contrast
    nuisances, variances = covariance["nuisances"][felt], covariance["nuisance_variances"][felt]
    return place_particles(
        images, session.mean_map(), region, eigenvectors, included, nuisances, variances, session.seed
    )


def _compute(session: "Session", given: dict[str, Any]) -> "Output":
    import numpy as np

    from specvols_cli.analysis import diagnostics
    from specvols_cli.commands.session import Output
    from specvols_cli.stages import laplacian

    mean, particles = session.job.require("mean"), session.particles
    included, a, warnings = ~mean["excluded"], particles.acquisition, []
    points = None
    if given["coords"]:
        points = read_points(particles, given)
        warnings = diagnostics.coordinate_warnings(points, a, mean["contrast"], included)
    elif session.planar:
        session.check_stacks()
    else:
        points = session.job.require("coords")["coords"]

    def rows_of(rows: "NDArray") -> "NDArray":
        return particles.stacks.read(rows).reshape(len(rows), -1) if points is None else points[rows]

    basis = laplacian.estimate_basis(
        rows_of, a.image, included, **{name: given[name] for name in ("r", "k", "graph", "sigma", "symmetric", "seed")}
    )
    if basis.fragmented:
        warnings.append(
            f"The graph falls into more pieces than its {len(basis.eigenvalues)} eigenvectors can tell apart, so "
            "different states share a map. Raise -k (or --sigma) for a continuous motion, or -r for separate states."
        )
    if points is None:
        points = basis.eigenvectors[:, 1:5] if len(basis.eigenvalues) > 1 else basis.eigenvectors
    arrays: dict[str, Any] = {
        "eigenvectors": basis.eigenvectors,
        "eigenvalues": basis.eigenvalues,
        "points": np.asarray(points, np.float32),
    }
    summary: dict[str, Any] = {"r": len(basis.eigenvalues), "k": basis.neighbours, "graph_pieces": basis.pieces}
    own = not given["coords"] and not session.planar and not given["symmetric"] and summary["r"] > 1
    if own and given["placement"] and session.job.require("covariance").summary["significant_components"]:
        placed = _place(session, basis.eigenvectors, included)
        arrays |= {"eigenvectors": placed.eigenvectors, "graph_eigenvectors": basis.eigenvectors}
        arrays |= {"covariances": placed.uncertainty.covariances, "view_group": placed.uncertainty.group}
        summary |= {"placement_box": round(2 * placed.uncertainty.limit), "placement_rounds": len(placed.gains)}
    split = f"; the graph falls into {basis.pieces} pieces, as discrete states do" if basis.pieces > 1 else ""
    return Output(
        arrays,
        summary,
        warnings,
        headline=f"{len(basis.eigenvalues)} eigenvectors, {basis.neighbours} neighbours{split}",
    )
