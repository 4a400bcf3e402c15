"""Section 5 of the paper, on the clocks."""

import numpy as np
import pytest
from scipy import ndimage
from support import clean_images, correlation, in_memory, ok, relative_error, volume

from specvols_cli.simulation import microscope, phantoms
from specvols_cli.stages.manifold import laplacian
from specvols_cli.stages.volumes.specvols import estimate_specvols

pytestmark = pytest.mark.slow


def angular_frequency(image, radius):
    angles = np.arange(64) * 2 * np.pi / 64
    ring = ndimage.map_coordinates(
        image, len(image) // 2 + radius * len(image) * np.array([np.sin(angles), np.cos(angles)])
    )
    return np.abs(np.fft.rfft(ring)).argmax()


@pytest.fixture(scope="module", params=["clock2d", "clock3d"])
def clock(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    ok("simulate", request.param, "-o", folder, "--box", 48 if request.param == "clock2d" else 32, "-n", 2500)
    ok(
        "run",
        folder / ("particles.mrcs" if request.param == "clock2d" else "particles.star"),
        "-o",
        folder / "job",
        "-r",
        7,
        "-q",
        8,
    )
    return folder


def test_eigenvalues_pair_up(clock):
    values = np.load(clock / "job/laplacian.npz")["eigenvalues"]
    assert abs(values[0]) < 1e-6
    within, between = values[2::2] - values[1::2], values[1::2] - values[:-1:2]
    assert (within < 0.6 * between).all()


def test_pair_l_has_angular_frequency_l(clock):
    for index in range(1, 7):
        found = volume(clock / f"job/specvol_{index:03d}.mrc")
        assert angular_frequency(found if found.ndim == 2 else found.sum(0), 0.24) == (index + 1) // 2


def test_reconstructions_show_the_hand(clock):
    ok("reconstruct", clock / "job", "--rows", "1", "-o", clock / "maps")
    found, states = volume(clock / "maps/particle_00000001.mrc"), np.load(clock / "truth.npz")["states"]
    phantom = phantoms.Clock2D() if found.ndim == 2 else phantoms.clock3d()
    truth = phantom.volume(states[:1], len(found)) - phantom.volume(states[:300], len(found))
    assert correlation(found - volume(clock / "job/specvol_000.mrc"), truth) > 0.55
    averages = [
        float(line.split()[-1]) for line in ok("fsc", clock / "job", clock, "-o", clock / "fsc.star").out.splitlines()
    ]
    assert len(averages) == 6 and averages[5] > averages[3] > averages[1]


def solutions(n, seed, **options):
    """Spectral volumes of the 3D clock from the graph of its true angles, and their limit in Theorem 1."""
    box, rng = 16, np.random.default_rng(seed)
    a, angles = microscope.random_acquisition(n, box, 10, False, rng), rng.integers(24, size=(n, 1)) * np.pi / 12
    points = np.c_[np.cos(angles), np.sin(angles)]
    vectors = laplacian.gaussian_basis(
        points.__getitem__, a.image, np.ones(n, bool), 3, None, True, 0, 0.4
    ).eigenvectors
    phantom = phantoms.Blobs(
        lambda state: phantoms.turned(np.array([[0.1, 0, 0], [0.2, 0, 0.05]]), "z", state[0]), 0.07
    )
    pixels = clean_images(phantom, a, angles)
    limit = sum(
        np.multiply.outer(vectors[angles[:, 0] == angle].sum(0) / n, phantom.volume(np.array([[angle]]), box))
        for angle in np.unique(angles)
    )
    images = in_memory(a, np.float32(pixels + options.pop("noise", 0) * rng.standard_normal(pixels.shape)))
    return estimate_specvols(images, vectors, np.zeros(n, bool), limit[0], prior="none", **options).volumes, limit


def test_spectral_volumes_approach_their_limit_as_one_over_root_n():
    counts = np.array([200, 800, 3200])
    errors = [relative_error(*solutions(n, 0, solver="cg", noise=0.5)) for n in counts]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("solver", ["grid", "cg"])
def test_the_diagonal_approximation_approaches_the_full_solution(solver):
    gaps = [
        relative_error(*(solutions(n, 1, solver=solver, diagonal=d)[0] for d in (True, False)))
        for n in (100, 400, 1600)
    ]
    assert gaps[2] < 0.7 * gaps[1] < 0.49 * gaps[0]
