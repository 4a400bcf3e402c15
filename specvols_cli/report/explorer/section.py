"""The explorer's section of the page, with the data that its scripts draw."""

import zlib
from html import escape
from string import Template
from typing import Any

from specvols_cli.analysis import pictures
from specvols_cli.imaging import fourier
from specvols_cli.report import markup, packing
from specvols_cli.report.explorer import dots, grids
from specvols_cli.report.explorer.extras import Extras
from specvols_cli.report.explorer.own_maps import OwnMaps
from specvols_cli.report.result import Result
from specvols_cli.stages.volumes.reconstruct import combine, variance_map

# By folder, in the order in which they are inlined.
_SCRIPT_NAMES = {
    "shared/": ("numbers", "elements", "colours", "legends", "pictures", "data"),
    "map/": ("mesh", "shape", "paints", "scenes", "moving_scenes", "camera", "steering", "surface", "slices", "panel"),
    "dots/": ("cloud", "paints", "lasso", "lasso_tool", "pointing", "panel"),
    "": ("views", "player", "memory", "explorer"),
}
SCRIPTS = tuple(f"explorer/scripts/{folder}{name}.js" for folder, names in _SCRIPT_NAMES.items() for name in names)


def explorer(result: Result, extras: Extras | None = None) -> str:
    extras = extras or Extras()
    own = OwnMaps.of(result.landscape)
    among_dots = dots.packed(result, own)
    moving, left_out = _motion(result, extras)
    volume_count = len(result.volumes) + (len(own.volumes) if own else 0)
    box = packing.page_box(result.box, volume_count, result.planar, taken=packing.bytes_in(moving))
    data = among_dots | {
        "job": result.argument,
        "result": result.laplacian.token,
        "stamp": zlib.crc32(markup.script_data(among_dots).encode()),  # of all that a view can name by number
        "onlyNoise": result.only_noise,
        "maps": _maps(result, box, own, extras),
        "motion": moving,
    }
    nodes = among_dots["nodes"]["count"] if among_dots["nodes"] else 0
    reductions = _reductions(result, box, among_dots["particles"]["count"], nodes) + left_out
    alarm = "No motion was detected, so the differences between these maps are noise."
    if result.samples_may_differ:
        alarm = "No component was counted, so these maps do not show how the samples differ. See the verdict."
    return Template(markup.asset("explorer/explorer.html")).substitute(
        style=markup.asset("explorer/explorer.css"),
        alarm=markup.paragraph(alarm, "warning") if result.only_noise else "",
        reductions=escape(" ".join(reductions)),
        data=markup.script_data(data),
    )


def _motion(result: Result, extras: Extras) -> tuple[dict[str, Any] | None, list[str]]:
    if not (extras.deformed or extras.bodies or extras.atoms):
        return None, []
    from specvols_cli.report.explorer import motion  # a plain job's report does without its imports

    return motion.packed(result, extras)


def _reductions(result: Result, box: int, drawn: int, nodes: int) -> list[str]:
    """What the page leaves out."""
    mean = result.mean
    included = int(result.cloud.included.sum())
    notes = []
    if box < mean.box:
        notes.append(
            f"To keep this page small, its maps are coarser than the job's: {box} px of "
            f"{mean.field_of_view / box:.3g} Å, not {mean.box} px of {mean.pixel_size:.3g} Å."
        )
    if drawn < included:
        notes.append(f"The dots are a random sample of {drawn:,} of the {included:,} particles.")
    if result.landscape and nodes < len(result.landscape.energies):
        notes.append(f"The landscape shows only its {nodes:,} most populated places.")
    if included < mean.particle_count:
        notes.append("Excluded particles are not drawn.")
    if result.tilted:
        notes.append("A particle's view, defocus and micrograph are those of the first image of its tilt series.")
    if result.cloud.points.shape[1] > packing.MOST_COORDINATES:
        notes.append(f"Only the first {packing.MOST_COORDINATES} coordinates can be plotted.")
    return notes


def _maps(result: Result, box: int, own: OwnMaps | None, extras: Extras) -> dict[str, Any]:
    """At this box, which is smaller than the result's if other maps have taken some of the room."""
    field_of_view = result.mean.field_of_view
    weights = result.cloud.eigenvectors[result.cloud.sample]
    volumes = fourier.resize(result.volumes, box, dimensions=result.volumes.ndim - 1)
    variance = result.variance if box == result.box else variance_map(weights, volumes)
    mean = combine(weights.mean(0), volumes)
    resolutions = extras.local_resolution
    return {
        "planar": result.planar,
        "box": box,
        "pixelSize": field_of_view / box,
        "first": packing.exact(volumes[0]),  # it holds the mean, beside which the motion may be faint
        "others": [packing.rounded(volume) for volume in volumes[1:]],
        "landscape": own and own.packed(result.mean.volume, mean),
        "variance": packing.rounded(variance),
        "meanWeights": weights.mean(0).tolist(),
        "level": pictures.contour_level(mean),
        "focus": [voxel * box // result.box for voxel in result.focus[::-1]],
        "localResolution": None if resolutions is None else grids.quantity(resolutions, mean, field_of_view),
    }
