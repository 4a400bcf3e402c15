"""What `deform` found: the motion in Å, the sharp map, and its resolution before and after."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures, surfaces
from specvols_cli.formats.jobs.results import DeformResult
from specvols_cli.formats.jobs.results.deform import MotionEntry
from specvols_cli.report import charts, markup, portraits
from specvols_cli.report.result import Result
from specvols_cli.runtime import words
from specvols_cli.stages.deformation.model import at_places

_SPAN = 2  # standard deviations to either side, as in deform.bild
_FARTHEST = 0.99  # the quantile of the molecule that stands for its most mobile part
_LOCAL_RANGE = (0.05, 0.95)  # of the molecule, as `deposit` gives it
_NARROWEST_RAMP = 1.25  # coarsest over finest; a narrower one would paint chance in strong colours
_FINE_TO_COARSE = ("#2166ac", "#8fd0c0", "#ffd23f", "#d7191c")


def _helpful(result: Result) -> DeformResult:
    assert result.deform and result.deform.helps
    return result.deform


def moves(result: Result) -> bool:
    """Whether there is a deformation that carries density about, and does not only weigh it."""
    return bool(result.deform and result.deform.helps and result.deform.angstroms)


def _in_molecule(result: Result, values: NDArray) -> NDArray:
    canonical = result.deformed_maps.canonical
    return values[canonical >= min(pictures.contour_level(canonical), canonical.max())]


def _farthest(result: Result) -> float:
    return float(np.quantile(_in_molecule(result, result.deformed_maps.displacement), _FARTHEST))


def sentences(result: Result) -> list[str]:
    """For the first screen."""
    deform = _helpful(result)
    told = []
    if deform.angstroms:
        shift = words.length(deform.angstroms, deform.error_angstroms)
        told.append(
            f"The molecule is displaced from its average shape by {shift}, and its most mobile part by "
            f"{_farthest(result):.1f} Å (r.m.s. over the particles)."
        )
    if occupancy := max((motion["occupancy"] for motion in deform.motions or ()), default=0):
        told.append(f"Density comes and goes, by {occupancy:.0%} (r.m.s. over the molecule).")
    if deform.resolution and deform.resolution_before:
        before = result.resolution(deform.resolution_before)
        told.append(
            f"With the motion undone, the resolution goes from {before} to {result.resolution(deform.resolution)}."
        )
    return told


def picture(result: Result) -> str:
    deform = _helpful(result)
    maps = result.deformed_maps
    motions = deform.motions or []
    largest = int(np.argmax([motion["angstroms"] for motion in motions]))
    field = deform.controls[:, largest, :3].mean(0)

    def paths(places: NDArray) -> NDArray:
        reach = _SPAN * at_places(field, places).T
        return np.stack([places - reach, places + reach], 1)

    farthest = _farthest(result)
    views = surfaces.views(maps.canonical, pictures.contour_level(maps.canonical))
    drawn = portraits.coloured(
        views, maps.displacement, (0, farthest), portraits.HEAT, result.mean.field_of_view, paths
    )
    caption = (
        "The sharp map, coloured by how far each place moves (r.m.s.). The arrows span the largest motion, to scale, "
        "for about 95% of the particles."
    )
    return markup.captioned(drawn + markup.ramp_key("0 Å", portraits.HEAT, f"{farthest:.1f} Å"), caption)


def _motion_row(motion: MotionEntry) -> list[str]:
    moved = words.length(motion["angstroms"], motion["error_angstroms"]) if motion["angstroms"] else "none"
    weighed = f"{motion['occupancy']:.0%}" if motion["occupancy"] else "none"
    return [str(motion["number"]), moved, weighed, f"{motion['known']:.0%}"]


def _local_resolution(result: Result) -> list[str]:
    """Before and after, on one scale."""
    maps = result.deformed_maps
    pairs = {
        "Before: the mean": (maps.mean, maps.local_resolution_before),
        "After: canonical.mrc": (maps.canonical, maps.local_resolution),
    }
    ranges = np.array([np.quantile(_in_molecule(result, local), _LOCAL_RANGE) for _, local in pairs.values()])
    finest = float(ranges.min())
    coarsest = max(float(ranges.max()), _NARROWEST_RAMP * finest)
    key = markup.ramp_key(result.resolution(finest), _FINE_TO_COARSE, f"{coarsest:.1f} Å")
    level = pictures.contour_level(maps.canonical)
    figures = []
    for (name, (volume, local)), (best, worst) in zip(pairs.items(), ranges, strict=True):
        views = surfaces.views(volume, level, framing=maps.canonical)
        drawn = portraits.coloured(views, local, (finest, coarsest), _FINE_TO_COARSE, result.mean.field_of_view)
        span = " to ".join(dict.fromkeys([result.resolution(best), result.resolution(worst)]))
        figures.append(markup.captioned(drawn + key, f"{name}. Local resolution: {span}, in 90% of the molecule."))
    return figures


def section(result: Result, with_picture: bool) -> str:
    if not (result.deform and result.deform.helps):
        return ""
    deform = result.deform
    assert deform.resolution and deform.resolution_before
    text = (
        "Every particle is taken to be one map, canonical.mrc, smoothly deformed. That map is reconstructed from all "
        "particles with their motion undone. deform.cxc shows it with its arrows in ChimeraX."
    )
    curves = {
        f"before: {result.resolution(deform.resolution_before)}": deform.fsc_before,
        f"after: {result.resolution(deform.resolution)}": deform.fsc,
    }
    chart = charts.fsc(curves, result.mean.field_of_view, deform.fitted_resolution)
    figures = _local_resolution(result)
    figures += [picture(result)] if with_picture and moves(result) else []
    figures.append(chart.figure("The half-maps' agreement. The motion was fitted only in the shaded range."))
    heading = ["Motion", "Displacement (r.m.s.)", "Change of density", "How much of it one particle shows"]
    listing = markup.table(heading, map(_motion_row, deform.motions or ()), stacked=True)
    parts = [markup.paragraph(text), markup.grid(figures, "pair"), listing]
    return markup.section("One sharp map, and its motion", *parts, name="deformation")
