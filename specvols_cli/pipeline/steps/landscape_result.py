"""From what `landscape` has measured to its record, its verdict and its warnings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.landscape_findings import SIGNIFICANT, Parts, listed
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import LaplacianResult
from specvols_cli.pipeline.session import Session
from specvols_cli.stages.landscape.copies import Copies
from specvols_cli.stages.landscape.differences import HalfSpectra
from specvols_cli.stages.landscape.estimate import Census
from specvols_cli.stages.landscape.grouping import Grouping
from specvols_cli.stages.landscape.occupancy import Occupancy
from specvols_cli.stages.landscape.parts import Part
from specvols_cli.stages.landscape.populations import interval, with_interval

_MANY_STRAYS = 0.02  # about the error of a share
_NOT_EMPTY = 0.5  # of a region's density
_MOVED = 0.5  # of the density that a region loses
_NAMED = 5  # conditions in one warning


@dataclass(frozen=True, kw_only=True)
class Measured:
    census: Census
    copies: Copies
    grouping: Grouping | None
    masked: bool  # whether an occupancy was asked for
    occupancy: Occupancy | None
    parts: list[Part]
    state_spectra: HalfSpectra | None
    volumes: NDArray | None  # (1 + f, B, B, B) that the features add to the mean, unless finer ones are to be fitted


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _of_basins(census: Census) -> str:
    """What the images show, and how the states that were asked for were made of that."""
    states = census.states
    count = int(states.of_nodes.max()) + 1
    finest = int(states.of_finest.max()) + 1
    seen = f"{states.basins} states, each a basin of the free energy."
    if states.basins == 1:
        seen = "One basin: the particles form a continuum, with no barrier that these images can show."
    if count != states.basins:
        asked = "1 state was" if count == 1 else f"{count} states were"
        seen = f"{asked} asked for. The images show {seen[0].lower()}{seen[1:]}"
        taken = min(count, finest) - states.basins
        steps = [f"{_counted(taken, 'possible state')} taken"] * (taken > 0)
        steps += [f"{_counted(count - finest, 'cut')} where there is no barrier"] * (count > finest)
        steps += ["the nearest joined"] * (taken < 0)
        seen += f" The shares given are those of the {count}, with {listed(steps)}." * (count > 1)
    if finest > max(count, states.basins):
        seen += f" There may be more than these images can separate: landscape --states {finest} takes them all."
    return seen


def _verdict(census: Census) -> str:
    if len(census.nodes) == 1:
        return "One state: the images show no differences between the particles."
    return _of_basins(census) + " Turned copies of a state count as one." * (census.upright is not None)


def _occupancy_warnings(occupancy: Occupancy | None) -> list[str]:
    if not occupancy:
        return [
            "No occupancy: the images do not fall into two levels of density within the mask. All particles have "
            "the region, or none does, or it is too small to tell."
        ]
    if occupancy.reappearing > _MOVED:
        return [
            f"The masked part has moved rather than gone: {occupancy.reappearing:.0%} of the density that it loses "
            "turns up nearby. The occupancy is only the share of the particles that have it in this place."
        ]
    if occupancy.remaining > _NOT_EMPTY:
        return [
            f"The particles that lack the region still have {occupancy.remaining:.0%} of its density. It may move, "
            "rather than come and go, and then its occupancy means little."
        ]
    return []


def _symmetry_warnings(census: Census) -> list[str]:
    if len(census.nodes) == 1:
        return []
    warnings = []
    if not census.subunits:
        warnings.append(
            "These images show no change that is confined to one subunit, so subunits are not counted. One alone may "
            "be too faint to see, or they may change together, or the change may lie on an axis of the symmetry."
        )
    if census.upright is None and census.states.of_nodes.any():
        warnings.append(
            "The landscape does not hold every turned copy of its changes, so some states may be turned copies of "
            "each other."
        )
    return warnings


def _some(names: list[str]) -> str:
    return listed(names[:_NAMED] + [f"{len(names) - _NAMED} more"] * (len(names) > _NAMED))


def _warnings(session: Session, measured: Measured) -> list[str]:
    census = measured.census
    warnings = []
    if census.strays > _MANY_STRAYS:
        warnings.append(f"{census.strays:.0%} of the particles fit no state, as junk would not, and count in no share.")
    if measured.masked:
        warnings += _occupancy_warnings(measured.occupancy)
    if measured.copies.order > 1:
        warnings += _symmetry_warnings(census)
    comparison = census.comparison
    compared = comparison.names.tolist() if comparison else []
    if session.conditions and (missing := [name for name in session.conditions.names if name not in compared]):
        warnings.append(f"Conditions that are not compared, for lack of included particles: {_some(missing)}.")
    covariance = session.job.covariance_in_use()
    if comparison and covariance and covariance.conditions_differ and comparison.p_values.min() >= SIGNIFICANT:
        warnings.append(
            "The conditions' average maps differ, though their shares of these states are not seen to. The "
            "difference maps of --maps show where."
        )
    if comparison and (lone := comparison.names[comparison.micrographs == 1].tolist()):
        warnings.append(
            f"Conditions with one micrograph or tomogram, or none named: {_some(lone)}. Their particles have to count "
            "as independent, so a difference may be one of ice or of place on the grid."
        )
    return warnings


def _parts(measured: Measured, field_of_view: float) -> Parts | None:
    if not measured.parts:
        return None
    census = measured.census
    in_nodes = np.array([part.in_nodes for part in measured.parts], float).T
    return Parts(
        centres=np.array([(part.centre + 0.5) * field_of_view for part in measured.parts]),
        sizes=np.array([part.size for part in measured.parts]),
        occupancies=with_interval(census.draws @ in_nodes),
        in_states=census.of_states(in_nodes),
    )


def described(session: Session, measured: Measured) -> Landscape:
    census = measured.census
    occupancy = measured.occupancy
    laplacian = LaplacianResult.of(session.job)
    included = ~session.job.excluded()
    classes = census.states.classes
    node_points = census.at_nodes(laplacian.points, included)
    comparison = census.comparison
    if comparison and occupancy:
        comparison = replace(comparison, occupancies=occupancy.by_condition)
    return Landscape(
        verdict=_verdict(census),
        warnings=_warnings(session, measured),
        shares=census.draws.mean(0) @ classes,
        share_intervals=interval(census.draws @ classes),
        weights=census.at_states(laplacian.eigenvectors),
        points=census.of_states(node_points),
        peaks=np.where(classes.T, census.energies, np.inf).argmin(1),
        labels=np.where(included, census.chances.argmax(1), -1),
        probabilities=census.chances.max(1).clip(0, 1),
        nearest_nodes=np.where(included, census.nearest_nodes, -1),
        node_shares=census.draws.mean(0),
        node_share_intervals=interval(census.draws),
        node_weights=census.at_nodes(laplacian.eigenvectors, included),
        node_points=node_points,
        node_axes=census.nodes.places,
        node_states=census.states.of_nodes,
        energies=census.energies,
        energy_errors=census.energy_errors,
        links=np.argwhere(np.triu(census.nodes.linked)),
        occupancies=occupancy.shares if occupancy else np.zeros((0, 3)),
        memberships=census.chances.clip(0, 1),
        having=occupancy.chances if occupancy else None,
        aligned=None if census.upright is None else measured.copies.likeliest(census.upright),
        possible=census.states.possible,
        parts=_parts(measured, session.mean.field_of_view),
        subunits=census.subunits,
        comparison=comparison,
    )
