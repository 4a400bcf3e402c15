"""The report in a real browser, and the selections that it saves."""

import json
import os
import re
import shlex
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from numpy.lib.stride_tricks import sliding_window_view
from support import ok, refused, relative_error, volume

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.lasso import inside
from specvols_cli.analysis.paths import MoviePath
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.results import BodiesResult
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.job import Job
from specvols_cli.report import packing, page, stills
from specvols_cli.report.answer import answer
from specvols_cli.report.result import Result

pytestmark = pytest.mark.slow

RIGHT_ARROW = "\ue014"
FLAGS = (
    "headless use-angle=swiftshader enable-unsafe-swiftshader disable-gpu-compositing disable-accelerated-2d-canvas "
    "window-size=1280,1100 disable-quic no-first-run disable-background-networking disable-component-update "
    "disable-sync"
)


class Tab:
    """A page in Chromium, used as a person would."""

    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def open(self, job):
        self.driver.get((job / "report.html").as_uri())
        self.run("document.getElementById('explorer').scrollIntoView()")

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def run(self, script):
        """Once all that is pending has been drawn."""
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
        return self.driver.execute_script(script)

    def text(self, name):
        self.run("")
        return self[name].text

    def picture(self, selector):
        return self.run(f"return document.querySelector('{selector}').toDataURL()")

    def choose(self, name, text):
        self[name].find_element("xpath", f"option[. = '{text}']").click()

    def pointer(self, name, *places, pressed=False):
        """Move through places that are counted in pixels from the element's centre."""
        from selenium.webdriver import ActionChains

        actions = ActionChains(self.driver, duration=0).move_to_element_with_offset(self[name], *places[0])
        if pressed:
            actions.click_and_hold()
        for place in places[1:]:
            actions.move_to_element_with_offset(self[name], *place)
        (actions.release() if pressed else actions).perform()

    def save_selection(self):
        """The download that the page's command names."""
        self["save"].click()
        command = shlex.split(self.text("select-command"))
        saved = self.downloads / command[command.index("--selection") + 1]
        for _ in range(600):
            if saved.exists() and saved.stat().st_size:
                break
            time.sleep(0.05)
        return saved

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("Chromium and its driver are not installed")
    options, downloads = webdriver.ChromeOptions(), tmp_path_factory.mktemp("downloads")
    options.binary_location = shutil.which("chromium")
    flags = [*FLAGS.split(), "host-resolver-rules=MAP * ~NOTFOUND", f"user-data-dir={tmp_path_factory.mktemp('user')}"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield Tab(driver, downloads)


@pytest.fixture
def tab(browser):
    yield browser
    assert browser.errors() == []


@pytest.fixture(scope="module")
def reduced(spin, tmp_path_factory):
    """A job whose page has had to coarsen its maps and sample its particles."""
    job = shutil.copytree(spin / "job", tmp_path_factory.mktemp("reduced") / "job")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "MAP_BYTES", 300_000)
        patch.setattr(packing, "PARTICLE_BYTES", 80_000)
        ok("report", job)
    return job


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("spin", "Motion detected"), ("two_state", "Motion detected"), ("still", "No motion detected")],
)
def test_the_page_works_offline(tab, request, name, verdict):
    tab.open(request.getfixturevalue(name) / "job")
    assert tab.text("verdict").startswith(verdict)
    assert ("maps are noise" in tab.text("explorer")) == (name == "still")
    assert "coarser" not in tab.text("explorer") and "sample" not in tab.text("explorer")
    assert tab.run("return [...document.images].every(i => i.naturalWidth > 0 && i.src.startsWith('data:'))")
    assert tab.run("return performance.getEntriesByType('resource').length") == 0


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
    tab.driver.execute_async_script("setInterval(() => byId('frame').value == 3 || arguments[0](), 20)")
    tab["play"].click()
    assert tab.picture("#slices canvas") != before[0] and tab.picture("#cloud") != before[1]

    clouds = set()
    for colouring in ("crowding", "view", "contrast", "defocus (µm)"):
        tab.choose("dot-colour", colouring)
        clouds.add(tab.picture("#cloud"))
    assert len(clouds) == 4


