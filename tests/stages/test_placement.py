"""The local filter and placement do what they are for."""

import numpy as np
import pytest
from support import ok, particle_maps, relative_error, summary

from specvols_cli.engine.filters import places
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps
from specvols_cli.simulation import scenes
from specvols_cli.stages.manifold import placement


def noisy_halves(deviation):
    """Six volumes that vary only in one small region, and two noisy copies of their spectra."""
    box, rng = 32, np.random.default_rng(0)
    region = np.roll(masks.centre_distance(box) < 0.15, 5, 0)
    truth = fourier.to_volume(
        fourier.to_spectrum(rng.standard_normal((6, box, box, box)) * region) * (fourier.radii(box) < 11)
    )
    noise = fourier.to_volume(fourier.to_spectrum(rng.standard_normal((2, *truth.shape))) * (fourier.radii(box) < 16))
    return (
        truth * masks.sphere(box),
        fourier.to_spectrum(np.float32((truth + deviation * noise) * masks.sphere(box))),
        masks.sphere(box),
    )


def test_the_local_filter_beats_the_best_filter_by_shell():
    truth, halves, mask = noisy_halves(0.7)
    by_shell = half_maps.by_shell(halves, half_maps.shell_snr(halves))
    assert relative_error(half_maps.by_place(halves, mask), truth) < 0.8 * relative_error(by_shell, truth)


def test_the_local_filter_leaves_clean_maps_alone():
    truth, halves, mask = noisy_halves(1e-3)
    assert relative_error(half_maps.by_place(halves.copy(), mask), truth) < 0.02
    assert relative_error(half_maps.by_place(halves, mask, separately=True)[1], truth) < 0.02


def motion_error(job, data):
    truth, rows = np.load(data / "truth.npz"), slice(60)
    true = np.array([scenes.phantom(truth).volume(state[None], 32) for state in truth["states"][rows]])
    found = particle_maps(job, rows)
    return relative_error(found - found.mean(0), true - true.mean(0))


@pytest.mark.slow
def test_placement_improves_the_maps_also_of_particles_that_it_did_not_learn_from(stretch, tmp_path, monkeypatch):
    monkeypatch.setattr(placement, "LEARNERS", 1200)
    for name, options in (("plain", ["--no-placement"]), ("sampled", ["--seed", 1])):
        ok("laplacian", tmp_path / name, "--from", stretch / "job", *options)
        ok("specvols", tmp_path / name)
    plain, sampled, placed = (
        motion_error(job, stretch / "data") for job in (tmp_path / "plain", tmp_path / "sampled", stretch / "job")
    )
    assert placed < 0.95 * plain
    assert sampled < 0.99 * plain  # fewer learners gain less
    assert "placement_rounds" in summary(stretch / "job") and "placement_rounds" not in summary(tmp_path / "plain")


def test_rounding_does_not_turn_volumes_that_carry_nothing():
    rng = np.random.default_rng(0)
    loadings = rng.laplace(size=(14, 3000)) * np.r_[1, 0.5, np.geomspace(1e-4, 1e-6, 12)][:, None]
    first, second = (places.localising_rotation(loadings * rng.normal(1, 1e-4, loadings.shape)) for _ in range(2))
    assert np.abs(first.T @ second).max(1).min() > 0.9999


@pytest.mark.slow
def test_threads_change_no_bit(tiny):
    for count in (1, 3):
        ok("run", tiny / "data/particles.star", "-o", tiny / f"job{count}", "--threads", count)
        ok("landscape", tiny / f"job{count}", "-o", tiny / f"states{count}", "--threads", count)
    assert np.array_equal(particle_maps(tiny / "job1"), particle_maps(tiny / "job3"))
    assert np.array_equal(*(np.load(tiny / f"states{count}/landscape.npz")["node_shares"] for count in (1, 3)))
