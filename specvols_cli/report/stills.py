"""The page's pictures: the diagnostics, and what stands in for the explorer on paper or without WebGL."""

from html import escape

import numpy as np
from numpy.typing import NDArray

from specvols_cli.analysis import pictures, plots
from specvols_cli.analysis.lasso import named_axes
from specvols_cli.formats.jobs.results import CovarianceResult, SpecvolsResult
from specvols_cli.imaging.poses import euler_from_rotations
from specvols_cli.report import markup
from specvols_cli.report.result import Result
from specvols_cli.stages.components.significance import THRESHOLD

_FRAMES = 6
_VOLUMES = 7  # spectral volumes, beside the mean and the variance


def _slab(rgb: NDArray, caption: str) -> str:
    return markup.figure(pictures.png(rgb), caption, "slab")


def motion(result: Result) -> str:
    if not (path := result.path):
        return ""
    chosen = np.linspace(0, len(path.weights) - (not path.closed), _FRAMES, endpoint=not path.closed).astype(int)
    frames = pictures.motion_frames(np.tensordot(path.weights[chosen], pictures.slabs(result.volumes, result.focus), 1))
    text = "Above: the map. Below: density gained (blue) and lost (red), stretched to full contrast."
    if result.only_noise:
        text += " No motion was detected, so this shows noise."
    if path.in_gap.any():
        text += " The movie crosses a gap without particles, where its frames are only blends."
    figures = [_slab(frame, f"Frame {index + 1}") for index, frame in zip(chosen, frames, strict=True)]

    cloud = result.cloud
    axes = named_axes(cloud.points[cloud.sample], cloud.eigenvectors[cloud.sample])
    line = named_axes(path.points, path.weights)
    names = list(axes)[:2]
    chart = plots.embedding(
        {name: axes[name] for name in names}, np.column_stack([line[n] for n in names]), path.closed
    )
    figures.append(markup.figure(chart, "The movie's path among the particles. Darker is more crowded."))
    return markup.section("The main motion", markup.paragraph(text), markup.grid(figures))


def maps(result: Result) -> str:
    slabs = pictures.slabs(result.volumes[: _VOLUMES + 1], result.focus)
    variance = pictures.slabs(result.variance[None], result.focus)[0]
    figures = [_slab(pictures.grey(slabs[0]), "Mean"), _slab(pictures.grey(variance), "Variance")]
    figures += [_slab(pictures.signed(slab), f"Spectral volume {i}") for i, slab in enumerate(slabs[1:], 1)]
    where = "" if result.planar else "Slabs across z, y and x through the point that changes most. "
    return markup.section("Maps", markup.paragraph(f"{where}Each has its own scale."), markup.grid(figures))


def states(result: Result) -> str:
    if not (result.landscape and result.states):
        return ""
    counts = result.landscape.counts
    rows = [[str(state + 1), result.states.share(state), f"{count:,}"] for state, count in enumerate(counts)]
    text = (
        "A state's share is fitted to all images, and is the figure to quote. The count of particles that are "
        "likeliest in it, which a selection takes, can differ where states overlap."
    )
    listing = markup.table(["State", "Share (95% interval)", "Particles"], rows)
    printed = escape("\n".join(result.landscape.lines()))
    in_full = f"<details><summary>In full</summary><pre>{printed}</pre></details>"
    return markup.section("The states", markup.paragraph(text), listing, in_full)


def bodies(result: Result) -> str:
    rows = [
        [
            body["map"],
            f"{body['share']:.0%}",
            f"{body['resolution_before']:.1f} Å",
            f"{body['resolution_after']:.1f} Å",
            body["motion"],
        ]
        for body in (result.bodies.entries if result.bodies else ())
    ]
    if not rows:
        return ""
    text = "Parts that move rigidly, each reconstructed from all particles. The explorer above does not use these maps."
    listing = markup.table(["Map", "Mass", "Resolution in the mean", "As a body", "Motion"], rows)
    return markup.section("The bodies", markup.paragraph(text), listing)


