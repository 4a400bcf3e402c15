"""Whether to believe it: the test of motion, the resolution, and what the coordinates should not follow."""

import numpy as np

from specvols_cli.formats.jobs.results import CovarianceResult, SpecvolsResult
from specvols_cli.imaging.poses import euler_from_rotations
from specvols_cli.report import charts, markup
from specvols_cli.report.charts import Axis, Chart
from specvols_cli.report.older import in_todays_words
from specvols_cli.report.result import Result
from specvols_cli.stages.components.significance import THRESHOLD

_VOLUMES = 7  # whose FSCs are drawn
_DOTS = 1500  # more only hide one another
_ANGSTROMS_PER_MICROMETRE = 1e4


def components(covariance: CovarianceResult) -> list[dict]:
    """Those that were tested. Format 1 has only their scores."""
    return covariance.components or [
        {"z": z, "counted": z > THRESHOLD, "explained_by": None, "shares": {}} for z in covariance.z_scores
    ]


def _scores(tested: list[dict]) -> str:
    scores = np.array([component["z"] for component in tested])
    counted = np.array([component["counted"] for component in tested])
    numbers = np.arange(len(tested)) + 1
    chart = Chart(Axis.numbered("component", len(tested)), Axis.around("z-score", [0, 1.5 * THRESHOLD, *scores]))
    chart.bars(numbers[counted], scores[counted], charts.BLUE, "counted")
    chart.bars(numbers[~counted], scores[~counted], charts.GREY, "not counted")
    chart.rule(THRESHOLD, charts.RED, "threshold")
    return chart.figure("How far each component stands above the noise.")


def _sizes(covariance: CovarianceResult) -> str:
    values = covariance.eigenvalues
    per_cent = 100 * values / values.sum()
    chart = Chart(Axis.numbered("coordinate", len(values)), Axis.between("variance (%)", 0, 1.05 * per_cent.max()))
    chart.bars(np.arange(len(values)) + 1, per_cent, charts.BLUE if covariance.significant_components else charts.GREY)
    return chart.figure("Each coordinate's share of the variance that was kept.")


def reality(result: Result) -> str:
    if not (covariance := result.covariance):
        return ""
    tested = components(covariance)
    text = (
        "A component is one pattern of change, and a single motion often needs several. Each was found in one half of "
        "the particles and measured in the other. Its z-score says how far it stands above the noise there, and must "
        f"pass {THRESHOLD:g}."
    )
    rows = [_component_row(number, component) for number, component in enumerate(tested, 1)]
    listing = markup.table(["Component", "z", "Counted", "Other explanations", "Where it lies"], rows, stacked=True)
    figures = markup.grid([_scores(tested), _sizes(covariance)])
    parts = [markup.paragraph(text), figures, _places(covariance), markup.folded("Each component's figures", listing)]
    return markup.section("Is it real?", *parts, name="evidence")


def _places(covariance: CovarianceResult) -> str:
    """Where each coordinate's change lies. Jobs of older releases do not say."""
    if not covariance.coordinate_places:
        return ""
    rows = [[str(number), _in_words(place)] for number, place in enumerate(covariance.coordinate_places, 1)]
    return markup.table(["Coordinate", "Where the map changes along it"], rows)


def _in_words(place: dict | None) -> str:
    return in_todays_words(place["words"]) if place else ""


def _component_row(number: int, component: dict) -> list[str]:
    outcome = "yes" if component["counted"] else f"no: {component['explained_by'] or 'noise'}"
    shares = ", ".join(f"{cause} {share:.0%}" for cause, share in component["shares"].items() if share > 0)
    return [str(number), f"{component['z']:z.1f}", outcome, shares, _in_words(component.get("place"))]


def resolution(result: Result) -> str:
    if result.planar:
        return ""
    mean = result.mean
    unmasked, masked = mean.fsc
    reached = f": {result.resolution(mean.resolution)}" if mean.resolution else ""
    figures = [
        charts.fsc({"masked": masked, "unmasked": unmasked}, mean.field_of_view).figure(f"The mean map{reached}.")
    ]
    text = "The Fourier shell correlation (FSC) between the half-sets."
    if result.laplacian.r > 1:
        specvols = SpecvolsResult.of(result.job)
        curves = {f"volume {i}": curve for i, curve in enumerate(specvols.fsc[1 : _VOLUMES + 1], 1)}
        last_shared = np.flatnonzero(~specvols.independent).max()
        chart = charts.fsc(curves, mean.field_of_view, shared_until=mean.field_of_view / last_shared)
        held = "only noise" if result.only_noise else "the motion"
        figures.append(chart.figure(f"The first spectral volumes, which hold {held}."))
        text += (
            " In the shaded range the coordinates came from the same noise as the maps, so the halves agree there "
            "even if nothing moves."
        )
    return markup.section("Resolution", markup.paragraph(text), markup.grid(figures), name="resolution")


def nuisances(result: Result) -> str:
    if result.planar:
        return ""
    imaging = result.sampled
    points = result.cloud.points[result.cloud.sample[:_DOTS], :2]
    rot, tilt, _ = euler_from_rotations(imaging.rotations[:_DOTS]).T
    against = {"rot (°)": rot, "tilt (°)": tilt}
    if imaging.ctf is not None:
        against["defocus (µm)"] = imaging.ctf[:_DOTS, :2].mean(1) / _ANGSTROMS_PER_MICROMETRE
    figures = []
    for name, values in against.items():
        chart = Chart(Axis.around(name, values), Axis.around("coordinate", points))
        for index, coordinate in enumerate(points.T):
            chart.dots(values, coordinate, charts.SERIES[index], f"coordinate {index + 1}", size=1.7)
        figures.append(chart.figure(f"Against {name.partition(' ')[0]}."))
    text = "A motion should not follow the view or the defocus. Its spread may: some views show it better."
    return markup.section("Coordinates against view and defocus", markup.paragraph(text), markup.grid(figures))
