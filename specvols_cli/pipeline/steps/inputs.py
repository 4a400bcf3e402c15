"""From the user's particle file to the particles of a job: reading, checks and symmetry expansion."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.particles import samples
from specvols_cli.formats.particles.reader import Particles, read_particles
from specvols_cli.formats.particles.repeats import Repeats, find_repeats
from specvols_cli.formats.relion import detectors
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import conditions as user_conditions
from specvols_cli.formats.user import embedding as user_embedding
from specvols_cli.imaging import symmetry
from specvols_cli.imaging.acquisition import renumbered
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import checked
from specvols_cli.pipeline.options.inputs import Input, Reading
from specvols_cli.pipeline.options.kinds import File
from specvols_cli.runtime import memory, ranks
from specvols_cli.runtime.errors import InputError, UsageError
from specvols_cli.runtime.progress import log
from specvols_cli.stages.checks import coordinate_order, duplicates, frames, preparation, symmetry_and_masks
from specvols_cli.stages.checks.findings import LIKELY, SURE

_MOST_CONTESTED = 0.5  # of the particles; leaving out more would hide a fault of the whole file
_ORDER_FACTOR = 1.5  # by which a sorted order must beat the file's, which it often resembles
_SAMPLE_SHARE = 1 / 32  # of the memory, in which the images that were examined wait for the mean's passes


def read_table(path: Path, options: Reading, phase_flipped: bool = False) -> Particles:
    """The particles as the file has them. No image is read."""
    chosen = {known.name: getattr(options, known.name) for known in Reading.listed()}
    return read_particles(path, phase_flipped=phase_flipped, **chosen)


def particle_files(given: object) -> list[Path]:
    """One path, or a list with one for each sample."""
    paths = [checked("the particles", File(), one) for one in File().several(given)]
    if not paths:
        raise UsageError("Give at least one particle file.")
    return paths


def _read_files(paths: Sequence[Path], options: Input) -> Particles:
    if len(paths) > 1 and options.passthrough:
        raise UsageError("--passthrough goes with one particle file. Give each sample's .csg file instead.")
    parts = []
    for path in paths:
        parts.append(read_table(path, options, options.phase_flipped))
        parts[-1].check_images()
    return samples.join(parts) if len(parts) > 1 else parts[0]


def read(paths: Path | Sequence[Path], options: Input) -> Particles:
    """The particles, after every check that needs no job folder."""
    order = len(symmetry.operators(options.sym))
    particles = _read_files([paths] if isinstance(paths, Path) else paths, options)
    a = particles.acquisition
    if (options.downsample or 0) > a.box:
        raise InputError(f"--downsample {options.downsample} is larger than the box of {particles.path}, {a.box}.")
    if particles.planar and (order > 1 or options.downsample or options.mask or options.reference):
        raise InputError(f"{particles.path} is a plain stack: --sym, --downsample, --mask and --reference need poses.")
    if particles.planar and options.phase_flipped:
        raise InputError(f"{particles.path} is a plain stack, which has no CTF. Leave out --phase-flipped.")
    if order > 1 and (repeats := find_repeats(particles)).expanded and repeats.copies > order:
        raise InputError(f"{particles.path} is already expanded by a larger group than {options.sym}. Leave out --sym.")
    return _with_conditions(particles, options.conditions)


def _with_conditions(particles: Particles, choice: str | None) -> Particles:
    """The user's `choice` overrules the conditions of several files."""
    if choice and particles.planar:
        raise InputError(f"{particles.path} is a plain stack, which has no columns. Leave out --conditions.")
    if choice:
        conditions, doubts = user_conditions.read_conditions(choice, particles)
    elif particles.conditions:
        conditions = particles.conditions
        doubts = user_conditions.check(conditions, particles, "the list of files")
    else:
        return particles
    return replace(particles, conditions=conditions, warnings=particles.warnings + doubts)


def prepare(job: Job, particles: Particles, options: Input) -> tuple[Particles, str]:
    """The job's own particles, and the record from which it will find them again. Runs within the first stage."""
    if particles.planar:
        return particles, job.locate(particles)
    a = particles.acquisition
    operators = symmetry.operators(options.sym)
    repeats = find_repeats(particles)
    _check_repeats(particles, repeats, options.sym)
    corrections, warnings = ranks.on_first(lambda: examine(particles, options, repeats))
    warnings = particles.warnings + warnings
    place = None
    if len(operators) > 1 and not repeats.expanded:
        if (a.gain < 0).any():  # cryoSPARC's signs have no column in the expanded file
            negated = np.setxor1d(corrections.negated, a.image[a.gain < 0])
            corrections = replace(corrections, negated=negated.astype(int).tolist())
        particles = _expanded(job, particles, operators)
        place = job.path / job_writer.EXPANDED
    particles = replace(particles.corrected(corrections), warnings=warnings)
    return particles, job.locate(particles, place)


