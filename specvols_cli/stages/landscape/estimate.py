"""From a job's eigenvectors and images to nodes, populations and states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.formats.jobs.landscape_findings import Comparison, Subunits
from specvols_cli.inference import choice
from specvols_cli.inference.scene import Scene
from specvols_cli.runtime import threads
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape import conditions, needs, space
from specvols_cli.stages.landscape.anchors import Sketch, sketch
from specvols_cli.stages.landscape.basins import States, find_states
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.distribution import Distribution
from specvols_cli.stages.landscape.features import MOST_FEATURES, Classes, Features, of_classes
from specvols_cli.stages.landscape.grouping import Grouping
from specvols_cli.stages.landscape.likelihoods import CHUNK
from specvols_cli.stages.landscape.nodes import MOST_NODES, Nodes, by_state
from specvols_cli.stages.landscape.populations import DRAWS, FOLDS
from specvols_cli.stages.landscape.space import MOST_AXES
from specvols_cli.stages.landscape.subunits import Site, find_site, find_subunits

_MOST_REFITS = 3
_FADING = 0.85  # of an axis's variance: if a refit leaves less, shared noise is still draining from it
_FURTHER_FEATURES = 12  # for the maps: beyond one per state, for the motion within the states


@dataclass(frozen=True, kw_only=True)
class Census:
    """How the particles are spread over J nodes in K states."""

    nodes: Nodes
    draws: NDArray  # (DRAWS, J) of the nodes' shares
    energies: NDArray  # (J,)
    energy_errors: NDArray  # (J,)
    states: States
    strays: float  # the share of the included particles that fit no node
    chances: NDArray  # (n, K) each particle's memberships; 0 if it is excluded
    nearest_nodes: NDArray  # (n,)
    upright: NDArray | None  # (n,) if turned copies are one state: the probability of lying as that state's map does
    features: Features  # of the particles, for maps
    values: NDArray  # (J, 1 + f) the same features of the nodes
    slopes: NDArray  # (1 + f, d) the place, as a sum of the features
    motions: NDArray  # (d, B, B, B) the map's change along each axis
    variances: NDArray  # (d,) of the particles along them
    site: Site | None = None  # of one subunit
    subunits: Subunits | None = None
    comparison: Comparison | None = None

    @classmethod
    def of_one_state(cls, included: NDArray, box: int, grouping: Grouping | None) -> "Census":
        """For a molecule that does not move."""
        chances = included[:, None].astype(np.float32)
        return cls(
            nodes=Nodes(places=np.zeros((1, 1)), step=1, blur=1, anchors=1),
            draws=np.ones((DRAWS, 1)),
            energies=np.zeros(1),
            energy_errors=np.zeros(1),
            states=States.single(),
            strays=0,
            chances=chances,
            nearest_nodes=np.zeros(len(included), int),
            upright=None,
            features=Features(means=chances, uncertainty=None, reliabilities=np.ones(1)),
            values=np.ones((1, 1)),
            slopes=np.zeros((1, 1)),
            motions=np.zeros((0, box, box, box), np.float32),
            variances=np.zeros(0),
            comparison=conditions.compare_still(grouping) if grouping else None,
        )

    def of_states(self, values: NDArray) -> NDArray:
        """Each state's average (K, ...) of its nodes' values (J, ...)."""
        return by_state(values, self.draws.mean(0), self.states.of_nodes)

    def for_maps(self) -> tuple[Features, NDArray]:
        """The particles' weights in a back-projection, and the nodes' (J, 1 + f) of the volumes that it gives."""
        scaled = self.features.for_maps(self.slopes)
        return scaled, self.values / np.sqrt(scaled.reliabilities)

    def at_nodes(self, values: NDArray, included: NDArray) -> NDArray:
        """The nodes' averages (J, e) of their particles' values (n, e), so that nodes lie among the particles."""
        counts = included if self.upright is None else included * self.upright  # a turned copy lies elsewhere
        return self.nodes.averages(values, self.nearest_nodes, counts)

    def at_states(self, values: NDArray) -> NDArray:
        """The states' counterparts (K, e) of the particles' posterior means (n, e), by regression on the features.

        That undoes the states' overlap. For single nodes it would mostly magnify noise.
        """
        means = self.features.means.astype(float)
        weighted = values * means[:, :1]
        return self.of_states(self.values) @ np.linalg.lstsq(means.T @ means, means.T @ weighted)[0]


def memory_bytes(n: int, r: int, nuisances: int, box: int, *, tables: int) -> float:
    """The most that `take_census` can need, for n particles with r eigenvectors and this working box.

    It holds so many `tables` of the nodes' likelihoods: a second for a condition, or for a subunit.
    """
    back_projecting = needs.back_projecting(n, max(r, MOST_FEATURES + 1), box)
    projecting = needs.projecting(n, MOST_AXES, nuisances, box)
    in_passes = max(back_projecting, projecting) + 2 * needs.likelihoods(n, MOST_AXES)
    in_tables = needs.populating(n, MOST_NODES, tables) + needs.likelihoods(n, MOST_AXES)
    return max(in_passes, in_tables) + 8 * MOST_AXES * box**3


def _find_space(scene: Scene, start: Features) -> tuple[NDArray, Sketch]:
    """Each half-set's volumes and the anchors among them: from the job's features, then from the anchors'."""
    volumes = space.first_volumes(scene, start, "landscape, first maps")
    latest = sketch(space.measure(scene, volumes, "landscape, first likelihoods"), most=2 * MOST_FEATURES)
    for number in range(1, _MOST_REFITS + 1):
        label = f"landscape, round {number}"
        variances_before = latest.variances
        volumes = space.along(latest.axes, volumes)
        members = latest.classes(space.measure(scene, volumes, f"{label}, memberships", held_out=False))
        del latest  # or two tables of likelihoods are held

        volumes = space.next_volumes(scene, members, volumes, f"{label}, maps")
        latest = sketch(space.measure(scene, volumes, f"{label}, likelihoods"))
        log.debug(f"{label}: the axes' variances went from {variances_before.round(2)} to {latest.variances.round(2)}")
        pairs = zip(variances_before, latest.variances, strict=False)
        if not any(after < _FADING * before for before, after in pairs):
            break
    return space.along(latest.axes, volumes), latest