def evidence(result: Result) -> str:
    if not (covariance := result.covariance):
        return ""
    components = covariance.components or [
        {"z": z, "counted": z > THRESHOLD, "explained_by": None, "shares": {}} for z in covariance.z_scores
    ]
    counted = np.array([component["counted"] for component in components])
    text = (
        "Each component was fitted to one half of the particles and measured in the other. Its z-score says how far "
        f"it stands above the noise there, and must pass {THRESHOLD:g}."
    )
    causes = list(dict.fromkeys(cause for component in components for cause in component["shares"]))
    if causes:
        text += " The table also gives the share of it that something other than a motion would explain."
    rows = [_component_row(number, component, causes) for number, component in enumerate(components, 1)]
    charts = [
        markup.figure(
            plots.scores([component["z"] for component in components], counted, THRESHOLD), "Blue ones count."
        ),
        markup.figure(plots.eigenvalues(covariance.eigenvalues, bool(counted.any())), "How large each coordinate is."),
    ]
    listing = markup.table(["Component", "z", "Counted", *causes, "Where it lies"], rows)
    listing = f"<details><summary>Each component's figures</summary>{listing}</details>"
    return markup.section("Is it real?", markup.paragraph(text), markup.grid(charts), _places(covariance), listing)


def _places(covariance: CovarianceResult) -> str:
    """Where each coordinate's change lies. Jobs of older releases do not say."""
    if not covariance.coordinate_places:
        return ""
    rows = [[str(number), _in_words(place)] for number, place in enumerate(covariance.coordinate_places, 1)]
    return markup.table(["Coordinate", "Where the map changes along it"], rows)


def _in_words(place: dict | None) -> str:
    return place["words"].replace(" A ", " Å ") if place else ""


def _component_row(number: int, component: dict, causes: list[str]) -> list[str]:
    outcome = "yes" if component["counted"] else f"no: {component['explained_by'] or 'noise'}"
    shares = [f"{component['shares'][cause]:.0%}" if cause in component["shares"] else "" for cause in causes]
    return [str(number), f"{component['z']:.1f}", outcome, *shares, _in_words(component.get("place"))]


def resolution(result: Result) -> str:
    if result.planar:
        return ""
    specvols = SpecvolsResult.of(result.job)
    mean_fsc = result.mean.fsc
    frequencies = np.arange(mean_fsc.shape[1]) / result.mean.field_of_view
    curves = dict(zip(("unmasked", "masked"), mean_fsc, strict=True))
    charts = [markup.figure(plots.fsc(frequencies, {"": curves}, small=True), "The mean map.")]
    text = "The Fourier shell correlation between the half-sets."
    if result.laplacian.r > 1:
        curves = {f"volume {i}": curve for i, curve in enumerate(specvols.fsc[1 : _VOLUMES + 1], 1)}
        chart = plots.fsc(frequencies, {"": curves}, frequencies[~specvols.independent].max(), small=True)
        charts.append(markup.figure(chart, "The spectral volumes, which hold the motion."))
        text += (
            " In the shaded range the coordinates came from the same noise as the maps, so the halves agree there "
            "even if nothing moves."
        )
    return markup.section("Resolution", markup.paragraph(text), markup.grid(charts))


def nuisances(result: Result) -> str:
    if result.planar:
        return ""
    imaging = result.sampled
    points = result.cloud.points[result.cloud.sample]
    rot, tilt, _ = euler_from_rotations(imaging.rotations).T
    against = {"rot (degrees)": rot, "tilt (degrees)": tilt}
    if imaging.ctf is not None:
        against["defocus (µm)"] = imaging.ctf[:, :2].mean(1) / 1e4
    charts = [
        markup.figure(plots.nuisance(points, values, name), f"Against {name}.") for name, values in against.items()
    ]
    text = "A motion should not follow the view or the defocus. Its spread may: some views show it better."
    return markup.section("Coordinates against view and defocus", markup.paragraph(text), markup.grid(charts))
