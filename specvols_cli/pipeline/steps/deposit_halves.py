"""The half-maps of `deposit`: whose particles each map has, and which of the job's models sharpens it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.quality import resolved_shell
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.formats.jobs.deposits import Source
from specvols_cli.formats.jobs.results import BodiesResult, DeformResult, LaplacianResult, Poses
from specvols_cli.imaging import masks
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.steps.working import region_and_nuisances
from specvols_cli.runtime import memory, threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.deformation.grid import window_of
from specvols_cli.stages.deformation.model import Deformation, Features
from specvols_cli.stages.deposition import lending, quarters
from specvols_cli.stages.deposition.independence import shared_noise, without_shared_noise

_WHOLE_FROM = 1 / 3  # the level of a body's mask above which its map counts in full: it fades there by itself
# Bytes for each voxel.
_HELD_PER_STATE = 16  # half-maps, mask and local resolution
_MEASURING = 90
_WRITING_PER_THREAD = 50
_PER_IMAGE = 1500  # bytes, for its row of a particle file as that is written

_solvent_mask = agreed(masks.solvent_mask)


@dataclass(frozen=True)
class Halves:
    number: int  # of the state, from 1
    members: NDArray  # (n,) true for its particles
    source: Source
    maps: NDArray  # (2, N, N, N) unfiltered and unmasked
    mask: NDArray  # (N, N, N)
    shared_noise: NDArray  # (shells,) the correlation that was removed from their noise


def helpful_deformation(job: Job) -> DeformResult | None:
    deformed = DeformResult.if_done(job)
    return deformed if deformed and deformed.helps else None


def _helpful_bodies(job: Job) -> BodiesResult | None:
    bodies = BodiesResult.if_done(job)
    return bodies if bodies and bodies.helps else None


def last_fitted_shell(session: Session, stage: str, with_states: bool) -> int:
    """The finest in which anything that shapes the half-maps was fitted to the images, with the poses of this stage."""
    job = session.job
    deformed = helpful_deformation(job)
    earlier = Poses.after(job, LaplacianResult.stage if deformed else stage)
    boxes = [len(refinement.mean_change) for refinement in earlier.refinements]
    if deformed and deformed.fitted_resolution:
        boxes.append(2 * round(session.mean.field_of_view / deformed.fitted_resolution))
    if with_states:
        region, _ = region_and_nuisances(session.mean, job.covariance_in_use())
        boxes += [len(region), LaplacianResult.of(job).placement_box or 0]
    elif not deformed and (bodies := _helpful_bodies(job)):
        boxes.append(bodies.box or 0)
    return max(boxes, default=0) // 2


def require_memory(session: Session, state_count: int) -> None:
    box = session.mean.box
    working = [
        quarters.memory_bytes(box) + streaming_bytes(box),
        max(_MEASURING, _WRITING_PER_THREAD * threads.count()) * box**3,
    ]
    if deformed := helpful_deformation(session.job):
        features = deformed.feature_mixing.shape[1]
        working.append(lending.memory_bytes(box, features, window_of(session.mean.mask)) + _MEASURING * box**3)
    held = _HELD_PER_STATE * (state_count + 1) * box**3 + _PER_IMAGE * len(session.particles.acquisition.group)
    memory.require("deposit", held + max(working), "ask for fewer states")


def _honest(
    number: int, members: NDArray, source: Source, maps: NDArray, differences: NDArray, fitted_shell: int
) -> Halves:
    """`differences` are those of the quarters of all the particles that these half-maps have."""
    mask = _solvent_mask(maps)
    correlations = shared_noise(differences, mask, fitted_shell)
    return Halves(number, members, source, without_shared_noise(maps, correlations, mask), mask, correlations)


def of_whole_job(job: Job, images: Images, included: NDArray, fitted_shell: int, rng: np.random.Generator) -> Halves:
    """The job's sharpest single map."""
    plain = quarters.reconstruct(images, included, rng, "deposit")
    if deformed := helpful_deformation(job):
        return _honest(1, included, "canonical", deformed.halves, plain.differences, fitted_shell)
    if bodies := _helpful_bodies(job):
        return _honest(1, included, "bodies", _joined(bodies), plain.differences, fitted_shell)
    return _honest(1, included, "particles", plain.halves, plain.differences, fitted_shell)


def _joined(bodies: BodiesResult) -> NDArray:
    """(2, N, N, N): each body's half-maps within its mask, and the first body's in the solvent."""
    stems = [bodies.stem(entry["number"]) for entry in bodies.entries]
    weights = [(bodies.record.map(f"{stem}_mask.mrc") / _WHOLE_FROM).clip(0, 1) for stem in stems]
    weights[0] += (1 - np.sum(weights, 0)).clip(0)
    joined = np.zeros((2, *weights[0].shape), np.float32)
    for stem, weight in zip(stems, weights, strict=True):
        joined += weight * bodies.record.maps(f"{stem}_half")
    return joined


def of_states(
    session: Session, images: Images, states: dict[int, NDArray], fitted_shell: int, rng: np.random.Generator
) -> list[Halves]:
    """`states` gives the members (n,) of each, by its number."""
    total = sum(members.sum() for members in states.values())
    overall_differences = np.zeros((3, *(images.box,) * 3), np.float32)
    halves = []
    for number, members in states.items():
        plain = quarters.reconstruct(images, members, rng, f"deposit, state {number}")
        overall_differences += np.float32(members.sum() / total) * plain.differences
        halves.append(_honest(number, members, "particles", plain.halves, plain.differences, fitted_shell))
        del plain

    deformed = helpful_deformation(session.job)
    if not deformed or fitted_shell + 1 >= images.box // 2:
        return halves
    points = deformed.points
    covariances = deformed.covariances
    features = Features(deformed.feature_mixing, points.shape[1])
    deformations = [Deformation(features, controls) for controls in deformed.controls]
    lender = lending.Lender(deformations, deformed.halves, window_of(session.mean.mask))
    for index, own in enumerate(halves):
        conformations = lending.typical_points(points[own.members], covariances[own.members], rng)
        maps = lender.half_maps(own.maps, own.mask, conformations)
        lent = _honest(own.number, own.members, "lent", maps, overall_differences, fitted_shell)
        # The quarters do not show what fitting the conformations adds, so only shells beyond that fit can vouch.
        _, shell = resolved_shell(lent.maps, lent.mask, rng)
        _, own_shell = resolved_shell(own.maps, own.mask, rng)
        if is_independent(shell, fitted_shell) and shell >= own_shell:
            halves[index] = lent
    return halves


def is_independent(shell: int, fitted_shell: int) -> bool:
    """A mask spreads each shell into the next."""
    return not fitted_shell or shell > fitted_shell + 1
