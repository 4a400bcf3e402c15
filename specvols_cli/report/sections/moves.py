"""For the first screen: what moves, and by how much, from the best that the job has."""

from html import escape

import numpy as np

from specvols_cli.analysis import paths, surfaces
from specvols_cli.report import markup, portraits
from specvols_cli.report.result import Result
from specvols_cli.report.sections import bodies, conditions, deformation
from specvols_cli.report.states import share_text
from specvols_cli.runtime import words
from specvols_cli.stages.volumes.reconstruct import combine


def shows_bodies(result: Result) -> bool:
    return bool(result.bodies and result.bodies.helps)


def _extent(result: Result) -> list[str]:
    """Where no model says where the density goes, the maps still show how far their surface does."""
    assert result.path
    weights = result.path.weights
    apart = weights[:, None] - weights
    distances = np.sum(apart @ paths.volume_metric(result.volumes) * apart, -1)
    ends = np.unravel_index(distances.argmax(), distances.shape)
    first, second = (combine(weights[end], result.volumes) for end in ends)
    shift = surfaces.farthest_shift(first, second, result.level)
    told = ["The yellow and red parts differ most between the particles."]
    if shift is not None:
        told.append(
            f"Along the main motion the surface shifts by up to {shift * result.pixel_size:.0f} Å, as parts move, or "
            "come and go. A part may move farther than its outline does."
        )
    return told


def _variance_picture(result: Result) -> str:
    spread = np.sqrt(result.variance.clip(0))
    limits = (0, portraits.strongest([view.sampled(spread) for view in result.views]))
    drawn = portraits.coloured(result.views, spread, limits, portraits.HEAT, result.mean.field_of_view)
    key = markup.ramp_key("steady", portraits.HEAT, "varies most")
    return markup.captioned(drawn + key, "The average map, coloured by how much the density varies.")


def _of_parts(result: Result) -> list[str]:
    told = [result.laplacian.independence] if result.laplacian.independence else []
    if landscape := result.landscape:
        if len(landscape.occupancies):
            told.append(f"The masked region is occupied in {share_text(*landscape.occupancies[0])} of the particles.")
        told += landscape.summaries()
        told += [conditions.largest_change(landscape.comparison)] if landscape.comparison else []
    return [words.capitalised(sentence) for sentence in told if sentence]


def moves(result: Result) -> str:
    of_parts = _of_parts(result)
    if not result.shows_motion:
        return markup.bullets(map(escape, of_parts)) if of_parts else ""
    measured = [" ".join(bodies.sentences(result))] if shows_bodies(result) else []
    if result.deform and result.deform.helps:
        measured.append(" ".join(deformation.sentences(result)))
    if shows_bodies(result):
        picture = bodies.picture(result)
    elif deformation.moves(result):
        picture = deformation.picture(result)
    else:
        picture = _variance_picture(result)
        measured.insert(0, " ".join(_extent(result)))
    unbroken = (
        escape(sentence).replace(" Å", "&nbsp;Å").replace(" ± ", "&nbsp;±&nbsp;") for sentence in measured + of_parts
    )
    told = markup.section("What moves", markup.bullets(unbroken))
    return f'<div id="moves" class="pair">{told}{picture}</div>'