def test_the_surface_of_a_ball_is_a_sphere_and_the_view_keeps_the_hand(tab, spin):
    tab.open(spin / "job")
    centre, radius = np.array([9.3, 11.6, 13.1]), 7
    ball = -np.linalg.norm(np.indices((24, 24, 24))[::-1].reshape(3, -1).T - centre, axis=1)
    mesh = tab.run(f"return contour({ball.tolist()}, 24, {-radius}, (voxel) => voxel % 24)")
    positions = np.reshape(mesh["positions"], (-1, 3))
    assert np.linalg.norm(positions - centre, axis=1) == pytest.approx(radius, abs=0.1)
    assert mesh["shares"] == pytest.approx(positions[:, 0])
    assert (np.sum(np.reshape(mesh["normals"], (-1, 3)) * (positions - centre), 1) > 0).all()
    enclosed = np.linalg.det(positions[np.reshape(mesh["triangles"], (-1, 3))]).sum() / 6
    assert enclosed == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.04)
    assert np.linalg.det(tab.run("const {right, up, near} = explorer.surface.axes; return [right, up, near]")) > 0.999


def test_a_particles_map_is_that_of_reconstruct(tab, reduced, tmp_path):
    tab.open(reduced)
    box = tab.run("return explorer.maps.box")
    assert box < 32 and f"coarser than the job's: {box} px" in tab.text("reductions")
    mean = fourier.resize(volume(reduced / "specvol_000.mrc"), box)
    tab["single"].click()
    for place in ((-120, 0), (40, 90)):
        tab.pointer("cloud", place)
        row = int(re.search(r"--rows (\d+)", tab.text("map-command"))[1])
        ok("reconstruct", reduced, "--rows", row, "-o", tmp_path)
        expected = fourier.resize(volume(tmp_path / f"particle_{row:08d}.mrc"), box)
        shown = np.reshape(tab.run("return Array.from(explorer.surface.shown[0])"), expected.shape)
        assert relative_error(shown - mean, expected - mean) < 0.02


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
    file = tab.save_selection()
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
        saved = json.loads(tab.save_selection().read_text())
        assert saved["outline"] == tab.run("return explorer.lasso.outline")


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


def test_without_webgl_there_are_slices_and_still_pictures(tab, spin):
    source = (
        "const getContext = HTMLCanvasElement.prototype.getContext;"
        "HTMLCanvasElement.prototype.getContext = function (kind) {"
        "  return kind === '2d' ? getContext.call(this, kind) : null };"
    )
    added = tab.driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": source})
    tab.open(spin / "job")
    tab.driver.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", added)
    assert "no WebGL" in tab.text("explorer") and "Spectral volume 1" in tab.text("stills")
    before = tab.picture("#slices canvas")
    tab.pointer("cloud", (-120, 0))
    assert tab["slices"].is_displayed() and tab.picture("#slices canvas") != before


