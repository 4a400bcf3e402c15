"""The `bodies` stage's method, from the suggested bodies to the held-out verdict: docs/mathematics/bodies.md."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, Subset
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band, Uncertainty
from specvols_cli.engine.operators.projection import PRECISE_LIMIT, projector_bytes, table_bytes
from specvols_cli.imaging import fourier, masks, twists
from specvols_cli.inference import choice, node_prior
from specvols_cli.inference.choice import Gain
from specvols_cli.inference.scene import working_bytes, working_images, working_projector_bytes
from specvols_cli.runtime import memory
from specvols_cli.stages.motion import body_poses
from specvols_cli.stages.motion.body_finding import Body, States
from specvols_cli.stages.motion.body_maps import Projections, Reconstruction, WholeProjector, reconstruct
from specvols_cli.stages.motion.body_poses import Comparison, Prior
from specvols_cli.stages.poses.nuisances import MARGIN
from specvols_cli.stages.poses.refinement import refinement_box
from specvols_cli.stages.volumes.inputs import VolumeInputs

_FIRST_BOX = 24  # at which a body that starts a few voxels off still feels the way
_ROUNDS = 4
_HELD_OUT_SHARE = 0.1
_HELD_OUT_AT_MOST = 2000  # particles
_LANDMARKS = 1000  # conformations among which a held-out particle is placed
_TEST_STEPS = 2  # from the poses that saw the whole image to those that see half of it
_PRECISE_FOR_MANY = 16  # shells of the spectral volumes that are finely sampled: the table grows with their number
_TRIED_WEIGHTS = (0, 0.5, 1)  # of what is not rigid; three settle a parabola


@dataclass(frozen=True)
class Known:
    """What the earlier stages have found."""

    inputs: VolumeInputs
    eigenvectors: NDArray  # (n, r)
    uncertainty: Uncertainty | None  # of the eigenvectors
    coarse_volumes: NDArray | None  # the spectral volumes, up to the limit of that uncertainty

    @property
    def images(self) -> Images:
        return self.inputs.images

    @property
    def included(self) -> NDArray:
        return ~self.inputs.excluded


@dataclass(frozen=True)
class Verdict:
    gain: Gain  # of the bodies over spectral volumes alone
    nonrigid_weight: float  # on the volumes of what is not rigid, after the first

    @classmethod
    def of(cls, gains: NDArray) -> "Verdict":
        """From independent particles' gains (3, b) at the `_TRIED_WEIGHTS`. They are parabolas in the weight."""
        coefficients = polynomial.polyfit(_TRIED_WEIGHTS, gains, 2)
        _, slope, curvature = coefficients.mean(1)
        weight = float(np.clip(slope / max(-2 * curvature, 1e-30), 0, 1))
        return cls(Gain.of(weight ** np.arange(3) @ coefficients), weight)

    @property
    def helps(self) -> bool:
        return self.gain.is_clear


@dataclass(frozen=True)
class Fit:
    poses: NDArray  # (n, B, 6)
    maps: NDArray  # (B, N, N, N) filtered
    half_maps: NDArray  # (B, 2, N, N, N)
    masks: NDArray  # (B, N, N, N)
    nonrigid: NDArray  # (r, N, N, N) the spectral volumes of what the bodies leave
    verdict: Verdict
    box: int  # at which the poses were refined


@dataclass(frozen=True, kw_only=True)
class _Remainder(Images):
    """The images less the placed bodies, and less the noise that chose each particle's eigenvectors: equation B.9."""

    known: Known
    halves: NDArray
    poses: NDArray

    def batches(self, limit: float, skip: NDArray | None = None) -> Iterator[Slices]:
        known = self.known
        projections = Projections(self.halves, limit)
        if known.uncertainty and known.coarse_volumes is not None:
            fitted = WholeProjector(known.coarse_volumes, known.uncertainty.limit, _PRECISE_FOR_MANY)
            weights = known.eigenvectors[known.included].astype(float)
            unmixing = np.linalg.pinv(weights.T @ weights / len(weights), 1e-3, hermitian=True)
            responses = np.asarray(known.uncertainty.covariances @ unmixing, np.float32)
        whole = replace(known.images, box=self.box, extra_batch_bytes=self.extra_batch_bytes)
        for batch in whole.batches(limit, skip):
            left = projections.residuals(batch, self.poses[batch.rows]).of_consensus()
            if known.uncertainty:
                group = known.uncertainty.group[batch.rows]
                shared = known.eigenvectors[batch.rows]
                for index in np.unique(group):
                    shared[group == index] = shared[group == index] @ responses[index].T
                fitted.subtract(left, shared)
            yield left
            del batch, left


