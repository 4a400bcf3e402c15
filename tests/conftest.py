import os
import shutil
from pathlib import Path

import pytest
from support import ok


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
