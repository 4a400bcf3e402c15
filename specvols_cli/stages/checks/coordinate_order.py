"""Whether coordinates that came without names are in their particles' order: if so, they predict the images."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.stages.checks.examined import COARSEST_RADIUS, ExaminedImages, draw_sample, largest_set

_IMAGES = 5000  # at the coarsest radius they cost as much as one of the other checks
_AXES = 3  # the coordinates' main ones
_SHUFFLES = 30  # which give the deviation of chance to 13%
_MOVING_SHARE = 0.1  # of the mean's power: the size of motion to which the test is tuned


def order_scores(
    a: Acquisition, read: Callable[[NDArray], NDArray], points: NDArray, orders: Sequence[NDArray]
) -> NDArray | None:
    """For each order, how many standard errors better than shuffled ones `points[order]` (n, d) predict the images."""
    sample = draw_sample(a, read, largest_set(a), images_wanted=_IMAGES, radius=COARSEST_RADIUS)
    if sample is None:
        return None
    standard = (points - points.mean(0)) / points.std(0).clip(1e-30)
    main_axes = np.linalg.eigh(standard.T @ standard)[1][:, -_AXES:]
    projected = (standard @ main_axes).astype(np.float32)
    particles = a.owner[sample.images]
    rng = np.random.default_rng(0)
    chosen = [order[particles] for order in orders]
    chosen += [rng.permutation(len(points))[particles] for _ in range(_SHUFFLES)]
    agreement = _agreement_of_slopes(sample)
    scores = np.array([agreement(projected[rows]) for rows in chosen])
    chance = scores[len(orders) :]
    return (scores[: len(orders)] - chance.mean()) / max(chance.std(ddof=1), 1e-30)


def _agreement_of_slopes(sample: ExaminedImages) -> Callable[[NDArray], float]:
    """A function of the images' coordinates (K, d): how far the halves agree on how the map changes with them."""
    from scipy import sparse

    transfer = sample.transfer()
    mean = sample.half_maps(transfer)
    voxels = sample.voxels
    residuals = voxels.folded(transfer * (sample.values - transfer * sample.predicted(mean)))
    place = voxels.index + voxels.count * sample.half[:, None]
    weight = np.bincount(place.ravel(), (transfer**2).ravel())[place]
    power = _MOVING_SHARE * mean.power[sample.shell]
    filtered = np.asarray(residuals * np.sqrt(power) / (1 + weight * power), np.complex64)
    image = np.broadcast_to(np.arange(len(place))[:, None], place.shape)
    backprojection = sparse.csr_array(
        (filtered.ravel(), (place.ravel(), image.ravel())), shape=(2 * voxels.count, len(place))
    )

    def agreement(coordinates: NDArray) -> float:
        first, second = np.split(backprojection @ (coordinates - coordinates.mean(0)), 2)
        return float(np.vdot(first, second).real)

    return agreement
