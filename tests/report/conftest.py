"""One browser of each kind for all the report's tests. Each is started when it is first needed."""

import shutil

import numpy as np
import pytest
import starfile
from browser_support import Chromium, Firefox
from support import ok, write_pdb

from specvols_cli.report import packing
from specvols_cli.simulation import phantoms, scenes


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


@pytest.fixture(scope="session")
def complete(tmp_path_factory):
    """A small project of a hinge, whose job has conditions, a deformed map, bodies, a landscape and a moving model."""
    folder = tmp_path_factory.mktemp("complete")
    job = folder / "job"
    particles = folder / "data/particles.star"
    ok("simulate", "hinge", "-o", folder / "data", "--box", 20, "-n", 900, "--noise", 1)
    tables = starfile.read(particles)
    tables["particles"]["sample"] = np.random.default_rng(0).choice(["apo", "<b>bound"], 900)
    starfile.write(tables, particles)
    ok("run", particles, "-o", job, "-r", 3, "--conditions", "sample", "--deform")
    ok("bodies", job, "--most-bodies", 2)
    ok("landscape", job, "-o", folder / "landscape", "--maps", "--states", 2)
    write_pdb(folder / "model.pdb", (phantoms.channel_points(0) + 0.5) * scenes.FIELD_OF_VIEW)
    ok("report", job, "--atoms", folder / "model.pdb")
    return folder
