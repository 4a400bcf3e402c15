"""`landscape`: which states a job's particles are in, and how many are in each. docs/landscape.md describes it."""

import os
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.stream import streaming_bytes
from specvols_cli.formats.io import atomic
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import Contents, LaplacianResult, SpecvolsResult
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import Scene, working_bytes
from specvols_cli.pipeline import runner
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import checked, command_line, refuse_unknown
from specvols_cli.pipeline.options.keywords import LandscapeKeywords
from specvols_cli.pipeline.options.kinds import Folder
from specvols_cli.pipeline.options.landscape import LandscapeOptions
from specvols_cli.pipeline.session import Output, Session
from specvols_cli.pipeline.steps import landscape_files
from specvols_cli.pipeline.steps.landscape_files import LandscapeFolder
from specvols_cli.pipeline.steps.working import region_and_nuisances
from specvols_cli.pipeline.table import LANDSCAPE
from specvols_cli.pipeline.tools import page
from specvols_cli.runtime import memory, ranks
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape import estimate, features
from specvols_cli.stages.landscape.estimate import Census
from specvols_cli.stages.landscape.occupancy import estimate_occupancy
from specvols_cli.stages.landscape.populations import interval
from specvols_cli.stages.volumes.inputs import Fitted

_MANY_STRAYS = 0.02  # about the error of a share
_NOT_EMPTY = 0.5  # of a region's density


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
            computed = held.update(LANDSCAPE, chosen)
            result = ranks.on_first(lambda: landscapes.stored(folder.path)[0])
            ranks.on_first(lambda: _show_in_job(session, folder))
    if not computed:
        for warning in result.warnings:
            log.warning(warning)
    return result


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


def _show_in_job(session: Session, folder: LandscapeFolder) -> None:
    """Copy the record into the job, and renew its report. The landscape is whole without either."""
    record = (folder.path / landscapes.RECORD).read_bytes()
    copy = session.job.path / landscapes.RECORD
    if copy.is_file() and copy.read_bytes() == record:
        return
    try:
        with job_writer.locked(session.job):
            atomic.write_bytes(copy, record)
            page.write(session)
    except InputError as error:
        log.warning(f"the job's report does not show this landscape: {error}")


def compute(session: Session, options: LandscapeOptions) -> Output:
    specvols = SpecvolsResult.of(session.job)
    census, occupancies, warnings = _measure(session, options)
    memory.release()
    result = _described(session.job, census, occupancies, warnings)
    contents = landscapes.contents(result, specvols)
    if options.maps:
        contents |= _maps(session, census, result)

    def tables(folder: Path) -> None:
        maps_in = session.output if options.maps else None
        landscape_files.write_tables(folder, result, session.particles, maps_in)

    return Output(
        contents,
        warnings=warnings,
        pixel_size=session.mean.pixel_size,
        tables=tables,
        headline=f"states {len(result.shares)}, nodes {len(result.node_shares)}",
    )


def _scene(session: Session, fitted: Fitted) -> Scene:
    images = fitted.images
    included = ~fitted.excluded
    region, nuisances = region_and_nuisances(session.mean, session.job.covariance_in_use())
    box = len(region)
    census_bytes = estimate.memory_bytes(len(images), LaplacianResult.of(session.job).r, len(nuisances), box)
    needed = census_bytes + streaming_bytes(images.box) + 12 * images.box**3
    spare = memory.require("landscape", needed, "use more MPI ranks", working_bytes(images, box, included))
    return Scene.of(images, fitted.mean, region=region, nuisances=nuisances, among=included, budget=spare)


def _census(session: Session, options: LandscapeOptions, scene: Scene, included: NDArray) -> Census:
    covariance = session.job.covariance_in_use()
    if covariance and not covariance.significant_components:
        if (options.states or 1) > 1:
            raise InputError(f"no motion was detected in {session.job.path}, so it has one state. Leave out --states.")
        return Census.of_one_state(included, scene.box)
    laplacian = LaplacianResult.of(session.job)
    start = features.of_eigenvectors(laplacian.eigenvectors, included, laplacian.uncertainty(scene.box))
    if start.means.shape[1] == 1:
        raise InputError("one eigenvector shows no motion. Run `specvols laplacian` again with a larger -r.")
    return estimate.take_census(scene, start, session.particles.acquisition.image, options.states, options.seed)


