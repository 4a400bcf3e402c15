"""The `bodies` stage: each operator against a witness, and the search on exact maps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal
from support import (
    acquisition,
    clean_images,
    in_memory,
    lump,
    projections,
    relative_error,
    with_noise,
)

from specvols_cli.analysis import body_motion, resolution
from specvols_cli.engine.operators.moving import Frames, Movable, pull
from specvols_cli.imaging import fourier, masks, symmetry, twists
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.node_prior import NodePrior
from specvols_cli.pipeline.steps.bodies import composed
from specvols_cli.simulation import phantoms
from specvols_cli.stages.motion import body_finding
from specvols_cli.stages.motion.bodies import Verdict
from specvols_cli.stages.motion.body_poses import Comparison, Prior, reseated, stepped

BOX = 32
POINTS = lump().positions(None)
STILL = np.zeros((1, 1))


def moved(points, twist):
    """By the matrix exponential."""
    (x, y, z), generator = twist[3:], np.zeros((4, 4))
    generator[:3] = np.c_[[[0, -z, y], [z, 0, -x], [-y, x, 0]], twist[:3]]
    matrix = expm(generator)
    return points @ matrix[:3, :3].T + matrix[:3, 3]


MOVING = phantoms.Blobs(lambda twist: moved(POINTS, twist), 0.03)


def some_twists(count, turn=1.0, shift=0.03):
    return np.random.default_rng(1).normal(size=(count, 6)) * np.repeat([shift, turn], 3)


def turn_about(axis, point):
    return np.r_[np.cross(point, axis), axis]


@pytest.mark.parametrize("turn", [0, 1e-6, 0.1, 2])
def test_twists_match_the_matrix_exponential(turn):
    for twist, small in zip(some_twists(5, turn), 1e-6 * some_twists(5)[::-1], strict=True):
        rotation, shift = twists.motions(twist)
        assert np.allclose(POINTS @ rotation.T + shift, moved(POINTS, twist), atol=1e-9)
        in_turn = moved(moved(POINTS, twists.jacobians(twist) @ small), twist)
        assert np.allclose(moved(POINTS, twist + small), in_turn, rtol=0, atol=1e-10)


def test_a_motion_gives_its_twist_back():
    true = some_twists(20, 1.5)
    assert np.allclose(twists.of_motions(true[:, twists.TURN], twists.motions(true)[1]), true)


def test_maps_move_as_their_points_do():
    original = lump().volume(STILL, 48)
    for twist in some_twists(3):
        exact, placed = MOVING.volume(twist[None], 48), np.zeros_like(original, np.float32)
        Movable(original * (np.abs(original) > 1e-4 * original.max())).add_to(placed, twist)
        assert relative_error(placed, exact) < 0.01
        back = pull([np.float32(exact)], twist[None], twists.grid_points(48))
        assert relative_error(back[0], original.ravel()) < 0.08  # linear interpolation blurs


@pytest.mark.parametrize("tilts", [1, 3])
def test_a_bodys_frame_undoes_its_motion(tilts):
    """Both for the samples that the stage uses and for the poses that it writes."""
    a, poses = acquisition(12, BOX), some_twists(12 // tilts)
    pixels = clean_images(MOVING, a, np.repeat(poses, tilts, 0))
    a = replace(a, half=a.half[: len(poses)], image=a.image[: len(poses)], counts=np.full(len(poses), tilts))
    undone = in_memory(composed(a, poses, 216), pixels)
    assert relative_error(*projections(undone, lump().volume(STILL, BOX))) < 0.02
    (batch,), (expected,) = in_memory(a, pixels).batches(BOX / 2), undone.batches(BOX / 2)
    frames, before = Frames(batch), batch.data.copy()
    frames.of(poses[::-1])
    found = frames.of(poses)
    assert np.allclose(found.axes, expected.axes, atol=1e-5) and relative_error(found.data, expected.data) < 1e-4
    assert relative_error(frames.of_consensus().data, before) < 1e-4 and (batch.data == before).all()


def test_steps_find_the_poses_of_noise_free_images():
    a, true = acquisition(20, BOX), some_twists(20, 0.8)
    pixels = clean_images(MOVING, a, true)
    (batch,) = in_memory(a, pixels, noise=np.full((1, BOX // 2 + 1), 1e-3 * pixels.var())).batches(BOX / 2)
    comparison = Comparison(np.float32([[lump().volume(STILL, BOX)] * 2]), 24)
    wide = Prior(NodePrior(np.zeros((1, 6)), np.ones(1)), np.diag(np.repeat([0.03, 1], 3) ** 2), np.eye(6))
    poses = (true + some_twists(20, 0.05, 0.005)[::-1])[:, None]
    for _ in range(4):
        poses = stepped(poses, comparison.equations(batch, poses), [wide])
    assert np.degrees(np.abs(poses[:, 0] - true)[:, 3:].max()) < 0.5


def noisy_evidence(true, error, rng):
    roots = rng.normal(size=(len(true), 6, 12)) / np.sqrt(12) / error
    grams = roots @ roots.swapaxes(1, 2)
    return Equations(grams, (grams @ true[..., None] + roots @ rng.normal(size=(len(true), 12, 1)))[..., 0])


def test_the_posterior_matches_a_sum_over_gaussians():
    rng = np.random.default_rng(0)
    prior = Prior(
        NodePrior(rng.normal(size=(3, 6)), np.array([0.2, 0.3, 0.5])), np.cov(rng.normal(size=(6, 20))), np.eye(6)
    )
    evidence = noisy_evidence(rng.normal(size=(4, 6)), 1, rng)
    for gram, right, found in zip(evidence.grams, evidence.rights, prior.posterior_means(evidence), strict=True):
        measured, total = np.linalg.solve(gram, right), np.linalg.inv(gram) + prior.spread
        chances = prior.nodes.shares * multivariate_normal(measured, total).pdf(prior.nodes.places)
        means = prior.nodes.places + (measured - prior.nodes.places) @ np.linalg.solve(total, prior.spread)
        assert np.allclose(found, chances @ means / chances.sum())


def test_the_prior_learns_the_motion_and_not_the_noise():
    rng = np.random.default_rng(0)
    evidence = noisy_evidence(rng.normal(size=(3000, 1)) * np.eye(6)[3], 1, rng)
    prior = Prior(NodePrior(np.zeros((1, 6)), np.ones(1)), 0.1 * np.eye(6), np.eye(6))
    for _ in range(30):
        prior = prior.improved(evidence)
    assert np.allclose(prior.spread, np.diag(np.eye(6)[3]), atol=0.12)


@pytest.mark.parametrize(("best", "weight"), [(-0.2, 0), (0.3, 0.3), (1.5, 1)])
def test_held_out_particles_weigh_what_is_not_rigid(best, weight):
    own = np.random.default_rng(0).normal(size=400)
    verdict = Verdict.of(own - own.mean() + 0.2 - (np.array([[0], [0.5], [1]]) - best) ** 2)
    assert np.allclose([verdict.nonrigid_weight, verdict.gain.mean], [weight, 0.2 - (weight - best) ** 2])
    assert verdict.gain.error == pytest.approx(0.05, rel=0.1) and verdict.helps == (best < 1)


def exact_states(maps):
    maps = np.float32(maps)
    return body_finding.States.of(
        maps, np.repeat(np.eye(len(maps)), 40, 0), np.ones(40 * len(maps), bool), np.random.default_rng(0)
    )


@pytest.mark.slow
def test_the_search_finds_two_arms_that_move_on_their_own():
    rng, centres = np.random.default_rng(0), np.array([[0, 0, -0.12], [-0.17, 0, 0.12], [0.17, 0, 0.12]])
    parts = [centre + rng.uniform(-0.09, 0.09, (40, 3)) for centre in centres]
    hinges = [turn_about([0, 1, 0], [-0.1, 0, 0]), turn_about([1, 0, 0], [0.1, 0, 0])]
    arms = phantoms.Blobs(
        lambda s: np.r_[parts[0], moved(parts[1], s[0] * hinges[0]), moved(parts[2], s[1] * hinges[1])], 0.025
    )
    angles = np.radians([-12, -4, 4, 12])
    states = exact_states([arms.volume(np.array([[a, b]]), BOX) for a in angles for b in angles])
    base, *found = body_finding.find_bodies(states, 8)
    assert (
        len(found) == 2 and body_finding.travel(base, states.shares) < body_finding.travel(found[0], states.shares) / 4
    )
    found.sort(key=lambda body: body_motion.centre_of(body.mass)[0])
    for body, hinge in zip(found, hinges, strict=True):
        (mode,) = body_motion.modes(body.poses[states.labels], body.mass, body.template, 216)
        assert abs(np.dot(mode.axis, hinge[3:])) > 0.98 and mode.degrees == pytest.approx(24, rel=0.15)


@pytest.mark.slow
def test_the_search_finds_symmetric_parts_that_touch():
    rng = np.random.default_rng(0)
    operators = symmetry.operators("C3")
    base = (rng.uniform(-0.12, 0.12, (15, 3)) - [0, 0, 0.14]) @ operators
    part = rng.uniform(-0.07, 0.07, (30, 3)) + np.array([0.09, 0, 0.12])
    hinge = np.radians(15) * turn_about([0, 1, 0], [0.09, 0, 0])

    def atoms(out):
        parts = [moved(part, amount * hinge) @ turn for amount, turn in zip(out, operators, strict=True)]
        return np.concatenate([*base, *parts])

    whole = phantoms.Blobs(atoms, 0.025)
    states = exact_states([whole.volume(out[None], BOX) for out in np.indices((2, 2, 2)).reshape(3, -1).T])
    _, *found = body_finding.find_bodies(states, 4, operators)
    centres = np.array([body_motion.centre_of(body.mass) for body in found])
    true = part.mean(0) @ operators
    assert np.linalg.norm(centres[:, None] - true, axis=2).min(0).max() < 0.07  # each lies within its part


@pytest.fixture(scope="module")
def tumbler():
    """A base, a part of uneven shape that tumbles beside it, and the part's twelve twists."""
    rng = np.random.default_rng(0)
    base, part = rng.uniform(-0.12, 0.12, (80, 3)) - [0, 0, 0.2], rng.uniform(-1, 1, (25, 3)) * [0.13, 0.08, 0.05]
    places = rng.uniform(-1, 1, (12, 3)) * [0.18, 0.18, 0.04] + [0, 0, 0.17]
    return base, part, twists.of_motions(Rotation.random(12, rng).as_rotvec(), places)


