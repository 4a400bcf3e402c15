"""When a pass is saved, and which pass its checkpoint may serve."""

import signal
from types import SimpleNamespace

import numpy as np
import pytest
from support import acquisition, in_memory, refused, stop_at

from specvols_cli.engine.images import passes
from specvols_cli.formats.jobs.checkpoints import Checkpoints
from specvols_cli.formats.jobs.record import Request
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime import checkpoint, context
from specvols_cli.runtime.errors import Stopped

MAP = np.random.default_rng(0).random((8, 8, 8))


@pytest.fixture
def store(tmp_path):
    return Checkpoints(Job(tmp_path), Request("mean", {}, {}), rank=0, ranks=1)


@pytest.fixture
def summed(store, monkeypatch):
    """A pass of four batches that adds the map's sum for each of 40 particles, and that is stopped after two."""
    monkeypatch.setattr("specvols_cli.engine.images.stream.BATCH_IMAGES", 10)
    images = in_memory(acquisition(40, 8), np.random.default_rng(1).standard_normal((40, 8, 8), np.float32))

    def summed(volume):
        total = np.zeros(1)
        seen = []

        def add(batch):
            total[0] += len(batch) * volume.sum()
            seen.extend(batch.rows)

        with context.running(1), checkpoint.using(store):
            passes.sweep(images, 4, add, label="a pass", given=[volume], totals=[total])
        return total[0], len(seen)

    stop_at(monkeypatch, [1])
    with pytest.raises(Stopped):
        summed(MAP)
    return summed


def test_the_same_pass_resumes(summed):
    assert summed(MAP) == (pytest.approx(40 * MAP.sum()), 20)


@pytest.mark.parametrize("other", [1.01 * MAP, -MAP, MAP.T, MAP[:4]], ids=["scaled", "negated", "turned", "smaller"])
def test_a_pass_that_is_given_other_maps_starts_afresh(summed, other):
    assert summed(other) == (pytest.approx(40 * other.sum()), 40)


@pytest.mark.parametrize("damage", [lambda whole: whole[:-9], lambda whole: whole[:-12] + bytes(8) + whole[-4:]])
def test_a_damaged_checkpoint_is_not_used(summed, store, damage):
    (path,) = store.folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert summed(MAP) == (pytest.approx(40 * MAP.sum()), 40)


def test_a_second_signal_does_not_lose_the_batch(store):
    with context.running(1), checkpoint.using(store):
        running = checkpoint.Pass("a kind", {"sum": np.ones(3)}, "a pass")
        checkpoint.stop(signal.SIGTERM, None)
        checkpoint.stop(signal.SIGTERM, None)
        with pytest.raises(Stopped):
            running.batch_done()
    assert store.restore(running.key, {"sum": np.zeros(3)})


@pytest.mark.parametrize(("gigabytes", "saved_at"), [(0.001, 5), (0.1, 50), (10, 300)])
def test_small_sums_are_saved_sooner_than_large_ones(monkeypatch, gigabytes, saved_at):
    clock = SimpleNamespace(now=0)
    saves = []
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    store = SimpleNamespace(interval=300, restore=lambda *_: False, save=lambda *_: saves.append(clock.now))
    with context.running(1), checkpoint.using(store):
        running = checkpoint.Pass("a kind", {"sum": SimpleNamespace(nbytes=gigabytes * 1e9)}, "a pass")
        while not saves:
            clock.now += 1
            running.batch_done()
    assert saves == [saved_at]


def test_a_bad_interval_is_named(tiny, monkeypatch):
    monkeypatch.setenv("SPECVOLS_CHECKPOINT_SECONDS", "5min")
    refused("coords", tiny / "job", "--force", naming="SPECVOLS_CHECKPOINT_SECONDS is '5min'")
