"""The `bodies` command as a user runs it."""

import shutil

import mrcfile
import numpy as np
import pytest
from support import (
    MPIRUN,
    correlation,
    needs_mpi,
    needs_relion,
    ok,
    on_disk,
    refused,
    relative_error,
    relion,
    spawn,
    stop_at,
    summary,
    volume,
)

import specvols_cli
from specvols_cli.formats.io import mrc
from specvols_cli.formats.user import conformations
from specvols_cli.imaging import fourier, masks
from specvols_cli.pipeline.models.bodies import BodyModel
from specvols_cli.simulation import scenes
from specvols_cli.stages.motion import body_finding

BOX = 32  # of the shared projects


def explained(folder, maps):
    """The share of the first particles' true motion that their maps hold."""
    truth = conformations.read_truth(folder / "data")
    true = np.array(
        [scenes.phantom(truth).volume(state[None], maps.shape[-1]) for state in truth["states"][: len(maps)]]
    )
    return 1 - relative_error(maps - maps.mean(0), true - true.mean(0)) ** 2


def reconstructed(job, model):
    ok("reconstruct", job, "--rows", "1-12", "--model", model, "-o", job.parent / model)
    return np.array([volume(path) for path in sorted((job.parent / model).glob("particle_*.mrc"))])


@pytest.fixture(scope="module")
def spun(spin, tmp_path_factory):
    folder = shutil.copytree(spin, tmp_path_factory.mktemp("bodies") / "project")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(body_finding, "BOXES", (28,))  # coarser than the maps, as it is for real data
        ok("bodies", folder / "job")
    return folder


@pytest.mark.slow
def test_the_spinning_head_is_a_body_with_its_own_symmetry(spun):
    found = summary(spun / "job")
    assert found["body_count"] == 2 and found["bodies_help"]
    (mode,) = found["bodies"][1]["modes"]
    assert mode["axis"][2] > 0.999 and np.hypot(*mode["point"][:2]) < 1 and mode["symmetry"] == 4
    assert mode["degrees"] == pytest.approx(90, rel=0.1) and "every angle" in found["bodies"][1]["motion"]
    assert all(mrcfile.validate(path) for path in (spun / "job").glob("body_*.mrc"))
    assert (spun / "job/bodies.bild").read_text().count(".arrow") == 6 and (spun / "job/report.html").exists()
    assert "bodies: up to date" in ok("bodies", spun / "job").err


@pytest.mark.slow
def test_bodies_give_better_maps(spun):
    with_bodies, without = (explained(spun, reconstructed(spun / "job", model)) for model in ("bodies", "specvols"))
    assert with_bodies > max(without, 0.9)


@pytest.mark.slow
def test_what_is_not_rigid_is_solved_only_as_far_as_the_mean_has_signal(spun, tmp_path, monkeypatch):
    folder, shells = tmp_path / "project", 10
    for name in ("data", "job"):
        shutil.copytree(spun / name, folder / name)
    monkeypatch.setattr(body_finding, "BOXES", (28,))
    monkeypatch.setattr("specvols_cli.pipeline.session.signal_box", lambda fsc: 2 * shells)
    ok("bodies", folder / "job", "--force")
    mean, left = (fourier.to_spectrum(volume(folder / "job" / name)) for name in ("mean.mrc", "nonrigid_000.mrc"))
    power = fourier.cross_power(left, left)
    assert power[shells + 2 :].sum() < 0.01 * power.sum()
    assert power.sum() < 0.01 * fourier.cross_power(mean, mean)[:shells].sum()
    assert explained(folder, reconstructed(folder / "job", "bodies")) > 0.9


