"""`deposit`: from each state to a map that a journal accepts. docs/mathematics/deposit.md describes it."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures, quality
from specvols_cli.analysis.carried_points import Carriers
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.quality import Quality
from specvols_cli.formats.jobs import deposits, landscapes
from specvols_cli.formats.jobs.deposits import Deposit, DepositedMap
from specvols_cli.formats.jobs.results import LaplacianResult, Poses, SpecvolsResult
from specvols_cli.formats.jobs.results.manifold import unused_stages
from specvols_cli.formats.user.atoms import AtomicModel
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.inference.maps import combine
from specvols_cli.pipeline import runner
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import checked, command_line, option, refuse_unknown
from specvols_cli.pipeline.options.deposit import DepositOptions
from specvols_cli.pipeline.options.keywords import DepositKeywords
from specvols_cli.pipeline.options.kinds import File, Folder
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.steps import deposit_files, deposit_halves, deposit_text
from specvols_cli.pipeline.steps.deposit_files import DepositFolder, State
from specvols_cli.pipeline.table import CHAIN, DEPOSIT
from specvols_cli.pipeline.tools import page
from specvols_cli.pipeline.tools.atoms import MovingAtoms, best_mover, fitted_atoms
from specvols_cli.runtime import ranks, words
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.deposition import parts as moving_parts
from specvols_cli.stages.deposition.parts import Parts

_FEWEST_MOLECULES = 10  # in each half-set of a state; fewer give no map at all
_OVERSTATED = 0.2  # the excess of the maps' differences that is worth a warning; filtering alone explains half
_UNEVEN = 1.5  # the ratio of the worst direction's resolution to the best's at which a map is visibly smeared


@dataclass(frozen=True)
class _Request(DepositOptions):
    """The landscape enters by its record, since the same folder may later hold another."""

    landscape_record: Path | None = option(None, File(), "")


def deposit(job: str | os.PathLike, output: str | os.PathLike, **options: Unpack[DepositKeywords]) -> Deposit:
    """Write each state's half-maps, sharpened map, resolution and particles to the folder `output`.

    The options are those of `specvols deposit`. Bad input raises `InputError`.
    """
    refuse_unknown(options, DEPOSIT.known)
    chosen = _Request.among(options)
    opened = Job(job)
    folder = DepositFolder(checked("the output", Folder(), output))
    command = command_line([DEPOSIT.name, opened.path, "-o", folder.path], options, DEPOSIT.known)
    with foreseen(), runner.resources(chosen, folder.path):
        session = Session(opened, chosen.seed, output=folder.path)
        _check(session, folder, chosen)
        if chosen.landscape:
            chosen = replace(chosen, landscape_record=chosen.landscape / landscapes.RECORD)
        stage = replace(DEPOSIT, needs=_stages_in_use(opened))
        with runner.holding_own_folder(session, folder, chosen.force, command) as held:
            computed = held.update(stage, chosen)
            result = ranks.on_first(lambda: Deposit.of(folder.require(DEPOSIT.name)))
            ranks.on_first(lambda: page.show(session, folder.path / deposits.RECORD))
    if not computed:
        for warning in result.warnings:
            log.warning(warning)
    return result


def _stages_in_use(job: Job) -> tuple[str, ...]:
    unused = unused_stages(job)
    return tuple(name for name in job.layout if name not in unused and job.get(name))


def _check(session: Session, folder: DepositFolder, options: DepositOptions) -> None:
    """What can be refused before the folder is made."""
    if session.planar:
        raise InputError(f"{session.job.path} was made from a plain stack. Half-maps need particles with poses.")
    for record, what in (("mean.npz", "a job"), (landscapes.RECORD, "a landscape")):
        if (folder.path / record).exists():
            raise InputError(f"{folder.path} is {what}. Give the deposit a folder of its own.")
    if options.landscape:
        landscapes.read(options.landscape, session.job)
    if options.states:
        SpecvolsResult.of(session.job)
    if options.atoms:
        fitted_atoms(session.job, options.atoms)
    runner.refuse_replacing(folder, DEPOSIT.name, session.particles.files)


def _stage_of_poses(job: Job) -> str:
    if deformed := deposit_halves.helpful_deformation(job):
        return deformed.stage
    return [name for name in _stages_in_use(job) if name in CHAIN][-1]


def _members(session: Session, options: DepositOptions) -> tuple[dict[int, NDArray], list[str]]:
    """The particles (n,) of each state that has enough of them, by its number; and a warning about any others."""
    job = session.job
    states = landscapes.read(options.landscape, job) if options.landscape else Cloud.of(job).states(options.states)
    acquisition = session.particles.acquisition
    members = {number: states.labels == number - 1 for number in range(1, len(states.counts) + 1)}
    enough = {
        number: rows
        for number, rows in members.items()
        if min(_molecules(acquisition, rows & (acquisition.half == half)) for half in (0, 1)) >= _FEWEST_MOLECULES
    }
    rule = f"a map needs {_FEWEST_MOLECULES} particles in each half-set"
    if not enough:
        raise InputError(f"no state of {job.path} is large enough: {rule}. Ask for fewer states.")
    small = ", ".join(str(number) for number in members if number not in enough)
    return enough, [f"These states are too small, and were left out, since {rule}: {small}."] if small else []


def _molecules(acquisition: Acquisition, members: NDArray) -> int:
    return len(np.unique(acquisition.image[members]))


def compute(session: Session, options: DepositOptions) -> Output:
    job = session.job
    field_of_view = session.mean.field_of_view
    rng = np.random.default_rng(session.seed)
    with_states = bool(options.landscape or options.states)
    members, warnings = _members(session, options) if with_states else ({}, [])
    deposit_halves.require_memory(session, len(members) or 1)

    stage = _stage_of_poses(job)
    fitted = session.fitted(stage)
    images = fitted.images
    fitted_shell = deposit_halves.last_fitted_shell(session, stage, with_states)
    if with_states:
        all_halves = deposit_halves.of_states(session, images, members, fitted_shell, rng)
    else:
        all_halves = [deposit_halves.of_whole_job(job, images, ~fitted.excluded, fitted_shell, rng)]
    states = [State(halves, Quality.of(halves.maps, halves.mask, field_of_view, rng)) for halves in all_halves]

    covariance = job.covariance_in_use()
    may_differ = len(states) > 1 and not (covariance and not covariance.significant_components)
    if len(states) > 1 and not may_differ:
        warnings.append("No motion was detected, so these states were cut by noise. Do not interpret how they differ.")
    parts, overstated = _parts(job, states) if may_differ else (None, [])
    warnings += overstated
    atoms = fitted_atoms(job, options.atoms) if options.atoms else None
    if atoms:
        states = _with_atoms(session, states, atoms, parts)
        if may_differ and not parts and not best_mover(job):
            warnings.append("No part moves rigidly between the states, so the atoms were not moved. Try `deform`.")

    maps = [_described(state, images.acquisition, fitted_shell) for state in states]
    warnings += [warning for deposited in maps for warning in _doubts(deposited)]
    if options.states and len(maps) > 1 and not all(deposited.independent for deposited in maps):
        warnings.append(
            "--states cuts coordinates that both half-sets helped to fit, in the shells that set a resolution, which "
            "may then be optimistic for a small state. Take the states from `landscape --states`, which avoids that."
        )
    numbers = [deposited.number for deposited in maps]
    movements = parts.movements(numbers, field_of_view) if parts else []
    fitted_resolution = round(field_of_view / fitted_shell, 2) if fitted_shell else None
    is_refined = bool(Poses.after(job, stage).refinements)
    writer = deposit_text.Writer(session, options, images.acquisition, is_refined, fitted_resolution)
    result = Deposit(
        maps=maps,
        movements=movements,
        fitted_resolution=fitted_resolution,
        table=writer.table(maps, [state.halves.members for state in states]),
        methods=writer.methods(maps, has_parts=bool(parts)),
        warnings=warnings,
    )

    def tables(folder: Path) -> None:
        for state, deposited in zip(states, maps, strict=True):
            stem = folder / deposited.stem
            deposit_files.write_curves(stem, state, fitted_shell)
            deposit_files.write_members(stem, state, session.particles, images.acquisition if is_refined else None)
            if atoms and state.positions is not None:
                atoms.write(stem.with_suffix(atoms.suffix), [state.positions])
        level = pictures.contour_level(states[0].sharpened())
        deposit_files.write_overview(folder, result, level, atoms.suffix if atoms else None)

    contents = result.contents()
    for state, deposited in zip(states, maps, strict=True):
        contents |= state.maps(deposited.stem)
    resolutions = ", ".join(words.resolution(deposited.resolution, images.pixel_size) for deposited in maps)
    return Output(contents, warnings, images.pixel_size, tables, headline=f"resolution {resolutions}")


def _shares(states: list[State]) -> NDArray:
    counts = np.array([state.halves.members.sum() for state in states])
    return counts / counts.sum()


def _parts(job: Job, states: list[State]) -> tuple[Parts | None, list[str]]:
    """Those that move between the states, and any warning.

    A state's particles were chosen by their noise too, so their own map overstates how it differs. The job's model
    allows for that, and so the parts are followed in its maps. A lent map is one of those.
    """
    volumes = SpecvolsResult.of(job).coarse_volumes(moving_parts.BOX)
    eigenvectors = LaplacianResult.of(job).eigenvectors
    deposited = np.array([moving_parts.coarse(state.halves.maps.mean(0) * state.halves.mask) for state in states])
    expected = deposited.copy()
    for volume, state in zip(expected, states, strict=True):
        if state.halves.source != "lent":
            volume[:] = moving_parts.coarse(combine(eigenvectors[state.halves.members].mean(0), volumes))
    excess = moving_parts.exaggeration(deposited, expected, _shares(states)) - 1
    warning = (
        f"The maps differ by about {excess:.0%} more than their particles do, since the images tell the states apart "
        "only roughly. Take angles and distances from movements.csv, and not from the maps."
    )
    return Parts.between(expected, _shares(states)), [warning] if excess > _OVERSTATED else []


def _positions(session: Session, states: list[State], atoms: AtomicModel, parts: Parts | None) -> list[NDArray]:
    """In each state: by the job's own model of the motion, or else with the parts."""
    if len(states) > 1 and (mover := best_mover(session.job)):
        moving = MovingAtoms(atoms, session.job.model(mover))
        eigenvectors = moving.model.cloud.eigenvectors
        return [moving.positions(eigenvectors[state.halves.members].mean(0)) for state in states]
    if not parts:
        return [atoms.positions] * len(states)
    field_of_view = session.mean.field_of_view
    carriers = Carriers.of(parts.masses, field_of_view)
    from_the_mean = parts.poses - np.tensordot(_shares(states), parts.poses, 1)
    centred = atoms.positions - field_of_view / 2
    return [atoms.positions + carriers.displacements(centred, poses) for poses in from_the_mean]


