"""The `coords` stage."""

from pathlib import Path

import numpy as np

from specvols_cli.analysis import diagnostics
from specvols_cli.formats.io import star
from specvols_cli.pipeline.options.base import Options
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.stages.components.coords import estimate_coords

_STEADY_CONTRAST = 0.05  # a contrast that varies by less is only an echo of the motion, and explains nothing


def compute(session: Session, options: Options) -> Output:
    mean, covariance, particles = session.job.require("mean"), session.job.require("covariance"), session.particles
    found = estimate_coords(
        session.refined_images(),
        session.fitted_mean(),
        covariance.maps("eigenvolume_"),
        covariance["eigenvalues"],
        covariance["nuisances"],
        covariance["nuisance_variances"],
    )
    contrast, included = (
        found.contrast if len(covariance["nuisances"]) else mean["contrast"],
        ~session.job.excluded(True),
    )
    varying = contrast if contrast[included].std() > _STEADY_CONTRAST else np.ones(len(contrast))

    def tables(folder: Path) -> None:
        columns = particles.stacks.name_column() | star.coordinate_columns(found.coords)
        star.write_table(folder / "coords.star", "coords", columns)

    return Output(
        arrays=vars(found) | {"contrast": contrast},
        summary={},
        warnings=diagnostics.coordinate_warnings(found.coords, particles.acquisition, varying, included),
        tables=tables,
        headline=f"{found.coords.shape[1]} coordinates for {len(particles):,} particles",
    )
