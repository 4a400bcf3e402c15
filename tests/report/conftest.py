"""One browser of each kind for all the report's tests. Each is started when it is first needed."""

import shutil

import pytest
from browser_support import Chromium, Firefox
from support import ok

from specvols_cli.report import packing


def _running(kind, factory):
    tab = kind(factory.mktemp(kind.__name__))
    yield tab
    tab.driver.quit()


def _without_errors(tab):
    yield tab
    assert tab.errors() == []


@pytest.fixture(scope="session")
def running_chromium(tmp_path_factory):
    yield from _running(Chromium, tmp_path_factory)


@pytest.fixture(scope="session")
def running_firefox(tmp_path_factory):
    yield from _running(Firefox, tmp_path_factory)


@pytest.fixture(params=["chromium", "firefox"])
def tab(request):
    """The test runs in each browser, and fails if the page reports an error."""
    yield from _without_errors(request.getfixturevalue(f"running_{request.param}"))


@pytest.fixture
def chromium(running_chromium):
    """For what does not depend on the browser."""
    yield from _without_errors(running_chromium)


@pytest.fixture(scope="session")
def reduced(spin, tmp_path_factory):
    """A job whose page has had to coarsen its maps and sample its particles."""
    job = shutil.copytree(spin / "job", tmp_path_factory.mktemp("reduced") / "job")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "MAP_BYTES", 300_000)
        patch.setattr(packing, "PARTICLE_BYTES", 80_000)
        ok("report", job)
    return job
