"""The report: one HTML page that needs nothing else."""

from html import escape
from string import Template

from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.report import markup, stills
from specvols_cli.report.answer import answer
from specvols_cli.report.explorer import SCRIPTS, explorer
from specvols_cli.report.methods import methods
from specvols_cli.report.paper import paper
from specvols_cli.report.result import Result, Shown
from specvols_cli.runtime import threads

# The places in page.html, and what fills each.
_PARTS = {
    "explorer": explorer,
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


def render(model: Shown, acquisition: Acquisition) -> str:
    """The page for a finished job, with the maps of this model of it."""
    result = Result.of(model, acquisition)
    parts = threads.each(lambda make: make(result), _PARTS.values())
    page = Template(markup.asset("page.html")).substitute(
        dict(zip(_PARTS, parts, strict=True)),
        title=escape(model.job.path.resolve().name),
        style=markup.asset("page.css"),
        script="\n".join(map(markup.asset, SCRIPTS)),
    )
    return page.encode(errors="replace").decode()  # a file's name need not be valid UTF-8
