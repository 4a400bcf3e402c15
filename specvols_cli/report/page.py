"""The report: one HTML page that needs nothing else."""

from collections.abc import Sequence
from dataclasses import replace
from html import escape
from string import Template

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.report import markup, stills
from specvols_cli.report.answer import answer
from specvols_cli.report.explorer import SCRIPTS, Extras, explorer
from specvols_cli.report.methods import methods
from specvols_cli.report.paper import paper
from specvols_cli.report.result import Result, Shown
from specvols_cli.runtime import threads

# The places in page.html, and what fills each.
_PARTS = {
    "nuisances": stills.nuisances,
    "motion": stills.motion,
    "resolution": stills.resolution,
    "evidence": stills.evidence,
    "states": stills.states,
    "bodies": stills.bodies,
    "maps": stills.maps,
    "answer": answer,
    "paper": paper,
    "methods": methods,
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
