"""From a job's eigenvectors and images to nodes, populations and states."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.stream import BATCH_IMAGES
from specvols_cli.engine.operators.backprojection import coupled_then_pooled
from specvols_cli.engine.operators.projection import projector_bytes
from specvols_cli.runtime import ranks, threads
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape.anchors import Sketch, sketch
from specvols_cli.stages.landscape.basins import find_states
from specvols_cli.stages.landscape.features import MOST_FEATURES, Classes, Features, of_classes
from specvols_cli.stages.landscape.likelihoods import CHUNK, Likelihoods
from specvols_cli.stages.landscape.nodes import MOST_NODES, Nodes, cover
from specvols_cli.stages.landscape.populations import DRAWS, FOLDS, Table, fit_populations
from specvols_cli.stages.landscape.space import MOST_AXES, Scene
from specvols_cli.stages.volumes.reconstruct import combine

_MOST_REFITS = 3
_FADING = 0.85  # of an axis's variance: if a refit leaves less, shared noise is still draining from it
_FURTHER_FEATURES = 12  # for the maps: beyond one per state, for the motion within the states


@dataclass(frozen=True)
class Census:
    """How the particles are spread over J nodes in K states."""

    nodes: Nodes
    draws: NDArray  # (DRAWS, J) of the nodes' shares
    energies: NDArray  # (J,)
    energy_errors: NDArray
    states: NDArray  # (J,) from 0
    basins: int  # how many there are, whatever number of states was asked for
    strays: float  # the share of the included particles that fit no node
    chances: NDArray  # (n, K) each particle's memberships; 0 if it is excluded
    nearest_nodes: NDArray  # (n,)
    features: Features  # of the particles, for maps
    values: NDArray  # (J, 1 + f) the same features of the nodes
    motions: NDArray  # (d, B, B, B) the map's change along each axis
    variances: NDArray  # (d,) of the particles along them

    @classmethod
    def of_one_state(cls, included: NDArray, box: int) -> "Census":
        """For a molecule that does not move."""
        ones, zero = included[:, None].astype(np.float32), np.zeros(1)
        return cls(
            Nodes(np.zeros((1, 1)), 1, 1, 1), np.ones((DRAWS, 1)), zero, zero, np.zeros(1, int), 1, 0, ones,
            np.zeros(len(ones), int), Features(ones, None, np.ones(1)), np.ones((1, 1)),
            np.zeros((0, box, box, box), np.float32), np.zeros(0),
        )  # fmt: skip

    @property
    def classes(self) -> NDArray:
        """(J, K) 1 where a node belongs to a state."""
        return np.eye(self.states.max() + 1)[self.states]

    def of_states(self, values: NDArray) -> NDArray:
        """Each state's average (K, ...) of its nodes' values (J, ...)."""
        weights = self.classes.T * (self.draws.mean(0) + 1e-30)
        return weights / weights.sum(1, keepdims=True) @ values

    def for_maps(self) -> tuple[Features, NDArray]:
        """The particles' weights in a back-projection, and the nodes' (J, 1 + f) of the volumes that it gives."""
        scaled = self.features.for_maps(self.values.T * self.draws.mean(0) @ self.nodes.places)
        return scaled, self.values / np.sqrt(scaled.reliabilities)

    def at_nodes(self, values: NDArray) -> NDArray:
        """The nodes' counterparts (J, e) of the particles' posterior means (n, e), by regression on the features."""
        means = self.features.means.astype(float)
        return self.values @ np.linalg.lstsq(means.T @ means, means.T @ (values * means[:, :1]))[0]


def memory_bytes(n: int, r: int, nuisances: int, box: int) -> float:
    """The most that `take_census` can need, for n particles with r eigenvectors and this working box."""
    share, nodes, terms = n / ranks.count(), MOST_NODES, MOST_AXES * (MOST_AXES + 3) // 2
    r, volumes = max(r, MOST_FEATURES + 1), nuisances + MOST_AXES + 1
    sums = sum(band.size(r, box / 2) for band in coupled_then_pooled(10, box / 2))
    passes = max(sums + 40 * r * box**3, 2 * projector_bytes(volumes, max(box, 64), 1) + 12 * BATCH_IMAGES * volumes**2)
    tables = 4 * share * (nodes + terms) + 8 * nodes * (40 * nodes + 3 * CHUNK * threads.count())
    return max(passes + 12 * share * terms, tables) + 16 * n * r + 8 * MOST_AXES * box**3


def _along(axes: NDArray, volumes: NDArray) -> NDArray:
    return np.array([combine(axes.T, half) for half in volumes])


def _find_space(scene: Scene, start: Features) -> tuple[NDArray, Sketch]:
    """Each half-set's volumes and the anchors among them: from the job's features, then from the anchors'."""
    volumes = scene.first_volumes(start, "landscape, first maps")
    found = sketch(scene.likelihoods(volumes, "landscape, first likelihoods"), 2 * MOST_FEATURES)
    for step in range(1, _MOST_REFITS + 1):
        volumes, before = _along(found.axes, volumes), found.variances
        members = found.classes(scene.likelihoods(volumes, f"landscape, round {step}, memberships", own=True))
        del found
        volumes = scene.next_volumes(members, volumes, f"landscape, round {step}, maps")
        found = sketch(scene.likelihoods(volumes, f"landscape, round {step}, likelihoods"))
        after = found.variances
        log.debug(f"landscape: the variances along the axes went from {before.round(2)} to {after.round(2)}")
        if not any(now < _FADING * then for then, now in zip(before, after, strict=False)):
            break
    return _along(found.axes, volumes), found


