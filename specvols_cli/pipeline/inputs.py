"""From the user's particle file to the particles of a job: reading, checks and symmetry expansion."""

from dataclasses import replace
from pathlib import Path

from specvols_cli.formats import job_writer, relion_writer
from specvols_cli.formats.particles import Particles, read_particles
from specvols_cli.imaging import symmetry
from specvols_cli.pipeline.input_options import Input
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime import ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log


def read(path: Path, options: Input) -> Particles:
    """The particles, after every check that needs no job folder."""
    order = len(symmetry.operators(options.sym))
    particles = read_particles(path, passthrough=options.passthrough, phase_flipped=options.phase_flipped)
    particles.check_images()
    a = particles.acquisition
    if (options.downsample or 0) > a.box:
        raise InputError(f"--downsample {options.downsample} is larger than the box of {particles.path}, {a.box}.")
    if particles.planar and (order > 1 or options.downsample or options.mask or options.reference):
        raise InputError(f"{particles.path} is a plain stack: --sym, --downsample, --mask and --reference need poses.")
    if order > 1 and a.copies.max() > order:
        raise InputError(f"{particles.path} is already expanded by a larger group than {options.sym}. Leave out --sym.")
    return particles


def prepare(job: Job, particles: Particles, options: Input) -> tuple[Particles, str]:
    """The job's own particles, and the record from which it will find them again. Runs within the first stage."""
    operators, a = symmetry.operators(options.sym), particles.acquisition
    if a.copies.max() > 1:
        log.info(f"mean: images appear up to {a.copies.max()} times, so the file is taken as already expanded")
    if len(operators) == 1 or a.copies.max() > 1:
        if len(operators) > 1 and not symmetry.relates(operators, a.rotations, a.image):
            raise InputError(
                f"{particles.path} repeats some images, but is not an expansion by {options.sym}. "
                "Leave out --sym, or remove the duplicates."
            )
        return particles, job.locate(particles)
    staged = job_writer.staging(job, "mean") / job_writer.EXPANDED
    ranks.on_first(lambda: relion_writer.write_expanded(staged, particles, operators))
    expanded = read_particles(staged, search=particles.stacks.roots, phase_flipped=a.phase_flipped)
    return replace(expanded, warnings=particles.warnings), job.locate(expanded, job.path / job_writer.EXPANDED)
