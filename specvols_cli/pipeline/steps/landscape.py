"""`landscape`: which states a job's particles are in, and how many are in each. docs/landscape.md describes it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import Subset, sample_bytes
from specvols_cli.engine.images.stream import streaming_bytes
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.engine.operators.projection import Residuals
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.checkpoints import Checkpoints
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.writer import Request
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.pipeline import runner
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.base import all_options, checked, refuse_unknown
from specvols_cli.pipeline.options.kinds import Folder
from specvols_cli.pipeline.options.landscape import LandscapeOptions
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.steps import landscape_files
from specvols_cli.pipeline.steps.landscape_files import LandscapeFolder, Maps
from specvols_cli.pipeline.tools import page
from specvols_cli.runtime import checkpoint, memory, ranks
from specvols_cli.runtime.errors import InputError, foreseen
from specvols_cli.runtime.progress import log
from specvols_cli.stages.components.growth import default_box
from specvols_cli.stages.landscape import estimate, features
from specvols_cli.stages.landscape.estimate import Census
from specvols_cli.stages.landscape.occupancy import estimate_occupancy
from specvols_cli.stages.landscape.populations import interval
from specvols_cli.stages.landscape.space import Scene
from specvols_cli.stages.volumes.specvols import estimate_specvols

_FINER = 8  # the working box exceeds the covariance's by this much, as placement's does
_FELT = 0.1  # a nuisance with less variance than this share of one image's noise is not worth fitting
_VIEW_GROUPS, _PER_VIEW_GROUP = 16, 500  # at most; particles at least
_MANY_STRAYS = 0.02  # about the error of a share
_NOT_EMPTY = 0.5  # of a region's density


def landscape(job: str | os.PathLike, output: str | os.PathLike, **options: Any) -> Landscape:
    """Find the states of a finished job and their shares, write them to the folder `output`, and return them.

    The options are those of `specvols landscape`. Bad input raises `InputError`.
    """
    refuse_unknown(options, all_options([LandscapeOptions]))
    chosen, opened = LandscapeOptions.among(options), Job(job)
    folder = LandscapeFolder(checked("the output", Folder(), output))
    with foreseen(), runner.resources(chosen, folder.path):
        session, token = Session(opened, chosen.seed), opened.require("specvols").token
        if session.planar:
            raise InputError(f"{opened.path} was made from a plain stack. A landscape needs particles with poses.")
        folder.refuse_inputs(opened, session.particles)
        mask = session.mask(chosen.mask) if chosen.mask else None
        parameters = {"maps": chosen.maps, "states": chosen.states, "seed": chosen.seed}
        inputs = {"mask": job_writer.file_digest(chosen.mask)} if chosen.mask else {}
        request = Request("landscape", {"specvols": token}, parameters, inputs)
        with _holding(folder, chosen.force):
            found = ranks.on_first(lambda: None if chosen.force else folder.finished(request))
            if found:
                log.info("landscape: up to date")
            else:
                found = _compute_and_write(session, folder, request, chosen, mask)
            ranks.on_first(lambda: _show_in_job(session, found, request))
    for warning in found.warnings:
        log.warning(warning)
    return found


@contextmanager
def _holding(folder: LandscapeFolder, force: bool) -> Iterator[None]:
    with ExitStack() as stack:
        ranks.on_first(lambda: stack.enter_context(job_writer.locked(folder, force)))
        yield


def _compute_and_write(
    session: Session, folder: LandscapeFolder, request: Request, options: LandscapeOptions, mask: NDArray | None
) -> Landscape:
    saved = Checkpoints(folder, request, ranks.index(), ranks.count())
    with checkpoint.using(saved):
        census, occupancies, warnings = _measure(session, options, mask)
        memory.release()
        maps = _fit_maps(session, census) if options.maps else None
    found = _described(session.job, census, occupancies, warnings)

    def write() -> None:
        if session.job.require("specvols").token != request.parents["specvols"]:
            raise InputError(f"{session.job.path} was rewritten while this command was reading it. Run it again.")
        landscape_files.write(folder, found, session.particles, maps, request)
        saved.clear()

    ranks.on_first(write)
    return found


def _show_in_job(session: Session, found: Landscape, request: Request) -> None:
    """Leave the record in the job, and renew its report. The landscape is whole without either."""
    job = session.job
    if landscapes.request_of(job.path) == request.digest:
        return
    try:
        with job_writer.locked(job):
            landscapes.write(job.path, found, request.parents["specvols"], request.digest)
            page.write(session)
    except InputError as error:
        log.warning(f"the job's report does not show this landscape: {error}")


def _has_own_coordinates(job: Job) -> bool:
    return "coords" in job.require("laplacian").parents


def _scene(session: Session, included: NDArray) -> Scene:
    """The images at the working box. With another tool's coordinates there is no covariance to take anything from."""
    job, own = session.job, _has_own_coordinates(session.job)
    images, laplacian = session.fitted_images(own), job.require("laplacian")
    if own:
        covariance = job.require("covariance")
        region, felt = covariance["region"], covariance["nuisance_strengths"] > _FELT
        nuisances, variances, coarse = (
            covariance["nuisances"][felt],
            covariance["nuisance_variances"][felt],
            len(region),
        )
    else:
        region, coarse = session.mean_map("mask.mrc"), default_box(job.require("mean")["image_snr"])
        nuisances, variances = np.zeros((0, coarse, coarse, coarse), np.float32), np.zeros(0)
    box, (n, r) = min(coarse + _FINER, images.box), laplacian["eigenvectors"].shape
    needed = estimate.memory_bytes(n, r, len(variances), box) + streaming_bytes(images.box) + 12 * images.box**3
    spare = memory.require("landscape", needed, "use more MPI ranks", n / ranks.count() * sample_bytes(box / 2))

    source = Cached(Subset(Residuals(images, session.fitted_mean(own)), included), box / 2, spare)
    directions = spread_directions(int(np.clip(included.sum() // _PER_VIEW_GROUP, 1, _VIEW_GROUPS)))
    views = features.Views(np.abs(images.acquisition.views @ directions.T).argmax(1), box / 2)
    region = np.minimum(masks.interpolate(region, box), masks.sphere(box))
    return Scene(source, region, fourier.resize(nuisances, box), variances, views)


def _measure(session: Session, options: LandscapeOptions, mask: NDArray | None) -> tuple[Census, NDArray, list[str]]:
    """The census, the occupancies and any warnings."""
    job, own = session.job, _has_own_coordinates(session.job)
    laplacian, included = job.require("laplacian"), ~job.excluded(own)
    scene, uncertainty = _scene(session, included), None
    if "covariances" in laplacian:
        uncertainty = Uncertainty(laplacian["covariances"], laplacian["view_group"], scene.box / 2)
    start = features.of_eigenvectors(laplacian["eigenvectors"], included, uncertainty)
    if not own or job.require("covariance").summary["significant_components"]:
        if start.means.shape[1] == 1:
            raise InputError("one eigenvector shows no motion. Run `specvols laplacian` again with a larger -r.")
        census = estimate.take_census(scene, start, session.particles.acquisition.image, options.states, options.seed)
    elif (options.states or 1) > 1:
        raise InputError(f"no motion was detected in {job.path}, so it has one state. Leave out --states.")
    else:
        census = Census.of_one_state(included, scene.box)

    occupancies, warnings = np.zeros((0, 3)), []
    if census.strays > _MANY_STRAYS:
        warnings.append(f"{census.strays:.0%} of the particles fit no state, as junk would not, and count in no share.")
    if mask is not None:
        mean, region = fourier.resize(session.fitted_mean(own), scene.box), masks.interpolate(mask, scene.box)
        found = estimate_occupancy(scene, mean, region, census.motions, census.variances, census.chances, included)
        occupancies = found.shares if found else occupancies
        if not found:
            warnings.append(
                "No occupancy: the images do not fall into two levels of density within the mask. All particles have "
                "the region, or none does, or it is too small to tell."
            )
        elif found.remaining > _NOT_EMPTY:
            warnings.append(
                f"The particles that lack the region still have {found.remaining:.0%} of its density. It may move, "
                "rather than come and go, and then its occupancy means little."
            )
    return census, occupancies, warnings


def _fit_maps(session: Session, census: Census) -> Maps:
    """Volumes at the job's box, from the particles' soft memberships of the nodes."""
    job, own = session.job, _has_own_coordinates(session.job)
    mean, (scaled, values) = job.require("mean"), census.for_maps()
    # A likely stray's weights are all small. Its constant is not, since the mean was fitted to it.
    weights = np.c_[np.ones(len(scaled.means), np.float32), scaled.means[:, 1:]]
    volumes = estimate_specvols(
        session.fitted_images(own),
        weights,
        job.excluded(own),
        session.fitted_mean(own),
        mask=None if mean.parameters["no_mask"] else session.mean_map("mask.mrc"),
        image_snr=mean["image_snr"],
        uncertainty=scaled.uncertainty,
    ).volumes
    return Maps(volumes, census.of_states(values), values, mean.summary["pixel_size"])


def _verdict(census: Census) -> str:
    count = census.states.max() + 1
    if len(census.nodes) == 1:
        return "One state: the images show no differences between the particles."
    found = f"{census.basins} states, each a basin of the free energy."
    if census.basins == 1:
        found = "One basin: the particles form a continuum, with no barrier that these images can show."
    asked = "1 state was" if count == 1 else f"{count} states were"
    return found if count == census.basins else f"{asked} asked for. The images show {found[0].lower()}{found[1:]}"


def _described(job: Job, census: Census, occupancies: NDArray, warnings: list[str]) -> Landscape:
    included, classes = ~job.excluded(), census.classes
    node_weights, node_points = census.at_nodes(job.eigenvectors()), census.at_nodes(job.coordinates())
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
