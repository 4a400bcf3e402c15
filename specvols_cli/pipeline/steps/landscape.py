"""`landscape`: which states a job's particles are in, and how many are in each: docs/mathematics/landscape.md."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from numpy.typing import NDArray

from specvols_cli.engine.images.stream import streaming_bytes
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import DeformResult, LaplacianResult, SpecvolsResult
from specvols_cli.imaging import fourier, masks, symmetry
from specvols_cli.inference.scene import Scene, working_bytes
from specvols_cli.pipeline import runner
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import checked, command_line, refuse_unknown
from specvols_cli.pipeline.options.keywords import LandscapeKeywords
from specvols_cli.pipeline.options.kinds import Folder
from specvols_cli.pipeline.options.landscape import LandscapeOptions
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.steps import landscape_files, landscape_maps, landscape_result
from specvols_cli.pipeline.steps.landscape_files import LandscapeFolder
from specvols_cli.pipeline.steps.landscape_result import Measured
from specvols_cli.pipeline.steps.working import deformed_maps, region_and_nuisances
from specvols_cli.pipeline.table import LANDSCAPE, Stage
from specvols_cli.pipeline.tools import page
from specvols_cli.runtime import memory, ranks, words
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape import differences, envelopes, estimate, features, needs
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.estimate import Census
from specvols_cli.stages.landscape.grouping import Grouping
from specvols_cli.stages.landscape.occupancy import estimate_occupancy
from specvols_cli.stages.landscape.parts import find_parts
from specvols_cli.stages.volumes.inputs import Fitted


def landscape(job: str | os.PathLike, output: str | os.PathLike, **options: Unpack[LandscapeKeywords]) -> Landscape:
    """Find the states of a finished job and their shares, write them to the folder `output`, and return them.

    The options are those of `specvols landscape`. Bad input raises `InputError`.
    """
    refuse_unknown(options, LANDSCAPE.known)
    chosen = LandscapeOptions.among(options)
    opened = Job(job)
    folder = LandscapeFolder(checked("the output", Folder(), output))
    command = command_line([LANDSCAPE.name, opened.path, "-o", folder.path], options, LANDSCAPE.known)
    with foreseen(), runner.resources(chosen, folder.path):
        session = Session(opened, chosen.seed, output=folder.path)
        _check(session, folder, chosen)
        with runner.holding_own_folder(session, folder, chosen.force, command) as held:
            computed = held.update(_stage(opened), chosen)
            result = ranks.on_first(lambda: landscapes.stored(folder.path)[0])
            ranks.on_first(lambda: page.show(session, folder.path / landscapes.RECORD))
    if not computed:
        for warning in result.warnings:
            log.warning(warning)
    return result


def _deformation(job: Job) -> DeformResult | None:
    result = DeformResult.if_done(job)
    return result if result and result.helps else None


def _stage(job: Job) -> Stage:
    """It rests on `deform` too, where that has helped."""
    return replace(LANDSCAPE, needs=(*LANDSCAPE.needs, DeformResult.stage)) if _deformation(job) else LANDSCAPE


def _check(session: Session, folder: LandscapeFolder, options: LandscapeOptions) -> None:
    """What can be refused before the folder is made."""
    job = session.job
    SpecvolsResult.of(job)
    if session.planar:
        raise InputError(f"{job.path} was made from a plain stack. A landscape needs particles with poses.")
    if (folder.path / "mean.npz").exists():
        raise InputError(f"{folder.path} is a job. Give the landscape a folder of its own.")
    if options.mask:
        session.mask(options.mask)
    runner.refuse_replacing(folder, LANDSCAPE.name, session.particles.files)


def compute(session: Session, options: LandscapeOptions) -> Output:
    specvols = SpecvolsResult.of(session.job)
    inputs = session.volume_inputs(_stage(session.job).needs[-1])
    grouping = _grouping(session, ~inputs.excluded)
    if grouping:
        by_condition = envelopes.measure(inputs.images, inputs.mean, grouping, inputs.box)
        inputs = replace(inputs, images=envelopes.applied(inputs.images, by_condition, grouping))
    measured = _measure(session, options, inputs, grouping)
    memory.release()
    result = landscape_result.described(session, measured)
    maps = landscape_maps.regions(measured, result, session.mean.box)
    mean = session.mean.volume
    if options.maps:
        volumes = landscape_maps.fine_volumes(inputs, measured.census)
        maps |= landscape_maps.files(inputs, measured, result, volumes)
        result = landscape_maps.with_own_maps(result, measured.census, volumes, less=mean)
    elif measured.volumes is not None:
        result = landscape_maps.with_own_maps(result, measured.census, measured.volumes, less=mean - inputs.mean)
    contents = landscapes.contents(result, specvols) | maps

    def tables(folder: Path) -> None:
        maps_in = session.output if options.maps else None
        landscape_files.write_tables(folder, result, session.particles, maps_in)

    return Output(
        contents,
        warnings=result.warnings,
        pixel_size=session.mean.pixel_size,
        tables=tables,
        headline=words.counted(len(result.shares), "state"),
    )


def _scene(session: Session, fitted: Fitted, tables: int) -> Scene:
    images = fitted.images
    included = ~fitted.excluded
    region, nuisances = region_and_nuisances(session.mean, session.job.covariance_in_use())
    box = len(region)
    r = LaplacianResult.of(session.job).r
    census_bytes = estimate.memory_bytes(len(images), r, len(nuisances), box, tables=tables)
    needed = census_bytes + streaming_bytes(images.box) + 12 * images.box**3
    kept = working_bytes(images, box, included)
    first_pass = needs.back_projecting(len(images), r, box) + streaming_bytes(images.box, box / 2) + 12 * images.box**3
    spare = memory.require("landscape", needed, "use more MPI ranks", kept, first_pass + kept)
    return Scene.of(images, fitted.mean, region=region, nuisances=nuisances, among=included, budget=spare)


def _copies(session: Session) -> Copies:
    acquisition = session.particles.acquisition
    operators = symmetry.operators(session.mean.record.parameters.get("sym", "C1"))
    return Copies.of(acquisition.image, acquisition.rotations[acquisition.first], operators)


def _grouping(session: Session, included: NDArray) -> Grouping | None:
    """None unless two conditions have included particles."""
    conditions = session.conditions
    if conditions is None:
        return None
    grouping = Grouping.of(conditions, session.particles.acquisition, included)
    return grouping if len(grouping) > 1 else None


def _census(
    session: Session, options: LandscapeOptions, scene: Scene, copies: Copies, grouping: Grouping | None
) -> Census:
    included = ~session.job.excluded()
    covariance = session.job.covariance_in_use()
    if covariance and not covariance.significant_components:
        if (options.states or 1) > 1:
            raise InputError(f"no motion was detected in {session.job.path}, so it has one state. Leave out --states.")
        return Census.of_one_state(included, scene.box, grouping)
    laplacian = LaplacianResult.of(session.job)
    start = features.of_eigenvectors(laplacian.eigenvectors, included, laplacian.uncertainty(scene.box))
    if start.means.shape[1] == 1:
        raise InputError("one spectral volume shows no motion. Run `specvols laplacian` again with a larger -r.")
    deformation = _deformation(session.job)
    return estimate.take_census(
        scene,
        start,
        deformed=deformed_maps(deformation, session.mean.mask, included, scene.box) if deformation else None,
        copies=copies,
        grouping=grouping,
        count=options.states,
        seed=options.seed,
    )


def _measure(session: Session, options: LandscapeOptions, fitted: Fitted, grouping: Grouping | None) -> Measured:
    """All that needs the working images."""
    included = ~fitted.excluded
    copies = _copies(session)
    scene = _scene(session, fitted, tables=2 if grouping or copies.order > 1 else 1)
    census = _census(session, options, scene, copies, grouping)
    mean = fourier.resize(fitted.mean, scene.box)

    occupancy = None
    if options.mask:
        occupancy = estimate_occupancy(
            scene,
            mean,
            masks.interpolate(session.mask(options.mask), scene.box),
            motions=census.motions,
            variances=census.variances,
            states=census.chances,
            included=included,
            copies=copies,
            grouping=grouping,
        )
    parts = []
    if census.states.of_finest.any() and census.upright is None:  # a node that stands for turned copies has no one map
        parts = find_parts(mean, census.motions, census.nodes.places, census.draws.mean(0), census.states.of_finest)
    state_spectra = None
    if options.maps and census.states.of_nodes.any():
        memberships, node_weights = census.for_maps()
        state_spectra = differences.of_states(scene, memberships, census.of_states(node_weights), session.mean.box)
    needs_volumes = len(census.nodes) > 1 and not options.maps
    return Measured(
        census=census,
        copies=copies,
        grouping=grouping,
        masked=bool(options.mask),
        occupancy=occupancy,
        parts=parts,
        state_spectra=state_spectra,
        volumes=landscape_maps.coarse_volumes(scene, census) if needs_volumes else None,
    )
