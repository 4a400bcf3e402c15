"""Compiled loops follow all their sources, and survive a damaged cache."""

import importlib
import sys

import pytest
from numba.core import codegen

SOURCES = {
    "__init__": "",
    "sizes": "STEP = 1\n",
    "deepest": "from specvols_cli.engine.kernels.lanes import inlined\n@inlined\ndef base():\n    return 10\n",
    "helpers": (
        "from specvols_cli.engine.kernels.lanes import inlined\n"
        "from upgraded import deepest\n"
        "from upgraded.sizes import STEP\n"
        "@inlined\ndef helper():\n    return deepest.base() + STEP\n"
    ),
    "loops": (
        "from specvols_cli.engine.kernels.lanes import compiled\n"
        "from upgraded.helpers import helper\n"
        "@compiled('i8()')\ndef loop():\n    return helper()\n"
    ),
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "upgraded"
    folder.mkdir()
    for name, text in SOURCES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", "")
    return folder


def started_anew():
    """The loop's value, and whether it came from the cache."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "upgraded"]:
        del sys.modules[name]
    loop = importlib.import_module("upgraded.loops").loop
    return loop(), bool(loop.stats.cache_hits)


def test_a_changed_helper_or_constant_is_compiled_again(package):
    assert started_anew() == (11, False)
    assert started_anew() == (11, True)
    (package / "deepest.py").write_text(SOURCES["deepest"].replace("10", "20"))
    assert started_anew() == (21, False)
    (package / "sizes.py").write_text("STEP = 2\n")
    assert started_anew() == (22, False)
    assert len(list(package.glob("__pycache__/*.nbc"))) == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(package, suffix):
    started_anew()
    (path,) = package.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert started_anew() == (11, False)
    assert started_anew() == (11, True)


def test_unlike_processors_share_no_file(package, monkeypatch):
    started_anew()
    with monkeypatch.context() as patch:
        patch.setattr(codegen.CPUCodegen, "magic_tuple", lambda self: ("another", "processor", ""))
        assert started_anew() == (11, False)
    assert len(list(package.glob("__pycache__/*.nbi"))) == 2
    assert started_anew() == (11, True)
