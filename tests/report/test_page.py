"""The page as a whole: offline, within its size, and with what a browser may lack."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from support import ok

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.paths import MoviePath
from specvols_cli.pipeline.job import Job
from specvols_cli.report import packing, page
from specvols_cli.report.result import Result

pytestmark = pytest.mark.slow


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


def test_without_webgl_there_are_slices_and_still_pictures(tab, spin, tmp_path):
    script = (
        "const getContext = HTMLCanvasElement.prototype.getContext;"
        "HTMLCanvasElement.prototype.getContext = function (kind) {"
        "  return kind === '2d' ? getContext.call(this, kind) : null };"
    )
    text = (spin / "job/report.html").read_text()
    (tmp_path / "report.html").write_text(text.replace("<body>", f"<body><script>{script}</script>", 1))
    tab.open(tmp_path)
    assert "no WebGL" in tab.text("explorer") and "Spectral volume 1" in tab.text("stills")
    before = tab.picture("#slices canvas")
    tab.pointer("cloud", (-120, 0))
    assert tab["slices"].is_displayed() and tab.picture("#slices canvas") != before


def test_a_plain_stack_shows_images(tab, tmp_path):
    ok("simulate", "clock2d", "-o", tmp_path / "data", "--box", 24, "-n", 300)
    ok("run", tmp_path / "data/particles.mrcs", "-o", tmp_path / "job")
    tab.open(tmp_path / "job")
    before = tab.picture("#slices canvas")
    tab.pointer("cloud", (-220, -200), (0, -200), (0, 150), (-220, 150), pressed=True)
    assert tab.text("verdict").startswith("Not tested") and tab.picture("#slices canvas") != before
    assert "inside the lasso" in tab.text("count") and not tab["save"].is_displayed()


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


def saying(stage, **facts):
    """A stage's result with these entries in its summary."""
    return type(stage)(replace(stage.record, summary=stage.record.summary | facts))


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
