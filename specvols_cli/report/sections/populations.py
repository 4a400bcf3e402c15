"""The states: what each one is, its share, the free energy between them, and the parts or subunits that make them."""

from html import escape

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_curves, surfaces
from specvols_cli.analysis.landscape_curves import Profile
from specvols_cli.formats.jobs.landscape_findings import Parts, Subunits
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.imaging import twists
from specvols_cli.report import charts, markup
from specvols_cli.report.charts import Axis, Chart
from specvols_cli.report.result import Result
from specvols_cli.report.sections import bodies
from specvols_cli.report.states import PageStates, share_text
from specvols_cli.runtime import words
from specvols_cli.stages.volumes.reconstruct import combine

_MOST_DRAWN = 8  # states with a picture; those of the others differ from state 1 in words alone
_MOST_MEASURED = 24  # states whose maps are compared with state 1's
_MOST_BODIES = 2  # that are named for a state
_HIGHEST = 10  # kT; no sample is large enough to measure more


def _of_bodies(result: Result, states: PageStates) -> list[str]:
    """How the bodies lie in each state, against state 1."""
    assert result.bodies
    entries = bodies.entries(result)
    poses = result.bodies.twists
    poses = poses - poses[:, bodies.stillest(entries)["number"] - 1, None]
    averages = [
        poses[members].mean(0) if (members := states.labels == state).any() else None for state in states.indices
    ]
    metrics = result.bodies.metrics

    def told(change: NDArray) -> str:
        angstroms = result.mean.field_of_view * np.sqrt(np.einsum("ka,kab,kb->k", change, metrics, change))
        degrees = np.degrees(np.linalg.norm(change[:, twists.TURN], axis=1))
        farthest = [index for index in np.argsort(-angstroms)[:_MOST_BODIES] if entries[index]["modes"]]
        return "; ".join(
            f"{bodies.named(i + 1)} is turned by {degrees[i]:.0f}° and moved by {angstroms[i]:.1f} Å" for i in farthest
        )

    first = averages[0]
    return ["" if first is None or average is None else told(average - first) for average in averages]


def _of_surface(result: Result, volume: NDArray, first: NDArray) -> str:
    shift = surfaces.farthest_shift(volume, first, result.level)
    return "" if shift is None else f"its surface lies up to {shift * result.pixel_size:.0f} Å away"


def _of_subunits(pattern: NDArray) -> str:
    """`pattern` (g,) holds each subunit's own state."""
    kinds, counts = np.unique(pattern + 1, return_counts=True)
    if len(kinds) == 1:
        return f"All {len(pattern)} subunits are in their state {kinds[0]}."
    held = words.listed(f"{count} in state {kind}" for kind, count in zip(kinds, counts, strict=True))
    return f"Subunits: {held}, in the order {' '.join(map(str, pattern + 1))}."


def descriptions(result: Result, states: PageStates) -> list[str]:
    """What each state is: by its parts or subunits, else by its bodies, else by its map."""
    landscape = result.landscape
    if landscape and landscape.subunits and len(landscape.subunits.in_states):
        return [_of_subunits(pattern) for pattern in landscape.subunits.in_states]
    if landscape and landscape.parts:
        return [words.capitalised(landscape.make_up(state)) + "." for state in states.indices]
    if result.bodies and result.bodies.helps:
        differences = _of_bodies(result, states)[1:]
    else:
        first = combine(states.weights[0], result.volumes)
        measured = states.weights[1:_MOST_MEASURED]
        differences = [_of_surface(result, combine(weights, result.volumes), first) for weights in measured]
        differences += [""] * (len(states.shares) - 1 - len(measured))
    told = [f"Against state 1, {difference}." if difference else "" for difference in differences]
    return ["The commonest. The others are described against it.", *told]