def _best_space(scene: Scene, start: Features, deformed: NDArray | None) -> tuple[NDArray, Sketch]:
    """Free volumes, or those of the `deformed` maps if the other half-set's images are likelier under them.

    One deformed map has less noise, but may lack a state that is no deformation of the others.
    """
    volumes, sketched = _find_space(scene, start)
    if deformed is None:
        return volumes, sketched
    of_deformed = space.of_deformed_maps(scene, deformed)
    rival = sketch(space.measure(scene, of_deformed, "landscape, likelihoods of the deformed map"))
    gain = (rival.evidence() - sketched.evidence()) / scene.particles
    log.info(f"landscape: the states are sought with {'the deformed map' if gain > 0 else 'free volumes'}")
    log.debug(f"landscape: the deformed map gains {gain:+.3f} in log likelihood per particle over free volumes")
    return (space.along(rival.axes, of_deformed), rival) if gain > 0 else (volumes, sketched)


def _assign(members: Classes, states: States, n: int) -> tuple[NDArray, NDArray, NDArray]:
    """All particles' memberships (n, K) of the states, their nodes (n,), and their probabilities (n,) of no turn.

    A particle's node is the one nearest to its posterior mean, if need be after a turn.
    """
    nodes = len(states.of_nodes)
    places = members.places.astype(np.float32)
    classes = np.tile(states.classes.astype(np.float32), (len(places) // nodes, 1))
    rows = members.rows
    chances = np.empty((len(rows), classes.shape[1]), np.float32)
    nearest = np.empty(len(rows), int)
    upright = np.empty(len(rows), np.float32)

    def fill(block: slice) -> None:
        of_places = members.chances(block)
        means = of_places @ places / of_places.sum(1, keepdims=True).clip(1e-30)
        chances[block] = of_places @ classes
        nearest[block] = (2 * means @ places.T - (places**2).sum(1)).argmax(1) % nodes
        upright[block] = of_places[:, :nodes].sum(1)

    threads.each_block(fill, len(rows), CHUNK)
    return passes.assembled(chances, rows, n), passes.assembled(nearest, rows, n), passes.assembled(upright, rows, n)


def take_census(
    scene: Scene,
    start: Features,
    *,
    deformed: NDArray | None,
    copies: Copies,
    grouping: Grouping | None,
    count: int | None,
    seed: int,
) -> Census:
    """The landscape of a scene's particles, with `count` states if that is given.

    `deformed` (2, m, B, B, B) are each half-set's maps of some conformations, if the job has a deformed map.
    """
    (rng,) = np.random.default_rng(seed).spawn(1)  # or a simulation with this seed would have folds for its states
    volumes, sketched = _best_space(scene, start, deformed)
    motions = volumes.mean(0)
    folds = choice.folds(copies.molecule, FOLDS, rng)
    turns = copies.turns(sketched.likelihoods, sketched.variances)
    whole = Distribution.fitted(sketched, folds, rng, copies=copies.per_molecule, turns=turns)
    nodes = whole.nodes
    populations = whole.populations
    log.debug(
        f"landscape: {len(motions)} axes, {nodes.anchors} anchors and {len(nodes)} nodes, "
        f"smoothed over {populations.width:.2f} of a particle's error"
    )

    states = find_states(nodes, populations, count)
    energies, energy_errors = populations.energies(nodes)
    members = whole.members()
    chances, nearest_nodes, upright = _assign(members, states, len(folds))
    order = len(members.places) // len(nodes)
    most = min(order * chances.shape[1], max(chances.shape[1], MOST_FEATURES)) - 1 + _FURTHER_FEATURES
    features, values = of_classes(members, scene, most=most)
    node_shares = populations.node_draws.mean(0)

    site = find_site(motions, sketched.variances, copies.operators) if copies.order > 1 else None
    subunits = None
    if site:
        centres = whole.centres(states.of_nodes)
        subunits = find_subunits(whole, site, state_places=centres, copies=copies, folds=folds, rng=rng)
    return Census(
        nodes=nodes,
        draws=populations.node_draws,
        energies=energies,
        energy_errors=energy_errors,
        states=states,
        strays=float(populations.shares[-1]),
        chances=chances,
        nearest_nodes=nearest_nodes,
        upright=None if turns is None else upright,
        features=features,
        values=values[: len(nodes)],
        slopes=values.T * np.tile(node_shares / order, order) @ members.places,
        motions=motions,
        variances=sketched.variances,
        site=site,
        subunits=subunits,
        comparison=conditions.compare(whole, states.of_nodes, grouping, rng) if grouping else None,
    )
