"""The `bodies` stage's method, from the bodies that the maps suggest to the held-out verdict: docs/bodies.md."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy.special import softmax

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import Slices, Subset, sample_bytes, sweep
from specvols_cli.engine.images.stream import Images, streaming_bytes
from specvols_cli.engine.operators.backprojection import Band, Uncertainty
from specvols_cli.engine.operators.projection import PRECISE_LIMIT, projector_bytes
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier, twists
from specvols_cli.imaging.masks import interpolate
from specvols_cli.runtime import memory, ranks
from specvols_cli.stages.motion import body_poses
from specvols_cli.stages.motion.body_finding import Body, States
from specvols_cli.stages.motion.body_maps import Projections, Reconstruction, Tables, reconstruct
from specvols_cli.stages.motion.body_poses import Comparison, Prior
from specvols_cli.stages.poses import refinement
from specvols_cli.stages.volumes.specvols import estimate_specvols

_FIRST_BOX = 24  # at which a body that starts a few voxels off still feels the way
_ROUNDS = 4
_MARGIN = 8  # maps are made on a box this much larger than poses use, since cutting disturbs the last few shells
_HELD_OUT_SHARE, _HELD_OUT_AT_MOST = 0.1, 2000  # particles
_LANDMARKS = 1000  # conformations among which a held-out particle is placed
_TEST_STEPS = 2  # from the poses that saw the whole image to those that see half of it
_PRECISE_FOR_MANY = 16  # shells of the spectral volumes that are finely sampled: the table grows with their number
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Known:
    """What the earlier stages have found."""

    images: Images
    included: NDArray
    mean: NDArray
    mask: NDArray
    image_snr: NDArray
    signal_box: int  # beyond which spectral volumes are not solved for
    eigenvectors: NDArray
    uncertainty: Uncertainty | None  # of the eigenvectors
    coarse_volumes: NDArray | None  # the spectral volumes, up to the limit of that uncertainty

    def spectral_volumes(
        self, images: Images, rows: NDArray, mean: NDArray, uncertainty: Uncertainty | None
    ) -> NDArray:
        return estimate_specvols(
            images, self.eigenvectors, ~rows, mean,
            mask=self.mask, image_snr=self.image_snr, uncertainty=uncertainty, box=self.signal_box,
        ).volumes  # fmt: skip


@dataclass(frozen=True)
class Verdict:
    """The log likelihood per held-out particle that bodies gain over spectral volumes alone."""

    gain: float
    error: float
    nonrigid_weight: float  # on the volumes of what is not rigid, after the first

    @classmethod
    def of(cls, gains: NDArray) -> "Verdict":
        """From independent particles' gains (3, b) with weights of 0, a half and 1. They are parabolas in it."""
        coefficients = polynomial.polyfit([0, 0.5, 1], gains, 2)
        _, slope, curvature = coefficients.mean(1)
        weight = float(np.clip(slope / max(-2 * curvature, 1e-30), 0, 1))
        best = polynomial.polyval(weight, coefficients)
        return cls(float(best.mean()), float(best.std(ddof=1) / np.sqrt(gains.shape[1])), weight)

    @property
    def helps(self) -> bool:
        return self.gain > _STANDARD_ERRORS * self.error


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
        known, projections = self.known, Projections(self.halves, limit)
        if known.uncertainty and known.coarse_volumes is not None:
            fitted = Tables(known.coarse_volumes, known.uncertainty.limit, _PRECISE_FOR_MANY)
            weights = known.eigenvectors[known.included].astype(float)
            unmixing = np.linalg.pinv(weights.T @ weights / len(weights), 1e-3, hermitian=True)
            responses = np.asarray(known.uncertainty.covariances @ unmixing, np.float32)
        whole = replace(known.images, box=self.box, extra_batch_bytes=self.extra_batch_bytes)
        for batch in whole.batches(limit, skip):
            left = projections.residuals(batch, self.poses[batch.rows]).of_consensus()
            if known.uncertainty:
                group, own = known.uncertainty.group[batch.rows], known.eigenvectors[batch.rows]
                shared = np.empty_like(own)
                for index in np.unique(group):
                    shared[group == index] = own[group == index] @ responses[index].T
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
    last = refinement.refinement_box(known.image_snr)
    growing = np.geomspace(min(_FIRST_BOX, last), last, _ROUNDS)
    return [2 * round(box / 2) for box in growing]