def _measure(session: Session, options: LandscapeOptions) -> tuple[Census, NDArray, list[str]]:
    """The census, the occupancies and any warnings."""
    fitted = session.fitted(SpecvolsResult.stage)
    included = ~fitted.excluded
    scene = _scene(session, fitted)
    census = _census(session, options, scene, included)

    occupancies = np.zeros((0, 3))
    warnings = []
    if census.strays > _MANY_STRAYS:
        warnings.append(f"{census.strays:.0%} of the particles fit no state, as junk would not, and count in no share.")
    if options.mask:
        mean = fourier.resize(fitted.mean, scene.box)
        region = masks.interpolate(session.mask(options.mask), scene.box)
        occupancy = estimate_occupancy(scene, mean, region, census.motions, census.variances, census.chances, included)
        occupancies = occupancy.shares if occupancy else occupancies
        if not occupancy:
            warnings.append(
                "No occupancy: the images do not fall into two levels of density within the mask. All particles have "
                "the region, or none does, or it is too small to tell."
            )
        elif occupancy.remaining > _NOT_EMPTY:
            warnings.append(
                f"The particles that lack the region still have {occupancy.remaining:.0%} of its density. It may move, "
                "rather than come and go, and then its occupancy means little."
            )
    return census, occupancies, warnings


def _maps(session: Session, census: Census, result: Landscape) -> Contents:
    """Each state's and each node's, at the job's box, from the particles' soft memberships of the nodes."""
    memberships, node_weights = census.for_maps()
    # A likely stray's weights are all small. Its constant is not, since the mean was fitted to it.
    weights = np.c_[np.ones(len(memberships.means), np.float32), memberships.means[:, 1:]]
    volumes = session.volume_inputs().estimate(weights, memberships.uncertainty).volumes
    states, nodes = landscape_files.map_names(result)
    named = zip(states + nodes, np.r_[census.of_states(node_weights), node_weights], strict=True)
    return Contents(maps={name: partial(combine, row, volumes) for name, row in named})


def _verdict(census: Census) -> str:
    count = census.states.max() + 1
    if len(census.nodes) == 1:
        return "One state: the images show no differences between the particles."
    seen = f"{census.basins} states, each a basin of the free energy."
    if census.basins == 1:
        seen = "One basin: the particles form a continuum, with no barrier that these images can show."
    asked = "1 state was" if count == 1 else f"{count} states were"
    return seen if count == census.basins else f"{asked} asked for. The images show {seen[0].lower()}{seen[1:]}"


def _described(job: Job, census: Census, occupancies: NDArray, warnings: list[str]) -> Landscape:
    laplacian = LaplacianResult.of(job)
    included = ~job.excluded()
    classes = census.classes
    node_weights = census.at_nodes(laplacian.eigenvectors)
    node_points = census.at_nodes(laplacian.points)
    return Landscape(
        verdict=_verdict(census),
        warnings=warnings,
        shares=census.draws.mean(0) @ classes,
        share_intervals=interval(census.draws @ classes),
        weights=census.of_states(node_weights),
        points=census.of_states(node_points),
        peaks=np.where(classes.T, census.energies, np.inf).argmin(1),
        labels=np.where(included, census.chances.argmax(1), -1),
        probabilities=census.chances.max(1).clip(0, 1),
        nearest_nodes=np.where(included, census.nearest_nodes, -1),
        node_shares=census.draws.mean(0),
        node_share_intervals=interval(census.draws),
        node_weights=node_weights,
        node_points=node_points,
        node_axes=census.nodes.places,
        node_states=census.states,
        energies=census.energies,
        energy_errors=census.energy_errors,
        links=np.argwhere(np.triu(census.nodes.linked)),
        occupancies=occupancies,
    )
