"""The commands' contract: files, conventions and accuracy on known truth."""

import json
import shutil
import subprocess
import sys

import mrcfile
import numpy as np
import pytest
import starfile
from support import (
    correlation,
    invoke,
    ok,
    particle_maps,
    predicted_share,
    refused,
    relative_error,
    spawn,
    summary,
    volume,
)

from specvols_cli.commands import simulate
from specvols_cli.formats.io import mrc
from specvols_cli.formats.jobs.folder import FORMAT_VERSION
from specvols_cli.pipeline.table import CHAIN
from specvols_cli.simulation import scenes


def true_maps(data, rows=slice(12), box=32):
    truth = np.load(data / "truth.npz")
    return np.array([scenes.phantom(truth).volume(state[None], box) for state in truth["states"][rows]])


def explained(folder):
    true, found = true_maps(folder / "data"), particle_maps(folder / "job")
    return 1 - relative_error(found - found.mean(0), true - true.mean(0)) ** 2


def test_spin_is_recovered(spin):
    angles = 4 * np.load(spin / "data/truth.npz")["states"]
    assert predicted_share(np.load(spin / "job/coords.npz")["coords"], np.c_[np.cos(angles), np.sin(angles)]) > 0.95
    assert explained(spin) > 0.75 and summary(spin / "job")["significant_components"] >= 2
    assert relative_error(particle_maps(spin / "job"), true_maps(spin / "data")) < 0.25
    assert summary(spin / "job")["warnings"] == []


def test_stretch_is_recovered(stretch):
    assert (
        predicted_share(np.load(stretch / "job/coords.npz")["coords"], np.load(stretch / "data/truth.npz")["states"])
        > 0.8
    )
    assert explained(stretch) > 0.68
    true, estimated = (maps - maps.mean(0) for maps in (true_maps(stretch / "data"), particle_maps(stretch / "job")))
    assert min(map(correlation, true, estimated)) > 0.5  # every particle moves the right way
    assert np.vdot(true, estimated) / np.vdot(estimated, estimated) == pytest.approx(1, abs=0.15)  # and as far
    facts = summary(stretch / "job")
    assert facts["significant_components"] >= 4 and facts["warnings"] == []


def test_two_states_give_two_clean_maps(two_state):
    assert explained(two_state) > 0.9