def _spare_memory(known: Known, count: int, box: int) -> int:
    (n, r), full = known.eigenvectors.shape, known.images.box
    precise = min(full, 2 * PRECISE_LIMIT + _MARGIN)
    projections = projector_bytes(2, precise, 2) + projector_bytes(2, full, 1)
    derivatives = 2 * projector_bytes(6, max(box, 64), 1)
    each_body = 44 * full**3 + projections + derivatives + 300 * n
    each_body += gridding.least_band_bytes([Band(0, full / 2)], 1, full / 2)
    volumes = (16 * r + 40) * full**3 + projector_bytes(r, 2 * _PRECISE_FOR_MANY + _MARGIN, 2)
    useful = len(known.images.acquisition.group) / ranks.count() * sample_bytes((box + _MARGIN) / 2)
    needed = count * each_body + volumes + 2 * streaming_bytes(full)
    return memory.require("bodies", needed, "lower --most-bodies", useful)


def _refined(
    known: Known, states: States, bodies: list[Body], masks: NDArray, teaching: NDArray, budget: float
) -> tuple[NDArray, NDArray, list[Prior]]:
    """The bodies' coarse half-set maps, every particle's twists and their priors, in turn on growing boxes."""
    boxes, shares = _round_boxes(known), interpolate(masks / masks.sum(0).clip(1), states.box)
    halves = np.array([[body.template * share] * 2 for body, share in zip(bodies, shares, strict=True)], np.float32)
    poses = np.stack([body.poses[states.labels] for body in bodies], 1)
    priors = [Prior.around(body.poses, states.shares, twists.metric(body.mass)) for body in bodies]
    cached = Cached(known.images, (boxes[-1] + _MARGIN) / 2, budget / 2)
    for number, box in enumerate(boxes, 1):
        start, label = fourier.resize(halves, min(box + _MARGIN, known.images.box)), f"bodies, round {number}"
        found = reconstruct(Subset(cached, teaching), start, masks, poses, label=label, budget=budget / 2)
        halves = found.filtered_halves()
        for index in [index for index, body in enumerate(bodies) if body.tumbles and 1 < number < len(boxes)]:
            others = priors[index].nodes.astype(np.float32)[states.nearest]
            poses[:, index] = body_poses.reseated(cached, halves, poses, index, others, box, f"{label}, body {index}")
        poses, priors = body_poses.refine(cached, halves, poses, priors, teaching, box, f"{label}, poses")
    return halves, poses, priors


def _every_other(batch: Slices, first: int) -> Slices:
    """A copy in which only every other sample counts."""
    kept = np.arange(len(batch.points)) % 2 == first
    return replace(batch, weight=batch.weight * kept, data=batch.data * kept)


def _log_likelihoods(residuals: Slices) -> NDArray:
    power, weight = np.abs(residuals.data) ** 2, residuals.weight
    whitened = np.divide(power, weight, out=np.zeros_like(power), where=weight > 0)
    return -residuals.per_particle(whitened.sum(1, dtype=float))


def _consensus(known: Known, teaching: NDArray, budget: float) -> NDArray:
    """The mean without the held-out particles: one body that stays where it is."""
    start, still = np.array([[known.mean] * 2]), np.zeros((len(teaching), 1, 6))
    source = Subset(known.images, teaching)
    return reconstruct(source, start, known.mask[None], still, label="bodies, consensus", budget=budget).filtered()