def test_the_search_finds_a_part_that_tumbles(tumbler):
    base, part, true = tumbler
    whole = phantoms.Blobs(lambda twist: np.r_[base, moved(part, twist)], 0.025)
    states = exact_states([whole.volume(twist[None], BOX) for twist in true])
    still, found = body_finding.find_bodies(states, 2)
    assert found.tumbles and not still.tumbles
    in_its_frame = [moved(moved(part, a), -b) for a, b in zip(true, found.poses[states.labels[::40]], strict=True)]
    assert np.std(in_its_frame, 0).max() < 0.3 / BOX


def test_each_particle_takes_the_likeliest_of_far_apart_poses(tumbler):
    _, part, nodes = tumbler
    a, labels = acquisition(36, BOX), np.arange(36) % 12
    phantom = phantoms.Blobs(lambda twist: moved(part, twist), 0.025)
    images = in_memory(a, with_noise(clean_images(phantom, a, nodes[labels]), 1))
    halves = np.float32([[phantom.volume(np.zeros((1, 6)), BOX)] * 2])
    wrong, others = nodes[labels - 1, None], nodes[(labels[:, None] + [3, 0, 5]) % 12]
    assert np.array_equal(reseated(images, halves, wrong, body=0, others=others, box=24, label=""), nodes[labels])


