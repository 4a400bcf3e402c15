"""Features: functions of a particle's conformation, whose posterior means weigh it in a back-projection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial.distance import cdist

from specvols_cli.engine.images import passes
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.inference.scene import Scene
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape.likelihoods import CHUNK, with_fixed_signs

MOST_FEATURES = 32  # a back-projection's work grows with their square
_RELIABLE = 0.1  # a feature that the images tell less of would give a volume of noise
_ENOUGH = 1000  # particles' worth of information, which makes up for any lower reliability
_TIED = 1e-3  # nodes are evenly spaced, and rounding must not choose between two that are equally near
_UNSEEN = 0.2  # of the least reliability: below it, not even an axis of the landscape is worth a volume


@dataclass(frozen=True)
class Features:
    """Uncorrelated features of mean square 1. The first is constant."""

    means: NDArray  # (n, 1 + f) float32; 0 for excluded particles
    uncertainty: Uncertainty | None
    reliabilities: NDArray  # (1 + f,) the share of each one's variance that its means have

    def for_maps(self, slopes: NDArray) -> "Features":
        """Scaled so that the means have mean square 1, and uncertain only as far as the places are: equation L.10.

        `slopes` (1 + f, d) give the place as a sum of the features. An image's noise entered only through its place.
        Allowing for more would shrink whatever the maps do beyond changing in proportion to it.
        """
        scale = np.asarray(self.reliabilities**-0.5, np.float32)
        known = self.uncertainty
        if known:
            with_places = known.covariances @ slopes
            through = with_places @ np.linalg.pinv(slopes.T @ with_places, 1e-6, hermitian=True) @ with_places.mT
            known = Uncertainty((through * np.outer(scale, scale)).astype(np.float32), known.group, known.limit)
        return Features(self.means * scale, known, self.reliabilities)


@agreed
def of_eigenvectors(eigenvectors: NDArray, included: NDArray, uncertainty: Uncertainty | None) -> Features:
    """The job's own eigenvectors, whose means are orthonormal, scaled so that the true values are."""
    varying = eigenvectors - eigenvectors[included].mean(0, float)
    explained = varying[included].T @ varying[included] / included.sum()
    second = explained + (uncertainty.covariances[uncertainty.group[included]].mean(0, float) if uncertainty else 0)
    values, vectors = np.linalg.eigh(second)
    present = values > 1e-6  # all but the constant
    white = vectors[:, present] / np.sqrt(values[present])
    reliabilities, turn = np.linalg.eigh(white.T @ explained @ white)
    change = np.c_[np.zeros(len(white)), with_fixed_signs(white @ turn[:, ::-1])]
    means = varying @ change
    means[:, 0] = 1
    if uncertainty:
        covariances = (change.T @ uncertainty.covariances @ change).astype(np.float32)
        uncertainty = Uncertainty(covariances, uncertainty.group, uncertainty.limit)
    return Features((means * included[:, None]).astype(np.float32), uncertainty, np.r_[1, reliabilities[::-1]])


@dataclass(frozen=True)
class Classes:
    """Soft memberships of K classes, such as anchors or nodes. A particle's sum to less than 1 if it may be a stray."""

    rows: NDArray  # (m,) the particles of a `local` table
    chances: Callable[[slice], NDArray]  # the memberships of some of them, computed as they are needed
    places: NDArray  # (K, d)

    def moments(self) -> tuple[NDArray, NDArray]:
        """Over all particles, the sums (K,) of the memberships, and those (K, K) of their products."""

        def sums(block: slice) -> tuple[NDArray, NDArray]:
            chances = self.chances(block)
            return chances.sum(0, float), chances.T @ chances

        members, products = passes.total_over_rows(sums, len(self.rows), 4 * CHUNK)
        return members + 1e-9, products


def _filled(values: NDArray, places: NDArray, members: NDArray) -> NDArray:
    """No image says what a function is at an empty class. It goes on from the nearest full one, at its mean slope."""
    full = members >= min(1, members.max())
    design = np.c_[np.ones(len(places)), places]
    linear = design @ np.linalg.lstsq(design.T * members @ design, design.T * members @ values)[0]
    distances = cdist(places, places[full])
    nearest = distances <= (1 + _TIED) * distances.min(1, keepdims=True)
    return linear + nearest / nearest.sum(1, keepdims=True) @ (values - linear)[full]


@agreed
def _best_functions(classes: Classes, most: int) -> tuple[NDArray, NDArray]:
    """The values (K, f) of the functions that the images determine best, and their reliabilities: equation L.5.

    They span the classes' places too, so that maps change with those as the likelihoods assumed.
    """
    members, products = classes.moments()
    root = np.sqrt(members / members.sum())
    varying = np.eye(len(root)) - np.outer(root, root)
    confusion = varying @ (products / np.sqrt(np.outer(members, members))) @ varying
    reliabilities, vectors = np.linalg.eigh(confusion)
    least = min(_RELIABLE, _ENOUGH / members.sum())
    reliable = vectors[:, reliabilities > least][:, ::-1][:, :most]
    span = linalg.orth(np.c_[reliable, varying @ (classes.places * root[:, None])], 1e-4)
    reliabilities, turn = np.linalg.eigh(span.T @ confusion @ span)
    kept = np.flatnonzero(reliabilities > _UNSEEN * least)[::-1]
    values = with_fixed_signs(span @ turn[:, kept]) / root[:, None]
    return _filled(values, classes.places, members), reliabilities[kept]


def of_classes(classes: Classes, scene: Scene, most: int = MOST_FEATURES) -> tuple[Features, NDArray]:
    """Features from memberships, and their values (K, 1 + f) for the classes."""
    values, reliabilities = _best_functions(classes, most) if len(classes.places) > 1 else (np.zeros((1, 0)), [])
    values = np.c_[np.ones(len(values)), values]
    in_group = np.eye(scene.view_group.max() + 1)
    local_means = np.empty((len(classes.rows), values.shape[1]), np.float32)

    def members_by_group(block: slice) -> NDArray:
        chances = classes.chances(block)
        local_means[block] = chances @ values.astype(np.float32)
        return in_group[scene.view_group[classes.rows[block]]].T @ chances

    members = passes.total_over_rows(members_by_group, len(classes.rows), CHUNK)
    means = passes.assembled(local_means, classes.rows, len(scene.view_group))
    second_moments = (values.T * members[:, None]) @ values
    return Features(means, scene.uncertainty(second_moments, means), np.r_[1, reliabilities]), values