def _assign(members: Classes, likelihoods: Likelihoods, states: NDArray, n: int) -> tuple[NDArray, NDArray]:
    """All particles' memberships (n, K) of the states, and the nodes (n,) nearest to their posterior means."""
    classes, places = np.eye(states.max() + 1, dtype=np.float32)[states], members.places.astype(np.float32)
    chances, nearest = np.zeros((n, classes.shape[1]), np.float32), np.zeros(n, int)

    def fill(part: slice) -> None:
        own, rows = members.chances(part), likelihoods.rows[part]
        means = own @ places / own.sum(1, keepdims=True).clip(1e-30)
        chances[rows], nearest[rows] = own @ classes, (2 * means @ places.T - (places**2).sum(1)).argmax(1)

    threads.each_part(fill, len(likelihoods), CHUNK)
    return ranks.total(chances), ranks.total(nearest)


def take_census(scene: Scene, start: Features, image: NDArray, count: int | None = None, seed: int = 0) -> Census:
    """The landscape of a scene's particles, with `count` states if that is given.

    Particles with the same `image` (n,) show the same pixels, and are held out together.
    """
    (rng,) = np.random.default_rng(seed).spawn(1)  # or a simulation with this seed would have folds for its states
    volumes, found = _find_space(scene, start)
    likelihoods = found.likelihoods
    nodes = cover(found.anchors.places, np.sqrt(found.variances[0]), found.scatter())
    folds = rng.integers(FOLDS, size=image.max() + 1)[image[likelihoods.rows]]
    table = Table.of(likelihoods, nodes.places, found.stray_logs, folds)
    populations = fit_populations(table, nodes, rng)
    log.info(
        f"landscape: {likelihoods.d} axes, {len(found.anchors.shares)} anchors and {len(nodes)} nodes, "
        f"smoothed over {populations.width:.2f} of a particle's error"
    )
    states, basins = find_states(nodes, populations, count)
    members = Classes(likelihoods.rows, partial(table.memberships, populations.shares), nodes.places)
    return Census(
        nodes,
        populations.node_draws,
        *populations.energies(nodes),
        states,
        basins,
        float(populations.shares[-1]),
        *_assign(members, likelihoods, states, len(image)),
        *of_classes(members, scene.views, states.max() + _FURTHER_FEATURES),
        volumes.mean(0),
        found.variances,
    )