def test_a_part_that_comes_and_goes_is_no_body():
    whole, part = (
        lump().volume(STILL, BOX),
        phantoms.Blobs(lambda _: 0.3 * POINTS + [0, 0, 0.28], 0.03).volume(STILL, BOX),
    )
    assert len(body_finding.find_bodies(exact_states([whole + share * part / 4 for share in (0, 0.5, 1)]), 8)) == 1


def test_a_screw_and_a_shift_in_numbers():
    template, amounts = np.float32(lump().volume(STILL, BOX)), np.linspace(-0.5, 0.5, 1001)[:, None]
    mass = template * (template > 0.2 * template.max())
    (turn,) = body_motion.modes(amounts * turn_about([0.6, 0, 0.8], [0, 0.1, 0]), mass, template, 200)
    assert turn.kind == "turn" and turn.symmetry == 1 and np.allclose(turn.axis, [0.6, 0, 0.8], atol=1e-3)
    assert turn.degrees == pytest.approx(0.98 * 57.3, abs=0.1)
    assert np.linalg.norm(np.cross(np.subtract(turn.point, [0, 20, 0]), turn.axis)) < 0.2
    (shift,) = body_motion.modes(amounts * [0, -0.05, 0, 0, 0, 0], mass, template, 200)
    assert shift.sentence() == "shifts over 9.8 Å along (0.00, 1.00, 0.00)"


def test_the_corrected_fsc_does_not_credit_a_tight_mask():
    rng, radii = np.random.default_rng(0), fourier.radii(48)
    signal = fourier.to_volume(fourier.to_spectrum(rng.normal(size=(48,) * 3)) * 30 * (radii < 6))
    halves, mask = signal + rng.normal(size=(2, 48, 48, 48)) / 3, masks.centre_distance(48) < 0.25
    plain = fourier.shell_correlation(*fourier.to_spectrum(halves * mask))
    corrected = resolution.corrected_fsc(halves, mask, rng)
    assert plain[12:22].mean() > 0.3 and corrected[:5].min() > 0.99
    assert abs(corrected[12:22].mean()) < 0.05  # the halves share nothing there
