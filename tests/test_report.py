"""The report in a real browser."""

import shutil

import pytest
from support import ok


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not shutil.which("chromedriver"):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = (
        "headless no-sandbox disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync"
    )
    for flag in [
        *flags.split(),
        "host-resolver-rules=MAP * ~NOTFOUND",
        f"user-data-dir={tmp_path_factory.mktemp('profile')}",
    ]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("spin", "Motion detected"), ("two_state", "Motion detected"), ("still", "No motion detected")],
)
def test_the_page_works_offline(browser, request, name, verdict):
    browser.get((request.getfixturevalue(name) / "job/report.html").as_uri())
    assert browser.find_element("id", "verdict").text.startswith(verdict)
    assert browser.execute_script(
        "return [...document.images].every(i => i.naturalWidth > 0 && i.src.startsWith('data:'))"
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    browser.find_element("id", "slider").send_keys("\ue014\ue014")  # the right arrow key
    shown = [
        image.get_attribute("alt")
        for image in browser.find_elements("css selector", "#frames img")
        if image.is_displayed()
    ]
    assert shown == ["frame 3"]
    assert browser.get_log("browser") == []


def test_file_names_stay_text(browser, tiny):
    name = "<img src=x onerror=console.error(1)> $title & é"
    ok("specvols", tiny / name, "--from", tiny / "job", "--diagonal")
    ok("report", tiny / name)
    browser.get((tiny / name / "report.html").as_uri())
    assert name in browser.find_element("tag name", "h1").text and name in browser.find_element("tag name", "pre").text
    assert browser.get_log("browser") == []
