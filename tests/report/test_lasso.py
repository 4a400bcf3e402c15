"""The explorer's lasso, and the selections that it saves."""

import json

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from support import ok, refused

from specvols_cli.analysis.lasso import inside
from specvols_cli.pipeline.job import Job

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("sampled", "up"), [(False, "coordinate 2"), (True, "eigenvector 2")])
def test_select_takes_exactly_the_particles_in_the_lasso(tab, spin, reduced, tmp_path, sampled, up):
    job = Job(reduced if sampled else spin / "job")
    tab.open(job.path)
    tab.choose("up", up)
    corners = [(-200, -150), (180, -170), (190, -20), (0, -60), (60, 150), (-190, 120)]
    tab.pointer("cloud", *corners, pressed=True)
    counted = int(tab.text("count").split()[0].replace(",", ""))
    drawn, members = tab.run(
        "const {rows} = explorer.particles; return [[...rows], explorer.lasso.members.map(i => rows[i])]"
    )
    dots, size = tab.run("return [explorer.cloud.pixels, explorer.cloud.size]")
    from_centre = np.subtract(dots, [size["width"] / 2, size["height"] / 2])
    assert np.mean(Outline(corners).contains_points(from_centre) == np.isin(drawn, members)) > 0.98  # to a pixel
    file = tab.download("save")
    ok("select", job.path, "--selection", file, "-o", tmp_path / "inside.star", "--csv", tmp_path / "inside.csv")
    rows = np.loadtxt(tmp_path / "inside.csv", int, delimiter=",", skiprows=1, usecols=0)

    outline = json.loads(file.read_text())["outline"]
    plane = np.c_[job.coordinates()[:, 0], job.eigenvectors()[:, 2] if sampled else job.coordinates()[:, 1]]
    expected = Outline(outline).contains_points(plane) & ~job.excluded()
    assert len(outline) == len(corners) and rows.tolist() == (np.flatnonzero(expected) + 1).tolist()
    assert set(members) == set(rows) & set(drawn) and 100 < counted == len(members) < len(drawn)
    assert (len(rows) > counted) == sampled == ("random sample" in tab.text("reductions"))


def test_the_command_of_a_second_lasso_reads_the_second_download(tab, spin):
    tab.open(spin / "job")
    for side in (-190, 190):
        tab.pointer("cloud", (0, -150), (side, 0), (0, 150), pressed=True)
        saved = tab.download("save")
        assert f"--selection {saved.name} " in tab.text("select-command")
        assert json.loads(saved.read_text())["outline"] == tab.run("return explorer.lasso.outline")


def test_a_selection_from_another_result_or_a_broken_one_is_refused(tiny):
    job, file, output = tiny / "job", tiny / "lasso.json", tiny / "out.star"
    good = {
        "specvols_selection": 1,
        "result": Job(job).require("laplacian").token,
        "axes": ["coordinate 1", "coordinate 2"],
        "outline": [[0, -1e6], [1e6, 0], [0, 1e6]],
    }
    for change, naming in (
        ({"specvols_selection": 2}, "another version"),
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
