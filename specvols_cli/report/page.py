"""The report: one HTML page that needs nothing else."""

from collections.abc import Sequence
from dataclasses import replace
from html import escape
from string import Template

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.report import markup
from specvols_cli.report.answer import answer
from specvols_cli.report.explorer import SCRIPTS, Extras, explorer
from specvols_cli.report.result import Result, Shown
from specvols_cli.report.sections import (
    bodies,
    conditions,
    deformation,
    evidence,
    methods,
    moves,
    paper,
    populations,
    stills,
)
from specvols_cli.runtime import threads

# The places in page.html, and what fills each.
_PARTS = {
    "answer": answer,
    "states": populations.states,
    "subunits": populations.subunits,
    "conditions": conditions.section,
    "bodies": bodies.section,
    "deformation": lambda result: deformation.section(result, with_picture=moves.shows_bodies(result)),
    "motion": stills.motion,
    "maps": stills.maps,
    "evidence": evidence.reality,
    "resolution": evidence.resolution,
    "nuisances": evidence.nuisances,
    "paper": paper.paper,
    "methods": methods.methods,
}


def render(model: Shown, acquisition: Acquisition, extras: Extras | None = None, commands: Sequence[str] = ()) -> str:
    """The page for a finished job, with the maps of this model of it. `commands` make that job again."""
    result = replace(Result.of(model, acquisition), commands=commands)
    makers = {"explorer": lambda result: explorer(result, extras), **_PARTS}
    parts = threads.each(lambda make: make(result), makers.values())
    page = Template(markup.asset("page.html")).substitute(
        dict(zip(makers, parts, strict=True)),
        title=escape(model.job.path.resolve().name),
        style=markup.asset("page.css"),
        script="\n".join(map(markup.asset, SCRIPTS)),
    )
    return page.encode(errors="replace").decode()  # a file's name need not be valid UTF-8