def test_the_files_keep_the_contract(spin):
    job, facts = spin / "job", summary(spin / "job")
    n, q, r = 2000, facts["q"], facts["r"]
    arrays = {name: np.load(job / f"{name}.npz") for name in CHAIN}
    assert all(stage["format_version"] == FORMAT_VERSION and dict(stage) for stage in arrays.values())
    assert arrays["mean"]["contrast"].shape == arrays["mean"]["excluded"].shape == (n,)
    assert arrays["coords"]["coords"].shape == (n, q) and arrays["coords"]["covariances"].shape == (n, q, q)
    assert arrays["covariance"]["eigenvalues"].shape == (q,) and arrays["laplacian"]["eigenvalues"].shape == (r,)
    vectors = arrays["laplacian"]["eigenvectors"]
    assert np.allclose((vectors[~arrays["mean"]["excluded"]] ** 2).mean(0), 1, atol=1e-4) and np.allclose(
        vectors[:, 0], 1
    )
    eigenvolumes = np.array([volume(job / f"eigenvolume_{i:03d}.mrc").ravel() for i in range(1, q + 1)])
    assert np.allclose(eigenvolumes @ eigenvolumes.T, np.eye(q), atol=1e-4)
    assert relative_error(volume(job / "specvol_000.mrc"), volume(job / "mean.mrc")) < 0.1
    for path in job.glob("*.mrc"):
        found, pixel_size = mrc.read_map(path)
        assert mrcfile.validate(path) and len(found) * pixel_size == pytest.approx(216)
    assert np.allclose(starfile.read(job / "coords.star")["specvolsCoord2"], arrays["coords"]["coords"][:, 1])
    assert len(starfile.read(job / "mean_fsc.star")) == 17
    assert not starfile.read(job / "specvols_fsc.star")["specvolsIndependent"][: facts["covariance_box"] // 2].any()
    assert json.loads(ok("info", job, "--json").out)["states"] == dict.fromkeys(CHAIN, "done")
    hidden = {path.name for path in job.glob(".*") if not path.name.startswith(".exports-")}
    assert hidden <= {".lock", ".of-mean-excluded.star"}


def test_coordinates_are_calibrated(spin):
    """Posterior means and covariances add up to the prior."""
    coords, values = np.load(spin / "job/coords.npz"), np.load(spin / "job/covariance.npz")["eigenvalues"]
    total = (coords["coords"] ** 2).mean(0) + np.diag(coords["covariances"].mean(0))
    assert np.allclose(total[:2] / values[:2], 1, atol=0.25)


def test_reconstruct_is_the_plain_sum(spin, tmp_path):
    ok("reconstruct", spin / "job", "--rows", "1,7,20-21", "-o", tmp_path)
    found = np.array([volume(path) for path in sorted(tmp_path.iterdir())])
    assert (tmp_path / "particle_00000020.mrc").exists()
    assert relative_error(found, particle_maps(spin / "job", [0, 6, 19, 20])) < 1e-5
    ok("reconstruct", spin / "job", "--rows", "1", "-r", 1, "-o", tmp_path)
    assert relative_error(volume(tmp_path / "particle_00000001.mrc"), volume(spin / "job/specvol_000.mrc")) < 1e-5
    refused("reconstruct", spin / "job", "--rows", "1-99999999999", "-o", tmp_path, naming="from 1 to 2000")


def test_the_covariance_model_is_a_baseline(spin, tmp_path):
    ok("reconstruct", spin / "job", "--rows", "1-12", "--model", "covariance", "-o", tmp_path)
    found, true = np.array([volume(path) for path in sorted(tmp_path.iterdir())]), true_maps(spin / "data")
    assert relative_error(found - found.mean(0), true - true.mean(0)) < 0.8


def test_stages_one_by_one_give_the_same_maps_from_anywhere(tiny, monkeypatch):
    monkeypatch.chdir(tiny / "data")
    assert "Next: specvols covariance" in ok("mean", "particles.star", "-o", "../steps", "--threads", 1).err
    monkeypatch.chdir("/")
    for stage in list(CHAIN)[1:]:
        assert "Next: specvols" in ok(stage, tiny / "steps", "--threads", 3).err
    assert relative_error(particle_maps(tiny / "steps"), particle_maps(tiny / "job")) < 1e-4


def test_the_suggested_step_follows_the_verdict(spin, still, tmp_path):
    moving = ok("specvols", shutil.copytree(spin, tmp_path / "spin") / "job").err
    assert "Next: specvols deform" in moving
    resting = ok("specvols", shutil.copytree(still, tmp_path / "still") / "job").err
    assert "Next: read the report" in resting and "specvols movie" not in resting


def test_another_tools_embedding_replaces_two_stages(spin, tmp_path):
    angles = 4 * np.load(spin / "data/truth.npz")["states"]
    np.save(tmp_path / "z.npy", np.c_[np.cos(angles), np.sin(angles)])
    ok("run", spin / "data/particles.star", "-o", tmp_path / "job", "--coords", tmp_path / "z.npy")
    assert summary(tmp_path / "job")["stages"] == ["mean", "laplacian", "specvols"]
    assert "Not tested" in (tmp_path / "job/report.html").read_text()
    shutil.copytree(spin / "data", tmp_path / "data")
    assert explained(tmp_path) > 0.75


def test_a_graph_in_too_many_pieces_draws_a_warning(tiny, tmp_path):
    np.save(tmp_path / "z.npy", 1.0 * (np.arange(summary(tiny / "job")["particles"]) % 5)[:, None])
    options = ("--from", tiny / "job", "--coords", tmp_path / "z.npy", "--graph", "gaussian")
    assert "more pieces" in ok("laplacian", tmp_path / "few", *options, "-r", 3).err
    assert "more pieces" not in ok("laplacian", tmp_path / "enough", *options, "-r", 8).err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["maps", "model"])
