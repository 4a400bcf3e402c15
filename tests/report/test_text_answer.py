"""The top of the page: what was found, and the commands that it suggests."""

import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from report_support import commands_in, result_of, saying, text_of
from support import ok

from specvols_cli.analysis.next_steps import next_steps
from specvols_cli.pipeline.job import Job
from specvols_cli.report.answer import answer
from specvols_cli.report.older import in_todays_words
from specvols_cli.report.sections.methods import methods

pytestmark = pytest.mark.slow


def test_the_answer_tells_what_the_stages_found(spin):
    result = result_of(spin / "job")
    result = replace(
        result,
        warnings=["<b>one", "<b>two"],
        exclusion_counts={"junk": 2, "<b>blank": 5},
        laplacian=saying(result.laplacian, independence="Parts A and B move independently."),
        covariance=saying(result.covariance, search_limit="the data hold more components.", poses_refined=True),
        cloud=replace(result.cloud, included=np.arange(2000) >= 7),
    )
    assert answer(replace(result, warnings=["The data hold more components."])).count("more components") == 1
    text = answer(result)
    assert "<b>" not in text
    for words in ("two", "7 of 2,000", "blank (5); junk (2)", "A and B", "more components", "particles_refined.star"):
        assert words in text
    assert "7 were excluded from every fit (<b>blank, 5; junk, 2)" in text_of(methods(result))


def test_a_resolution_is_marked_only_at_nyquist(spin):
    result = result_of(spin / "job")
    for pixels, marked in ((2, True), (2.2, False)):
        mean = saying(result.mean, resolution=round(pixels * result.mean.pixel_size, 2))
        assert ("Å (Nyquist)" in answer(replace(result, mean=mean))) == marked


def test_every_suggested_command_runs_from_the_pages_folder_wherever_that_has_moved(hinged, tmp_path, monkeypatch):
    job = shutil.copytree(hinged, tmp_path / "moved, with a space") / "job"
    (job / "deposit.npz").unlink()
    (job / "movie_bodies").write_text("the user's")
    monkeypatch.chdir(job)
    ok("report", ".")
    suggested = commands_in((job / "report.html").read_text(), "next")
    assert [words[0] for words in suggested][:2] == ["movie", "movie"]
    assert suggested.pop(2) == ["deposit", ".", "--landscape", ".", "-o", "deposit"]  # which the fixture has run
    outputs = [words[words.index("-o") + 1] for words in suggested]
    assert len(set(outputs)) == len(outputs) and "movie_bodies_2" in outputs
    for words in suggested:
        ok(*words, *["--frames", 2] * (words[0] == "movie"))
    assert all((job / output).exists() for output in outputs)


def test_the_terminal_suggests_what_the_page_does_first_and_writes_into_the_job(hinged, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(hinged, tmp_path / "project"))
    shutil.move("job", "-my job")
    line = ok("deform", "./-my job").err.splitlines()[-1]
    words = shlex.split(line.removeprefix("Next: "), comments=True)
    assert words[:3] == ["specvols", "movie", "./-my job"] and words[-1].startswith("./-my job/movie")


def test_a_job_with_conditions_is_sent_to_landscape_before_deform(hinged, tmp_path):
    job = Job(shutil.copytree(hinged / "job", tmp_path / "job"))
    for stage in ("landscape", "deform"):
        (job.path / f"{stage}.npz").unlink()
    first, second, *_ = next_steps(job, Path("job"))
    assert (first.command, second.command) == ("specvols landscape job --maps -o job/landscape", "specvols deform job")


def test_an_earlier_releases_sentences_are_reworded_but_not_the_names_in_them():
    stored = "off by about 2.0 degrees per axis and about 1.0 A per axis, optimistic up to 11 A. Condition 2 A differs."
    assert in_todays_words(stored) == (
        "off by about 2.0° per axis and about 1.0 Å per axis, optimistic up to 11 Å. Condition 2 A differs."
    )
    stored = "2 bodies predict held-out particles no better (+0.01 +- 0.05 in log likelihood per particle)."
    assert in_todays_words(stored) == "2 bodies explain the images no better."
