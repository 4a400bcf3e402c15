"""The parts that move rigidly, each in its own colour."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor

from specvols_cli.analysis import pictures, surfaces
from specvols_cli.analysis.body_motion import Mode
from specvols_cli.analysis.surfaces import View
from specvols_cli.formats.jobs.results import BodyEntry
from specvols_cli.imaging import twists
from specvols_cli.report import markup, portraits
from specvols_cli.report.result import Result
from specvols_cli.runtime import words

_ARC_STEPS = 7
_MOST_TOLD = 3  # bodies on the first screen
_MOST_DRAWN = 12  # with a picture each
_HIDDEN = 0.5  # of a body's largest area in any view
_PLAIN_NAMES = {"gray": "grey", "royalblue": "blue", "seagreen": "green", "orchid": "pink", "sienna": "brown"}


def named(number: int) -> str:
    """Such as "body 2 (orange)"."""
    colour = pictures.body_colour(number)[0]
    return f"body {number} ({_PLAIN_NAMES.get(colour, colour)})"


def entries(result: Result) -> list[BodyEntry]:
    return result.bodies.entries if result.bodies else []


def stillest(bodies: list[BodyEntry]) -> BodyEntry:
    """That against which the others' motions are measured."""
    return min(bodies, key=lambda body: len(body["modes"]))


def _in_short(mode: dict[str, Any]) -> str:
    if mode["kind"] == "shift":
        return f"shifts by {mode['angstroms']:.1f} Å"
    return f"turns by {mode['degrees']:.0f}°, which moves it by {mode['angstroms']:.1f} Å"


def sentences(result: Result) -> list[str]:
    """For the first screen: the bodies that move farthest."""
    bodies = entries(result)
    moving = sorted((body for body in bodies if body["modes"]), key=lambda body: -body["modes"][0]["angstroms"])
    told = [
        f"{words.capitalised(named(body['number']))}, {body['share']:.0%} of the molecule, "
        f"{_in_short(body['modes'][0])}."
        for body in moving[:_MOST_TOLD]
    ]
    if untold := len(moving) - len(told):
        told.append(f"{words.counted(untold, 'other body moves', 'other bodies move')} less.")
    against = named(stillest(bodies)["number"])
    return [*told, f"That is against {against}, over the range that holds 98% of the particles."]


@dataclass(frozen=True)
class _Assembly:
    bodies: list[BodyEntry]
    maps: NDArray  # (K, B, B, B)
    views: list[View]
    field_of_view: float

    @classmethod
    def of(cls, result: Result) -> "_Assembly":
        maps = result.body_maps
        whole = maps.sum(0)
        views = surfaces.views(whole, pictures.contour_level(whole))
        return cls(entries(result), maps, views, result.mean.field_of_view)

    def owners(self, places: NDArray) -> NDArray:
        """(m,) from 0: the body that is densest at each place."""
        return np.argmax([surfaces.sampled(volume, places) for volume in self.maps], 0)

    def portrait(self, view: View, shown: list[BodyEntry]) -> str:
        """The other bodies are pale, and have no arrows."""
        colours = np.tile(ImageColor.getrgb(portraits.PALE), (len(self.bodies), 1))
        ways = np.zeros((len(self.bodies), _ARC_STEPS, 6))
        for body in shown:
            colours[body["number"] - 1] = ImageColor.getrgb(pictures.body_colour(body["number"])[1])
            if body["modes"]:
                start, end = body["modes"][0]["ends"]
                ways[body["number"] - 1] = np.linspace(start, end, _ARC_STEPS)

        def paths(places: NDArray) -> NDArray:
            rotations, shifts = twists.motions(ways[self.owners(places)])
            return np.einsum("msij,mj->msi", rotations, places) + shifts

        return portraits.portrait(view, colours[self.owners(view.places)], self.field_of_view, paths)

    def best_view(self, body: BodyEntry) -> View:
        """Of those in which it is not hidden, that along the axis of its turn, or across its shift."""
        seen = np.array([np.count_nonzero(self.owners(view.places) == body["number"] - 1) for view in self.views])
        if not body["modes"]:
            return self.views[seen.argmax()]
        mode = body["modes"][0]
        along = np.abs([view.axes[2] @ mode["axis"] for view in self.views])
        merits = along if mode["kind"] == "turn" else 1 - along
        return self.views[np.where(seen >= _HIDDEN * seen.max(), merits, -1).argmax()]


def picture(result: Result) -> str:
    assembly = _Assembly.of(result)
    views = portraits.row([assembly.portrait(view, assembly.bodies) for view in assembly.views])
    colours = {f"body {body['number']}": pictures.body_colour(body["number"])[1] for body in assembly.bodies}
    return markup.captioned(views + markup.key(colours), "The arrows span each body's main motion, to scale.")


def _motion(body: BodyEntry) -> str:
    modes = [Mode(**mode) for mode in body["modes"]]
    if not modes:
        return "The others' motions are measured against it."
    shares = [f" ({mode.share:.0%} of its motion)" * (len(modes) > 1) for mode in modes]
    return " ".join(f"It {mode.sentence()}{share}." for mode, share in zip(modes, shares, strict=True))


def _card(result: Result, body: BodyEntry, drawing: str) -> str:
    number = body["number"]
    facts = {
        "Map": body["map"],
        "Mass": f"{body['share']:.0%}",
        "Resolution in the mean": result.resolution(body["resolution_before"]),
        "As a body": result.resolution(body["resolution_after"]),
    }
    title = f"<h3>{markup.swatch(pictures.body_colour(number)[1])}{escape(words.capitalised(named(number)))}</h3>"
    return f'<div class="card">{drawing}<div>{title}{markup.facts(facts)}{markup.paragraph(_motion(body))}</div></div>'


def section(result: Result) -> str:
    if not (result.bodies and entries(result)):
        return ""
    assembly = _Assembly.of(result)
    cards = []
    for body in assembly.bodies:
        drawing = assembly.portrait(assembly.best_view(body), [body]) if body["number"] <= _MOST_DRAWN else ""
        cards.append(_card(result, body, drawing))
    text = (
        "Parts that move rigidly, each reconstructed from all particles. Places are x, y and z from the box's centre."
    )
    if not result.bodies.helps:
        text += " These bodies explain the images no better than the spectral volumes alone, so do not rely on them."
    return markup.section("The bodies", markup.paragraph(text), markup.grid(cards, "cards"), name="bodies")