def _with_atoms(session: Session, states: list[State], atoms: AtomicModel, parts: Parts | None) -> list[State]:
    modelled = []
    for state, positions in zip(states, _positions(session, states, atoms, parts), strict=True):
        points = positions / session.mean.field_of_view - 0.5
        model_fsc = quality.model_fsc(state.halves.maps.mean(0), points, atoms.masses)
        modelled.append(replace(state, positions=positions, model_fsc=model_fsc))
    return modelled


def _described(state: State, acquisition: Acquisition, fitted_shell: int) -> DepositedMap:
    halves = state.halves
    measured = state.quality
    shells = np.arange(fitted_shell + 1)
    model_resolution = None
    if state.model_fsc is not None:
        model_shell = quality.last_shell_above(state.model_fsc, quality.MODEL_THRESHOLD)
        model_resolution = round(measured.field_of_view / model_shell, 2)
    return DepositedMap(
        number=halves.number,
        source=halves.source,
        particles=_molecules(acquisition, halves.members),
        resolution=round(measured.resolution, 2),
        local_range=np.round(measured.local_range, 2).tolist(),
        directional_range=np.round(measured.directional_range, 2).tolist(),
        b_factor=measured.b_factor and round(measured.b_factor, 1),
        independent=deposit_halves.is_independent(measured.shell, fitted_shell),
        shared_noise=round(float(np.average(halves.shared_noise[shells], weights=(shells + 0.5) ** 2)), 4),
        model_resolution=model_resolution,
    )


def _doubts(deposited: DepositedMap) -> list[str]:
    warnings = []
    best, worst = deposited.directional_range
    if worst > _UNEVEN * best:
        warnings.append(
            f"State {deposited.number}'s resolution runs from {best:.1f} to {worst:.1f} Å with the direction. "
            "Quote both, and distrust detail along the direction in which the map is smeared."
        )
    if deposited.source != "particles" and not deposited.independent:
        warnings.append(
            f"The motion was fitted in the shells that set the resolution, so {deposited.resolution:.1f} Å may be "
            "optimistic: only the noise that the poses share was removed. `--states 1` does not rest on that fit."
        )
    return warnings
