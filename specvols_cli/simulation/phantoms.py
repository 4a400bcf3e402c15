"""Objects with known motions. Lengths are fractions of the box, and points are (x, y, z)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import finufft
import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial.transform import Rotation

from specvols_cli.imaging import fourier
from specvols_cli.runtime import threads


class Phantom(Protocol):
    def volume(self, states: NDArray, box: int) -> NDArray:
        """The average map of the conformations (m, d)."""

    def slices(self, states: NDArray, axes: NDArray, box: int) -> NDArray:
        """Each conformation's central slice of its unnormalised transform, (m, N, N) in FFT order.

        Image frequency (kx, ky) lies at kx * axes[s, 0] + ky * axes[s, 1].
        """


@dataclass(frozen=True)
class Blobs:
    """Gaussian blobs, projected directly, so that the images owe nothing to a voxel grid."""

    positions: Callable[[NDArray], NDArray]  # of a state
    width: float  # standard deviation

    def _profile(self, box: int, dimensions: int) -> NDArray:
        squares = sum(k**2 for k in np.meshgrid(*[fft.fftfreq(box, 1 / box)] * dimensions, sparse=True))
        peak = box**3 * (2 * np.pi) ** 1.5 * self.width**3  # so that one blob has height 1
        return np.asarray(
            peak * np.exp(-2 * (np.pi * self.width) ** 2 * squares) * (squares < (box / 2) ** 2), np.float32
        )

    def volume(self, states: NDArray, box: int) -> NDArray:
        x, y, z = np.ascontiguousarray(
            2 * np.pi * np.concatenate([self.positions(state) for state in states]).T, np.float32
        )
        ones = np.full(len(x), 1 / len(states), np.complex64)
        spectrum = finufft.nufft3d1(
            z, y, x, ones, (box,) * 3, isign=-1, modeord=1, eps=1e-4, upsampfac=1.25, nthreads=1
        )
        return fourier.to_volume((spectrum * self._profile(box, 3))[..., : box // 2 + 1]) / box**3

    def slices(self, states: NDArray, axes: NDArray, box: int) -> NDArray:
        out = np.empty((len(states), box, box), np.complex64)

        def project(part: slice) -> None:
            plan = finufft.Plan(
                1, (box, box), eps=1e-4, isign=-1, dtype="complex64", modeord=1, upsampfac=1.25, nthreads=1
            )
            for s in range(len(states))[part]:
                x, y = np.ascontiguousarray(2 * np.pi * axes[s] @ self.positions(states[s]).T, np.float32)
                plan.setpts(y, x)
                out[s] = plan.execute(np.ones(len(x), np.complex64))

        threads.each_part(project, len(states))
        out *= self._profile(box, 2)
        return out


@dataclass(frozen=True)
class GivenMaps:
    """Given maps; a state is the index of one."""

    maps: NDArray

    def volume(self, states: NDArray, box: int) -> NDArray:
        shares = np.bincount(states[:, 0].astype(int), minlength=len(self.maps)) / len(states)
        return fourier.resize(np.tensordot(np.asarray(shares, np.float32), self.maps, 1), box)

    def slices(self, states: NDArray, axes: NDArray, box: int) -> NDArray:
        k = np.stack(np.meshgrid(*[fft.fftfreq(box, 1 / box)] * 2), -1)
        inside = np.hypot(*k.T) < box / 2
        out = np.zeros((len(states), box, box), np.complex64)
        for state in np.unique(states):
            rows = np.flatnonzero(states[:, 0] == state)
            x, y, z = np.ascontiguousarray((2 * np.pi / box * k[inside] @ axes[rows]).reshape(-1, 3).T, np.float32)
            volume = fourier.resize(self.maps[int(state)], box).astype(np.complex64)
            values = finufft.nufft3d2(z, y, x, volume, eps=1e-4, upsampfac=1.25, nthreads=threads.count())
            out[(rows[:, None], *np.nonzero(inside))] = values.reshape(len(rows), -1)
        return out


class Clock2D:
    """A clock face with one hand of height 1; the images are the object itself."""

    def volume(self, states: NDArray, box: int) -> NDArray:
        x = np.asarray((np.arange(box) - box // 2) / box, np.float32)
        y = x[:, None]
        total = np.zeros((box, box), np.float32)

        def within(depth: NDArray) -> NDArray:
            return np.clip(depth * box + 0.5, 0, 1)

        for angle in np.asarray(states[:, 0], np.float32):
            along = x * np.cos(angle) + y * np.sin(angle)
            across = y * np.cos(angle) - x * np.sin(angle)
            total += within(0.19 - np.abs(along - 0.17)) * within(0.045 - np.abs(across))
        return total / len(states) + 0.6 * within(0.015 - np.abs(np.hypot(x, y) - 0.43))

    def slices(self, states: NDArray, axes: NDArray, box: int) -> NDArray:
        return fft.fft2(fft.ifftshift(np.array([self.volume(state[None], box) for state in states]), (1, 2)))


def turned(points: NDArray, axis: str, angle: float) -> NDArray:
    return points @ Rotation.from_euler(axis, angle).as_matrix().T


def clock3d() -> Blobs:
    """A round face with a rim, and a hand above it."""
    spacing = 0.018
    grid = np.stack(np.meshgrid(*[np.arange(-22, 23) * spacing] * 2, np.arange(-3, 4) * spacing), -1).reshape(-1, 3)
    radius = np.hypot(*grid.T[:2])
    layer = np.rint(grid[:, 2] / spacing)
    face = grid[(radius < 0.38) & ((layer == -3) | ((radius > 0.355) & (layer <= 0)))]
    hand = grid[(grid[:, 0] > -0.03) & (grid[:, 0] < 0.3) & (np.abs(grid[:, 1]) < 0.04) & (layer >= 0)]
    return Blobs(lambda state: np.r_[face, turned(hand, "z", state[0])], 0.012)


def channel_points(seed: int) -> NDArray:
    """A four-fold symmetric channel: in each subunit a head, a neck and a foot, each a wandering chain."""
    rng = np.random.default_rng(seed)
    chains = []
    for centre, reach, length in (
        ((0.14, 0, 0.21), (0.07, 0.05, 0.07), 170),
        ((0.06, 0.03, 0.03), (0.04, 0.04, 0.08), 70),
        ((0.11, 0.02, -0.18), (0.07, 0.06, 0.12), 230),
    ):
        place = np.zeros(3)
        heading = rng.standard_normal(3)
        for step in range(length):
            if step % 10 == 0 or np.linalg.norm(place / reach) > 1:
                heading = rng.standard_normal(3) - 1.5 * place / reach
            place = place + 0.01 * heading / np.linalg.norm(heading)
            chains.append(centre + place)
    return np.concatenate([turned(np.array(chains), "z", quarter * np.pi / 2) for quarter in range(4)])


HEAD = 0.125  # the channel's head lies above this height


def spin(points: NDArray, state: NDArray) -> NDArray:
    """The head turns about z by an angle."""
    return np.where(points[:, 2:] > HEAD, turned(points, "z", state[0]), points)


def stretch(points: NDArray, state: NDArray) -> NDArray:
    """Each slice of the lower half moves sideways, by (x, y) at the bottom and with the square of its depth."""
    return points + (np.minimum(points[:, 2:], 0) / 0.35) ** 2 * np.r_[state, 0]


def hinge(points: NDArray, state: NDArray) -> NDArray:
    """The head nods about an axis along x at its base."""
    pivot = np.array([0, 0, HEAD])
    return np.where(points[:, 2:] > HEAD, turned(points - pivot, "x", state[0]) + pivot, points)
