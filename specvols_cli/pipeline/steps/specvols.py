"""The `specvols` stage."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.engine.solvers import toeplitz
from specvols_cli.formats.io import star
from specvols_cli.pipeline.options.stages import SpecvolsOptions
from specvols_cli.pipeline.session import Output, Session, stopping
from specvols_cli.stages.mean.planar import spectral_images
from specvols_cli.stages.volumes.specvols import estimate_specvols, signal_box


def compute(session: Session, options: SpecvolsOptions) -> Output:
    return _of_plain_stack(session) if session.planar else _of_projections(session, options)


def _named(volumes: NDArray) -> dict[str, NDArray]:
    return {f"specvol_{i:03d}.mrc": volume for i, volume in enumerate(volumes)}


def _of_projections(session: Session, options: SpecvolsOptions) -> Output:
    mean, laplacian = session.job.require("mean"), session.job.require("laplacian")
    own = "coords" in laplacian.parents
    box = signal_box(mean["fsc"][1]) if options.prior else mean.summary["box"]  # a prior would remove the rest
    if session.kept and session.kept.limit < box / 2:
        session.kept.restart(0)  # of no further use, and this stage needs the most memory
    images = session.fitted_images(own)
    placement_box = laplacian.summary.get("placement_box")
    found = estimate_specvols(
        images,
        laplacian["eigenvectors"],
        session.job.excluded(own),
        session.fitted_mean(own),
        mask=None if mean.parameters["no_mask"] else session.mean_map("mask.mrc"),
        image_snr=mean["image_snr"],
        uncertainty=placement_box and Uncertainty(laplacian["covariances"], laplacian["view_group"], placement_box / 2),
        solver=options.solver,
        diagonal=options.diagonal,
        prior="none" if not options.prior else "local" if options.local_filter else "shell",
        stopping=stopping(options, toeplitz.STOPPING),
        box=box,
    )
    # Within this box the coordinates came from the same noise as the half-maps. Another tool may have used all.
    shared_box = placement_box or (session.job.require("covariance").summary["covariance_box"] if own else images.box)
    independent = np.arange(images.box // 2 + 1) > shared_box // 2 + 1

    def tables(folder: Path) -> None:
        columns = star.shell_columns(images.box, images.pixel_size) | {"specvolsIndependent": independent.astype(int)}
        columns |= {f"specvolsFsc{i:03d}": curve for i, curve in enumerate(found.fsc)}
        star.write_table(folder / "specvols_fsc.star", "fsc", columns)

    return Output(
        arrays={"fsc": found.fsc, "independent": independent},
        summary={"specvols_box": box},
        maps=_named(found.volumes),
        pixel_size=images.pixel_size,
        tables=tables,
        solves=found.solves,
        headline=f"{len(found.volumes)} spectral volumes of box {images.box}",
    )


def _of_plain_stack(session: Session) -> Output:
    session.check_stacks()
    weights = session.job.eigenvectors() * ~session.job.excluded()[:, None]
    images = spectral_images(session.plain_images, weights)
    pixel_size = session.particles.acquisition.pixel_size
    return Output({}, {}, maps=_named(images), pixel_size=pixel_size, headline=f"{len(images)} spectral images")
