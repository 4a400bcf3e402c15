"""The page as a whole: offline, within its size, and with what a browser may lack."""

import shlex
import shutil

import pytest
from support import ok, refused

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("spin", "Motion detected"), ("two_state", "Motion detected"), ("still", "No motion detected")],
)
def test_the_page_works_offline(chromium, request, name, verdict):
    chromium.open(request.getfixturevalue(name) / "job")
    assert chromium.text("verdict").startswith(verdict)
    assert ("maps are noise" in chromium.text("explorer")) == (name == "still")
    assert "coarser" not in chromium.text("explorer") and "sample" not in chromium.text("explorer")
    assert chromium.run("return [...document.images].every(i => i.naturalWidth > 0 && i.src.startsWith('data:'))")
    assert chromium.run("return performance.getEntriesByType('resource').length") == 0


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


def test_without_scripts_the_page_says_so_and_keeps_its_findings(tab, spin, tmp_path):
    tab.open(spin / "job")
    assert not tab["no-scripts"].is_displayed()
    shutil.copy(spin / "job/report.html", tmp_path)
    (tmp_path / "preview.html").write_text('<iframe sandbox src="report.html" width="1000" height="900"></iframe>')
    tab.visit(tmp_path / "preview.html")
    tab.driver.switch_to.frame(0)
    assert "needs scripts" in tab["no-scripts"].text and not tab["explorer"].is_displayed()
    assert tab["verdict"].text.startswith("Motion detected") and "Spectral volume 1" in tab["stills"].text
    tab.driver.switch_to.default_content()
    assert all("Blocked script execution" in error for error in tab.errors())


@pytest.fixture(scope="module")
def stack_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    ok("simulate", "clock2d", "-o", folder / "data", "--box", 24, "-n", 300)
    ok("run", folder / "data/particles.mrcs", "-o", folder / "job")
    return folder / "job"


def test_a_plain_stack_shows_images(chromium, stack_job):
    refused("report", stack_job, "--local-resolution", naming="plain stack")
    chromium.open(stack_job)
    before = chromium.picture("#slices canvas")
    chromium.pointer("cloud", (-220, -200), (0, -200), (0, 150), (-220, 150), pressed=True)
    assert chromium.text("verdict").startswith("Not tested") and chromium.picture("#slices canvas") != before
    assert "inside the lasso" in chromium.text("count") and not chromium["save"].is_displayed()


def test_file_names_stay_text(chromium, tiny):
    name = "<!--<script><img src=x onerror=console.error(1)> $title & 'é"
    ok("specvols", tiny / name, "--from", tiny / "job", "--diagonal")
    ok("report", tiny / name)
    chromium.open(tiny / name)
    assert name in chromium.driver.find_element("tag name", "h1").text
    assert "<img src=x" in chromium.run(
        "return [...document.querySelectorAll('pre')].map(pre => pre.textContent).join()"
    )
    chromium["single"].click()
    chromium.pointer("cloud", (0, 0))
    assert shlex.split(chromium.text("map-command"))[2] == "."
