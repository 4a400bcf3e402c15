"""Work that is left out changes nothing: passes that do not read the stacks, and shells that hold no signal."""

import shutil
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import acquisition, clean_images, in_memory, lump, ok, relative_error, with_noise

from specvols_cli.engine.images.kept import Kept
from specvols_cli.engine.images.stream import Images
from specvols_cli.formats.io.mrc import MrcFile
from specvols_cli.imaging import fourier
from specvols_cli.runtime import context, memory
from specvols_cli.stages.volumes.specvols import estimate_specvols, signal_box


def counted_images(n, box, limit):
    """Images that keep their frequencies below `limit`, the same without, and a list of the rows that were read."""
    a, log = acquisition(n, box, magnification=(1.02, 0.01, -0.02, 0.97)), []
    pixels = np.random.default_rng(0).standard_normal((n, box, box), np.float32)
    pixels[3] = np.nan

    def read(rows):
        log.extend(rows.tolist())
        return pixels[rows]

    return Images(a, read, box, kept=Kept(2 * limit)), in_memory(a, pixels), log


def assert_same_samples(images, plain, limit):
    (found,), (wanted,) = images.batches(limit), plain.batches(limit)
    assert np.array_equal(found.weight, wanted.weight) and relative_error(found.data, wanted.data) < 1e-6


@pytest.mark.parametrize("place", ["memory", "scratch", "memory, then scratch"])
def test_kept_frequencies_serve_later_passes_whatever_the_poses(place, tmp_path):
    images, plain, log = counted_images(20, 24, 8)
    with context.running(max_memory=memory.BASELINE + (1000 if place == "scratch" else 10**7), scratch=tmp_path):
        assert_same_samples(images, plain, 4)
        if place == "memory, then scratch":
            assert memory.require("a stage", 10**7 - 1000, "") == 900
        assert bool(images.kept.nbytes) == (place == "memory")
        shifted = replace(images.acquisition, shifts=images.acquisition.shifts + 3)
        images, plain = (replace(own, acquisition=shifted) for own in (images, plain))
        for limit in (8, 6):
            assert_same_samples(images, plain, limit)
        assert len(log) == 20 and not list(tmp_path.iterdir())
        assert_same_samples(images, plain, 12)
        assert len(log) == 40


def test_only_forgotten_images_are_read_again():
    images, plain, log = counted_images(20, 24, 8)
    with context.running(1):
        assert_same_samples(images, plain, 8)
        images.kept.forget(np.arange(20) == 5)
        for _ in range(2):
            assert_same_samples(images, plain, 8)
    assert log[20:] == [5]


def test_without_room_anywhere_every_pass_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=9))
    images, plain, log = counted_images(20, 24, 8)
    with context.running(max_memory=memory.BASELINE + 1000, scratch=tmp_path):
        for _ in range(2):
            assert_same_samples(images, plain, 8)
    assert len(log) == 40


@pytest.mark.slow
def test_a_run_reads_the_stack_at_most_three_times(tmp_path, monkeypatch):
    monkeypatch.setattr("specvols_cli.engine.images.kept._LIMIT", 12)  # as if the box were large
    monkeypatch.setattr("specvols_cli.stages.mean.estimate.PRECISE_LIMIT", 12)
    monkeypatch.setattr("specvols_cli.pipeline.steps.working._FINER", 4)
    ok("simulate", "spin", "-o", tmp_path, "--box", 32, "-n", 1000, "--noise", 1)
    counts, original = Counter(), MrcFile.read

    def read(self, sections, out=None):
        counts[self.path.name] += len(sections)
        return original(self, sections, out)

    monkeypatch.setattr(MrcFile, "read", read)
    ok("run", tmp_path / "particles.star", "-o", tmp_path / "job", "--covariance-box", 16, "-r", 4, "--no-refine")
    assert 1000 < counts["particles.mrcs"] <= 3000


@pytest.mark.parametrize(("box", "last_shell", "wanted"), [(64, 5, 64), (256, 5, 72), (256, 40, 120), (256, 100, 256)])
def test_volumes_are_solved_well_beyond_the_means_resolution(box, last_shell, wanted):
    assert signal_box(1.0 * (np.arange(box // 2 + 1) <= last_shell)) == wanted


def test_a_smaller_box_gives_the_same_volumes_if_the_rest_is_noise():
    box, n = 48, 600
    a, signs, mean = acquisition(n, box), np.resize([1, 1, -1, -1], n), lump().volume(np.zeros((1, 1)), box)
    change = 0.3 * lump(1).volume(np.zeros((1, 1)), box)
    pixels = with_noise(clean_images(lump(), a) + 0.3 * signs[:, None, None] * clean_images(lump(1), a), 0.3)
    problem = in_memory(a, pixels), np.c_[np.ones(n), signs], np.zeros(n, bool), np.float32(mean)
    whole, cut = estimate_specvols(*problem), estimate_specvols(*problem, box=36)
    errors = [relative_error(found.volumes[1], change) for found in (whole, cut)]
    assert errors[1] < 1.05 * errors[0] < 0.15 and relative_error(cut.volumes[0], mean) < 0.03
    assert cut.fsc.shape == whole.fsc.shape and not cut.fsc[:, 19:].any()
    assert np.abs(fourier.to_spectrum(cut.volumes[1])[..., 19:]).max() < 1e-6 * np.abs(change).max()