def test_simulating_a_users_own_conformations(tmp_path, kind):
    points = np.random.default_rng(0).uniform(-25, 25, (60, 3))
    shapes = [points, np.where(points[:, :1] > 5, points + [0, 9, 0], points)]  # noqa: RUF005
    if kind == "maps":
        files = [tmp_path / "a.mrc", tmp_path / "b.mrc"]
        for path, shape in zip(files, shapes, strict=True):
            mrc.write_map(path, scenes.phantoms.Blobs(lambda _, s=shape: s / 120, 0.03).volume(np.zeros((1, 1)), 24), 5)
    else:
        atom = "ATOM  {0:5d}  CA  ALA A{0:4d}    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00           C\n"
        models = [
            f"MODEL {m:8d}\n{''.join(atom.format(i, *p) for i, p in enumerate(s, 1))}ENDMDL\n"
            for m, s in enumerate(shapes, 1)
        ]
        files = [tmp_path / "two.pdb"]
        files[0].write_text("".join(models))
    ok("simulate", kind, *files, "-o", tmp_path / "data", "--box", 24, "-n", 800, "--noise", 0.5)
    ok("run", tmp_path / "data/particles.star", "-o", tmp_path / "job", "-r", 2)
    true, found = true_maps(tmp_path / "data", box=24), particle_maps(tmp_path / "job")
    assert correlation(true - true.mean(0), found - found.mean(0)) > 0.9
    assert set(simulate.KINDS) == set(scenes.SCENES)


def test_fsc_of_two_maps(spin, tmp_path):
    job = spin / "job"
    ok("fsc", job / "mean_half1.mrc", job / "mean_half2.mrc", "--mask", job / "mask.mrc", "-o", tmp_path / "f.star")
    expected = starfile.read(job / "mean_fsc.star")["rlnFourierShellCorrelationMaskedMaps"]
    assert np.allclose(starfile.read(tmp_path / "f.star")["rlnFourierShellCorrelation"], expected, atol=1e-4)
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_exit_codes(tmp_path):
    assert spawn("mean").code == invoke("laplacian", tmp_path, "-r", 5000).code == 2
    missing = spawn("mean", tmp_path / "none.star", "-o", tmp_path / "job")
    assert (missing.code, missing.err.count("\n")) == (1, 1)


def test_help_and_completion_import_nothing_heavy():
    script = (
        "import sys; from specvols_cli.commands.main import COMMANDS, cli\n"
        "for name in COMMANDS: cli.main([name, '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'numba', 'scipy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
    words = {"_SPECVOLS_COMPLETE": "bash_complete", "COMP_WORDS": "specvols run x.star --cov", "COMP_CWORD": "3"}
    assert "--covariance-box" in spawn(env=words).out


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [["--downsample", 26, "--covariance-box", 14], ["-q", 1, "-r", 1], ["-q", 12, "--graph", "gaussian"]]
)
def test_unusual_sizes(two_state, tmp_path, options):
    ok("run", two_state / "data/particles.star", "-o", tmp_path, *options)
    found = particle_maps(tmp_path)
    assert relative_error(found.mean(0), true_maps(two_state / "data", box=found.shape[-1]).mean(0)) < 0.3
    assert summary(tmp_path)["significant_components"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_images_units_do_not_matter(tiny, scale):
    stack = tiny / "data/particles.mrcs"
    mrc.write_stack(stack, [mrc.open_mrc(stack).read(np.arange(300)) * scale], 1)
    ok("run", tiny / "data/particles.star", "-o", tiny / "scaled")
    assert relative_error(particle_maps(tiny / "scaled") / scale, particle_maps(tiny / "job")) < 1e-3


def test_the_smallest_input_runs(tmp_path):
    ok("simulate", "still", "-o", tmp_path, "--box", 8, "-n", 50)
    ok("run", tmp_path / "particles.star", "-o", tmp_path / "job")
    assert summary(tmp_path / "job")["significant_components"] == 0
