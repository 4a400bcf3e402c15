"""The warp against direct sums, its adjoint and finite differences."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from support import relative_error

from specvols_cli.engine.operators.warping import Warp, pulled, sharpening
from specvols_cli.imaging import fourier

BOX = 12
SPLINE = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)


def case(reach, states=5, r=3):
    """A warp, masses, and two fields that move them by about `reach` boxes."""
    rng = np.random.default_rng(0)
    voxels = np.sort(rng.choice(BOX**3, 150, replace=False))
    warp = Warp(BOX, voxels, np.float32(rng.normal(size=(states, 2))), np.float32(rng.normal(size=(states, r))))
    return warp, np.float32(rng.normal(size=150)), np.float32(reach * rng.normal(size=(2, 4, 150)))


def direct(warp, masses, fields):
    points = np.array(np.unravel_index(warp.voxels, (BOX,) * 3)[::-1])
    states = []
    for field in np.tensordot(warp.features.astype(float), fields, 1):
        x, y, z = np.nan_to_num(SPLINE((points + BOX * field[:3])[..., None] - np.arange(BOX)))
        states.append(np.einsum("p,pk,pj,pi->kji", masses * (1 + field[3]), z, y, x))
    return np.tensordot(warp.mixing.T, states, 1)


@pytest.mark.parametrize("reach", [0, 0.05, 1])
def test_maps_are_the_direct_sums_even_where_mass_leaves_the_box(reach):
    warp, masses, fields = case(reach)
    assert relative_error(warp.maps(masses, fields), direct(warp, masses, fields)) < 1e-5


def test_occupancies_alone_need_fewer_states():
    warp, masses, fields = case(0.3)
    assert warp.simplest(fields) is warp
    fields[:, :3] = 0
    simplest = warp.simplest(fields)
    assert (
        len(simplest.features) == 3
        and relative_error(simplest.maps(masses, fields), direct(warp, masses, fields)) < 1e-5
    )


def test_gradients_are_the_adjoint_and_the_finite_differences():
    warp, masses, fields = case(0.1)
    rng = np.random.default_rng(1)
    probe = np.float32(rng.normal(size=(3, BOX, BOX, BOX)))
    by_mass, by_field = warp.gradients(masses, fields, probe)
    other = rng.normal(size=masses.shape)
    assert by_mass @ other == pytest.approx(np.vdot(probe, direct(warp, other, fields)), rel=1e-4)
    for channel in range(4):
        step = np.zeros(fields.shape)
        step[:, channel] = 1e-6 * rng.normal(size=(2, 150))
        change = direct(warp, masses, fields + step) - direct(warp, masses, fields - step)
        assert np.vdot(by_field, step) == pytest.approx(np.vdot(probe, change) / 2, rel=1e-3)


def test_a_smooth_map_is_shifted_as_its_spectrum_says():
    box, shift = 24, np.array([0.07, -0.02, 0.11])
    z, y, x = (np.indices((box,) * 3) - box // 2) / box
    blob = lambda at: np.exp(-((x - at[0]) ** 2 + (y - at[1]) ** 2 + (z - at[2]) ** 2) / (2 * 0.06**2))  # noqa: E731
    field = np.float32(np.r_[shift, 0.5][None, :, None] * np.ones(box**3))
    warp = Warp(box, np.arange(box**3), np.ones((1, 1), np.float32), np.ones((1, 1), np.float32))
    (blurred,) = warp.maps(np.float32(blob([0, 0, 0])).ravel(), field)
    assert relative_error(fourier.to_volume(fourier.to_spectrum(blurred) * sharpening(box)), 1.5 * blob(shift)) < 5e-3


def test_pulling_is_the_adjoint_of_one_state():
    rng = np.random.default_rng(2)
    field = np.float32(0.03 * rng.normal(size=(4, BOX, BOX, BOX)))
    probe = np.pad(np.float32(rng.normal(size=(4, 4, 4))), 4)  # far from the edge, where one wraps and one does not
    warp = Warp(BOX, np.arange(BOX**3), np.ones((1, 1), np.float32), np.ones((1, 1), np.float32))
    expected = warp.gradients(np.ones(BOX**3, np.float32), field.reshape(1, 4, -1), probe[None])[0]
    assert relative_error(pulled(probe, field).ravel(), expected) < 1e-5