def test_the_landscapes_states_and_places_can_be_shown(tab, two_state, tmp_path):
    job = Job(shutil.copytree(two_state, tmp_path / "project") / "job")
    ok("landscape", job.path, "-o", tmp_path / "landscape")
    found = landscapes.latest(job)
    tab.open(job.path)
    assert f"{found.shares[1]:.1%}" in tab.text("answer") and "specvols landscape" not in tab.text("answer")
    result = Result.of(job.model(), job.particle_set().acquisition)
    assert "A doubt." in answer(replace(result, landscape=replace(found, warnings=["A doubt."])))
    tab["dot-legend"].find_elements("tag name", "button")[1].click()
    shown = tab.run("return Array.from(explorer.map)")
    assert relative_error(shown, np.tensordot(found.weights[1], job.volumes(), 1).ravel()) < 0.01
    command = shlex.split(tab.text("map-command"))
    assert ok(*command[1:-1], tmp_path / "state.star").out.startswith(f"{found.counts[1]} of")
    pixel, size = tab.run("return [explorer.cloud.pixelOf(explorer.states[0]), explorer.cloud.size]")
    number = round(pixel[0] - size["width"] / 2), round(pixel[1] - size["height"] / 2)
    tab.pointer("cloud", number, pressed=True)
    assert tab.text("showing").startswith("Showing state 1,")
    assert tab.run("return [...explorer.view.weights]") == pytest.approx(found.weights[0], abs=1e-6)
    tab.choose("dot-colour", "landscape")
    tab.pointer("cloud", (0, 0))
    energy = float(re.search(r"free energy of ([\d.]+)", tab.text("showing"))[1])
    alike = np.isclose(found.node_weights, tab.run("return [...explorer.view.weights]"), atol=1e-6).all(1)
    assert energy == pytest.approx(found.energies[alike].min(), abs=0.06)  # of nodes in one place, the lowest is on top


def test_a_plain_stack_shows_images(tab, tmp_path):
    ok("simulate", "clock2d", "-o", tmp_path / "data", "--box", 24, "-n", 300)
    ok("run", tmp_path / "data/particles.mrcs", "-o", tmp_path / "job")
    tab.open(tmp_path / "job")
    before = tab.picture("#slices canvas")
    tab.pointer("cloud", (-220, -200), (0, -200), (0, 150), (-220, 150), pressed=True)
    assert tab.text("verdict").startswith("Not tested") and tab.picture("#slices canvas") != before
    assert "inside the lasso" in tab.text("count") and not tab["save"].is_displayed()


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


def test_file_names_stay_text(tab, tiny):
    name = "<!--<script><img src=x onerror=console.error(1)> $title & 'é"
    ok("specvols", tiny / name, "--from", tiny / "job", "--diagonal")
    ok("report", tiny / name)
    tab.open(tiny / name)
    assert name in tab.driver.find_element("tag name", "h1").text
    assert "<img src=x" in tab.driver.find_element("tag name", "pre").text
    tab["single"].click()
    tab.pointer("cloud", (0, 0))
    assert shlex.split(tab.text("map-command"))[2] == str(tiny / name)


@pytest.mark.parametrize("r", [64, 18])  # 18 fills the maps' room at the largest box, whose pictures are the largest
def test_a_million_particles_of_400_px_fit_into_25_mb(spin, monkeypatch, r):
    """With maps of pure noise, which no picture can compress."""
    job, rng, n, d = Job(spin / "job"), np.random.default_rng(0), 1_000_000, 24
    small = Result.of(job.model(), job.particle_set().acquisition)
    noise = rng.normal(size=n + 100)
    cloud = Cloud(sliding_window_view(noise, d)[:n], sliding_window_view(noise, r)[:n], np.ones(r), np.ones(n, bool), 1)
    volumes = rng.standard_normal((r, *[packing.page_box(400, r, False)] * 3), np.float32)
    repeated = np.arange(len(cloud.sample)) % len(small.sampled)
    large = replace(
        small,
        mean=saying(small.mean, particles=n, box=400),
        laplacian=saying(small.laplacian, r=r),
        cloud=cloud,
        sampled=small.sampled.take(repeated),
        molecule=np.arange(n),
        contrast=small.contrast[repeated],
        volumes=volumes,
        variance=volumes[0] ** 2,
        path=MoviePath(cloud.eigenvectors[:24], cloud.points[:24], False, np.zeros(n), np.zeros(24, bool)),
    )
    monkeypatch.setattr(Result, "of", lambda job, acquisition: large)
    text = page.render(job.model(), None)
    assert len(text.encode()) <= 25e6
    assert "not 400 px" in text and "of the 1,000,000 particles" in text
