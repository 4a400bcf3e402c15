"""A particle with several images is the sum of them."""

from dataclasses import replace

import numpy as np
import pytest
from support import acquisition, in_memory, relative_error

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.operators.projection import Projector
from specvols_cli.inference.volumes import fit_to_weights

BOX, COUNTS = 12, np.array([3, 1, 4, 2, 5])
OWNER = np.repeat(np.arange(5), COUNTS)


@pytest.fixture
def both():
    """The same images, each as a particle of its own, and joined into five particles."""
    half, contrast = np.int8([0, 1, 1, 0, 1]), np.linspace(0.5, 1.5, 5)
    pixels = np.random.default_rng(0).standard_normal((15, BOX, BOX), np.float32)
    apart = replace(acquisition(15, BOX), half=half[OWNER])
    joined = replace(apart, half=half, image=np.arange(5), counts=COUNTS)
    return in_memory(apart, pixels, contrast=contrast[OWNER]), in_memory(joined, pixels, contrast=contrast)


@pytest.mark.parametrize("which", [slice(1, 4), np.array([4, 0, 2]), np.arange(5) % 2 == 0])
def test_normal_equations_add_over_a_particles_images(both, which):
    projector = Projector.of(np.random.default_rng(1).standard_normal((3, BOX, BOX, BOX), np.float32))
    (apart,), (joined,) = (images.batches(BOX / 2) for images in both)
    for single, summed in zip(projector.correlate(apart), projector.correlate(joined.take(which)), strict=True):
        expected = np.array([single[particle == OWNER].sum(0) for particle in range(5)])
        assert relative_error(summed, expected[which]) < 1e-5


def test_a_particles_weights_serve_all_its_images(both):
    weights = np.random.default_rng(2).standard_normal((5, 2), np.float32)
    apart = fit_to_weights(both[0], BOX, weights[OWNER], label="", damping=0.1)
    spilled = Cached(both[1], BOX / 2, 0)
    for _ in range(2):
        assert relative_error(fit_to_weights(spilled, BOX, weights, label="", damping=0.1).values, apart.values) < 1e-4
