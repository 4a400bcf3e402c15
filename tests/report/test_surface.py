"""The explorer's map, in real browsers."""

import re

import numpy as np
import pytest
from browser_support import RIGHT_ARROW, wait_for
from support import ok, relative_error, volume

from specvols_cli.imaging import fourier
from specvols_cli.simulation.scenes import FIELD_OF_VIEW

pytestmark = pytest.mark.slow


def test_the_surface_follows_the_pointer_and_the_controls(tab, spin):
    tab.open(spin / "job")
    seen = [tab.picture("#surface")]
    tab.pointer("cloud", (-120, 0))
    seen.append(tab.picture("#surface"))
    tab.pointer("surface", (0, 0))
    assert tab.picture("#surface") == seen[0]  # a place that was not clicked is not kept
    tab.pointer("cloud", (150, 0), pressed=True)
    tab.pointer("surface", (0, 0))
    for step in (
        lambda: None,
        lambda: tab.pointer("surface", (0, 0), (60, 20), pressed=True),
        tab["zoom-in"].click,
        lambda: tab["contour"].send_keys(RIGHT_ARROW * 3),
        lambda: tab.choose("map-colour", "gain and loss"),
        lambda: tab["frame"].send_keys(RIGHT_ARROW * 2),
    ):
        step()
        seen.append(tab.picture("#surface"))
    assert len(set(seen)) == len(seen) and "frame 3 of 24" in tab.text("showing")

    tab.choose("map-view", "slices")
    before = tab.picture("#slices canvas"), tab.picture("#cloud")
    tab["play"].click()
    wait_for(lambda: tab["frame"].get_property("value") != "3")
    tab["play"].click()
    assert tab.picture("#slices canvas") != before[0] and tab.picture("#cloud") != before[1]

    clouds = set()
    for colouring in ("crowding", "view", "contrast", "defocus (µm)"):
        tab.choose("dot-colour", colouring)
        clouds.add(tab.picture("#cloud"))
    assert len(clouds) == 4


def test_the_surface_of_a_ball_is_a_sphere_and_the_view_keeps_the_hand(chromium, spin):
    chromium.open(spin / "job")
    centre, radius = np.array([9.3, 11.6, 13.1]), 7
    ball = -np.linalg.norm(np.indices((24, 24, 24))[::-1].reshape(3, -1).T - centre, axis=1)
    mesh = chromium.run(f"return window.mesh = contour({ball.tolist()}, 24, {-radius}, (voxel) => voxel % 24)")
    normals = chromium.array("vertexNormals(vectorsOf(mesh.positions), mesh.triangles)").reshape(-1, 3)
    positions = np.reshape(mesh["positions"], (-1, 3))
    assert np.linalg.norm(positions - centre, axis=1) == pytest.approx(radius, abs=0.1)
    assert mesh["shares"] == pytest.approx(positions[:, 0])
    assert (np.sum(normals * (positions - centre), 1) > 0).all()
    enclosed = np.linalg.det(positions[np.reshape(mesh["triangles"], (-1, 3))]).sum() / 6
    assert enclosed == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.04)
    axes = chromium.run("return explorer.molecule.camera.axes")
    assert np.linalg.det([axes["right"], axes["up"], axes["near"]]) > 0.999


def test_a_particles_map_is_that_of_reconstruct(chromium, reduced, tmp_path):
    chromium.open(reduced)
    box = chromium.run("return explorer.molecule.maps.box")
    assert box < 32 and f"coarser than the job's: {box} px" in chromium.text("reductions")
    mean = fourier.resize(volume(reduced / "specvol_000.mrc"), box)
    chromium["single"].click()
    for place in ((-120, 0), (40, 90)):
        chromium.pointer("cloud", place)
        row = int(re.search(r"--rows (\d+)", chromium.text("map-command"))[1])
        ok("reconstruct", reduced, "--rows", row, "-o", tmp_path)
        expected = fourier.resize(volume(tmp_path / f"particle_{row:08d}.mrc"), box)
        shown = np.reshape(chromium.array("explorer.molecule.sum.map"), expected.shape)
        assert relative_error(shown - mean, expected - mean) < 0.02


def test_each_slice_has_its_position_and_a_true_scale_bar(tab, spin):
    tab.open(spin / "job")
    tab.choose("map-view", "slices")
    tab.run("")
    for axis, panel in zip("zyx", tab["slices"].find_elements("xpath", "div"), strict=True):
        slider = panel.find_element("tag name", "input")
        slider.send_keys(RIGHT_ARROW)
        tab.run("")
        position = int(slider.get_property("value")) * FIELD_OF_VIEW / 32
        words = panel.find_element("tag name", "output").text.split()
        assert words[::3] == [axis, "Å"] and float(words[2]) == pytest.approx(position, abs=0.051)
        side = min(panel.find_element("tag name", "canvas").size.values())
        bar = panel.find_element("class name", "scale-bar")
        assert bar.rect["width"] / side == pytest.approx(int(bar.text.removesuffix(" Å")) / FIELD_OF_VIEW, rel=0.02)
