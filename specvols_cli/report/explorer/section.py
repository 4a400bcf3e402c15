"""The live part of the page: its controls, and the data that its scripts draw."""

from html import escape
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures
from specvols_cli.analysis.lasso import named_axes
from specvols_cli.formats.jobs import lasso
from specvols_cli.report import markup, packing
from specvols_cli.report.explorer.extras import Extras
from specvols_cli.report.result import Result
from specvols_cli.stages.volumes.reconstruct import combine

# In the order in which they are inlined.
_SCRIPT_NAMES = ("maps", "colours", "mesh", "surface", "slices", "cloud", "lasso", "explorer")
SCRIPTS = tuple(f"explorer/scripts/{name}.js" for name in _SCRIPT_NAMES)
_MOST_COORDINATES = 64  # another tool's may number a thousand, and would crowd out the particles
_ROOM_FOR_NODES = 0.25  # the most that a landscape takes of the particles' room
_ANGSTROMS_PER_MICROMETRE = 1e4


def explorer(result: Result, extras: Extras | None = None) -> str:
    cloud = result.cloud
    colourings = _colourings(result)
    points = cloud.points[:, :_MOST_COORDINATES]
    numbers_each = 1 + points.shape[1] + cloud.eigenvectors.shape[1]
    numbers_each += sum(np.size(colouring["values"][0]) for colouring in colourings)
    room = packing.page_particles(numbers_each)
    nodes = _nodes(result, int(room * _ROOM_FOR_NODES))
    rows = cloud.sample[: room - (nodes["count"] if nodes else 0)]
    for colouring in colourings:
        colouring["values"] = packing.exact(colouring["values"][: len(rows)])
    data = {
        "job": result.argument,
        "selection": {"specvols_selection": lasso.VERSION, "result": result.laplacian.token},
        "onlyNoise": result.only_noise,
        "maps": _maps(result),
        "particles": {
            "count": len(rows),
            "included": int(cloud.included.sum()),
            "neighbourhood": min(cloud.neighbourhood, len(rows)),
            "axes": list(named_axes(points[:0], cloud.eigenvectors[:0])),
            "rows": packing.exact(rows + 1, "<u4"),
            "points": packing.exact(points[rows]),
            "weights": packing.exact(cloud.eigenvectors[rows]),
            "colourings": colourings,
        },
        "movie": _movie(result),
        "states": _states(result),
        "nodes": nodes,
    }
    alarm = "No motion was detected, so the differences between these maps are noise."
    if result.samples_may_differ:
        alarm = "No component was counted, so these maps do not show how the samples differ. See the verdict."
    return Template(markup.asset("explorer/explorer.html")).substitute(
        style=markup.asset("explorer/explorer.css"),
        alarm=markup.paragraph(alarm, "warning") if result.only_noise else "",
        reductions=escape(" ".join(_reductions(result, len(rows), nodes["count"] if nodes else 0))),
        data=markup.script_data(data),
    )


def _reductions(result: Result, drawn: int, nodes: int) -> list[str]:
    """What the page leaves out."""
    mean = result.mean
    included = int(result.cloud.included.sum())
    notes = []
    if result.box < mean.box:
        notes.append(
            f"To keep this page small, its maps are coarser than the job's: {result.box} px of "
            f"{result.pixel_size:.3g} Å, not {mean.box} px of {mean.pixel_size:.3g} Å."
        )
    if drawn < included:
        notes.append(f"The dots are a random sample of {drawn:,} of the {included:,} particles.")
    if result.landscape and nodes < len(result.landscape.energies):
        notes.append(f"The landscape shows only its {nodes:,} most populated places.")
    if included < mean.particle_count:
        notes.append("Excluded particles are not drawn.")
    if result.tilted:
        notes.append("A particle's view, defocus and micrograph are those of the first image of its tilt series.")
    if result.cloud.points.shape[1] > _MOST_COORDINATES:
        notes.append(f"Only the first {_MOST_COORDINATES} coordinates can be plotted.")
    return notes


def _maps(result: Result) -> dict[str, Any]:
    mean_weights = result.cloud.eigenvectors[result.cloud.sample].mean(0)
    return {
        "planar": result.planar,
        "box": result.box,
        "pixelSize": result.pixel_size,
        "first": packing.exact(result.volumes[0]),  # it holds the mean, beside which the motion may be faint
        "others": [packing.rounded(volume) for volume in result.volumes[1:]],
        "variance": packing.rounded(result.variance),
        "meanWeights": mean_weights.tolist(),
        "level": pictures.contour_level(combine(mean_weights, result.volumes)),
        "focus": result.focus[::-1],
    }


def _places(points: NDArray, weights: NDArray) -> list[dict[str, Any]]:
    pairs = zip(points[:, :_MOST_COORDINATES], weights, strict=True)
    return [{"point": packing.exact(point), "weights": packing.exact(values)} for point, values in pairs]


def _movie(result: Result) -> dict[str, Any] | None:
    if not (path := result.path):
        return None
    return {"frames": _places(path.points, path.weights), "closed": path.closed, "inGap": path.in_gap.tolist()}


def _states(result: Result) -> list[dict[str, Any]]:
    if not (states := result.states):
        return []
    select = f"specvols select {result.argument}" + (f" --landscape {result.argument}" if result.landscape else "")
    places = _places(states.centres, states.weights)
    for index, place in enumerate(places):
        place["share"] = float(states.shares[index])
        place["caption"] = f"state {index + 1}, with {states.share(index)} of the particles."
        if not result.planar:
            place["caption"] += " To take them:"
            place["command"] = f"{select} --state {index + 1} -o state{index + 1}.star"
    return places


def _nodes(result: Result, most: int) -> dict[str, Any] | None:
    """The landscape's nodes, from the lowest free energy up."""
    if not (landscape := result.landscape):
        return None
    kept = np.argsort(landscape.energies, kind="stable")[:most]
    return {
        "count": len(kept),
        "points": packing.exact(landscape.node_points[kept, :_MOST_COORDINATES]),
        "weights": packing.exact(landscape.node_weights[kept]),
        "energies": packing.exact(landscape.energies[kept]),
        "errors": packing.exact(landscape.energy_errors[kept]),
    }


def _colourings(result: Result) -> list[dict[str, Any]]:
    """What the dots can be coloured by, with a value for each particle of the sample. `colours.js` has the kinds."""
    sample = result.cloud.sample
    imaging = result.sampled
    offered: list[tuple[str, str, NDArray]] = []
    if result.states:
        offered.append(("state", "classes", result.states.labels[sample]))
    if not result.planar:
        offered.append(("view", "direction", imaging.rotations[:, 2]))
        offered.append(("contrast", "scale", result.contrast))
    if imaging.ctf is not None:
        offered.append(("defocus (µm)", "scale", imaging.ctf[:, :2].mean(1) / _ANGSTROMS_PER_MICROMETRE))
    if imaging.micrograph is not None:
        offered.append(("micrograph", "order", imaging.micrograph + 1))
    offered.append(("optics group", "order", np.array([group.number for group in imaging.groups])[imaging.group]))
    return [{"name": name, "kind": kind, "values": values} for name, kind, values in offered if np.ptp(values, 0).any()]