def _held_out(known: Known, rng: np.random.Generator) -> NDArray:
    """Some included particles, with all their symmetry copies."""
    image = known.images.acquisition.image
    candidates = np.unique(image[known.included])
    count = int(np.clip(_HELD_OUT_SHARE * len(candidates), 2, _HELD_OUT_AT_MOST))
    return known.included & np.isin(image, rng.permutation(candidates)[:count])


def _round_boxes(known: Known) -> list[int]:
    """They grow to the box that holds most of what an image says about a pose."""
    last = refinement_box(known.inputs.image_snr)
    growing = np.geomspace(min(_FIRST_BOX, last), last, _ROUNDS)
    return [2 * round(box / 2) for box in growing]


def _spare_memory(known: Known, count: int, box: int) -> int:
    n, r = known.eigenvectors.shape
    full = known.images.box
    precise = min(full, 2 * PRECISE_LIMIT + MARGIN)
    tables = count * (table_bytes(2, precise, 2) + table_bytes(2, full, 1))
    making_a_table = max(projector_bytes(2, precise, 2), projector_bytes(2, full, 1))
    sums = Band(0, full / 2).size(1, full / 2)
    cache = working_bytes(known.images, box + MARGIN)
    refining = count * (2 * working_projector_bytes(6, box) + 300 * n)
    reconstructing = (4 * r + 44 * count) * full**3
    judging = (12 * r + 20 * count) * full**3 + projector_bytes(r, 2 * _PRECISE_FOR_MANY + MARGIN, 2)
    always = tables + making_a_table + streaming_bytes(full)
    needed = always + max(refining, reconstructing, judging) + 12 * full**3
    expected = always + max(refining + cache, reconstructing + count * sums, judging)
    return memory.require("bodies", needed, "lower --most-bodies", cache, expected)


def _refined(
    known: Known, states: States, bodies: list[Body], *, body_masks: NDArray, teaching: NDArray, budget: float
) -> tuple[NDArray, NDArray, list[Prior]]:
    """The bodies' coarse half-set maps, every particle's twists and their priors, in turn on growing boxes."""
    boxes = _round_boxes(known)
    shares = masks.interpolate(body_masks / body_masks.sum(0).clip(1), states.box)
    halves = np.array([[body.template * share] * 2 for body, share in zip(bodies, shares, strict=True)], np.float32)
    poses = np.stack([body.poses[states.labels] for body in bodies], 1)
    priors = [Prior.around(body.poses, states.shares, twists.metric(body.mass)) for body in bodies]
    tumbling = [index for index, body in enumerate(bodies) if body.tumbles]
    source = working_images(known.images, boxes[-1] + MARGIN, budget / 2)
    for number, box in enumerate(boxes, 1):
        label = f"bodies, round {number}"
        start = fourier.resize(halves, min(box + MARGIN, known.images.box))
        maps = reconstruct(Subset(source, teaching), start, body_masks, poses, label=label, budget=budget / 2)
        halves = maps.filtered_halves()
        for body in tumbling if 1 < number < len(boxes) else ():
            others = priors[body].nodes.places.astype(np.float32)[states.nearest]
            poses[:, body] = body_poses.reseated(
                source, halves, poses, body=body, others=others, box=box, label=f"{label}, body {body + 1}"
            )
        poses, priors = body_poses.refine(
            source, halves, poses, priors, teaching=teaching, box=box, label=f"{label}, poses"
        )
    return halves, poses, priors


def _every_other(batch: Slices, first: int) -> Slices:
    """A copy in which only every other sample counts."""
    kept = np.arange(len(batch.points)) % 2 == first
    return replace(batch, weight=batch.weight * kept, data=batch.data * kept)


def _log_likelihoods(residuals: Slices) -> NDArray:
    power = np.abs(residuals.data) ** 2
    whitened = np.divide(power, residuals.weight, out=np.zeros_like(power), where=residuals.weight > 0)
    return -residuals.per_particle(whitened.sum(1, dtype=float))


def _consensus(known: Known, teaching: NDArray, budget: float) -> NDArray:
    """The mean without the held-out particles: one body that stays where it is."""
    inputs = known.inputs
    mask = masks.sphere(known.images.box) if inputs.mask is None else inputs.mask
    start = np.array([[inputs.mean] * 2])
    still = np.zeros((len(teaching), 1, 6))
    source = Subset(known.images, teaching)
    return reconstruct(source, start, mask[None], still, label="bodies, consensus", budget=budget).filtered()[0]


