"""The `specvols` stage."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from specvols_cli.engine.solvers import toeplitz
from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.results import CovarianceResult, LaplacianResult, SpecvolsResult
from specvols_cli.pipeline.options.stages import SpecvolsOptions
from specvols_cli.pipeline.session import Output, Session, stopping
from specvols_cli.runtime import words
from specvols_cli.stages.mean.planar import spectral_images


def compute(session: Session, options: SpecvolsOptions) -> Output:
    return _of_plain_stack(session) if session.planar else _of_projections(session, options)


def _of_projections(session: Session, options: SpecvolsOptions) -> Output:
    laplacian = LaplacianResult.of(session.job)
    inputs = session.volume_inputs()
    images = inputs.images
    if not options.prior:  # only a prior would have removed the shells beyond the signal's
        inputs = replace(inputs, box=images.box)
    if session.kept and session.kept.limit < inputs.box / 2:
        session.kept.restart(0)  # of no further use, and this stage needs the most memory
    spectral = inputs.estimate(
        laplacian.eigenvectors,
        laplacian.uncertainty(),
        solver=options.solver,
        diagonal=options.diagonal,
        prior="none" if not options.prior else "local" if options.local_filter else "shell",
        stopping=stopping(options, toeplitz.STOPPING),
    )
    independent = np.arange(images.box // 2 + 1) > _shared_box(session, laplacian) // 2 + 1

    def tables(folder: Path) -> None:
        columns = star.shell_columns(images.box, images.pixel_size) | {"specvolsIndependent": independent.astype(int)}
        columns |= {f"specvolsFsc{i:03d}": curve for i, curve in enumerate(spectral.fsc)}
        star.write_table(folder / "specvols_fsc.star", "fsc", columns)

    volumes = [partial(spectral.volume, index) for index in range(len(spectral.solved))]
    contents = SpecvolsResult.contents(
        volumes=volumes, fsc=spectral.fsc, independent=independent, solved_box=inputs.box
    )
    return Output(
        contents,
        pixel_size=images.pixel_size,
        tables=tables,
        solves=spectral.solves,
        headline=f"{words.counted(len(volumes), 'spectral volume')} of {images.box} px",
    )


def _shared_box(session: Session, laplacian: LaplacianResult) -> int:
    """Within this box the coordinates came from the same noise as the half-maps. Another tool may have used all."""
    if not laplacian.rests_on_covariance:
        return session.mean.box
    return laplacian.placement_box or CovarianceResult.of(session.job).box


def _of_plain_stack(session: Session) -> Output:
    session.check_stacks()
    weights = LaplacianResult.of(session.job).eigenvectors * ~session.job.excluded()[:, None]
    images = spectral_images(session.plain_images, weights)
    return Output(
        SpecvolsResult.contents(volumes=images),
        pixel_size=session.particles.acquisition.pixel_size,
        headline=words.counted(len(images), "spectral image"),
    )