@pytest.mark.slow
def test_every_frame_of_a_full_circle_is_a_state_that_was_seen(spun):
    """Averaging twists across the place where the circle closes would give the opposite state."""
    model = BodyModel(specvols_cli.Job(spun / "job"))
    angles = model.poses[:, 1, 5]
    for row in np.argsort(angles)[[0, 20, len(angles) // 2, -20, -1]]:
        apart = model.poses_at(model.cloud.eigenvectors[row])[1, 5] - angles[row]
        assert np.cos(4 * apart) > 0.9
    ok("movie", spun / "job", "--model", "bodies", "--frames", 4, "-o", spun / "movie")
    first, opposite = (volume(spun / f"movie/frame_00{i}.mrc") for i in (1, 3))
    head = volume(spun / "job/body_01_mask.mrc") == 0
    assert np.sum((first - opposite)[head] ** 2) > 0.5 * np.sum((first - opposite) ** 2)


@pytest.mark.slow
def test_a_bodys_star_file_shows_it_sharp(spun):
    mask, body = volume(spun / "job/body_02_mask.mrc") > 0.9, volume(spun / "job/body_02.mrc")
    assert len(on_disk(spun / "job/body_02_particles.star")) == 2000
    ok("mean", spun / "job/body_02_particles.star", "-o", spun / "again")
    sharp, blurred = (correlation(volume(spun / job / "mean.mrc")[mask], body[mask]) for job in ("again", "job"))
    assert 1 - sharp < (1 - blurred) / 3


@pytest.mark.slow
@needs_relion
def test_relion_goes_on_from_a_bodys_star_file(spun):
    relion("relion_reconstruct --i ../job/body_02_particles.star --o ../theirs.mrc --ctf", spun / "data")
    mask, body = volume(spun / "job/body_02_mask.mrc") > 0.9, volume(spun / "job/body_02.mrc")
    sharp, blurred = (correlation(volume(spun / name)[mask], body[mask]) for name in ("theirs.mrc", "job/mean.mrc"))
    assert 1 - sharp < (1 - blurred) / 3


def test_a_still_molecule_has_one_body(still, tmp_path):
    job = shutil.copytree(still, tmp_path / "project") / "job"
    assert specvols_cli.bodies(job).summary()["body_count"] == 1 and not list(job.glob("body_*"))
    assert (reconstructed(job, "bodies") == reconstructed(job, "specvols")).all()


def slabs(folder, box, *ranges):
    height = ((np.arange(box) - box // 2) / box)[:, None, None]
    paths = [folder / f"slab{i}.mrc" for i in range(len(ranges))]
    for path, (low, high) in zip(paths, ranges, strict=True):
        mrc.write_map(path, masks.sphere(box) * ((low < height) & (height <= high)), 216 / box)
    return paths


@pytest.mark.slow
def test_masks_on_a_still_molecule_do_not_help(still, tmp_path):
    job = shutil.copytree(still, tmp_path / "project") / "job"
    ok("bodies", job, "--body-mask", *slabs(tmp_path, BOX, (0.1, 1)))
    found = summary(job)
    assert not found["bodies_help"] and not list(job.glob("nonrigid_*"))
    assert (reconstructed(job, "bodies") == reconstructed(job, "specvols")).all()
    assert found["body_count"] == 2 and not any(
        mode["degrees"] > 1 for body in found["bodies"] for mode in body["modes"]
    )


def test_masks_name_the_bodies(tiny):
    head, base, wide, outside = slabs(tiny, 16, (0.1, 1), (-1, 0.1), (0.05, 1), (-1, -0.42))
    refused("reconstruct", tiny / "job", "--rows", 1, "--model", "bodies", "-o", tiny, naming="specvols bodies")
    refused(
        "bodies", tiny / "job", "--body-mask", head, "--body-mask", wide, naming=["slab0", "slab2", "the same part"]
    )
    refused("bodies", tiny / "job", "--body-mask", outside, naming=["slab3", "none of the molecule"])
    refused("bodies", tiny / "job", "--body-mask", head, "--max-memory", "100M", naming="Raise --max-memory")
    found = specvols_cli.bodies(tiny / "job", body_mask=[head, base]).summary()
    assert found["body_count"] == 2 and abs(found["bodies"][0]["modes"][0]["axis"][0]) > 0.98
    assert np.allclose(volume(tiny / "job/body_01_mask.mrc"), volume(head))
    assert "up to date" in ok("bodies", tiny / "job", "--body-mask", head, "--body-mask", base).err
    refused("bodies", tiny / "job", "--body-mask", head, naming="--force")
    ok("specvols", tiny / "job", "--force")
    assert specvols_cli.Job(tiny / "job").state("bodies") == "stale"


def test_a_plain_stack_has_no_bodies(tmp_path):
    ok("simulate", "clock2d", "-o", tmp_path / "data", "--box", 16, "-n", 100)
    ok("mean", *(tmp_path / "data").glob("*.mrcs"), "-o", tmp_path / "job")
    refused("bodies", tmp_path / "job", naming="plain stack")


@pytest.mark.slow
def test_a_tilt_series_has_one_pose_per_particle_and_body(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path, "--tilts", 5, "--box", 16, "-n", 150, "--noise", 0.5)
    job = specvols_cli.run(tmp_path / "optimisation_set.star", tmp_path / "job", r=4)
    poses = specvols_cli.bodies(job.path).require("bodies")["twists"]
    angles = conformations.read_truth(tmp_path)["states"][:, 0]
    assert poses.shape == (150, 2, 6) and correlation(poses[:, 1, 3], angles) > 0.98


def same_bodies(job, other):
    ours, theirs = (np.load(folder / "bodies.npz")["twists"] for folder in (job, other))
    maps = (volume(folder / "body_02.mrc") for folder in (job, other))
    gains = [summary(folder)["bodies_gain"] for folder in (job, other)]
    return relative_error(ours, theirs) < 1e-3 and relative_error(*maps) < 1e-3 and np.isclose(*gains, rtol=0.01)


@pytest.mark.slow
def test_a_stopped_stage_resumes(tiny, monkeypatch):
    ok("bodies", tiny / "whole", "--from", tiny / "job")
    stop_at(monkeypatch, [3, 15])
    for _ in range(2):
        refused("bodies", tiny / "job", naming="stopped by SIGTERM")
    assert "resuming after" in ok("bodies", tiny / "job").err and same_bodies(tiny / "job", tiny / "whole")


@pytest.mark.slow
@needs_mpi
def test_ranks_give_the_same_bodies(tiny):
    result = spawn("bodies", tiny / "ranks", "--from", tiny / "job", prefix=[MPIRUN, "-n", "2"])
    assert result.code == 0, result.err
    ok("bodies", tiny / "job")
    assert same_bodies(tiny / "job", tiny / "ranks")
