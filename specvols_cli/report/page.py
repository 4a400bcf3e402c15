"""The report: one HTML page that needs nothing else."""

import base64
from functools import partial
from html import escape
from importlib.resources import files
from string import Template

import numpy as np
from numpy.typing import NDArray

from specvols_cli import __version__
from specvols_cli.analysis import paths, pictures, plots
from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.job_folder import JobFolder
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.poses import euler_from_rotations
from specvols_cli.runtime import threads
from specvols_cli.stages.reconstruct import variance_map
from specvols_cli.stages.significance import THRESHOLD

_FRAMES = 24
_SHOWN = 8  # spectral volumes


def _image(content: bytes, description: str, kind: str = "chart") -> str:
    source = base64.b64encode(content).decode()
    return f'<img class="{kind}" alt="{escape(description)}" src="data:image/png;base64,{source}">'


def _section(title: str, text: str, *content: str) -> str:
    return f"<section><h2>{title}</h2><p>{text}</p>{''.join(content)}</section>"


def _figure(rgb: NDArray, caption: str) -> str:
    return f"<figure>{_image(pictures.png(rgb), caption, 'slab')}<figcaption>{caption}</figcaption></figure>"


def _opening(summary: dict) -> str:
    untested = (
        "not tested: these coordinates did not come from the covariance stage, so nothing says that the motion is real."
    )
    headline, _, detail = summary.get("verdict", untested).partition(": ")
    mood = "real" if summary.get("significant_components") else "doubtful"
    facts = {
        "Particles": f"{summary['particles']:,} ({summary['excluded']:,} excluded)",
        "Box": f"{summary['box']} px of {summary['pixel_size']:.4g} Å",
        "Mean's resolution": summary.get("resolution") and f"{summary['resolution']:.1f} Å",
        "Coordinates": summary.get("q") and f"{summary['q']} at {summary['covariance_box']} px",
        "Spectral volumes": summary["r"],
    }
    listed = "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items() if value)
    return (
        f'<div id="verdict" class="{mood}"><strong>{escape(headline.capitalize())}.</strong> '
        f"{escape(detail[0].upper() + detail[1:])}</div>"
        + "".join(f'<div class="warning">{escape(warning)}</div>' for warning in summary["warnings"])
        + f"<dl>{listed}</dl>"
    )


def _motion(cloud: Cloud, volumes: NDArray, focus: pictures.Focus, noise: bool) -> str:
    path = paths.find_path(cloud, paths.volume_metric(volumes), _FRAMES)
    frames = pictures.motion_frames(volumes, path.weights, focus)
    shape = "a closed loop" if path.closed else "an open path"
    text = (
        f"The default movie, {shape}. Above: slabs of the map. Below: density gained (blue) and lost (red), "
        "stretched to full contrast."
    )
    text += " <strong>No motion was detected, so this shows noise.</strong>" * noise
    text += " It crosses a gap without particles, where the frames are only blends." * bool(path.in_gap.any())
    shown = "".join(_image(pictures.png(frame), f"frame {i}", "slab") for i, frame in enumerate(frames, 1))
    slider = (
        f'<div id="frames">{shown}</div><label>Frame <output id="number">1</output> '
        f'<input id="slider" type="range" min="1" max="{_FRAMES}" value="1"></label>'
    )
    rows, text_below = cloud.included, "Darker is more crowded."
    if cloud.pieces > 1:
        counts = cloud.states().counts
        text_below += f" They fall into separate states, of {', '.join(f'{c / counts.sum():.1%}' for c in counts)}."
    chart = plots.embedding(cloud.points[rows], cloud.eigenvectors[rows], path)
    return _section("The motion", text, slider) + _section(
        "Where the particles are", text_below, _image(chart, "embedding")
    )


