"""Movies, states and subsets."""

import csv

import numpy as np
import pytest
import starfile
from PIL import Image
from support import correlation, needs_relion, ok, particle_maps, refused, relative_error, relion, volume

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.analysis.paths import is_cycle
from specvols_cli.formats.io import star
from specvols_cli.simulation import scenes
from specvols_cli.stages.manifold.laplacian import estimate_basis


def frames(folder):
    return np.array([volume(path) for path in sorted(folder.glob("frame_*.mrc"))])


def best_states(maps, data, candidates):
    """For each map, the true state whose motion it matches best."""
    phantom = scenes.phantom(np.load(data / "truth.npz"))
    true = np.array([phantom.volume(state[None], 32).ravel() for state in candidates])
    true -= true.mean(0)
    motion = (maps - volume(data.parent / "job/specvol_000.mrc")).reshape(len(maps), -1)
    return candidates[(motion @ true.T / np.linalg.norm(true, axis=1)).argmax(1)]


@pytest.mark.slow
def test_the_spin_movie_passes_through_the_quarter_turn_once(spin, tmp_path):
    assert "closed loop" in ok("movie", spin / "job", "-o", tmp_path, "--frames", 12).err
    maps = frames(tmp_path)
    angles = 4 * best_states(maps, spin / "data", np.arange(90)[:, None] * np.pi / 180)[:, 0]
    steps = np.angle(np.exp(1j * (np.roll(angles, -1) - angles)))
    assert abs(steps.sum()) == pytest.approx(2 * np.pi) and (steps * steps.sum() > 0).all()
    changes = np.linalg.norm((np.roll(maps, -1, 0) - maps).reshape(12, -1), axis=1)
    assert changes.max() < 1.2 * changes.min()
    assert (
        "direction forward" in (tmp_path / "movie.cxc").read_text()
        and Image.open(tmp_path / "preview.gif").n_frames == 12
    )


@pytest.mark.slow
def test_the_stretch_movie_is_open_and_crosses_the_range(stretch, tmp_path):
    assert "open path" in ok("movie", stretch / "job", "-o", tmp_path, "--frames", 6).err
    grid = np.stack(np.meshgrid(*[np.linspace(-16, 16, 17) / 108] * 2), -1).reshape(-1, 2)
    states = best_states(frames(tmp_path), stretch / "data", grid)
    travel = states[-1] - states[0]
    assert np.linalg.norm(travel) > 20 / 108 and (np.diff(states @ travel) > 0).all()
    assert "direction oscillate" in (tmp_path / "movie.cxc").read_text()


def test_movies_along_a_coordinate_and_between_particles_stay_on_the_ring(spin, tmp_path):
    coords = np.load(spin / "job/coords.npz")["coords"]
    ok("movie", spin / "job", "-o", tmp_path, "--coordinate", 2)
    path = np.load(tmp_path / "movie.npz")["points"]
    assert path[0, 1] < np.quantile(coords[:, 1], 0.1) and path[-1, 1] > np.quantile(coords[:, 1], 0.9)
    assert np.hypot(*path.T[:2]).min() > 0.7 * np.median(np.hypot(*coords.T[:2]))
    refused("movie", spin / "job", "-o", tmp_path, naming="--force")
    ok("movie", spin / "job", "-o", tmp_path, "--between", 1, 2, "--frames", 5, "--force")
    assert (
        len(frames(tmp_path)) == 5
        and relative_error(frames(tmp_path)[[0, -1]], particle_maps(spin / "job", [0, 1])) < 1e-4
    )


@pytest.mark.slow
def test_a_movie_between_discrete_states_says_that_it_blends(two_state, tmp_path):
    assert "only blends" in ok("movie", two_state / "job", "-o", tmp_path).err
    assert set(best_states(frames(tmp_path)[[0, -1]], two_state / "data", np.array([[0], [np.pi / 4]]))[:, 0]) == {
        0,
        np.pi / 4,
    }


def test_points_and_the_variance_map(spin, tmp_path):
    coords = np.load(spin / "job/coords.npz")["coords"]
    points = [f"--point={','.join(map(str, point))}" for point in (coords[3], 50 * coords[3])]
    assert "point 2 is far" in ok("reconstruct", spin / "job", *points, "--variance", "-o", tmp_path).err
    mean = volume(spin / "job/specvol_000.mrc")
    assert correlation(volume(tmp_path / "point_001.mrc") - mean, particle_maps(spin / "job", 3) - mean) > 0.95
    variance = volume(tmp_path / "variance.mrc")
    assert variance[19:].sum() > 0.9 * variance.sum()
    assert relative_error(variance, particle_maps(spin / "job", slice(None, None, 5)).var(0)) < 0.1