def _check_repeats(particles: Particles, repeats: Repeats, group: str) -> None:
    a = particles.acquisition
    contested = np.isin(a.image, repeats.contested)
    if contested.mean() > _MOST_CONTESTED:
        row = int(np.argmax(contested))
        other = np.flatnonzero(a.image == a.image[row])[1]
        raise InputError(
            f"{particles.stacks.where(a.first[other])} names the same image as particle {row + 1}, which lies "
            f"elsewhere. {contested.sum():,} of {len(a):,} particles share names so, as when sets from two projects "
            "are joined. Give each set's stacks their own names."
        )
    if not repeats.expanded:
        return
    log.info(f"mean: images appear in up to {repeats.copies} poses, so the file is taken as already expanded")
    operators = symmetry.operators(group)
    image = renumbered(a.image[~contested])
    if len(operators) > 1 and not symmetry.relates(operators, a.rotations[a.first[~contested]], image):
        raise InputError(
            f"{particles.path} repeats some images, but is not an expansion by {group}. "
            "Leave out --sym, or remove the duplicates."
        )


def examine(particles: Particles, options: Input, repeats: Repeats) -> tuple[Corrections, list[str]]:
    """Test what the file and the user say against a sample of the images."""
    contested = repeats.contested.tolist()
    a = Corrections(contested=contested).apply(particles.acquisition)
    read_images = partial(particles.stacks.sample, budget=_SAMPLE_SHARE * memory.limit())
    findings = preparation.examine(
        a,
        read_images,
        depth=particles.tilts.depth if particles.tilts else None,
        may_turn_hand=particles.has_tilt_stacks,
        told_flipped=options.phase_flipped,
        magnification_sense_known=not particles.fields,
    )
    findings.add(None, contested=contested, mtf=detectors.relative_mtfs(particles, findings.warnings))
    if findings.sample and len(symmetry.operators(options.sym)) > 1:
        corrected = particles.corrected(findings.corrections).acquisition
        findings.warnings += symmetry_and_masks.symmetry_warnings(corrected, findings.sample, options.sym)
    if particles.conditions:
        corrected = particles.corrected(findings.corrections).acquisition
        findings.warnings += frames.frame_warnings(corrected, read_images, particles.conditions)
    duplicates.check_overlaps(a, particles.places, read_images, findings)
    return findings.corrections, findings.warnings + particles.stacks.pixel_size_doubts(a.pixel_size, a.box)


def read_coordinates(path: Path, particles: Particles, columns: list[str] | None) -> tuple[NDArray, list[str]]:
    """Another tool's coordinates (n, d), and any doubts. If they come without names, the images test their order."""
    embedding = user_embedding.join_embedding(path, particles, columns)
    points = embedding.points
    if not embedding.by_row or particles.planar or particles.stacks.missing:
        return points, []
    orders = {"": np.arange(len(particles))} | user_embedding.sorted_orders(particles)
    scores = ranks.on_first(
        lambda: coordinate_order.order_scores(particles.acquisition, particles.stacks.read, points, [*orders.values()])
    )
    if scores is None:
        return points, []
    best = list(orders)[int(np.argmax(scores))]
    if best and scores.max() > _ORDER_FACTOR * max(scores[0], 0) + SURE:
        warning = (
            f"The rows of {path} fit the images when the particles are sorted by {best}, not in the particle file's "
            "order. They are taken so. A column of names would make it certain."
        )
        return points[orders[best]], [warning]
    if scores[0] < LIKELY:
        warning = (
            f"{path} has no names, so it is joined by row, and a sample of the images does not bear that order out. "
            "Check it: in another order, the maps differ only by noise."
        )
        return points, [warning]
    return points, []


def _expanded(job: Job, particles: Particles, operators: NDArray) -> Particles:
    staged = job_writer.staging(job, "mean") / job_writer.EXPANDED
    ranks.on_first(lambda: relion_writer.write_expanded(staged, particles, operators))
    tilts = particles.tilts
    expanded = read_particles(
        staged,
        search=particles.stacks.roots,
        phase_flipped=bool(particles.acquisition.flipped.all()),
        tomograms=tilts.tomograms if tilts else None,
        tilt_series=bool(tilts),
        max_dose=particles.choices.get("max_dose"),
    )
    originals = np.repeat(np.arange(len(particles)), len(operators))
    return replace(expanded, conditions=particles.conditions and particles.conditions.take(originals))