class _Rival:
    """Spectral volumes alone, fitted to the same particles as the bodies."""

    def __init__(self, known: Known, teaching: NDArray, budget: float) -> None:
        limit = known.images.box / 2
        inputs = replace(known.inputs, excluded=~teaching, mean=_consensus(known, teaching, budget))
        volumes = inputs.estimate(known.eigenvectors, known.uncertainty).volumes
        rows = np.flatnonzero(teaching)
        landmarks = known.eigenvectors[rows[:: -(-len(rows) // _LANDMARKS)]].astype(float)
        self.centre = landmarks.mean(0)
        self.offsets = landmarks - self.centre
        self.mean = WholeProjector(np.tensordot(self.centre, volumes, 1)[None], limit)
        self.volumes = WholeProjector(volumes, limit, _PRECISE_FOR_MANY)

    def predict(self, seen: Slices, unseen: Slices) -> tuple[NDArray, NDArray]:
        """The eigenvectors that some samples suggest, and with them the others' log likelihood. Both are used up."""
        for samples in (seen, unseen):
            self.mean.subtract(samples, np.ones((len(samples), 1)))
        equations = self.volumes.equations(seen)
        offsets = self.offsets
        curvatures = np.array([np.sum(offsets @ gram * offsets, 1) for gram in equations.grams])
        logs = equations.rights @ offsets.T - curvatures / 2  # a table of all products would be too large for r = 128
        offset = node_prior.memberships(logs, np.ones(len(offsets))).chances @ offsets
        self.volumes.subtract(unseen, offset)
        return self.centre + offset, _log_likelihoods(unseen)


def _verdict(
    known: Known,
    *,
    held_out: NDArray,
    maps: NDArray,
    nonrigid: NDArray,
    poses: NDArray,
    priors: list[Prior],
    budget: float,
) -> Verdict:
    """Each model places a held-out particle by half of its samples, and predicts the others: equation B.10."""
    limit = known.images.box / 2
    box = _round_boxes(known)[-1]
    rival = _Rival(known, known.included & ~held_out, budget)
    both_halves = np.stack([maps, maps], 1)
    comparison = Comparison(both_halves, box)
    projections = Projections(both_halves, limit)
    rest = WholeProjector(nonrigid, limit, _PRECISE_FOR_MANY)
    gains = np.zeros((len(held_out), len(_TRIED_WEIGHTS)))

    def add(batch: Slices) -> None:
        seen = _every_other(batch.between(0, box / 2), 0)
        placed = poses[batch.rows]
        for _ in range(_TEST_STEPS):
            placed = body_poses.stepped(placed, comparison.equations(seen, placed), priors)
        eigenvectors, without_bodies = rival.predict(seen, _every_other(batch, 1))
        left = projections.residuals(_every_other(batch, 1), placed).of_consensus()
        varying = eigenvectors * (np.arange(len(nonrigid)) > 0)
        for column, step in enumerate([eigenvectors - varying, varying / 2, varying / 2]):
            rest.subtract(left, step)
            gains[batch.rows, column] = _log_likelihoods(left) - without_bodies

    source = Subset(known.images, held_out)
    passes.sweep(source, limit, add, label="bodies, held-out particles", given=[maps, nonrigid, poses], totals=[gains])
    molecule = known.images.acquisition.image[held_out]
    return Verdict.of(np.array([choice.by_molecule(column, molecule) for column in gains[held_out].T]))


def _nonrigid(known: Known, maps: NDArray, poses: NDArray, teaching: NDArray) -> NDArray:
    """The spectral volumes of what the bodies leave."""
    same = {field.name: getattr(known.images, field.name) for field in fields(known.images)}
    remainder = _Remainder(**same, known=known, halves=np.stack([maps, maps], 1), poses=poses)
    inputs = replace(known.inputs, images=remainder, excluded=~teaching, mean=np.zeros_like(known.inputs.mean))
    return inputs.estimate(known.eigenvectors, None).volumes


def fit_bodies(known: Known, states: States, bodies: list[Body], body_masks: NDArray, rng: np.random.Generator) -> Fit:
    """Refine and reconstruct the bodies within their masks (B, ...), and say whether they help."""
    box = _round_boxes(known)[-1]
    held_out = _held_out(known, rng)
    teaching = known.included & ~held_out
    budget = _spare_memory(known, len(bodies), box)
    halves, poses, priors = _refined(known, states, bodies, body_masks=body_masks, teaching=teaching, budget=budget)

    def at_full_size(start: NDArray, rows: NDArray, label: str) -> Reconstruction:
        return reconstruct(Subset(known.images, rows), start, body_masks, poses, label=label, budget=budget)

    taught = at_full_size(fourier.resize(halves, known.images.box), teaching, "bodies, full size")
    halves = taught.filtered_halves()
    maps = taught.filtered()
    del taught
    nonrigid = _nonrigid(known, maps, poses, teaching)
    verdict = _verdict(
        known, held_out=held_out, maps=maps, nonrigid=nonrigid, poses=poses, priors=priors, budget=budget
    )
    nonrigid[1:] *= verdict.nonrigid_weight
    final = at_full_size(halves, known.included, "bodies, all particles")
    return Fit(
        poses=poses,
        maps=final.filtered(),
        half_maps=final.half_maps(),
        masks=final.masks,
        nonrigid=nonrigid,
        verdict=verdict,
        box=box,
    )
