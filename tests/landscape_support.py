"""Likelihoods that are drawn directly, for the tests of `landscape`."""

import numpy as np

from specvols_cli.inference.likelihood import Equations
from specvols_cli.stages.landscape.anchors import sketch
from specvols_cli.stages.landscape.distribution import Distribution
from specvols_cli.stages.landscape.likelihoods import Likelihoods
from specvols_cli.stages.landscape.populations import FOLDS


def measured(places, rng, quality=1):
    """Likelihoods of these true places (n, d). Each particle sees some directions better than others."""
    n, d = places.shape
    views = rng.standard_normal((n, d, 4 * d)) * np.sqrt(np.reshape(quality, (-1, 1, 1)) / (4 * d))
    grams = views @ views.mT
    rights = grams @ places[..., None] + views @ rng.standard_normal((n, 4 * d, 1))
    return Likelihoods(np.arange(n), np.float32(Equations(grams, rights[..., 0]).packed()))


def distribution(likelihoods):
    return Distribution.fitted(sketch(likelihoods), likelihoods.rows % FOLDS, np.random.default_rng(0))


def on_a_line(values, d=2):
    return np.pad(np.reshape(values - np.mean(values), (-1, 1)), ((0, 0), (0, d - 1)))


def three_wells(n, rng, apart=4.5):
    return on_a_line(rng.normal(rng.choice([-apart, 0, apart], n, p=[0.5, 0.15, 0.35]), 0.1 * apart))


def ball(centre, radius, box=24):
    """A Gaussian about (z, y, x), in boxes from the middle."""
    axis = (np.arange(box) - box // 2) / box
    distance = np.linalg.norm(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1) - centre, axis=-1)
    return np.float32(np.exp(-0.5 * (distance / radius) ** 2))