def _spectrum(job: JobFolder) -> str:
    covariance = job.require("covariance")
    chart = plots.spectrum(covariance["variance_ratios"], covariance["z_scores"] > THRESHOLD, covariance["eigenvalues"])
    scores = ", ".join(f"{z:.1f}" for z in covariance["z_scores"])
    text = (
        f"Components were fitted to one half-set and measured in the other. Blue ones pass z = {THRESHOLD:g}. "
        f"Their z-scores: {scores}."
    )
    return _section("Is it real?", text, _image(chart, "spectrum"))


def _maps(volumes: NDArray, variance: NDArray, focus: pictures.Focus) -> str:
    slabs = pictures.slabs(volumes[: _SHOWN + 1], focus)
    figures = [
        _figure(pictures.grey(slabs[0]), "Mean"),
        _figure(pictures.grey(pictures.slabs(variance[None], focus)[0]), "Variance"),
    ]
    figures += [_figure(pictures.signed(slab), f"Spectral volume {i}") for i, slab in enumerate(slabs[1:], 1)]
    where = "Slabs across z, y and x through the point that changes most. " * (volumes.ndim == 4)
    return _section("Maps", f"{where}Each has its own scale.", f'<div class="grid">{"".join(figures)}</div>')


def _resolution(job: JobFolder, summary: dict) -> str:
    mean, specvols = job.require("mean"), job.require("specvols")
    frequencies = np.arange(summary["box"] // 2 + 1) / (summary["box"] * summary["pixel_size"])
    panels = {"Mean": dict(zip(("unmasked", "masked"), mean["fsc"], strict=True))}
    if summary["r"] > 1:
        panels["Spectral volumes"] = {
            f"volume {i}": curve for i, curve in enumerate(specvols["fsc"][1 : _SHOWN + 1], 1)
        }
    chart = plots.fsc(frequencies, panels, frequencies[~specvols["independent"]].max() if summary["r"] > 1 else None)
    text = (
        "FSC between the half-sets. In the shaded range the coordinates came from the same noise as the maps, "
        "so the halves agree there even if nothing moves."
    )
    return _section("Resolution", text, _image(chart, "FSC curves"))


def _nuisances(acquisition: Acquisition, cloud: Cloud) -> str:
    a = acquisition.first_images().take(cloud.sample)
    rot, tilt, _ = euler_from_rotations(a.rotations).T
    against = {"rot (degrees)": rot, "tilt (degrees)": tilt}
    against |= {} if a.ctf is None else {"defocus (µm)": a.ctf[:, :2].mean(1) / 1e4}
    chart = plots.nuisances(cloud.points[cloud.sample], against)
    text = "A motion should not follow the view or the defocus. Its spread may: some views show it better."
    return _section("Coordinates against view and defocus", text, _image(chart, "coordinates against nuisances"))


def render(job: JobFolder, acquisition: Acquisition) -> str:
    """The page for a finished job."""
    specvols, summary, cloud = job.require("specvols"), job.summary(), Cloud.of(job)
    volumes = specvols.maps("specvol_")
    tested = "covariance" in job.require("laplacian").parents
    if not tested:
        summary = {
            key: value for key, value in summary.items() if key not in ("verdict", "significant_components", "q")
        }
    variance = variance_map(cloud.eigenvectors[cloud.sample], volumes)
    focus = pictures.busiest_point(variance)
    wanted = {
        partial(_spectrum, job): tested,
        partial(_motion, cloud, volumes, focus, summary.get("significant_components") == 0): len(volumes) > 1,
        partial(_maps, volumes, variance, focus): True,
        partial(_resolution, job, summary): not summary["planar"],
        partial(_nuisances, acquisition, cloud): not summary["planar"],
    }
    sections = [_opening(summary), *threads.each(lambda make: make(), filter(wanted.__getitem__, wanted))]
    commands = dict.fromkeys(stage.command for name in job.layout if (stage := job.get(name)))
    sections.append(_section("Commands", f"specvols {__version__}", f"<pre>{escape(chr(10).join(commands))}</pre>"))
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    page = template.substitute(title=escape(job.path.resolve().name), body="\n".join(sections))
    return page.encode(errors="replace").decode()
