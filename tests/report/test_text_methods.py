"""The Methods: what they tell, and that their commands make the same page again."""

import html
import os
import re
import shlex
import shutil
from dataclasses import replace

import pytest
from report_support import result_of, saying, section_of, text_of, without_deposit_figures
from support import ok

from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.session import Session
from specvols_cli.pipeline.tools import recipe
from specvols_cli.report.sections.methods import methods

pytestmark = pytest.mark.slow


def listed_commands(job):
    block = re.search(r"<pre>(.*?)</pre>", section_of((job / "report.html").read_text(), "methods"), re.DOTALL)[1]
    return html.unescape(block).splitlines()


def run_all(lines):
    for program, *words in map(shlex.split, lines):
        os.chdir(*words) if program == "cd" else ok(*words)


def figures(job):
    """All that the page says, but for the names of folders and the commands that hold them."""
    page = (job / "report.html").read_text()
    return text_of(
        re.sub(r"<(h1|title|pre)>(?:specvols|cd).*?</\1>|Written to [^<\"]*|\.\./", "", page, flags=re.DOTALL)
    )


def test_the_commands_make_every_figure_of_the_page_again(hinged, tmp_path, monkeypatch):
    job = shutil.copytree(hinged, tmp_path / "moved") / "job"
    monkeypatch.chdir(job)
    lines = listed_commands(job)
    assert [line.split()[1] for line in lines] == ["run", "bodies", "landscape", "deform", "deposit"]
    with without_deposit_figures():
        run_all(lines)
    assert figures(job / "repeat") == figures(job) and "For a paper" in figures(job)


def test_so_do_they_with_symmetry_stacks_elsewhere_and_an_option_that_stages_differ_in(tiny, monkeypatch):
    (tiny / "lists").mkdir()
    shutil.move(tiny / "data/particles.star", tiny / "lists")
    monkeypatch.chdir(tiny / "data")
    ok("mean", "../lists/particles.star", "-o", "../other", "--sym", "c2", "--mask", "../job/mask.mrc")
    (tiny / "z.txt").write_text("".join(f"{row % 300 % 17} {row % 300 % 7}\n" for row in range(600)))
    monkeypatch.chdir(tiny)
    ok("laplacian", "other", "--coords", "z.txt", "-r", 1)
    ok("specvols", "other", "--no-prior")
    ok("report", "other")
    monkeypatch.chdir(tiny / "other")
    lines = listed_commands(tiny / "other")
    assert lines[0] == "cd ../data" and len(lines) == 5
    run_all(lines)
    said = figures(tiny / "other")
    assert figures(tiny / "other/repeat") == said
    for words in ("expanded by C2 symmetry into 600 copies", "A supplied solvent mask", "1 eigenvector of", "imported"):
        assert words in said


def test_a_deposit_of_an_earlier_landscape_gets_that_one_made_too(hinged, tmp_path):
    project = shutil.copytree(hinged, tmp_path / "project")
    with (project / "job/landscape.npz").open("ab") as file:
        file.write(b"\0")  # still a landscape, but no longer the one that was deposited
    assert "that was deposited is gone" in recipe.commands(Session(Job(project / "job")))[-1]
    shutil.move(project / "landscape", project / "job")
    lines = recipe.commands(Session(Job(project / "job")))
    assert [line.split()[4] for line in lines if " landscape " in line] == [
        "repeat/landscape_deposited",
        "repeat/landscape",
    ]
    assert "--landscape repeat/landscape_deposited" in lines[-1]


def test_the_last_command_adds_what_the_page_was_asked_to_show(tiny, monkeypatch):
    monkeypatch.chdir(tiny)
    ok("report", "job", "--local-resolution")
    assert listed_commands(tiny / "job")[-1] == "specvols report repeat --local-resolution"


def test_the_paragraph_names_every_choice(hinged):
    result = result_of(hinged / "job")
    dropped = {"z": 9.0, "counted": False, "explained_by": "a detergent belt", "shares": {}}
    result = replace(
        result,
        covariance=saying(result.covariance, components=[*result.covariance.components, dropped]),
        landscape=replace(result.landscape, occupancies=result.landscape.share_intervals),
    )
    said = text_of(methods(result))
    for words in (
        "400 particles with a box of 20 pixels of 10.8 Å",
        "downsampled to 16 pixels of 13.5 Å",
        "2 conditions",
        "No symmetry",
        "A solvent mask was made from the mean",
        "supplied focus mask",
        "1 component stood above the noise, but was explained by a detergent belt",
        "smooth deformation",
        "2 rigid bodies",
        "the 2 states that had been asked for",
        "occupancy",
        "landscape seed = 0, maps = False, states = 2",
    ):
        assert words in said
