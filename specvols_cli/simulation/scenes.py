"""The data sets that `simulate` offers, and their truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from specvols_cli.simulation import microscope, phantoms
from specvols_cli.simulation.phantoms import Phantom

Draw = Callable[[np.random.Generator, int], NDArray]

_OPEN_SHARES = np.array([0.2, 0.6])  # in each of two samples; neither state is rare, and together they are unequal
_OPEN_ANGLE = np.radians(20)  # enough to part the states even in a box of 32


def _angles(rng: np.random.Generator, n: int) -> NDArray:
    return rng.uniform(0, 2 * np.pi, (n, 1))


def _shut_or_open(rng: np.random.Generator, n: int) -> NDArray:
    """The angles (n, 1) of a hinge that is open more often in the second sample than in the first."""
    sample = microscope.sample_of_each(n, len(_OPEN_SHARES))
    is_open = rng.random(n) < _OPEN_SHARES[sample]
    return _OPEN_ANGLE * is_open[:, None]


@dataclass(frozen=True)
class Scene:
    """A kind of data set. The defaults are the paper's."""

    draw: Draw | None = None  # each particle's state; None picks one of the given conformations
    motion: Callable[[NDArray, NDArray], NDArray] | None = None  # of the channel
    box: int = 108
    count: int = 10_000
    noise: float | None = 30.0  # noise energy over signal energy; None is a standard deviation of 0.5
    ctf: bool = True
    samples: int = 1  # each is an optics group


SCENES = {
    "spin": Scene(_angles, phantoms.spin),
    "stretch": Scene(lambda rng, n: rng.integers(-16, 17, (n, 2)) / 108, phantoms.stretch),
    "hinge": Scene(lambda rng, n: rng.normal(0, np.radians(10), (n, 1)), phantoms.hinge),
    "two-state": Scene(lambda rng, n: np.pi / 4 * (rng.random((n, 1)) < 0.3), phantoms.spin),
    "two-samples": Scene(_shut_or_open, phantoms.hinge, samples=len(_OPEN_SHARES)),
    "still": Scene(lambda rng, n: np.zeros((n, 1)), phantoms.spin),
    "clock2d": Scene(_angles, box=128, noise=None, ctf=False),
    "clock3d": Scene(_angles, box=256, count=100_000, noise=0.0, ctf=False),
    "maps": Scene(),
    "model": Scene(),
}
FIELD_OF_VIEW = 216.0  # angstroms, for the built-in scenes


def phantom(truth: Mapping[str, NDArray]) -> Phantom:
    """The object of a truth.npz: `kind`, and `points`, or for users' own files `conformations`."""
    kind = str(truth["kind"])
    if motion := SCENES[kind].motion:
        return phantoms.Blobs(partial(motion, truth["points"]), 0.009)
    if kind == "model":
        frames = truth["conformations"]
        return phantoms.Blobs(lambda state: frames[int(state[0])], float(truth["width"]))
    if kind == "maps":
        return phantoms.GivenMaps(truth["conformations"])
    return phantoms.Clock2D() if kind == "clock2d" else phantoms.clock3d()
