"""What the explorer draws among the coordinates: the particles, the movie's path, the states and the landscape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis.cloud import states_id
from specvols_cli.analysis.lasso import named_axes
from specvols_cli.report import packing
from specvols_cli.report.explorer.own_maps import OwnMaps, amounts
from specvols_cli.report.result import Result

_ROOM_FOR_NODES = 0.25  # the most that a landscape takes of the particles' room
_ANGSTROMS_PER_MICROMETRE = 1e4


def packed(result: Result, own: OwnMaps | None) -> dict[str, Any]:
    cloud = result.cloud
    colourings = _colourings(result)
    points = cloud.points[:, : packing.MOST_COORDINATES]
    numbers_each = 1 + points.shape[1] + cloud.eigenvectors.shape[1]
    numbers_each += sum(np.size(colouring["values"][0]) for colouring in colourings)
    room = packing.page_particles(numbers_each)
    nodes = _nodes(result, own, int(room * _ROOM_FOR_NODES))
    states = _states(result, own)
    rows = cloud.sample[: room - (nodes["count"] if nodes else 0) - len(states)]
    particles = packing.places(points[rows], cloud.eigenvectors[rows]) | {
        "included": int(cloud.included.sum()),
        "neighbourhood": min(cloud.neighbourhood, len(rows)),
        "axes": list(named_axes(points[:0], cloud.eigenvectors[:0])),
        "rows": packing.exact(rows + 1, "<u4"),
        "colourings": [each | {"values": packing.exact(each["values"][: len(rows)])} for each in colourings],
    }
    return {"particles": particles, "movie": _movie(result), "states": states, "nodes": nodes}


def _each_place(points: NDArray, weights: NDArray) -> list[dict[str, Any]]:
    pairs = zip(points[:, : packing.MOST_COORDINATES], weights, strict=True)
    return [{"point": packing.exact(point), "weights": packing.exact(values)} for point, values in pairs]


def _movie(result: Result) -> dict[str, Any] | None:
    if not (path := result.path):
        return None
    return {"frames": _each_place(path.points, path.weights), "closed": path.closed, "inGap": path.in_gap.tolist()}


def _states(result: Result, own: OwnMaps | None) -> list[dict[str, Any]]:
    if not (states := result.states):
        return []
    select = f"specvols select {result.argument}" + (f" --landscape {result.argument}" if result.landscape else "")
    select += f" --states-id {states_id(states.labels)}"
    places = _each_place(states.centres, states.weights)
    for index, place in enumerate(places):
        place["caption"] = f"state {index + 1}, with {states.share(index)} of the particles."
        place["amounts"] = own and amounts(own.of_states[index])
        if not result.planar:
            place["caption"] += " To take them, run in the job's folder:"
            place["command"] = f"{select} --state {index + 1} -o state{index + 1}.star"
    return places


def _nodes(result: Result, own: OwnMaps | None, most: int) -> dict[str, Any] | None:
    """The landscape's nodes, from the lowest free energy up."""
    if not (landscape := result.landscape):
        return None
    kept = np.argsort(landscape.energies, kind="stable")[:most]
    return packing.places(landscape.node_points[kept], landscape.node_weights[kept]) | {
        "amounts": own and amounts(own.of_nodes[kept]),
        "energies": packing.exact(landscape.energies[kept]),
        "errors": packing.exact(landscape.energy_errors[kept]),
    }


def _colourings(result: Result) -> list[dict[str, Any]]:
    """What the dots can be coloured by, with a value for each particle of the sample. dots/paints.js has the kinds."""
    sample = result.cloud.sample
    imaging = result.sampled
    offered = []

    def offer(name: str, kind: str, values: NDArray, labels: list[str] | None = None) -> None:
        if np.ptp(values, 0).any():
            offered.append({"name": name, "kind": kind, "values": values, "labels": labels})

    if states := result.states:
        shares = [f"{number}: {share:.1%}" for number, share in enumerate(states.shares, 1)]
        offer("state", "state", states.labels[sample], shares)
    if conditions := result.mean.conditions:
        names = [f"condition {name}" if name.isdigit() else name for name in conditions.names]  # not states' numbers
        offer("condition", "condition", conditions.of_particle[sample], names)
    if not result.planar:
        offer("view", "direction", imaging.rotations[:, 2])
        offer("contrast", "scale", result.contrast)
    if imaging.ctf is not None:
        offer("defocus (µm)", "scale", imaging.ctf[:, :2].mean(1) / _ANGSTROMS_PER_MICROMETRE)
    if imaging.micrograph is not None:
        offer("micrograph", "order", imaging.micrograph + 1)
    offer("optics group", "order", np.array([group.number for group in imaging.groups])[imaging.group])
    return offered
