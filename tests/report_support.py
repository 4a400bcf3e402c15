"""Reading a report without a browser."""

import html
import re
import shlex
from dataclasses import replace
from unittest import mock

import numpy as np

from specvols_cli.analysis import quality_plots
from specvols_cli.formats.jobs.landscape_findings import Subunits
from specvols_cli.pipeline.job import Job
from specvols_cli.report.result import Result

TWO_SUBUNITS = Subunits(
    shares=np.array([[0.6, 0.5, 0.7], [0.4, 0.3, 0.5]]),
    chances=np.zeros((0, 2)),
    molecules=np.zeros(0),
    operators=np.zeros(0),
    counts=np.array([[0.5, 0.4, 0.6], [0.2, 0.1, 0.3], [0.3, 0.2, 0.4]]),
    coupling=np.array([0.5, 0.4, 0.6]),
    in_states=np.eye(2, dtype=int),
)


def without_deposit_figures():
    """A context in which `deposit` writes empty figures. They take most of its time, and no page shows them."""
    return mock.patch.object(quality_plots, "figure_files", return_value={"png": b"", "pdf": b""})


def result_of(folder):
    job = Job(folder)
    return Result.of(job.model(), job.particle_set().acquisition)


def saying(stage, **facts):
    """A stage's result with these entries in its summary."""
    return type(stage)(replace(stage.record, summary=stage.record.summary | facts))


def text_of(page):
    """What can be read of some HTML, folded or not."""
    without_code = re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", without_code)).split())


def section_of(page, name):
    return page.partition(f'<section id="{name}">')[2].partition("</section>")[0]


def commands_in(page, name):
    """The words after `specvols` of each command in a section."""
    lines = map(html.unescape, re.findall(r"<code>(specvols .*?)</code>", section_of(page, name)))
    return [shlex.split(line)[1:] for line in lines]
