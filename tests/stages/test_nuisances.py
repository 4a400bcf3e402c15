"""Is the motion real? Contrast, junk, views, pose errors, symmetry and focus."""

import re
from dataclasses import replace

import numpy as np
import pytest
import starfile
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import (
    acquisition,
    clean_images,
    correlation,
    ok,
    predicted_share,
    refused,
    relative_error,
    summary,
    volume,
    with_noise,
    write_project,
)

from specvols_cli.analysis import diagnostics
from specvols_cli.formats.io import mrc
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import masks, poses
from specvols_cli.simulation import phantoms
from specvols_cli.stages.poses import nuisances as rigid_nuisances

N, BOX = 2000, 32
POINTS = phantoms.channel_points(3)
RIGID = phantoms.Blobs(lambda state: POINTS, 0.012)
A = acquisition(N, BOX)


@pytest.fixture(scope="module")
def clean():
    return clean_images(RIGID, A)


def stages(folder, a, pixels, *options, last="covariance"):
    job = folder / "job"
    ok("mean", write_project(folder, a, pixels), "-o", job)
    ok("covariance", job, *options)
    if last == "coords":
        ok("coords", job)
    return job


def test_nothing_moves(still):
    assert summary(still / "job")["significant_components"] == 0
    assert "no motion detected" in ok("run", still / "data/particles.star", "-o", still / "job").err


@pytest.mark.parametrize(("blur", "options"), [(0, ["--white-noise"]), (0.7, ["--white-noise"]), (0.7, [])])
def test_taking_coloured_noise_for_white_draws_a_warning(tmp_path, clean, blur, options):
    noise = ndimage.gaussian_filter(with_noise(clean, 4) - clean, (0, blur, blur), mode="wrap")
    said = ok("mean", write_project(tmp_path, A, np.float32(clean + noise)), "-o", tmp_path / "job", *options).err
    assert ("--white-noise assumes" in said) == bool(blur and options)


@pytest.mark.slow
def test_contrast_junk_and_preferred_views_are_not_motion(tmp_path):
    rng = np.random.default_rng(1)
    angles = poses.euler_from_rotations(A.rotations)
    angles[: N // 2, 1] = rng.normal(90, 10, N // 2)
    a, contrast, junk = (
        replace(A, rotations=poses.rotations_from_euler(angles)),
        rng.uniform(0.6, 1.4, N),
        rng.random(N) < 0.04,
    )
    blob = phantoms.Blobs(lambda state: np.random.default_rng(int(state[0])).normal(0, 0.1, POINTS.shape), 0.012)
    pixels = np.where(
        junk[:, None, None],
        clean_images(blob, a, np.arange(N)[:, None]),
        clean_images(RIGID, a) * contrast[:, None, None],
    )
    job = stages(tmp_path, a, with_noise(pixels, 2))
    mean = np.load(job / "mean.npz")
    assert mean["excluded"][junk].mean() > 0.9 and mean["excluded"][~junk].mean() < 0.02
    assert correlation(mean["contrast"][~junk], contrast[~junk]) > 0.9
    excluded = np.load(job / "covariance.npz")["excluded"]
    assert excluded[junk].mean() > 0.9 and excluded[~junk].mean() < 0.02
    assert (starfile.read(job / "excluded.star")["specvolsRow"] == np.flatnonzero(excluded) + 1).all()
    assert summary(job)["significant_components"] == 0


@pytest.mark.slow
def test_pose_errors_are_measured_and_are_not_motion(tmp_path, clean):
    rng = np.random.default_rng(2)
    errors = Rotation.from_rotvec(rng.normal(0, 2, (N, 3)), degrees=True).as_matrix()
    job = stages(
        tmp_path,
        replace(A, rotations=errors @ A.rotations, shifts=A.shifts + rng.normal(0, 1, (N, 2))),
        with_noise(clean, 2),
    )
    assert summary(job)["significant_components"] == 0
    assert summary(job)["pose_error_degrees"] == pytest.approx(2, abs=0.4)
    assert "the angles were off" in " ".join(summary(job)["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--no-refine",)])
@pytest.mark.parametrize(("wrong", "right"), [("shifts", "angles"), ("angles", "shifts")])
def test_the_warning_names_the_part_of_the_pose_that_is_off(tmp_path, clean, wrong, right, options):
    rng = np.random.default_rng(6)
    a = A.take(np.arange(600))
    if wrong == "shifts":
        a = replace(a, shifts=a.shifts + rng.normal(0, 2.5, (600, 2)))
    else:
        a = replace(
            a, rotations=Rotation.from_rotvec(rng.normal(0, 3, (600, 3)), degrees=True).as_matrix() @ a.rotations
        )
    job = stages(tmp_path, a, with_noise(clean[:600], 2), "--covariance-box", 16, *options)
    said = " ".join(summary(job)["warnings"])
    assert re.search(f"{wrong} (were|are) off", said)
    assert not re.search(f"({right}|defoci|B factors) (were|are) off", said)