def _table(result: Result, states: PageStates) -> str:
    landscape = result.landscape
    counts = np.bincount(states.labels[states.labels >= 0], minlength=len(states.shares))
    columns = {
        "State": [str(state + 1) for state in states.indices],
        "Share": [states.share(state) for state in states.indices],
        words.capitalised(result.rows_noun): [f"{count:,}" for count in counts],
    }
    if not result.planar:
        columns["What it is"] = descriptions(result, states)
    if landscape and any(cautions := ["; ".join(landscape.cautions(state)) for state in states.indices]):
        columns["Caution"] = cautions
    return markup.table(list(columns), zip(*columns.values(), strict=True), stacked=True)


def _pictures(result: Result, states: PageStates) -> str:
    drawn = states.indices[:_MOST_DRAWN]
    return result.compared({f"State {state + 1}: {states.shares[state]:.1%}": states.weights[state] for state in drawn})


def _profile(landscape: Landscape) -> list[str]:
    path = Profile.of(landscape)
    if len(path.way) < 2:
        return []
    highest = min(float((path.energies + path.margins).max()), _HIGHEST)
    chart = Chart(Axis.between(path.title, -3, 103), Axis.around(landscape_curves.ENERGY, [0, max(highest, 2)]))
    chart.band(path.way, path.energies - path.margins, path.energies + path.margins, "#cfdff0", "95% interval")
    chart.line(path.way, path.energies, charts.BLUE)
    caption = "The free energy along the easiest way. Low is common, and 1 kT higher is 2.7 times as rare."
    if len(landscape.shares) > 1:
        chart.dots(path.way[path.passed], path.energies[path.passed], "black", size=8)
        caption += f" The dots are states {words.listed(path.states + 1)}."
    return [chart.figure(caption)]


def states(result: Result) -> str:
    landscape = result.landscape
    if result.only_noise or not (landscape or result.states):
        return ""
    if not landscape:
        text = "The particles fall into separate groups. These shares are only counts: a landscape fits them."
    elif result.states:
        text = (
            "A state's share, with its 95% interval, is fitted to all images, and is the figure to quote. "
            "The count of particles that are likeliest in it, "
            "which a selection takes, can differ where states overlap."
        )
    else:
        text = landscape.verdict
    parts = [markup.paragraph(text)]
    if result.states:
        parts.append(_table(result, result.states))
        parts += [_pictures(result, result.states)] if result.shows_motion else []
    if landscape:
        parts += [_parts_table(landscape.parts, result.mean.field_of_view)] if landscape.parts else []
        parts.append(markup.grid(_profile(landscape)))
        parts.append(markup.folded("In full", markup.lines(landscape.lines())))
    return markup.section("The states", *parts, name="states")


def _parts_table(parts: Parts, field_of_view: float) -> str:
    rows = [
        [name, share_text(*occupancy), f"{size:.1%}", f"{words.vector(centre)} Å"]
        for name, occupancy, size, centre in zip(
            parts.names, parts.occupancies, parts.sizes, parts.centres - field_of_view / 2, strict=True
        )
    ]
    return markup.table(["Part", "Present in", "Mass", "Place, from the box's centre"], rows, stacked=True)


def _counts(subunits: Subunits) -> list[str]:
    rarer = "in state 2" if len(subunits.shares) == 2 else "outside state 1"
    expected = subunits.if_independent
    series = {"found, with 95% interval": subunits.counts, "if independent": np.tile(expected[:, None], 3)}
    chart = charts.shares(f"subunits {rarer}", 0, series, of="molecules")
    rows = [[str(count), share_text(*row), f"{expected[count]:.1%}"] for count, row in enumerate(subunits.counts)]
    listing = markup.table([f"Subunits {rarer}", "Molecules", "If independent"], rows)
    return [
        chart.figure("More at both ends than expected means that the subunits change together."),
        f"<div>{listing}</div>",
    ]


def subunits(result: Result) -> str:
    found = result.landscape.subunits if result.landscape else None
    if not found:
        return ""
    parts = [markup.paragraph(found.summary())]
    if len(found.shares) > 1:
        told = (
            f"Subunit state {number}: {share_text(*row)} of all subunits" for number, row in enumerate(found.shares, 1)
        )
        parts.append(markup.bullets(map(escape, told)))
    if len(found.counts):
        parts.append(markup.grid(_counts(found), "pair"))
    return markup.section("The subunits", *parts, name="subunits")
