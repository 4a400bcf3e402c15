import gc
import os
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
from report_support import without_deposit_figures
from support import ok


def pytest_collection_finish():
    gc.freeze()  # every full collection would go through the libraries' many objects again


@pytest.fixture(scope="session")
def real():
    """Files written by other software; see docs/development.md."""
    if not os.environ.get("SPECVOLS_REAL_DATA"):
        pytest.skip("SPECVOLS_REAL_DATA is not set")
    return Path(os.environ["SPECVOLS_REAL_DATA"]).resolve()


def finished(factory, kind, *options):
    """A folder with a simulation in data/ and its job in job/. Tests that change either use a copy."""
    folder = factory.mktemp(kind)
    ok("simulate", kind, "-o", folder / "data", "--box", 32, *options)
    ok("run", folder / "data/particles.star", "-o", folder / "job")
    return folder


@pytest.fixture(scope="session")
def spin(tmp_path_factory):
    return finished(tmp_path_factory, "spin", "-n", 2000, "--noise", 1)


@pytest.fixture(scope="session")
def stretch(tmp_path_factory):
    return finished(tmp_path_factory, "stretch", "-n", 2000, "--noise", 1)


@pytest.fixture(scope="session")
def two_state(tmp_path_factory):
    return finished(tmp_path_factory, "two-state", "-n", 2000, "--noise", 1)


@pytest.fixture(scope="session")
def still(tmp_path_factory):
    return finished(tmp_path_factory, "still", "-n", 1000, "--noise", 2)


@pytest.fixture(scope="session")
def tiny_original(tmp_path_factory):
    return finished(tmp_path_factory, "hinge", "-n", 300, "--noise", 0.3, "--box", 16)


@pytest.fixture
def tiny(tiny_original, tmp_path):
    """A private, moved copy of a very small project with a finished job."""
    return shutil.copytree(tiny_original, tmp_path / "project")


@pytest.fixture(scope="session")
def hinged(tmp_path_factory):
    """Two samples of a hinge that opens by 20°, with every optional stage. The job came about as untidily as one may.

    Its stages were copied, replaced, run from several folders, and run in another order than their table's.
    """
    folder = tmp_path_factory.mktemp("hinged")
    with chdir(folder):
        ok("simulate", "two-samples", "-o", "data", "--box", 20, "-n", 400, "--noise", 0.1)
        ok("mean", "data/particles.star", "-o", "first", "--downsample", 16, "--conditions", "rlnOpticsGroup")
        shutil.copy("first/mask.mrc", "my <img src=x> mask.mrc")
        ok("covariance", "job", "--from", "first", "--no-refine", "--focus-mask", "my <img src=x> mask.mrc")
        shutil.rmtree("first")
    with chdir(folder / "job"):
        ok("coords", ".")
        ok("laplacian", ".", "-r", 3)
        ok("laplacian", ".", "-r", 4, "--force")
        ok("specvols", ".")
        ok("landscape", ".", "-o", "../landscape", "--states", 2)
    with chdir(folder):
        ok("deform", "job")
        ok("bodies", "job", "--seed", 1)
    with chdir(folder / "job"), without_deposit_figures():
        ok("deposit", ".", "--landscape", ".", "-o", "../paper")  # as the page suggests it
    return folder
