"""`specvols mean`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specvols_cli.commands import options
from specvols_cli.runtime.errors import InputError

if TYPE_CHECKING:
    from specvols_cli.commands.session import Output, Session
    from specvols_cli.formats.particles import Particles

ARGUMENTS = options.together(
    click.argument("particles", type=options.FILE),
    click.option("-o", "--output", "job", required=True, type=options.FOLDER, metavar="JOB", help="The job folder."),
)
OPTIONS = options.together(
    click.option("--mask", type=options.FILE, help="Solvent mask, on any grid. [default: found from the mean]"),
    click.option("--no-mask", is_flag=True, help="Use no solvent mask."),
    click.option("--sym", default="C1", metavar="G", help="Expand the poses by a point group, such as C4, D2, O or I."),
    click.option("--downsample", type=options.BOX, metavar="N", help="Make maps with this smaller box."),
    click.option("--reference", type=options.FILE, help="The refined map: warn if the mean disagrees with it."),
    click.option("--passthrough", type=options.FILE, help="The other half of a cryoSPARC .cs file."),
    click.option("--phase-flipped", is_flag=True, help="The images' phases have already been flipped."),
    click.option("--invert/--no-invert", default=None, help="Whether to negate the images. [default: detected]"),
    click.option("--white-noise", is_flag=True, help="Take the noise to be white."),
    options.switch("screen", "Fit no contrast, and exclude no junk."),
)
_PARAMETERS = (
    "no_mask",
    "downsample",
    "phase_flipped",
    "invert",
    "white_noise",
    "screen",
    "solver",
    "prior",
    "iterations",
    "tolerance",
)


@click.command("mean")
@ARGUMENTS
@OPTIONS
@options.solver
@options.prior
@options.stopping
@options.stage
def command(job: Path, **given: Any) -> None:
    """Estimate the mean map, the mask, the noise, each particle's contrast, and the junk.

    PARTICLES is a RELION run_data.star, a cryoSPARC .cs file, or a plain .mrcs stack of 2D images.

    \b
    Example:
      specvols mean data/particles.star -o steps
    """
    from specvols_cli.commands.session import open_session

    particles = read(given)
    with open_session(job, "mean", given) as session:
        execute(session, particles, given)
        session.suggest("mean")


def read(given: dict[str, Any]) -> "Particles":
    """The particles, after every check that needs no job folder."""
    from specvols_cli.formats.particles import read_particles
    from specvols_cli.imaging import symmetry

    if given["mask"] and given["no_mask"]:
        raise click.UsageError("--mask and --no-mask exclude each other.")
    order = len(symmetry.operators(given["sym"]))
    particles = read_particles(
        given["particles"], passthrough=given["passthrough"], phase_flipped=given["phase_flipped"]
    )
    particles.check_images()
    a = particles.acquisition
    if (given["downsample"] or 0) > a.box:
        raise InputError(f"--downsample {given['downsample']} is larger than the box of {particles.path}, {a.box}.")
    if particles.planar and (order > 1 or given["downsample"] or given["mask"] or given["reference"]):
        raise InputError(f"{particles.path} is a plain stack: --sym, --downsample, --mask and --reference need poses.")
    if order > 1 and a.copies.max() > order:
        raise InputError(
            f"{particles.path} is already expanded by a larger group than {given['sym']}. Leave out --sym."
        )
    return particles


def execute(session: "Session", particles: "Particles", given: dict[str, Any]) -> None:
    from specvols_cli.formats.job_writer import Request, file_digest

    inputs = {"particles": particles.digest, "stacks": particles.stacks.fingerprint()}
    inputs |= {name: file_digest(given[name]) for name in ("mask", "reference") if given[name]}
    parameters = {name: given[name] for name in _PARAMETERS} | {"sym": given["sym"].upper()}
    compute = _planar if particles.planar else _projected
    session.stage(Request("mean", {}, parameters, inputs), lambda: compute(session, particles, given))


def _expand(session: "Session", particles: "Particles", group: str) -> tuple["Particles", Path]:
    """The particles after symmetry expansion, and where their file will be."""
    from dataclasses import replace

    from specvols_cli.formats import job_writer, relion_writer
    from specvols_cli.formats.particles import read_particles
    from specvols_cli.imaging import symmetry
    from specvols_cli.runtime import ranks
    from specvols_cli.runtime.progress import log

    operators, a = symmetry.operators(group), particles.acquisition
    if a.copies.max() > 1:
        log.info(f"mean: images appear up to {a.copies.max()} times, so the file is taken as already expanded")
    if len(operators) == 1 or a.copies.max() > 1:
        if len(operators) > 1 and not symmetry.relates(operators, a.rotations, a.image):
            raise InputError(
                f"{particles.path} repeats some images, but is not an expansion by {group}. "
                "Leave out --sym, or remove the duplicates."
            )
        return particles, particles.path
    staged = job_writer.staging(session.job, "mean") / job_writer.EXPANDED
    ranks.on_first(lambda: relion_writer.write_expanded(staged, particles, operators))
    expanded = read_particles(staged, search=particles.stacks.roots, phase_flipped=a.phase_flipped)
    return replace(expanded, warnings=particles.warnings), session.job.path / job_writer.EXPANDED


def _projected(session: "Session", particles: "Particles", given: dict[str, Any]) -> "Output":
    import numpy as np

    from specvols_cli.analysis import diagnostics
    from specvols_cli.commands.session import Output
    from specvols_cli.engine import toeplitz
    from specvols_cli.engine.conjugate import Stopping
    from specvols_cli.engine.images import Images
    from specvols_cli.formats import star, user_maps
    from specvols_cli.imaging import fourier
    from specvols_cli.stages.mean import estimate_mean

    particles, path = _expand(session, particles, given["sym"])
    a = particles.acquisition
    images = Images(a, particles.stacks.read, given["downsample"] or a.box)
    grid = (images.box, images.field_of_view, a.box)
    mask = user_maps.read_mask(given["mask"], *grid) if given["mask"] else None
    reference = user_maps.read_on_grid(given["reference"], *grid) if given["reference"] else None
    mean = estimate_mean(
        images,
        mask=np.ones((images.box,) * 3, np.float32) if given["no_mask"] else mask,
        sign=None if given["invert"] is None else 1 - 2 * given["invert"],
        stopping=Stopping(given["tolerance"] or toeplitz.STOPPING.tolerance, given["iterations"]),
        **{name: given[name] for name in ("solver", "prior", "white_noise", "screen")},
    )
    warnings = particles.warnings + diagnostics.mean_warnings(mean.halves, mean.mask, a, mean.excluded, reference)
    if mean.sign < 0 and given["invert"] is None:
        warnings.append(
            "The contrast is inverted (dark particles), so the images were negated. --no-invert keeps them."
        )
    if given["white_noise"] and mean.colour > 1.05:
        warnings.append(
            f"At low resolution the residuals have {mean.colour:.2f} times the power that --white-noise assumes. "
            "Coloured noise would be reported as motion, so trust that test only without --white-noise and --paper."
        )
    excluded = np.flatnonzero(mean.excluded)
    resolution = fourier.resolution(mean.fsc[1], images.field_of_view)

    def tables(folder: Path) -> None:
        curves = {
            "rlnFourierShellCorrelationUnmaskedMaps": mean.fsc[0],
            "rlnFourierShellCorrelationMaskedMaps": mean.fsc[1],
        }
        star.write_table(folder / "mean_fsc.star", "fsc", star.shell_columns(images.box, images.pixel_size) | curves)
        listed = particles.stacks.name_column(excluded) | {"specvolsRow": excluded + 1}
        star.write_star(folder / "excluded.star", [star.new_table("excluded", listed)])

    names = ("noise", "contrast", "excluded", "sign", "image_snr", "fsc")
    return Output(
        {name: getattr(mean, name) for name in names} | {"source": session.job.locate(particles, path)},
        _summary(particles, images.box) | {"excluded": len(excluded), "resolution": round(resolution, 2)},
        warnings,
        {
            "mean.mrc": mean.volume,
            "mean_half1.mrc": mean.halves[0],
            "mean_half2.mrc": mean.halves[1],
            "mask.mrc": mean.mask,
        },
        images.pixel_size,
        tables,
        mean.solves,
        f"{len(a):,} particles, {len(excluded):,} excluded, resolution {resolution:.1f} A",
    )


def _summary(particles: "Particles", box: int) -> dict[str, Any]:
    a = particles.acquisition
    return {"particles": len(a), "box": box, "pixel_size": a.pixel_size * a.box / box, "planar": particles.planar}


def _planar(session: "Session", particles: "Particles", given: dict[str, Any]) -> "Output":
    import numpy as np

    from specvols_cli.commands.session import Output
    from specvols_cli.stages.planar import spectral_images

    a = particles.acquisition
    halves = spectral_images(particles.stacks.read, np.eye(2)[a.half])
    mean = np.average(halves, 0, np.bincount(a.half))
    return Output(
        {"contrast": np.ones(len(a)), "excluded": np.zeros(len(a), bool), "source": session.job.locate(particles)},
        _summary(particles, a.box) | {"excluded": 0},
        particles.warnings,
        {"mean.mrc": mean, "mean_half1.mrc": halves[0], "mean_half2.mrc": halves[1]},
        a.pixel_size,
        headline=f"the average of {len(a):,} images",
    )
