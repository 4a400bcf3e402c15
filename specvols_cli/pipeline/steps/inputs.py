"""From the user's particle file to the particles of a job: reading, checks and symmetry expansion."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.particles.reader import Particles, read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import symmetry
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.inputs import Input, Reading
from specvols_cli.runtime import memory, ranks
from specvols_cli.runtime.errors import InputError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.checks import duplicates, preparation, symmetry_and_masks

_SAMPLE_SHARE = 1 / 32  # of the memory, in which the images that were examined wait for the mean's passes


def read_table(path: Path, options: Reading, phase_flipped: bool = False) -> Particles:
    """The particles as the file has them. No image is read."""
    chosen = {known.name: getattr(options, known.name) for known in Reading.listed()}
    return read_particles(path, phase_flipped=phase_flipped, **chosen)


def read(path: Path, options: Input) -> Particles:
    """The particles, after every check that needs no job folder."""
    order = len(symmetry.operators(options.sym))
    particles = read_table(path, options, options.phase_flipped)
    particles.check_images()
    a = particles.acquisition
    if (options.downsample or 0) > a.box:
        raise InputError(f"--downsample {options.downsample} is larger than the box of {particles.path}, {a.box}.")
    if particles.planar and (order > 1 or options.downsample or options.mask or options.reference):
        raise InputError(f"{particles.path} is a plain stack: --sym, --downsample, --mask and --reference need poses.")
    if particles.planar and options.phase_flipped:
        raise InputError(f"{particles.path} is a plain stack, which has no CTF. Leave out --phase-flipped.")
    if order > 1 and a.copies.max() > order:
        raise InputError(f"{particles.path} is already expanded by a larger group than {options.sym}. Leave out --sym.")
    return particles


def prepare(job: Job, particles: Particles, options: Input) -> tuple[Particles, str]:
    """The job's own particles, and the record from which it will find them again. Runs within the first stage."""
    if particles.planar:
        return particles, job.locate(particles)
    operators, a = symmetry.operators(options.sym), particles.acquisition
    repeated = a.copies.max() > 1
    if repeated:
        log.info(f"mean: images appear up to {a.copies.max()} times, so the file is taken as already expanded")
    if repeated and len(operators) > 1 and not symmetry.relates(operators, a.rotations[a.first], a.image):
        raise InputError(
            f"{particles.path} repeats some images, but is not an expansion by {options.sym}. "
            "Leave out --sym, or remove the duplicates."
        )
    corrections, findings = ranks.on_first(lambda: examine(particles, options))
    warnings, place = particles.warnings + findings, None
    if len(operators) > 1 and not repeated:
        if (a.gain < 0).any():  # cryoSPARC's signs have no column in the expanded file
            corrections = replace(
                corrections, negated=np.setxor1d(corrections.negated, a.image[a.gain < 0]).astype(int).tolist()
            )
        particles, place = _expanded(job, particles, operators), job.path / job_writer.EXPANDED
    particles = replace(particles.corrected(corrections), warnings=warnings)
    return particles, job.locate(particles, place)


def examine(particles: Particles, options: Input) -> tuple[Corrections, list[str]]:
    """Test what the file and the user say against a sample of the images."""
    a, tilts = particles.acquisition, particles.tilts
    read_images = partial(particles.stacks.sample, budget=_SAMPLE_SHARE * memory.limit())
    found = preparation.examine(
        a,
        read_images,
        depth=tilts.depth if tilts else None,
        may_turn_hand=bool(tilts and tilts.tomograms),
        told_flipped=options.phase_flipped,
    )
    if found.sample and len(symmetry.operators(options.sym)) > 1:
        corrected = particles.corrected(found.corrections).acquisition
        found.warnings += symmetry_and_masks.symmetry_warnings(corrected, found.sample, options.sym)
    if pairs := duplicates.find_duplicates(a, particles.places, read_images):
        later, earlier = (int(np.argmax(a.image == number)) + 1 for number in pairs[0])
        found.add(
            f"{len(pairs):,} particles are duplicates of others (particle {later} of {earlier}, for one). Each shares "
            "its original's half-set and counts once with it in the test of motion.",
            duplicates=pairs,
        )
    return found.corrections, found.warnings + particles.stacks.pixel_size_doubts(a.pixel_size, a.box)


def _expanded(job: Job, particles: Particles, operators: NDArray) -> Particles:
    staged = job_writer.staging(job, "mean") / job_writer.EXPANDED
    ranks.on_first(lambda: relion_writer.write_expanded(staged, particles, operators))
    tilts = particles.tilts
    return read_particles(
        staged,
        search=particles.stacks.roots,
        phase_flipped=bool(particles.acquisition.flipped.all()),
        tomograms=tilts.tomograms if tilts else None,
        tilt_series=bool(tilts),
        max_dose=particles.choices.get("max_dose"),
    )
