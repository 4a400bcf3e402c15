"""The `mean` stage."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import diagnostics
from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.solvers import toeplitz
from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.results import Contents, MeanResult
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.options.stages import MeanOptions
from specvols_cli.pipeline.session import Output, Session, stopping
from specvols_cli.pipeline.steps import exclusions, inputs
from specvols_cli.runtime import words
from specvols_cli.stages.checks import symmetry_and_masks
from specvols_cli.stages.mean.estimate import Mean, estimate_mean
from specvols_cli.stages.mean.junk import Judgement
from specvols_cli.stages.mean.planar import planar_mean

_COLOURED = 1.05  # noise power over its average, above which it starts to shape the coordinates


def compute(session: Session, options: MeanOptions) -> Output:
    assert session.given
    particles, source = inputs.prepare(session.job, session.given, options)
    output = _of_plain_stack(particles) if particles.planar else _of_projections(session, particles, options)
    output.contents |= MeanResult.contents(source=source, conditions=particles.conditions)
    return output


def _of_projections(session: Session, particles: Particles, options: MeanOptions) -> Output:
    acquisition = particles.acquisition
    stacks = particles.stacks
    box = options.downsample or acquisition.box
    session.kept = Kept(box)
    images = Images(acquisition, stacks.read, box, kept=session.kept, expect=stacks.expect)
    grid = (images.box, images.field_of_view, acquisition.box)
    mask = user_maps.read_mask(options.mask, *grid) if options.mask else None
    reference = user_maps.read_on_grid(options.reference, *grid) if options.reference else None
    mean = estimate_mean(
        images,
        mask=np.ones((images.box,) * 3, np.float32) if options.no_mask else mask,
        solver=options.solver,
        prior=options.prior,
        white_noise=options.white_noise,
        screen=options.screen,
        sign=None if options.invert is None else -1 if options.invert else 1,
        stopping=stopping(options, toeplitz.STOPPING),
    )
    stacks.sampled.clear()
    resolution = fourier.resolution(mean.fsc[1], images.field_of_view)

    def tables(folder: Path) -> None:
        curves = {
            "rlnFourierShellCorrelationUnmaskedMaps": mean.fsc[0],
            "rlnFourierShellCorrelationMaskedMaps": mean.fsc[1],
        }
        star.write_table(folder / "mean_fsc.star", "fsc", star.shell_columns(images.box, images.pixel_size) | curves)
        exclusions.write(folder, particles, mean.judgement)

    junk = mean.excluded & ~mean.judgement.final
    doubts = diagnostics.mean_warnings(mean.halves, mean.mask, acquisition, junk, reference)
    doubts += exclusions.fault_warnings(particles, mean.faults)
    if options.mask and mask is not None:
        doubts += symmetry_and_masks.mask_warnings(mean.volume, mask, options.mask)
    contents = _common_contents(particles, images.box, mean.volume, mean.halves, mean.judgement)
    contents |= MeanResult.contents(
        resolution=round(resolution, 2),
        mask=mean.mask,
        noise=mean.noise,
        contrast=mean.contrast,
        sign=mean.sign,
        image_snr=mean.image_snr,
        fsc=mean.fsc,
        calibration=mean.calibration,
    )
    return Output(
        contents,
        warnings=particles.warnings + doubts + _option_warnings(mean, options),
        pixel_size=images.pixel_size,
        tables=tables,
        solves=mean.solves,
        headline=f"{len(acquisition):,} particles, {mean.excluded.sum():,} excluded, "
        f"resolution {words.resolution(resolution, images.pixel_size)}",
    )


def _option_warnings(mean: Mean, options: MeanOptions) -> list[str]:
    warnings = []
    if mean.calibration.flatten:
        warnings.append(
            "The images' backgrounds are not at zero, as if they were not normalised. Each one's level and slope "
            "were taken out."
        )
    if mean.sign < 0 and options.invert is None:
        warnings.append(
            "The contrast is inverted (dark particles), so the images were negated. --no-invert keeps them."
        )
    if options.white_noise and mean.colour > _COLOURED:
        warnings.append(
            f"At low resolution the residuals have {mean.colour:.2f} times the power that --white-noise assumes. "
            "The coordinates will follow that noise in part; leave out --white-noise and --paper to model it."
        )
    return warnings


def _of_plain_stack(particles: Particles) -> Output:
    acquisition = particles.acquisition
    mean, halves, faults = planar_mean(acquisition, particles.stacks.read)
    judgement = Judgement.favourable(len(acquisition)).with_faults(faults, acquisition)

    def tables(folder: Path) -> None:
        if judgement.excluded.any():
            exclusions.write(folder, particles, judgement)

    contents = _common_contents(particles, acquisition.box, mean, halves, judgement)
    return Output(
        contents | MeanResult.contents(contrast=judgement.contrast),
        warnings=particles.warnings + exclusions.fault_warnings(particles, faults),
        tables=tables,
        pixel_size=acquisition.pixel_size,
        headline=f"the average of {len(acquisition):,} images",
    )


def _common_contents(particles: Particles, box: int, mean: NDArray, halves: NDArray, judgement: Judgement) -> Contents:
    """What is stored of projections and of a plain stack alike."""
    acquisition = particles.acquisition
    return MeanResult.contents(
        particle_count=len(acquisition),
        box=box,
        pixel_size=acquisition.pixel_size * acquisition.box / box,
        planar=particles.planar,
        exclusions=exclusions.of(judgement),
        volume=mean,
        halves=halves,
    )
