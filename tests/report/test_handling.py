"""Steering the molecule with a mouse and with fingers, and finding the page as it was left."""

import shutil

import numpy as np
import pytest
from browser_support import DESKTOP, PHONE, RIGHT_ARROW, SHIFT, wait_for

pytestmark = pytest.mark.slow
RIGHT_BUTTON = 2


def camera(tab):
    return tab.run("return explorer.molecule.camera.state")


def middle_of_molecule(tab):
    """In pixels, to the right and down."""
    rows, columns = np.nonzero(tab.pixels("#surface").min(2) < 250)
    return np.array([columns.mean(), rows.mean()])


def test_the_view_can_be_panned_and_reset(tab, spin):
    tab.open(spin / "job")
    first = tab.picture("#surface")
    start = middle_of_molecule(tab)
    tab.pointer("surface", (0, 0), (40, 10), pressed=True, key=SHIFT)
    assert middle_of_molecule(tab) - start == pytest.approx([40, 10], abs=1)
    tab.pointer("surface", (0, 0), (-70, 0), pressed=True, button=RIGHT_BUTTON)
    assert middle_of_molecule(tab) - start == pytest.approx([-30, 10], abs=1)
    tab["surface"].send_keys(RIGHT_ARROW)
    tab["zoom-in"].click()
    tab["reset-view"].click()
    assert tab.picture("#surface") == first


def test_one_finger_turns_and_two_zoom_and_pan_while_the_page_stays(tab, spin):
    tab.open(spin / "job", PHONE)
    page = "return [scrollY, visualViewport.scale, getComputedStyle(document.getElementById('surface')).touchAction]"
    before = tab.run(page)
    first = camera(tab)
    tab.touch("surface", [(0, 60), (0, 20), (0, -20), (0, -60)])
    turned = camera(tab)
    assert np.arccos(np.dot(first["axes"]["up"], turned["axes"]["up"])) == pytest.approx(1.2, abs=0.02)

    tab.touch("surface", [(0, 30), (0, 45), (0, 60)], [(0, -30), (0, -45), (0, -60)])
    assert camera(tab)["zoom"] == pytest.approx(2) and camera(tab)["axes"] == turned["axes"]
    tab["reset-view"].click()
    start = middle_of_molecule(tab)
    tab.touch("surface", [(0, 60), (15, 60), (30, 60)], [(0, -60), (15, -60), (30, -60)])
    assert middle_of_molecule(tab) - start == pytest.approx([30, 0], abs=1)
    assert tab.run(page) == before and before[1:] == [1, "none"]


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_pause_is_where_play_was(tab, complete, size):
    place = "const {x, y, width} = document.getElementById('play').getBoundingClientRect(); return [x, y, width]"
    tab.open(complete / "job", size)
    tab.choose("map-view", "deformed map")  # whose legend changes with the frame
    before = tab.run(place)
    tab["play"].click()
    wait_for(lambda: "frame" in tab.text("showing"))
    assert tab.text("play") == "Pause" and tab.run(place) == before
    tab["play"].click()
    assert tab.text("play") == "Play the main motion" and tab.run(place) == before
    assert tab.run("return document.documentElement.scrollWidth") <= size[0]


def seen(tab):
    return [tab.picture("#surface"), tab.picture("#cloud"), tab.text("showing"), tab.text("count")]


def test_the_view_and_the_lasso_outlive_a_reload_and_a_step_back(tab, complete, spin, tmp_path):
    report = shutil.copy(complete / "job/report.html", tmp_path / "report.html")
    tab.open(tmp_path)
    first = seen(tab)
    tab.choose("map-view", "deformed map")
    tab.choose("map-colour", "local resolution")
    tab.slide("contour", 70)
    tab.pointer("surface", (0, 0), (60, 20), pressed=True)
    tab.choose("up", "eigenvector 2")
    tab.choose("dot-colour", "view")
    tab.pointer("cloud", (0, -200), (-200, 0), (0, 200), pressed=True)
    tab.slide("frame", 5)
    left = seen(tab)
    assert all(now != before for now, before in zip(left, first, strict=True))

    tab.driver.refresh()
    assert seen(tab) == left
    tab.driver.get("about:blank")
    tab.driver.back()
    assert seen(tab) == left

    shutil.copy(spin / "job/report.html", report)  # as if the job had been run again
    tab.driver.refresh()
    assert "the mean" in tab.text("showing") and not tab.text("count")