class _Rival:
    """Spectral volumes alone, fitted to the same particles as the bodies."""

    def __init__(self, known: Known, teaching: NDArray, budget: float) -> None:
        mean, limit = _consensus(known, teaching, budget), known.images.box / 2
        volumes = known.spectral_volumes(known.images, teaching, mean[0], known.uncertainty)
        rows = np.flatnonzero(teaching)
        self.landmarks = known.eigenvectors[rows[:: -(-len(rows) // _LANDMARKS)]].astype(float)
        self.centre = self.landmarks.mean(0)
        self.mean = Tables(np.tensordot(self.centre, volumes, 1)[None], limit)
        self.volumes = Tables(volumes, limit, _PRECISE_FOR_MANY)

    def judge(self, seen: Slices, unseen: Slices) -> tuple[NDArray, NDArray]:
        """The eigenvectors that some samples suggest, and with them the others' log likelihood. Both are used up."""
        for samples in (seen, unseen):
            self.mean.subtract(samples, np.ones((len(samples), 1)))
        (grams, rights), offsets = self.volumes.correlate(seen), self.landmarks - self.centre
        logs = [
            offsets @ right - np.sum(offsets @ gram * offsets, 1) / 2 for gram, right in zip(grams, rights, strict=True)
        ]
        offset = softmax(logs, 1) @ offsets
        self.volumes.subtract(unseen, offset)
        return self.centre + offset, _log_likelihoods(unseen)


def _verdict(
    known: Known,
    held_out: NDArray,
    maps: NDArray,
    nonrigid: NDArray,
    poses: NDArray,
    priors: list[Prior],
    budget: float,
) -> Verdict:
    """Each model places a held-out particle by half of its samples, and predicts the others: equation B.10."""
    limit, rival = known.images.box / 2, _Rival(known, known.included & ~held_out, budget)
    box, both_halves = _round_boxes(known)[-1], np.stack([maps, maps], 1)
    comparison, projections = Comparison(both_halves, box), Projections(both_halves, limit)
    rest, gains = Tables(nonrigid, limit, _PRECISE_FOR_MANY), np.zeros((len(held_out), 3))
    for batch in sweep(Subset(known.images, held_out), limit, "bodies, held-out particles", gains=gains):
        own, seen = poses[batch.rows], _every_other(batch.between(0, box / 2), 0)
        for _ in range(_TEST_STEPS):
            own = body_poses.stepped(own, comparison.equations(seen, own), priors)
        eigenvectors, without = rival.judge(seen, _every_other(batch, 1))
        left = projections.residuals(_every_other(batch, 1), own).of_consensus()
        varying = eigenvectors * (np.arange(len(nonrigid)) > 0)
        for column, step in enumerate([eigenvectors - varying, varying / 2, varying / 2]):
            rest.subtract(left, step)
            gains[batch.rows, column] = _log_likelihoods(left) - without
    image = np.unique(known.images.acquisition.image[held_out], return_inverse=True)[1]
    by_image = [np.bincount(image, column) / np.bincount(image) for column in ranks.total(gains)[held_out].T]
    return Verdict.of(np.array(by_image))


def fit_bodies(known: Known, states: States, bodies: list[Body], masks: NDArray, rng: np.random.Generator) -> Fit:
    """Refine and reconstruct the bodies within their masks (B, ...), and say whether they help."""
    images, box, held_out = known.images, _round_boxes(known)[-1], _held_out(known, rng)
    teaching, budget = known.included & ~held_out, _spare_memory(known, len(bodies), box)
    halves, poses, priors = _refined(known, states, bodies, masks, teaching, budget)

    def sharpened(start: NDArray, rows: NDArray, label: str) -> Reconstruction:
        return reconstruct(Subset(images, rows), start, masks, poses, label=label, budget=budget)

    found = sharpened(fourier.resize(halves, images.box), teaching, "bodies, full size")
    halves, maps = found.filtered_halves(), found.filtered()
    del found
    same = {field.name: getattr(images, field.name) for field in fields(images)}
    remainder = _Remainder(**same, known=known, halves=np.stack([maps, maps], 1), poses=poses)
    nonrigid = known.spectral_volumes(remainder, teaching, np.zeros_like(known.mean), None)
    del remainder
    verdict = _verdict(known, held_out, maps, nonrigid, poses, priors, budget)
    nonrigid[1:] *= verdict.nonrigid_weight
    found = sharpened(halves, known.included, "bodies, all particles")
    return Fit(poses, found.filtered(), found.half_maps(), found.masks, nonrigid, verdict, box)
