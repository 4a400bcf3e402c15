"""`specvols deform`, as a user runs it."""

import shutil

import mrcfile
import numpy as np
import pytest
from support import (
    MPIRUN,
    correlation,
    needs_mpi,
    ok,
    on_disk,
    refused,
    relative_error,
    spawn,
    summary,
    volume,
)

import specvols_cli
from specvols_cli.formats.io import mrc
from specvols_cli.formats.jobs import landscapes
from specvols_cli.formats.jobs.results import DeformResult
from specvols_cli.formats.user import conformations
from specvols_cli.pipeline.models.bodies import BodyModel
from specvols_cli.pipeline.models.deformed import DeformedModel
from specvols_cli.simulation import phantoms, scenes

pytestmark = pytest.mark.slow
BOX, COUNT = 24, 1200


@pytest.fixture(scope="module")
def hinge(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deform")
    ok("simulate", "hinge", "-o", folder / "data", "--box", BOX, "-n", COUNT, "--noise", 2)
    ok("run", folder / "data/particles.star", "-o", folder / "job", "--deform", "-r", 6)
    return folder


def angles_of(folder):
    return conformations.read_truth(folder)["states"][:, 0]


def test_one_coordinate_is_the_angle_and_the_files_are_sound(hinge):
    result = DeformResult.of(specvols_cli.Job(hinge / "job"))
    assert result.helps and result.points.shape == (COUNT, 1)
    assert abs(correlation(result.points[:, 0], angles_of(hinge / "data"))) > 0.9
    assert result.angstroms > 5 * result.error_angstroms > 0
    for name in ("canonical", "canonical_half1", "canonical_locres", "mean_locres", "displacement"):
        assert mrcfile.validate(hinge / f"job/{name}.mrc") and volume(hinge / f"job/{name}.mrc").shape == (BOX,) * 3
    assert len(on_disk(hinge / "job/deform_particles.star")) == COUNT
    assert (hinge / "job/deform.bild").read_text().count(".arrow") > 5
    assert "up to date" in ok("deform", hinge / "job").err


def test_the_head_moves_as_it_truly_does(hinge):
    model = specvols_cli.Job(hinge / "job").model()
    assert isinstance(model, DeformedModel)
    angles = angles_of(hinge / "data")
    phantom = scenes.phantom(conformations.read_truth(hinge / "data"))
    rest = phantom.positions(np.zeros(1))
    true = np.array([phantom.positions(angles[row, None]) for row in range(40)]) * model.field_of_view
    points = rest * model.field_of_view
    own = np.array([model.displacements(points, model.cloud.eigenvectors[row], row) for row in range(40)])
    by_weights = np.array([model.displacements(points, model.cloud.eigenvectors[row]) for row in range(40)])
    for found in (own, by_weights):
        assert relative_error(found - found.mean(0), true - true.mean(0)) < 0.5


def test_its_maps_are_the_default_and_beat_the_spectral_volumes(hinge):
    job = specvols_cli.Job(hinge / "job")
    phantom = scenes.phantom(conformations.read_truth(hinge / "data"))
    true = np.array([phantom.volume(np.array([[angle]]), BOX) for angle in angles_of(hinge / "data")[:40]])
    deformed, spectral = (
        np.array([job.particle_map(row, model) for row in range(1, 41)]) for model in (None, "specvols")
    )
    ours, theirs = (correlation(maps - maps.mean(0), true - true.mean(0)) for maps in (deformed, spectral))
    assert ours > theirs
    at_rest = phantom.volume(np.zeros((1, 1)), BOX)
    canonical, mean = (correlation(volume(hinge / f"job/{name}.mrc"), at_rest) for name in ("canonical", "mean"))
    assert canonical > mean
    ok("movie", hinge / "job", "--frames", 3, "-o", hinge / "movie")
    assert correlation(volume(hinge / "movie/frame_002.mrc"), at_rest) > 0.95


def test_a_part_that_comes_and_goes_is_weighed_and_not_moved(tmp_path):
    points = np.random.default_rng(0).uniform(-0.22, 0.22, (60, 3))
    for name, kept in (("with", points), ("without", points[points[:, 2] < 0.1])):
        blobs = phantoms.Blobs(lambda state, kept=kept: kept, 0.03)
        mrc.write_map(tmp_path / f"{name}.mrc", blobs.volume(np.zeros((1, 1)), BOX), 216 / BOX)
    ok(
        "simulate",
        "maps",
        tmp_path / "with.mrc",
        tmp_path / "without.mrc",
        "-o",
        tmp_path / "data",
        "-n",
        600,
        "--noise",
        6,
    )
    job = specvols_cli.run(tmp_path / "data/particles.star", tmp_path / "job", r=4, deform=True)
    result = DeformResult.of(job)
    assert result.helps and result.angstroms == 0 and result.motions[0]["occupancy"] > 0.1


def test_a_tilt_series_has_one_conformation_per_particle(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path, "--tilts", 3, "--box", BOX, "-n", 600, "--noise", 4)
    job = specvols_cli.run(tmp_path / "optimisation_set.star", tmp_path / "job", r=4, deform=True)
    points = DeformResult.of(job).points
    assert points.shape == (600, 1) and abs(correlation(points[:, 0], angles_of(tmp_path))) > 0.9


def test_symmetry_copies_see_the_motion_turned(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path / "data", "--box", BOX, "-n", 600, "--noise", 2)
    job = specvols_cli.run(tmp_path / "data/particles.star", tmp_path / "job", sym="C2", r=4, deform=True)
    original, copy = DeformResult.of(job).points[:, 0].reshape(-1, 2).T
    assert correlation(original, copy) < -0.95 and abs(correlation(original, angles_of(tmp_path / "data"))) > 0.85


def test_a_still_molecule_is_not_deformed(still, tmp_path):
    job = specvols_cli.deform(shutil.copytree(still, tmp_path / "project") / "job")
    assert not summary(job.path)["deform_helps"] and not list(job.path.glob("canonical*")) and not job.get("bodies")
    assert (job.particle_map(1) == job.particle_map(1, "specvols")).all()
    refused("reconstruct", job.path, "--rows", 1, "--model", "deformed", "-o", tmp_path, naming="no motion")


def test_coordinates_that_are_noise_move_nothing(still, tmp_path):
    job = shutil.copytree(still, tmp_path / "project") / "job"
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(1000, 2)))
    ok("laplacian", job, "--coords", tmp_path / "noise.npy", "-r", 4, "--force")
    ok("specvols", job, "--force")
    log = ok("deform", job).err
    assert "no smooth deformation" in log and not summary(job)["deform_helps"]
    assert "trying bodies" in log  # a part that tumbles leaves no field to fit either
    assert not isinstance(specvols_cli.Job(job).model(), (BodyModel, DeformedModel))


