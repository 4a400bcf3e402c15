"""Two nodes whose file locks do not see each other, as on Lustre with `localflock`."""

import errno
import fcntl
import itertools
import os

import pytest
from support import ok, refused

from specvols_cli.formats.jobs import lock
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime import checkpoint
from specvols_cli.runtime.errors import InputError


@pytest.fixture(autouse=True)
def a_node_for_each_writer(monkeypatch):
    nodes = itertools.count()
    monkeypatch.setattr(fcntl, "flock", lambda file, how: None)
    monkeypatch.setattr(lock, "_kernel_prefix", lambda: f".lock-{next(nodes)}-")
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)


def without_locks(file, how):
    raise OSError(errno.ENOSYS, "no locks here")


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_live_writer_keeps_another_out(tmp_path, monkeypatch, has_locks):
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", without_locks)
        monkeypatch.setattr(lock, "_kernel_prefix", lambda: ".lock-same-")
    with lock.holding(tmp_path):
        with pytest.raises(InputError, match=r"another command is writing .*, on "), lock.holding(tmp_path):
            pass
        lock.confirm(tmp_path)
    assert os.listdir(tmp_path) == [".lock"]


@pytest.mark.parametrize("last_beat", ["long ago", "just now", "in the future"])
def test_a_dead_writer_does_not_block_the_job(tmp_path, monkeypatch, last_beat):
    claim = tmp_path / ".lock-dead-0-node-7"
    claim.touch()
    beat = claim.stat().st_mtime + {"long ago": -1e6, "just now": 0, "in the future": 1e6}[last_beat]
    os.utime(claim, (beat, beat))
    monkeypatch.setattr(lock, "_DEAD_AFTER_SECONDS", 1e5 if last_beat == "long ago" else 0.2)
    with lock.holding(tmp_path):
        assert not claim.exists()


def test_a_writer_that_was_taken_for_dead_writes_nothing(tiny, monkeypatch):
    job = Job(tiny / "job")
    token = job.require("coords").token
    theirs = job.path / ".partial-coords"

    def take_over(_):
        for claim in job.path.glob(".lock-*"):
            claim.unlink()
        theirs.mkdir(exist_ok=True)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Pass, "batch_done", take_over)
        refused("coords", job.path, "--force", naming="another command took over")
    assert job.require("coords").token == token
    assert os.listdir(theirs) == []
    ok("coords", job.path, "--force")