def test_populations(two_state, tmp_path):
    ok("reconstruct", two_state / "job", "--states", 2, "-o", tmp_path)
    share = np.mean(np.load(two_state / "data/truth.npz")["states"] > 0)
    assert np.allclose(starfile.read(tmp_path / "states.star")["rlnClassDistribution"], [1 - share, share], atol=0.005)
    maps = np.array([volume(tmp_path / f"state_00{i}.mrc") for i in (1, 2)])
    assert best_states(maps, two_state / "data", np.array([[0], [np.pi / 4]]))[:, 0].tolist() == [0, np.pi / 4]


@needs_relion
@pytest.mark.parametrize("state", [1, 2])
def test_relion_reconstructs_each_subset_as_its_state(two_state, tmp_path, state):
    ok("select", two_state / "job", "--state", state, "-o", tmp_path / "subset.star", *["--annotate"] * (state == 2))
    relion(f"relion_reconstruct --i {tmp_path}/subset.star --o {tmp_path}/map.mrc --ctf", two_state / "data")
    phantom = scenes.phantom(np.load(two_state / "data/truth.npz"))
    matches = [
        correlation(volume(tmp_path / "map.mrc"), phantom.volume(np.array([[angle]]), 32)) for angle in (0, np.pi / 4)
    ]
    assert matches[state - 1] > matches[2 - state] + 0.05


def test_selection_keeps_rows_as_they_are(spin, tmp_path):
    job, coords = spin / "job", np.load(spin / "job/coords.npz")["coords"]
    chosen = np.flatnonzero((coords[:, 0] >= 0) & (coords[:, 1] <= 0) & ~np.load(job / "mean.npz")["excluded"])
    result = ok(
        "select",
        job,
        "--range",
        1,
        0,
        "inf",
        "--range",
        2,
        "-inf",
        0,
        "-o",
        tmp_path / "s.star",
        "--csv",
        tmp_path / "s.csv",
    )
    (optics, table), (kept_optics, kept) = (
        star.read_star(path) for path in (spin / "data/particles.star", tmp_path / "s.star")
    )
    assert result.out.startswith(f"{len(chosen)} of 2000")
    assert kept.rows == table.take(chosen).rows and kept_optics.rows == optics.rows
    assert [
        int(row["row"]) - 1 for row in csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    ] == chosen.tolist()
    refused("select", job, "--range", 1, 1e9, 2e9, "-o", tmp_path / "none.star", naming="no particle")
    refused("select", job, "-o", spin / "data/particles.star", "--force", naming="the job's input")
    ok("select", job, "--all", "-o", tmp_path / "all.star")
    assert np.allclose(starfile.read(tmp_path / "all.star")["particles"]["specvolsCoord1"], coords[:, 0])


def test_selection_by_movie_frame(spin, tiny):
    ok("movie", spin / "job", "-o", tiny / "movie", "--frames", 8)
    ok("select", spin / "job", "--movie", tiny / "movie", "--frames", 3, "-o", tiny / "s.star")
    rows = [int(name[:6]) - 1 for name in starfile.read(tiny / "s.star")["particles"]["rlnImageName"]]
    assert len(rows) == starfile.read(tiny / "movie/frames.star")["specvolsParticles"][2]
    assert abs(np.exp(4j * np.load(spin / "data/truth.npz")["states"][rows]).mean()) > 0.9
    refused(
        "select", tiny / "job", "--movie", tiny / "movie", "--frames", 3, "-o", tiny / "t.star", naming="other results"
    )


@pytest.mark.parametrize("shape", ["ring", "arc", "cloud", "square"])
def test_only_a_ring_is_a_cycle(shape):
    rng, n = np.random.default_rng(0), 4000
    angles = rng.uniform(0, 2 * np.pi if shape == "ring" else 5, n)
    points = np.c_[np.cos(angles), np.sin(angles)] + 0.15 * rng.standard_normal((n, 2))
    points = {"cloud": rng.standard_normal((n, 2)), "square": rng.random((n, 2))}.get(shape, points)
    basis = estimate_basis(points.__getitem__, np.arange(n), np.ones(n, bool), r=3)
    assert is_cycle(basis.eigenvectors[:, 1:], points) == (shape == "ring")


def test_a_ring_is_cut_into_the_states_that_earlier_releases_gave():
    """Any cut is about as good, so only the same draws give these. The numbers are those of release 1.0.0."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 1000)
    points = np.c_[np.cos(angles), np.sin(angles)]
    states = Cloud(points, points, np.ones(2), np.ones(1000, bool), pieces=1).states(7)
    assert states.counts.tolist() == [152, 151, 148, 148, 141, 141, 119]
    assert states.labels[:10].tolist() == [4, 6, 5, 5, 0, 5, 2, 4, 2, 5]
