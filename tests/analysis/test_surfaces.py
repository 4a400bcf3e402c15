"""Still pictures of a surface, and the distance between two."""

import numpy as np
import pytest
from landscape_support import ball

from specvols_cli.analysis import surfaces

LEVEL = np.exp(-0.5)  # of a ball, at its radius


def test_each_view_of_a_ball_shows_the_near_half_of_its_sphere_in_the_right_hand():
    centre = np.array([0.1, -0.05, 0.15])
    for view in surfaces.views(ball(centre[::-1], 0.15, box=32), LEVEL):
        assert np.linalg.det(view.axes) == 1
        assert np.linalg.norm(view.places - centre, axis=1) == pytest.approx(0.15, abs=0.004)
        assert np.mean((view.places - centre) @ view.axes[2]) == pytest.approx(0.1, abs=0.005)  # 2/3 of the radius
        assert view.pixels_of(view.places) == pytest.approx(np.argwhere(view.covered)[:, ::-1] + 0.5)


@pytest.mark.parametrize("value", [0, 1])
def test_a_map_without_a_surface_still_has_pictures(value):
    volume = np.full((8, 8, 8), value, np.float32)
    for view in surfaces.views(volume, 0.5):
        assert view.painted(np.zeros((len(view.places), 3))).shape == (surfaces.PIXELS, surfaces.PIXELS, 3)
        assert view.covered.any() == value
    assert surfaces.farthest_shift(volume, volume, 0.5) is None


def test_a_part_that_moves_shifts_the_surface_by_as_much():
    body = ball([0, 0, -0.2], 0.15, box=48)
    first, second = (body + ball([0, y, 0.25], 0.08, box=48) for y in (0, 0.1))
    assert surfaces.farthest_shift(first, second, LEVEL) / 48 == pytest.approx(0.1, rel=0.1)
