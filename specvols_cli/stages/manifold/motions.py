"""Independent motions: groups of components that lie in different places and do not follow each other.

The maps are then sums of one term for each motion, and a few volumes for each do the work of very many.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from specvols_cli.engine.filters import places
from specvols_cli.imaging import fourier
from specvols_cli.runtime.agreement import agreed

COUPLING = 0.25  # the correlation from which two parts count as one motion: 6% of one's variance follows the other
_WORKING_BOX = 32
_BLUR = 0.03  # of a component's power, as a share of the box: it joins the lobes on both sides of a moving helix
_LEADING = 2  # coordinates of each group, whose squares and products are also compared
_SAMPLE = 50_000  # particles


@dataclass(frozen=True)
class Motion:
    axes: NDArray  # (q, d) orthonormal: its own white coordinates are all the white coordinates times these
    scales: NDArray  # (d,) the norm of the volume of each, descending
    centre: NDArray  # (3,) of its variance, as x, y and z in boxes from the origin
    share: float  # of all the variance


def _correlations_of_places(volumes: NDArray) -> NDArray:
    """(q, q): how the density where one volume prevails correlates with that where another does. Equation M.5."""
    q, box = volumes.shape[:2]
    flat = volumes.reshape(q, -1)
    power = np.array([places.blur(volume**2, _BLUR * box).ravel() for volume in volumes / np.abs(flat).max()])
    claims = (power / power.sum(0).clip(1e-20)) ** 2
    scatters = np.array([((flat * claim) @ flat.T).ravel() for claim in claims], float)
    scatters /= np.linalg.norm(scatters, axis=1, keepdims=True).clip(1e-300)
    return np.sqrt((scatters @ scatters.T).clip(0))


def _features(points: NDArray) -> NDArray:
    """An orthonormal basis of the coordinates, and of the leading ones' squares and products."""
    i, j = np.tril_indices(min(points.shape[1], _LEADING))
    features = np.c_[points, points[:, i] * points[:, j]].astype(float)
    return np.linalg.qr(features - features.mean(0))[0]


def _dependence(first: NDArray, second: NDArray) -> float:
    """The largest correlation between simple functions of two groups' coordinates (n, d)."""
    return float(np.linalg.norm(_features(first).T @ _features(second), 2))


def _motion(factors: NDArray, axes: NDArray) -> Motion:
    box = factors.shape[-1]
    flat = factors.reshape(len(factors), -1)
    volumes = axes.T @ flat
    variances, turn = np.linalg.eigh(volumes @ volumes.T)
    weight = (np.einsum("ij,ij->j", volumes, volumes) ** 2).reshape(
        box, box, box
    )  # squared again, to see past the noise
    position = (np.arange(box) - box // 2) / box
    centre = np.array([position @ weight.sum(others) for others in ((0, 1), (0, 2), (1, 2))]) / weight.sum()
    share = variances.sum() / np.square(flat, dtype=float).sum()
    return Motion(axes @ turn[:, ::-1], np.sqrt(variances[::-1].clip(0)), centre, float(share))


@agreed
def find_motions(factors: NDArray, coordinates: NDArray, most: int) -> list[Motion]:
    """The independent motions, strongest first, of factors (q, B, B, B) with white coordinates (n, q).

    If there are more than `most`, all count as one.
    """
    small = fourier.resize(factors, min(factors.shape[-1], _WORKING_BOX))
    rotation = places.localising_rotation(small.reshape(len(small), -1))
    linked = _correlations_of_places(np.tensordot(rotation.T.astype(np.float32), small, 1)) > COUPLING
    sample = coordinates[:: -(-len(coordinates) // _SAMPLE)]
    while True:
        count, group = csgraph.connected_components(linked, directed=False)
        motions = [_motion(factors, rotation[:, group == g]) for g in range(count)]
        pairs = combinations(range(count), 2)
        coupled = [
            (g, h) for g, h in pairs if _dependence(sample @ motions[g].axes, sample @ motions[h].axes) > COUPLING
        ]
        if not coupled:
            motions.sort(key=lambda motion: -motion.share)
            return motions if count <= most else [_motion(factors, rotation)]
        for g, h in coupled:
            linked[np.ix_(group == g, group == h)] = True
