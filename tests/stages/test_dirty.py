"""Experimental conditions: bad pixels, uneven noise, junk, and poses that are wrong or already fitted."""

from dataclasses import replace

import numpy as np
import pytest
import starfile
from scipy import fft
from scipy.spatial.transform import Rotation
from support import (
    acquisition,
    clean_images,
    correlation,
    in_memory,
    ok,
    predicted_share,
    refused,
    relative_error,
    stop_at,
    summary,
    volume,
    with_noise,
    write_project,
)

from specvols_cli.engine.images.calibration import Calibration
from specvols_cli.engine.images.noise import windowed
from specvols_cli.engine.operators.projection import Projector, Residuals
from specvols_cli.formats.io import mrc
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.imaging import ctf
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.shrinkage import Measured, shared_part
from specvols_cli.simulation import microscope, phantoms
from specvols_cli.stages.components import confounders
from specvols_cli.stages.components.significance import HeldOut
from specvols_cli.stages.mean import junk
from specvols_cli.stages.mean.estimate import estimate_mean
from specvols_cli.stages.poses import defocus
from specvols_cli.stages.poses import nuisances as rigid_nuisances
from specvols_cli.stages.poses.contrast import Zones

N, BOX = 1200, 32
POINTS = phantoms.channel_points(3)
RIGID = phantoms.Blobs(lambda state: POINTS, 0.012)
NODDING = phantoms.Blobs(lambda state: phantoms.hinge(POINTS, state), 0.012)
A = acquisition(N, BOX)


@pytest.fixture(scope="module")
def clean():
    return clean_images(RIGID, A)


@pytest.fixture(scope="module")
def noisy(clean):
    return with_noise(clean, 2)


@pytest.fixture(scope="module")
def usual(noisy):
    return estimate_mean(in_memory(A, noisy))


def through_covariance(folder, listing, *options):
    ok("mean", listing, "-o", folder / "job")
    ok("covariance", folder / "job", *options)
    return summary(folder / "job")


def degrees_apart(first, second):
    return np.degrees(np.sqrt(np.mean(Rotation.from_matrix(first.swapaxes(1, 2) @ second).as_rotvec() ** 2)))


def test_each_images_noise_matches_the_formula():
    rng, box = np.random.default_rng(0), 16
    pixels = rng.standard_normal((4, box, box), np.float32)
    images = in_memory(acquisition(4, box), pixels, noise=rng.uniform(1, 2, (1, 9)), contrast=rng.uniform(0.5, 2, 4))
    knots, colour, ice = np.array([0, 3, 6]), rng.standard_normal((4, 3), np.float32), rng.uniform(0.3, 1, (2, 9))
    calibration = Calibration(rng.uniform(0.5, 2, 4), np.arange(4) == 2, False, knots, colour, ice)
    (plain,), (own,) = images.batches(8), replace(images, calibration=calibration).batches(8)
    squares = np.abs(ctf.transfer(images.acquisition, np.arange(4), plain.points / images.field_of_view)) ** 2
    level, slope = ice[:, np.rint(plain.radii).astype(int)]
    factor = ~calibration.ignored[:, None] / (level + slope * squares)
    factor /= np.exp([np.interp(plain.radii, knots, row) for row in colour])
    assert relative_error(own.weight, plain.weight * factor) < 1e-4
    assert relative_error(own.data, plain.data * factor * calibration.gain[:, None]) < 1e-4


