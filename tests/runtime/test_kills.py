"""Every heavy command, with a checkpoint at every batch and killed at random, ends as if it had been left alone."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ok, relative_error, summary, volume

from specvols_cli.formats.io import mrc

COMMANDS = [
    "run ../data/particles.star -o job -r 4",
    "bodies job --most-bodies 2",
    "deform job",
    "landscape job -o landscape --maps --mask ../data/region.mrc",
]
BOX = 24
KILLS = 3  # of each command, at most
SEED = os.environ.get("SPECVOLS_KILL_SEED", "0")
ROUNDING = 1e-3
DIFFERENT_EACH_TIME = {"record", "request", "token"}


def files_in(folder, pattern):
    return sorted(path.relative_to(folder) for path in folder.rglob(pattern) if path.is_file())


def assert_same(ours, expected, name):
    if expected.dtype.kind != "f" or not expected.any():
        assert np.array_equal(ours, expected), name
        return
    finite = np.isfinite(expected)
    assert np.array_equal(np.isfinite(ours), finite), name
    assert relative_error(ours[finite], expected[finite]) < ROUNDING, name


@pytest.mark.slow
def test_killed_commands_give_the_results_of_undisturbed_ones(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path / "data", "--box", BOX, "-n", 600, "--noise", 0.5, "--flaws", "all")
    region = np.zeros((BOX,) * 3)
    region[BOX // 2 :] = 1
    mrc.write_map(tmp_path / "data/region.mrc", region, mrc.open_mrc(tmp_path / "data/particles.mrcs").pixel_size)
    calm = tmp_path / "calm"
    troubled = tmp_path / "troubled"
    calm.mkdir()
    troubled.mkdir()

    killer = [sys.executable, Path(__file__).with_name("killer.py"), SEED, str(KILLS), calm, troubled, *COMMANDS]
    done = subprocess.run(killer, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr[-3000:]
    assert all("stopped by SIGTERM" in line for line in done.stderr.splitlines() if line.startswith("Error"))
    assert min(json.loads((troubled / "kills.json").read_text())) > 0
    (troubled / "kills.json").unlink()
    assert "resuming after" in done.stderr
    assert summary(calm / "job")["poses_refined"]

    assert files_in(troubled, "*") == files_in(calm, "*")
    for file in files_in(calm, "*.mrc"):
        assert_same(volume(troubled / file), volume(calm / file), file)
    for file in files_in(calm, "*.npz"):
        with np.load(troubled / file) as ours, np.load(calm / file) as expected:
            for key in set(expected) - DIFFERENT_EACH_TIME:
                assert_same(ours[key], expected[key], (file, key))
    for key in ("verdict", "bodies_help", "deform_helps", "warnings"):
        assert summary(troubled / "job")[key] == summary(calm / "job")[key]
