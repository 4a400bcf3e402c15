"""The answer at the top of the page."""

import re
from dataclasses import replace

import numpy as np
import pytest

from specvols_cli.formats.jobs.results import BodiesResult
from specvols_cli.pipeline.job import Job
from specvols_cli.report import stills
from specvols_cli.report.answer import answer
from specvols_cli.report.result import Result

pytestmark = pytest.mark.slow


def saying(stage, **facts):
    """A stage's result with these entries in its summary."""
    return type(stage)(replace(stage.record, summary=stage.record.summary | facts))


def test_the_answer_tells_what_the_stages_found(spin):
    job = Job(spin / "job")
    result = Result.of(job.model(), job.particle_set().acquisition)
    body = {"map": "body_01.mrc", "share": 0.4, "resolution_before": 9, "resolution_after": 6, "motion": "Turns."}
    bodies = BodiesResult(result.laplacian.record)
    result = replace(
        result,
        warnings=["<b>one", "<b>two"],
        exclusion_counts={"junk": 2, "<b>blank": 5},
        laplacian=saying(result.laplacian, independence="Parts A and B move independently."),
        covariance=saying(result.covariance, search_limit="the data hold more components.", poses_refined=True),
        bodies=saying(bodies, bodies_verdict="2 bodies predict better.", bodies_help=True, bodies=[body]),
        cloud=replace(result.cloud, included=np.arange(2000) >= 7),
    )
    assert answer(replace(result, warnings=["The data hold more components."])).count("more components") == 1
    text = answer(result)
    assert "2 bodies predict" in text and "bodies.cxc" in text and "specvols bodies" not in text
    assert re.findall("<td>(.*?)</td>", stills.bodies(result)) == ["body_01.mrc", "40%", "9.0 Å", "6.0 Å", "Turns."]
    assert "<b>" not in text
    for words in ("two", "7 of 2,000", "blank (5); junk (2)", "A and B", "more components", "particles_refined.star"):
        assert words in text