def test_each_optics_group_has_its_own_noise_spectrum(tmp_path, clean):
    a = replace(A, groups=(A.groups[0], replace(A.groups[0], number=2)), group=np.arange(N) // 2 % 2)
    noise, level = np.random.default_rng(3).standard_normal(clean.shape), 2 * clean.std()
    colour = 1 + 8 * np.exp(-np.hypot(*np.meshgrid(*[np.fft.fftfreq(BOX, 1 / BOX)] * 2)) / 5)
    noise[a.group == 1] = np.fft.ifft2(np.fft.fft2(noise[a.group == 1]) * np.sqrt(colour)).real
    job = stages(tmp_path, a, clean + level * noise)
    found = np.load(job / "mean.npz")["noise"][:, 2:16] / level**2
    assert np.allclose(found, [np.ones(14), colour[0, 2:16]], rtol=0.1)
    assert summary(job)["significant_components"] == 0


@pytest.mark.slow
def test_a_focus_mask_recovers_the_weaker_motion(tmp_path):
    rng = np.random.default_rng(4)
    states = np.c_[rng.normal(0, 0.05, N), rng.uniform(-0.15, 0.15, (N, 2))]
    both = phantoms.Blobs(lambda state: phantoms.stretch(phantoms.spin(POINTS, state), state[1:]), 0.012)
    job = stages(tmp_path, A, with_noise(clean_images(both, A, states), 1), "-q", 2, last="coords")
    assert predicted_share(np.load(job / "coords.npz")["coords"], states[:, :1]) < 0.2
    head = np.zeros((20, 20, 20), np.float32)  # on another grid than the images
    head[12:] = 1
    mrc.write_map(tmp_path / "head.mrc", head, 216 / 20)
    ok("covariance", tmp_path / "focus", "--from", job, "-q", 2, "--focus-mask", tmp_path / "head.mrc")
    ok("coords", tmp_path / "focus")
    coords = np.load(tmp_path / "focus/coords.npz")["coords"]
    assert predicted_share(coords, states[:, :1]) > 0.7 and predicted_share(coords, states[:, 1:]) < 0.1


@pytest.mark.slow
def test_symmetry_copies_are_no_evidence(tmp_path, clean):
    listing, job = write_project(tmp_path, A.take(np.arange(500)), with_noise(clean[:500], 2)), tmp_path / "job"
    ok("run", listing, "-o", job, "--sym", "c4", "-r", 3)
    expanded = read_particles(job / "particles_expanded.star").acquisition
    assert summary(job)["significant_components"] == 0
    assert len(np.load(job / "coords.npz")["coords"]) == 2000 and (np.ptp(expanded.half.reshape(-1, 4), 1) == 0).all()
    assert (
        "already expanded" in ok("mean", job / "particles_expanded.star", "-o", tmp_path / "again", "--sym", "C4").err
    )
    assert relative_error(volume(tmp_path / "again/mean.mrc"), volume(job / "mean.mrc")) < 1e-4
    refused(
        "mean",
        job / "particles_expanded.star",
        "-o",
        tmp_path / "wrong",
        "--sym",
        "D2",
        naming="not an expansion by D2",
    )
    ok("specvols", tmp_path / "copy", "--from", job, "--diagonal")
    assert summary(tmp_path / "copy")["particles"] == 2000


def test_inverted_contrast_is_detected(tmp_path, clean):
    result = ok("mean", write_project(tmp_path, A, -with_noise(clean, 5)), "-o", tmp_path / "job")
    assert "inverted" in result.err
    assert correlation(volume(tmp_path / "job/mean.mrc"), RIGID.volume(np.zeros((1, 1)), BOX)) > 0.95


@pytest.mark.parametrize("images", ["shuffled", "noise"])
def test_half_maps_without_structure_draw_a_warning(tmp_path, clean, images):
    pixels = (
        with_noise(clean[::-1], 2) if images == "shuffled" else np.random.default_rng(0).standard_normal(clean.shape)
    )
    assert "no structure" in ok("mean", write_project(tmp_path, A, pixels), "-o", tmp_path / "job").err


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_reference_is_compared(tmp_path, clean, mirrored):
    reference = RIGID.volume(np.zeros((1, 1)), 48)
    mrc.write_map(tmp_path / "reference.mrc", reference[::-1] if mirrored else reference, 4.5)
    result = ok(
        "mean",
        write_project(tmp_path, A, with_noise(clean, 2)),
        "-o",
        tmp_path / "job",
        "--reference",
        tmp_path / "reference.mrc",
    )
    assert ("disagrees with the reference" in result.err) == mirrored


def test_masks_are_resampled_by_their_pixel_size(tmp_path):
    mrc.write_map(tmp_path / "m.mrc", np.float32(masks.centre_distance(50) * 150 < 54), 3)
    assert (
        correlation(user_maps.read_mask(tmp_path / "m.mrc", 32, 216, 32), masks.centre_distance(32) * 216 < 54) > 0.95
    )


@pytest.mark.parametrize("name", ["viewing direction", "defocus", "contrast", "optics group", None])
def test_a_coordinate_that_follows_a_nuisance_draws_a_warning(name):
    rng = np.random.default_rng(5)
    a, contrast, points = replace(A, group=rng.integers(3, size=N)), rng.normal(1, 0.2, N), rng.standard_normal((N, 2))
    causes = {
        "viewing direction": a.rotations[:, 2, 2] ** 2,
        "defocus": a.ctf[:, 0],
        "contrast": contrast,
        "optics group": a.group,
    }
    points[:, 1] += causes[name] / causes[name].std() if name else 0
    warnings = diagnostics.coordinate_warnings(points, a, contrast, np.ones(N, bool))
    assert [warning.split(" (")[0] for warning in warnings] == ([f"Coordinate 2 follows the {name}"] if name else [])


def test_a_rigid_eigenvolume_draws_a_warning():
    rigid = rigid_nuisances.nuisance_volumes(RIGID.volume(np.zeros((1, 1)), BOX), BOX)
    changes = []
    for move in (lambda s: phantoms.turned(POINTS, "y", s[0]), lambda s: phantoms.spin(POINTS, s)):
        change = np.subtract(*(phantoms.Blobs(move, 0.012).volume(np.array([[angle]]), BOX) for angle in (0.01, -0.01)))
        changes.append(change / np.linalg.norm(change))
    (warning,) = diagnostics.rigid_warnings(np.array(changes), rigid)
    assert "Coordinate 1" in warning and "pose error" in warning
