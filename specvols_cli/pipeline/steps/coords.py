"""The `coords` stage."""

from pathlib import Path

import numpy as np

from specvols_cli.analysis import diagnostics
from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.results import CoordsResult, CovarianceResult, Poses
from specvols_cli.pipeline.options.base import Options
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.runtime import words
from specvols_cli.stages.components.coords import estimate_coords

_STEADY_CONTRAST = 0.05  # a contrast that varies by less is only an echo of the motion, and explains nothing


def compute(session: Session, options: Options) -> Output:
    covariance = CovarianceResult.of(session.job)
    poses = Poses.after(session.job, covariance.stage)
    particles = session.particles
    nuisances = covariance.nuisances
    posterior = estimate_coords(
        session.images(poses),
        poses.mean(),
        covariance.eigenvolumes,
        covariance.eigenvalues,
        nuisances,
        covariance.nuisance_variances,
    )
    contrast = posterior.contrast if len(nuisances) else session.mean.contrast
    included = ~session.job.exclusions(with_covariance=True).excluded
    varying = contrast if contrast[included].std() > _STEADY_CONTRAST else np.ones(len(contrast))

    def tables(folder: Path) -> None:
        columns = particles.stacks.name_column() | star.coordinate_columns(posterior.coords)
        star.write_table(folder / "coords.star", "coords", columns)

    return Output(
        CoordsResult.contents(coords=posterior.coords, covariances=posterior.covariances, contrast=contrast),
        warnings=diagnostics.coordinate_warnings(
            session.within_conditions(posterior.coords), particles.acquisition, varying, included
        ),
        tables=tables,
        headline=f"{words.counted(posterior.coords.shape[1], 'coordinate')} for {len(particles):,} particles",
    )
