"""The explorer's lasso, and the selections that it saves."""

import json

import numpy as np
import pytest
from browser_support import PHONE, SHIFT
from matplotlib.path import Path as Outline
from support import ok, refused

import specvols_cli
from specvols_cli.analysis.lasso import inside
from specvols_cli.pipeline.job import Job

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("sampled", "up"), [(False, "coordinate 2"), (True, "eigenvector 2")])
def test_select_takes_exactly_the_particles_in_the_lasso(chromium, spin, reduced, tmp_path, sampled, up):
    job = Job(reduced if sampled else spin / "job")
    chromium.open(job.path)
    chromium.choose("up", up)
    corners = [(-200, -150), (180, -170), (190, -20), (0, -60), (60, 150), (-190, 120)]
    chromium.pointer("cloud", *corners, pressed=True)
    counted = int(chromium.text("count").split()[0].replace(",", ""))
    drawn, members = chromium.run(
        "const {rows} = explorer.dots.particles; return [[...rows], explorer.selection.lasso.members.map(i => rows[i])]"
    )
    dots, size = chromium.run("return [explorer.dots.cloud.pixels, explorer.dots.cloud.size]")
    from_centre = np.subtract(dots, [size["width"] / 2, size["height"] / 2])
    assert np.mean(Outline(corners).contains_points(from_centre) == np.isin(drawn, members)) > 0.98  # to a pixel
    file = chromium.download("save")
    ok("select", job.path, "--selection", file, "-o", tmp_path / "inside.star", "--csv", tmp_path / "inside.csv")
    rows = np.loadtxt(tmp_path / "inside.csv", int, delimiter=",", skiprows=1, usecols=0)

    outline = json.loads(file.read_text())["outline"]
    plane = np.c_[job.coordinates()[:, 0], job.eigenvectors()[:, 2] if sampled else job.coordinates()[:, 1]]
    expected = Outline(outline).contains_points(plane) & ~job.excluded()
    assert len(outline) == len(corners) and rows.tolist() == (np.flatnonzero(expected) + 1).tolist()
    assert set(members) == set(rows) & set(drawn) and 100 < counted == len(members) < len(drawn)
    assert (len(rows) > counted) == sampled == ("random sample" in chromium.text("reductions"))


def test_the_command_of_a_second_lasso_reads_the_second_download(tab, spin):
    tab.open(spin / "job")
    for side in (-190, 190):
        tab.pointer("cloud", (0, -150), (side, 0), (0, 150), pressed=True)
        saved = tab.download("save")
        assert f"--selection {saved.name} " in tab.text("select-command")
        drawn = tab.array("explorer.selection.lasso.parts[0].outline")
        assert np.array(json.loads(saved.read_text())["outline"]) == pytest.approx(drawn)


def members(tab):
    """The rows inside the lasso."""
    return set(tab.array("(explorer.selection.lasso?.members ?? []).map(i => explorer.dots.particles.rows[i])"))


def test_a_lasso_can_be_added_to_and_undone_and_outlives_a_stray_click(tab, spin, tmp_path):
    left, right = ([(0, -150), (side, 0), (0, 150)] for side in (-230, 230))
    tab.open(spin / "job")
    tab.pointer("cloud", *left, pressed=True)
    first = members(tab)
    tab.pointer("cloud", (100, 0), pressed=True)
    tab.pointer("cloud", (100, 0), (107, 0), (107, 7), (100, 7), pressed=True)
    tab.pointer("cloud", (-270, -200), (-260, -150), (-270, -100), pressed=True)  # around nothing
    assert members(tab) == first and "marked in black" in tab.text("showing")
    tab["show-lasso"].click()
    assert "inside the lasso" in tab.text("showing")

    tab.pointer("cloud", *right, pressed=True, key=SHIFT)
    second = members(tab)
    tab.choose("up", "eigenvector 3")
    tab["add"].click()
    tab.pointer("cloud", (-200, -240), (260, -240), (260, -100), (-200, -100), pressed=True)
    third = members(tab)
    assert set() < first < second < third
    selection = specvols_cli.select(spin / "job", tmp_path / "inside.star", selection=tab.download("save"))
    assert set(selection.rows) == third

    tab["clear"].click()
    for expected in (set(), third, second, first):
        assert members(tab) == expected
        tab["undo"].click()
    assert not members(tab) and not tab["undo"].is_enabled()


def test_a_finger_draws_a_lasso_once_it_is_asked_to(tab, spin):
    stroke = [(0, -120), (0, 0), (0, 100), (-120, 100), (-120, -120)]
    tab.open(spin / "job", PHONE)
    tab.touch("cloud", [(60, 0)])
    assert "marked in black" in tab.text("showing")
    tab["lasso"].click()
    tab.touch("cloud", stroke)
    first = members(tab)
    tab["add"].click()
    tab.touch("cloud", [(-x, y) for x, y in stroke])
    both = members(tab)
    assert set() < first < both
    tab.touch("cloud", [(0, 100), (0, 50), (-100, 0), (-100, -50)])  # this one scrolls
    assert members(tab) == both


def test_a_selection_from_another_result_or_a_broken_one_is_refused(tiny):
    job, file, output = tiny / "job", tiny / "lasso.json", tiny / "out.star"
    good = {
        "specvols_selection": 1,
        "result": Job(job).require("laplacian").token,
        "axes": ["coordinate 1", "coordinate 2"],
        "outline": [[0, -1e6], [1e6, 0], [0, 1e6]],
    }
    for change, naming in (
        ({"specvols_selection": 3}, "another version"),
        ({"specvols_selection": 2}, "no list of parts"),
        ({"specvols_selection": 2, "parts": [good, good | {"outline": []}]}, "part 2"),
        ({"axes": ["coordinate 1", "coordinate 99"]}, "coordinate 99"),
        ({"axes": "xy"}, "two axes"),
        ({"outline": [[0, 0], [1, 1]]}, "three corners"),
        ({"outline": [[0, 0], [1, float("nan")], [1, 0]]}, "corner 2"),
        ({"outline": [[1e6, 0], [2e6, 0], [1e6, 1]]}, "no particle"),
    ):
        file.write_text(json.dumps(good | change))
        refused("select", job, "--selection", file, "-o", output, naming=naming)
    refused("select", job, "--selection", job / "mean.mrc", "-o", output, naming="not a selection file")
    refused("select", job, "--selection", tiny / "absent.json", "-o", output, naming="absent.json")
    file.write_text(json.dumps(good))
    ok("select", job, "--selection", file, "-o", tiny / "half.star")
    ok("laplacian", job, "-r", 4, "--no-placement", "--force")
    refused("select", job, "--selection", file, "-o", output, naming=["lasso.json", "another result"])
    assert not output.exists()


def test_an_outline_that_crosses_itself_leaves_out_what_it_circles_twice():
    angles = np.arange(5) * 4 * np.pi / 5
    star = np.c_[np.cos(angles), np.sin(angles)]
    assert inside(star, np.array([0, 0.8, 1.1]), np.array([0, 0.01, 0])).tolist() == [False, True, False]