def test_a_full_turn_falls_back_on_bodies(tmp_path):
    ok("simulate", "spin", "-o", tmp_path / "data", "--box", BOX, "-n", 800, "--noise", 0.5)
    job = specvols_cli.run(tmp_path / "data/particles.star", tmp_path / "job", r=7, deform=True)
    assert not summary(job.path)["deform_helps"] and isinstance(job.model(), BodyModel)


def test_what_cannot_be_done_is_refused(tiny, tmp_path):
    refused("deform", tiny / "job", "--max-memory", "100M", naming="Raise --max-memory")
    ok("simulate", "clock2d", "-o", tmp_path / "data", "--box", 16, "-n", 100)
    refused("run", *(tmp_path / "data").glob("*.mrcs"), "-o", tmp_path / "job", "--deform", naming="plain stack")


def same_result(job, other):
    ours, theirs = (DeformResult.of(specvols_cli.Job(folder)) for folder in (job, other))
    return relative_error(ours.points, theirs.points) < 1e-2 and relative_error(ours.volume, theirs.volume) < 1e-3


def before_deform(project, name):
    ok("specvols", project / name, "--from", project / "job")
    return project / name


@needs_mpi
def test_ranks_give_the_same_result(hinge):
    job = before_deform(hinge, "ranks")
    result = spawn("deform", job, prefix=[MPIRUN, "-n", "3"])  # one of them has no half-set to fit
    assert result.code == 0 and same_result(hinge / "job", job), result.err


def test_landscape_takes_the_deformed_map(hinge, tmp_path):
    job = shutil.copytree(hinge, tmp_path / "hinge") / "job"
    assert "sought with the deformed map" in ok("landscape", job, "-o", tmp_path / "landscape").err
    found = landscapes.stored(tmp_path / "landscape")[0]
    places = found.node_axes[found.nearest_nodes, 0]
    assert len(found.shares) == 1 and abs(correlation(places, angles_of(hinge / "data"))) > 0.9
