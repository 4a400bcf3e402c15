"""A state's half-maps: their scale, the noise that they share, what other states lend, and how the states differ."""

from dataclasses import replace

import numpy as np
import pytest
from support import acquisition, clean_images, in_memory, lump, relative_error

from specvols_cli.engine.operators.warping import CHANNELS
from specvols_cli.imaging import fourier, masks
from specvols_cli.simulation import phantoms
from specvols_cli.stages.deformation.model import Deformation, Features
from specvols_cli.stages.deposition import lending, parts, quarters
from specvols_cli.stages.deposition.independence import shared_noise, without_shared_noise

BOX = 32
STILL = np.zeros((1, 1))


def test_the_half_maps_are_the_members_molecule_and_no_other():
    a = acquisition(500, BOX)
    members = np.arange(500) < 400
    pixels = np.where(members[:, None, None], clean_images(lump(0), a), clean_images(lump(1), a))
    state = quarters.reconstruct(in_memory(a, pixels), members, np.random.default_rng(0), "test")
    true = lump(0).volume(STILL, BOX)
    assert max(relative_error(half * masks.sphere(BOX), true) for half in state.halves) < 0.07  # all 500 give 0.2
    assert np.linalg.norm(state.crosswise[0] * masks.sphere(BOX)) < 0.07 * np.linalg.norm(true)


def test_copies_of_a_particle_stay_in_one_quarter():
    a = acquisition(80, BOX)
    a = replace(a, image=np.arange(80) // 2, half=np.arange(80) // 2 % 2)
    part = quarters.parts_of_halves(a, np.ones(80, bool), np.random.default_rng(0))
    assert (part[::2] == part[1::2]).all() and np.bincount(2 * a.half + part).tolist() == [20] * 4


def leaking_halves(leak, seed):
    """Pure noise, of which each half-set has taken a share from the other; and the quarters' differences."""
    (a, b), (c, d) = np.random.default_rng(seed).standard_normal((2, 2, *(BOX,) * 3), np.float32)
    halves = np.array([a + b + leak * (c + d), c + d + leak * (a + b)]) / 2
    crosswise = np.array([a + c - b - d, a + d - b - c]) / 2
    return halves, quarters.Quartered(halves, crosswise).differences


def test_shared_noise_is_measured_and_removed():
    mask = masks.sphere(BOX)
    halves, differences = leaking_halves(0.15, seed=0)
    correlations = shared_noise(differences, mask, 12)
    assert correlations[6:13].mean() == pytest.approx(1 - 0.85**2, abs=0.05) and not correlations[13:].any()
    mended = without_shared_noise(halves, correlations, mask)
    before, after = (fourier.shell_correlation(*fourier.to_spectrum(pair * mask)) for pair in (halves, mended))
    assert before[6:12].mean() > 0.25 and abs(after[6:12].mean()) < 0.06
    assert relative_error(mended.sum(0), halves.sum(0)) < 1e-6


def test_independent_half_maps_are_nearly_always_left_alone():
    touched = [shared_noise(leaking_halves(0, seed)[1], masks.sphere(BOX), 10).any() for seed in range(20)]
    assert sum(touched) <= 2


def test_others_lend_what_they_share_and_no_more():
    """A state is the canonical molecule shifted by 2 +- 1 voxels, with a ligand that the model knows nothing of."""
    rng = np.random.default_rng(0)
    beads = rng.uniform(-0.15, 0.15, (30, 3))
    molecule = phantoms.Blobs(lambda state: beads + np.eye(3)[0] * state[0] / BOX, 0.035)
    ligand = 2 * phantoms.Blobs(lambda state: np.array([[0, 0.28, 0]]), 0.04).volume(STILL, BOX)
    points = rng.normal(2, 1, (256, 1))
    controls = np.zeros((1, CHANNELS, 5, 5, 5), np.float32)
    controls[0, 0] = 1 / BOX
    noise = rng.standard_normal((2, 2, *(BOX,) * 3), np.float32)
    own = molecule.volume(points, BOX) + ligand + 0.4 * noise[0]
    canonical = molecule.volume(STILL, BOX) + 0.05 * noise[1]

    lender = lending.Lender([Deformation(Features.linear(1), controls)] * 2, canonical, masks.sphere(BOX))
    conformations = lending.typical_points(points, np.zeros((256, 1, 1)), rng)
    lent = lender.half_maps(own, masks.sphere(BOX), conformations).mean(0)
    sharp = molecule.volume(points.mean(0, keepdims=True), BOX)
    assert relative_error(lent, sharp + ligand) < 0.25 * relative_error(own.mean(0), sharp + ligand)
    assert np.vdot(lent - sharp, ligand) > 0.7 * np.vdot(ligand, ligand)


def channel_maps(motion, states):
    points = phantoms.channel_points(0)
    channel = phantoms.Blobs(lambda state: motion(points, state), 0.02)
    return np.array([parts.coarse(channel.volume(np.array([[state]]), BOX)) for state in states])


def test_a_hinge_is_measured_between_states():
    moving = parts.Parts.between(channel_maps(phantoms.hinge, np.radians([-6, 8])), np.array([0.6, 0.4]))
    (movement,) = moving.movements([1, 3], 216)
    points = phantoms.channel_points(0)
    head = points[points[:, 2] > phantoms.HEAD].mean(0)
    assert (movement.first, movement.second) == (1, 3) and movement.axis[0] > 0.99
    assert movement.degrees == pytest.approx(14, abs=1.5)
    assert movement.angstroms == pytest.approx(216 * np.radians(14) * (head[2] - phantoms.HEAD), rel=0.2)


def test_a_part_that_comes_and_goes_does_not_move():
    maps = channel_maps(lambda points, state: points[points[:, 2] < state[0]], [phantoms.HEAD, 1])
    assert parts.Parts.between(maps, np.array([0.5, 0.5])) is None