def test_the_window_matches_one_in_real_space():
    box, width = 32, 0.12
    pixels = np.random.default_rng(1).standard_normal((3, box, box), np.float32)
    pixels -= pixels.mean((1, 2), keepdims=True)
    (batch,) = in_memory(replace(acquisition(3, box), ctf=None, shifts=np.zeros((3, 2))), pixels).batches(16)
    window = np.exp(-((np.indices((box, box)) - box // 2) ** 2).sum(0) / (2 * (width * box) ** 2))
    x, y = batch.points.astype(int).T
    expected = np.abs(fft.fft2(pixels * window)[:, y, x]) ** 2 / (window**2).sum()
    inner = (batch.radii > 5) & (batch.radii < 10)
    assert relative_error(windowed(batch, width)[:, inner], expected[:, inner]) < 1e-2


def test_adjustments_move_a_particle_as_its_derivatives_say():
    a, coefficients = A.take(np.arange(8)), np.array([0, 0.002, -0.001, 0.003, 0.01, -0.006, 0.008, 1e-4])
    turns, shifts = np.tile(coefficients[4:7], (8, 1)), np.tile(216 * coefficients[1:4], (8, 1))
    moved = Adjustments(turns, shifts, np.full(8, 4 * 216**2 * coefficients[7]), np.zeros(8)).applied(a)
    truth = RIGID.volume(np.zeros((1, 1)), BOX)
    (expected,) = in_memory(a, clean_images(RIGID, moved) - clean_images(RIGID, a)).batches(12)
    found = replace(expected, data=np.zeros_like(expected.data))
    Projector.of(rigid_nuisances.nuisance_volumes(truth, BOX), 4).subtract(found, -np.tile(coefficients, (8, 1)))
    assert relative_error(found.data, expected.data) < 0.1  # the change is a tenth of a wavelength at most


def test_errors_of_defocus_are_measured():
    a, errors = A.take(np.arange(30)), np.linspace(-600, 600, 30)
    true = Adjustments(np.zeros((30, 3)), np.zeros((30, 3)), np.zeros(30), errors).applied(a)
    images, truth = in_memory(a, clean_images(RIGID, true)), RIGID.volume(np.zeros((1, 1)), BOX)
    (batch,) = Residuals(images, truth).batches(BOX / 2)
    found = defocus.measured(defocus.equations(images, batch, Projector.of(truth[None], 4)), np.zeros(30))
    assert relative_error(found.value, errors) < 0.15


def test_zone_contrasts_match_dense_algebra():
    rng = np.random.default_rng(2)
    design, data, variances = rng.standard_normal((5, 30, 10)), rng.standard_normal((5, 30)), rng.uniform(0.1, 2, 10)
    zones = [
        Equations(d.swapaxes(1, 2) @ d, np.einsum("bsi,bs->bi", d, y))
        for d, y in ((design[:, :12], data[:, :12]), (design[:, 12:], data[:, 12:]))
    ]
    found = Zones(*zones).contrasts(variances)
    others = [1, 2, 3, 4, 5, 6, 8, 9]
    for row, matrix, y in zip(found, design, data, strict=True):
        zones = matrix[:, :1] * np.column_stack([np.arange(30) < 12, np.arange(30) >= 12])
        weighted = zones.T @ np.linalg.inv(np.eye(30) + matrix[:, others] * variances[others] @ matrix[:, others].T)
        errors = np.linalg.inv(weighted @ zones)
        assert np.allclose(row, [*(1 + errors @ weighted @ y), *np.diag(errors)], rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("shared", [0, 1])
def test_labels_share_only_what_they_really_do(shared):
    rng, labels = np.random.default_rng(3), np.arange(6000) // 20
    true = shared * rng.standard_normal(300)[labels]
    found = shared_part(Measured(true + 2 * rng.standard_normal(6000), np.ones(6000)), labels, np.ones(6000))
    assert np.std(found - true) < (0.45 if shared else 0.06)  # an unshrunk mean is off by 0.45


@pytest.mark.slow
def test_bad_images_are_listed_together_and_spoil_nothing(tmp_path, noisy, usual):
    pixels = noisy.copy()
    pixels[0, 3, 3], pixels[41, 0, 0], pixels[250], pixels[600, 9, 9], pixels[700, 1, 1] = np.nan, -np.inf, 7, 1e5, 3e38
    said = ok("run", write_project(tmp_path, A, pixels), "-o", tmp_path / "job", "-r", 3).err
    listed = starfile.read(tmp_path / "job/excluded.star").set_index("specvolsRow")
    faults = ["NaN or infinite pixels"] * 2 + ["blank image"] + ["wild pixel"] * 2
    assert listed.specvolsReason[[1, 42, 251, 601, 701]].tolist() == faults and "row 701: wild pixel" in said
    assert relative_error(volume(tmp_path / "job/mean.mrc"), usual.volume) < 0.03
    assert summary(tmp_path / "job")["significant_components"] == 0


def test_a_stack_of_bad_images_is_refused(tmp_path, noisy):
    listing = write_project(tmp_path, A, np.where(np.arange(N)[:, None, None] < 20, noisy, np.nan))
    refused("mean", listing, "-o", tmp_path / "job", naming=["only 20 particles", "1,180, first in row 21"])


def test_a_plain_stack_loses_only_its_bad_images(tmp_path, noisy):
    pixels = noisy[:200].copy()
    pixels[7, 2, 2], pixels[8] = np.nan, 1e9 * pixels[8]
    mrc.write_stack(tmp_path / "plain.mrcs", [pixels], 1)
    ok("run", tmp_path / "plain.mrcs", "-o", tmp_path / "job", "-r", 2)
    sound = np.delete(pixels, [7, 8], 0).mean(0)
    assert relative_error(volume(tmp_path / "job/mean.mrc"), sound) < 1e-4
    assert relative_error(volume(tmp_path / "job/specvol_000.mrc"), sound) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["level", "levels and slopes", "group x3", "group x1000", "unmarked x3", "one x1e6"])
def test_backgrounds_and_scales_are_mended(noisy, usual, kind):
    rng, later, a = np.random.default_rng(4), np.arange(N) >= 800, A
    if kind.startswith("level"):
        planes = rng.standard_normal((2, N, 1, 1)) * (kind != "level")
        pixels = noisy + noisy.std() * (2 + planes[0] + planes[1] * np.linspace(-1, 1, BOX))
    else:
        scaled = np.arange(N) == 5 if kind.startswith("one") else later
        pixels = noisy * np.where(scaled, float(kind.split("x")[1]), 1)[:, None, None]
    if kind.startswith("group"):
        a = replace(A, groups=(A.groups[0], replace(A.groups[0], number=2)), group=later.astype(int))
    found = estimate_mean(in_memory(a, np.float32(pixels)))
    assert found.excluded.sum() <= 2 and found.calibration.flatten == kind.startswith("level")
    assert correlation(found.volume, usual.volume) > 0.99
    assert np.vdot(found.volume, usual.volume) / np.vdot(usual.volume, usual.volume) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("named", [True, False])
def test_the_noise_follows_the_micrograph(clean, noisy, usual, named):
    micrograph = np.arange(N) // 40
    level = np.random.default_rng(5).uniform(0.6, 1.6, 30)[micrograph]
    a = replace(A, micrograph=micrograph if named else None)
    found = estimate_mean(in_memory(a, np.float32(clean + (noisy - clean) * level[:, None, None]))).calibration
    assert np.std(found.colour[:, 2] - 2 * np.log(found.gain * level)) < (0.05 if named else 0.1)
    assert usual.calibration.colour.std() < 0.03 and usual.calibration.ice[0].min() > 0.9


@pytest.fixture(scope="module", params=["still", "hinge"])
def flawed(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flawed")
    ok("simulate", request.param, "-o", folder, "--box", BOX, "-n", 3000, "--noise", 2, "--flaws", "all")
    through_covariance(folder, folder / "particles.star")
    return folder


@pytest.mark.slow
def test_the_verdict_holds_with_every_flaw(flawed):
    truth, found = np.load(flawed / "truth.npz"), summary(flawed / "job")
    assert (found["significant_components"] > 0) == (truth["kind"] == "hinge")
    assert np.load(flawed / "job/mean.npz")["image_ice"][0, 6:12].mean() < 0.7
    listed, bad = starfile.read(flawed / "job/excluded.star"), truth["junk"] | truth["lost"]
    excluded = np.isin(np.arange(3000), listed.specvolsRow - 1)
    assert excluded[bad].mean() > 0.85 and excluded[~bad].mean() < 0.02
    assert listed.specvolsJunkProbability.between(0.25, 1).all() and sum(found["excluded_reasons"].values()) == len(
        listed
    )


def test_poses_are_refined_and_their_error_is_honest(flawed):
    truth, found = np.load(flawed / "truth.npz"), summary(flawed / "job")
    given, refined = (read_particles(flawed / name) for name in ("particles.star", "job/particles_refined.star"))
    good = ~truth["junk"] & ~truth["lost"]
    before, after = (degrees_apart(p.acquisition.rotations[good], truth["rotations"][good]) for p in (given, refined))
    assert (given.stacks.section == refined.stacks.section).all() and after < 0.7 * before
    assert found["pose_error_degrees"] == pytest.approx(before, rel=0.2)
    assert found["refined_pose_error_degrees"] == pytest.approx(after, rel=0.35)
    assert "no longer strictly independent" in " ".join(found["warnings"])


@pytest.mark.slow
def test_refinement_resumes_within_a_round(tmp_path, monkeypatch):
    ok("simulate", "hinge", "-o", tmp_path, "--box", 16, "-n", 400, "--noise", 0.3, "--flaws", "poses,junk")
    monkeypatch.setattr("specvols_cli.engine.images.stream.batch_bytes", lambda box: 100_000)
    assert through_covariance(tmp_path, tmp_path / "particles.star")["poses_refined"]
    whole = np.load(tmp_path / "job/covariance.npz")["refined_turns"]
    stop_at(monkeypatch, lambda own: own.label.startswith("poses, round 2") and not own.resumed)
    refused("covariance", tmp_path / "job", "--force", naming="stopped by SIGTERM")
    assert "poses, round 2, shells 0-8: resuming" in ok("covariance", tmp_path / "job", "--force").err
    assert relative_error(np.load(tmp_path / "job/covariance.npz")["refined_turns"], whole) < 1e-3


def test_refinement_can_be_turned_off_and_leaves_good_poses_alone(tiny):
    given, kept = (read_particles(tiny / name) for name in ("data/particles.star", "job/particles_refined.star"))
    assert degrees_apart(given.acquisition.rotations, kept.acquisition.rotations) < 0.3
    ok("covariance", tiny / "job", "--no-refine", "--force")
    assert not summary(tiny / "job")["poses_refined"] and not (tiny / "job/particles_refined.star").exists()


@pytest.mark.slow
def test_fitted_poses_give_back_the_motion_that_they_absorbed(tmp_path):
    """The poses are those of a consensus refinement: the best for the mean, given each image's noise."""
    states = np.random.default_rng(6).normal(0, np.radians(8), (N, 1))
    pixels, mean, fitted = with_noise(clean_images(NODDING, A, states), 0.7), NODDING.volume(states[:200], BOX), A
    derivatives = Projector.of(rigid_nuisances.nuisance_volumes(mean, BOX)[rigid_nuisances.POSE])
    for _ in range(2):
        (batch,) = Residuals(in_memory(fitted, pixels, noise=np.full((1, 17), pixels.var())), mean).batches(BOX / 2)
        step = Equations.of(derivatives, batch).posterior(np.full(6, 0.01)).means
        fitted = Adjustments(step[:, 3:], 216 * step[:, :3], np.zeros(N), np.zeros(N)).applied(fitted)
    found = through_covariance(tmp_path, write_project(tmp_path, fitted, pixels))
    refined = read_particles(tmp_path / "job/particles_refined.star").acquisition

    def unsteady(a):
        """The poses' errors, less the turn that goes with the state alone: that is only a choice of frame."""
        errors = Rotation.from_matrix(A.rotations.swapaxes(1, 2) @ a.rotations).as_rotvec(degrees=True)
        return np.std(errors - states @ np.linalg.lstsq(states, errors)[0])

    assert found["poses_already_fitted"] and found["poses_refined"] and found["significant_components"]
    assert unsteady(refined) < 0.9 * unsteady(fitted)
    assert found["pose_error_degrees"] == pytest.approx(unsteady(fitted), rel=0.3)


@pytest.mark.slow
def test_defoci_and_b_factors_are_refined_where_the_images_allow(tmp_path):
    rng, a = np.random.default_rng(7), microscope.random_acquisition(N, BOX, 3.0, True, np.random.default_rng(8))
    errors = Adjustments(np.zeros((N, 3)), np.zeros((N, 3)), rng.normal(0, 40, N), rng.normal(0, 300, N))
    pixels = with_noise(clean_images(RIGID, errors.applied(a)), 0.3)
    found = through_covariance(tmp_path, write_project(tmp_path, a, pixels))
    change = read_particles(tmp_path / "job/particles_refined.star").acquisition.ctf - a.ctf
    assert correlation(change[:, 0], errors.defoci) > 0.9 and correlation(change[:, 7], errors.b_factors) > 0.8
    assert found["significant_components"] == 0


def test_a_rare_smaller_state_is_not_junk(tmp_path):
    rare = (np.random.default_rng(9).random((N, 1)) < 0.06).astype(float)
    losing = phantoms.Blobs(lambda state: POINTS[POINTS[:, 2] < (phantoms.HEAD if state[0] else 1)], 0.012)
    through_covariance(tmp_path, write_project(tmp_path, A, with_noise(clean_images(losing, A, rare), 2)))
    ok("coords", tmp_path / "job")
    assert np.load(tmp_path / "job/covariance.npz")["excluded"][rare[:, 0] > 0].mean() < 0.05
    assert predicted_share(np.load(tmp_path / "job/coords.npz")["coords"], rare) > 0.9


@pytest.mark.slow
def test_a_difference_that_goes_with_the_micrograph_is_named_and_not_counted(tmp_path):
    states = np.random.default_rng(10).normal(0, 0.1, (N // 40, 1)).repeat(40, 0)
    listing = write_project(tmp_path, A, with_noise(clean_images(NODDING, A, states), 2))
    blocks = starfile.read(listing)
    blocks["particles"]["rlnMicrographName"] = [f"m{i // 40}.mrc" for i in range(N)]
    starfile.write(blocks, listing)
    found = through_covariance(tmp_path, listing)
    assert found["significant_components"] == 0 and found["components"][0]["explained_by"] == "micrograph"
    assert len(np.load(tmp_path / "job/covariance.npz")["nuisances"]) == rigid_nuisances.RIGID + 1


@pytest.mark.parametrize("cause", ["view", "defocus", "micrograph"])
def test_the_share_that_follows_a_cause(cause):
    rng = np.random.default_rng(11)
    a = replace(acquisition(8000, 8), micrograph=np.arange(8000) // 50)
    driver = {"view": a.views[:, 2] ** 2, "defocus": a.ctf[:, 0], "micrograph": rng.standard_normal(160)[a.micrograph]}[
        cause
    ]
    coordinate, information = (
        (driver - driver.mean()) / driver.std() + rng.standard_normal(8000),
        rng.uniform(1, 3, (8000, 1)),
    )
    scores = coordinate[:, None] * np.sqrt(information) + rng.standard_normal((8000, 1))
    for name, share in confounders.followed(scores, information, np.ones(1), a).items():
        assert share[0] == pytest.approx(0.5 * (name == cause), abs=0.06)


def test_only_components_above_the_noise_and_without_a_cause_count():
    test = HeldOut(
        np.array([20, 9, 4, 1]), np.ones(4), 0, {"view": np.array([0.3, 0.8, 0, 1]), "blur": np.full(4, 0.8)}
    )
    assert test.causes == [None, "view", None, None] and test.significant == 1
    assert test.useful.tolist() == [True, False, True, False]


def test_nothing_is_junk_in_images_too_noisy_to_tell():
    zones = [
        Measured(1 + 2 * noise, np.full(500, 4.0)) for noise in np.random.default_rng(12).standard_normal((2, 500))
    ]
    assert not junk.judge(*zones, np.arange(500)).excluded.any()


def test_a_change_of_state_is_not_taken_for_one_of_defocus(tmp_path):
    """In images this coarse the CTF only rises, so that more defocus looks like more molecule."""
    ok("simulate", "two-state", "-o", tmp_path, "--box", 16, "-n", 600, "--noise", 3, "--seed", 15)
    found = through_covariance(tmp_path, tmp_path / "particles.star")
    assert found["significant_components"] == 1 and found["components"][0]["shares"]["defocus"] < 0.1
