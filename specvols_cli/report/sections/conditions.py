"""The samples that were compared, side by side."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import landscape_curves
from specvols_cli.formats.jobs.landscape_findings import SIGNIFICANT, Comparison
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.report import charts, markup
from specvols_cli.report.charts import Axis, Chart
from specvols_cli.report.result import Result
from specvols_cli.report.states import share_text
from specvols_cli.runtime import words

_MOST_DRAWN = 8  # conditions in pictures and charts
_MOST_PAIRS = 15  # whose differences are listed: all of six conditions


def _titled(name: str) -> str:
    """A name that is only a number would pass for a state's."""
    return f"condition {name}" if name.isdigit() else name


def largest_change(comparison: Comparison) -> str:
    """For the first screen. Empty unless there is one pair, which differs in its states' shares."""
    if len(comparison.pairs) != 1 or comparison.state_p_values.min() >= SIGNIFICANT:
        return ""
    pair = comparison.pairs[0]
    state = int(comparison.differences[0, :, 0].argmax())
    shares = [f"{comparison.shares[index, state, 0]:.1%} in {_titled(comparison.names[index])}" for index in pair]
    return f"State {state + 1} holds {words.listed(shares)}."


def _counts(result: Result, conditions: Conditions) -> str:
    included = result.cloud.included

    def molecules(rows: NDArray) -> str:
        return f"{len(np.unique(result.molecule[rows])):,}"

    members = [conditions.of_particle == index for index in range(len(conditions.names))]
    rows = [["Particles", *map(molecules, members)], ["Used", *(molecules(rows & included) for rows in members)]]
    return markup.side_by_side(["", *map(_titled, conditions.names)], rows)


def _pictures(result: Result, conditions: Conditions) -> str:
    cloud = result.cloud
    members = {name: cloud.included & (conditions.of_particle == i) for i, name in enumerate(conditions.names)}
    names = [name for name, rows in members.items() if rows.any()][:_MOST_DRAWN]
    return result.compared({_titled(name): cloud.eigenvectors[members[name]].mean(0) for name in names})


def _shares(comparison: Comparison) -> str:
    rows = [["Particles used", *(f"{count:,}" for count in comparison.molecules)]]
    if comparison.shares.shape[1] > 1:
        by_state = enumerate(comparison.shares.swapaxes(0, 1), 1)
        rows += [[f"State {number}", *(share_text(*share) for share in shares)] for number, shares in by_state]
    if len(comparison.occupancies):
        rows.append(["Occupancy", *(share_text(*share) for share in comparison.occupancies)])
    return markup.side_by_side(["", *map(_titled, comparison.names)], rows)


def _charts(landscape: Landscape, comparison: Comparison) -> list[str]:
    names = [_titled(name) for name in comparison.names[:_MOST_DRAWN]]
    figures = []
    if len(landscape.shares) > 1:
        chart = charts.shares("state", 1, dict(zip(names, comparison.shares, strict=False)))
        figures.append(chart.figure("The states' shares in each condition, with 95% intervals."))
    if len(landscape.node_shares) > 1:
        grid, densities = landscape_curves.crowding(landscape, comparison.node_shares[:_MOST_DRAWN])
        up = Axis.between("particles (% per 1%)", 0, 1.05 * densities.max())
        chart = Chart(Axis.around(landscape_curves.MAIN_CHANGE, grid), up)
        for name, density, colour in zip(names, densities, charts.SERIES, strict=False):
            chart.line(grid, density, colour, name)
        figures.append(chart.figure("Where each condition's particles lie."))
    return figures


def _differences(comparison: Comparison) -> str:
    states = range(comparison.shares.shape[1])
    parts = []
    for pair, (first, second) in enumerate(comparison.names[comparison.pairs[:_MOST_PAIRS]]):
        direction = f" From {first} to {second}:" if len(states) > 1 else ""
        parts.append(markup.paragraph(comparison.of_pair(pair) + direction))
        if len(states) > 1:
            rows = [[str(s + 1), comparison.change_text(pair, s), comparison.energy_text(pair, s)] for s in states]
            parts.append(markup.table(["State", "Change of its share", "ΔΔG against state 1"], rows))
    if len(comparison.pairs) > _MOST_PAIRS:
        parts.append(markup.paragraph("The other pairs are in the landscape's differences.star.", "note"))
    return "".join(parts)


def section(result: Result) -> str:
    conditions = result.mean.conditions
    if not conditions:
        return ""
    landscape = result.landscape
    if landscape and (comparison := landscape.comparison):
        parts = [_shares(comparison), markup.grid(_charts(landscape, comparison)), _differences(comparison)]
    else:
        advice = f"{markup.command('specvols landscape')} compares their shares of the states."
        parts = [_counts(result, conditions), f"<p>{advice}</p>" * (result.shows_motion and not landscape)]
    if result.shows_motion:
        parts += [markup.paragraph("Each condition's average map:"), _pictures(result, conditions)]
    if len(conditions.names) > _MOST_DRAWN:
        parts.append(markup.paragraph(f"Only the first {_MOST_DRAWN} conditions are drawn.", "note"))
    return markup.section("The conditions", *parts, name="conditions")
