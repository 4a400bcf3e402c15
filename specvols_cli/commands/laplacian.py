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

OPTIONS = options.together(
    click.option(
        "-r",
        "--r",
        type=click.IntRange(1, limits.SPECTRAL_VOLUMES),
        default=15,
        show_default=True,
        help="Eigenvectors, and so spectral volumes.",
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
    parameters = {name: given[name] for name in ("r", "k", "graph", "sigma", "symmetric", "coords_columns")}
    parameters |= {"graph": given["graph"] or ("gaussian" if session.planar else "knn"), "seed": session.seed}
    request = Request(
        "laplacian", parents, parameters, {"coords": file_digest(given["coords"])} if given["coords"] else {}
    )
    session.stage(request, lambda: _compute(session, given | parameters))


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
    if points is None:
        points = basis.eigenvectors[:, 1:5] if given["r"] > 1 else basis.eigenvectors
    arrays = {"eigenvectors": basis.eigenvectors, "eigenvalues": basis.eigenvalues, "points": np.float32(points)}
    split = f"; the graph falls into {basis.pieces} pieces, as discrete states do" if basis.pieces > 1 else ""
    return Output(
        arrays,
        {"r": len(basis.eigenvalues), "k": basis.neighbours, "graph_pieces": basis.pieces},
        warnings,
        headline=f"{len(basis.eigenvalues)} eigenvectors, {basis.neighbours} neighbours{split}",
    )
