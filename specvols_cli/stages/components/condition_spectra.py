"""Each condition's average residual as a weighted spectrum, and least-squares fits to what the conditions differ in.

The mean blends the conditions by their weights, which differ from voxel to voxel if their views or defoci do. So every
fit leaves free whatever all conditions share in a voxel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.operators.ball import apodisation
from specvols_cli.engine.solvers import gridding
from specvols_cli.imaging import fourier
from specvols_cli.inference.likelihood import ROUNDING, times

_ROUNDS = 20  # of fitting in turn; one is enough if the conditions have the same views


@dataclass(frozen=True)
class Voxels:
    """The K voxels of a half spectrum that the images reach."""

    box: int

    @cached_property
    def chosen(self) -> NDArray:
        return fourier.radii(self.box) < self.box / 2

    @cached_property
    def radii(self) -> NDArray:
        return fourier.radii(self.box)[self.chosen]

    @cached_property
    def multiplicity(self) -> NDArray:
        """(K,) 2 where a voxel stands for its Friedel mate too."""
        return np.where(np.nonzero(self.chosen)[2] > 0, np.float32(2), np.float32(1))

    def spectra(self, volumes: NDArray) -> NDArray:
        """(r, K) as a back-projection would show these volumes."""
        apodised = np.asarray(volumes * apodisation(self.box), np.float32)
        return np.ascontiguousarray(fourier.to_spectrum(apodised)[:, self.chosen], np.complex64)

    def volumes(self, spectra: NDArray, mask: NDArray | None = None) -> NDArray:
        """The way back, within a mask."""
        whole = np.zeros((len(spectra), *self.chosen.shape), np.complex64)
        whole[:, self.chosen] = spectra
        return gridding.to_maps(whole, mask)


def products(first: NDArray, second: NDArray) -> NDArray:
    """(i, j) the real inner products of two sets of spectra."""
    left, right = (np.ascontiguousarray(rows, np.complex64).view(np.float32) for rows in (first, second))
    return (left @ right.T).astype(float)


def mixed(coefficients: NDArray, spectra: NDArray) -> NDArray:
    """The real combinations (i, r) of spectra (r, K)."""
    parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    return (np.asarray(coefficients, np.float32) @ parts).view(np.complex64)


@dataclass(frozen=True)
class ConditionSpectra:
    values: NDArray  # (conditions, K) complex64
    weights: NDArray  # (conditions, K) the inverse variances of their real and imaginary parts

    def __add__(self, other: "ConditionSpectra") -> "ConditionSpectra":
        """Of both sets of particles together."""
        weights = self.weights + other.weights
        sums = self.weights * self.values + other.weights * other.values
        return ConditionSpectra(sums / weights.clip(1e-30), weights)

    def only(self, voxels: NDArray) -> "ConditionSpectra":
        """Without weight where `voxels` (K,) is false."""
        return replace(self, weights=self.weights * voxels)

    @cached_property
    def _parts(self) -> NDArray:
        """(conditions, K) each one's part of every voxel's weight."""
        return self.weights / self.weights.sum(0).clip(1e-30)

    @property
    def shares(self) -> NDArray:
        """(conditions,) each one's part of all weight."""
        totals = self.weights.sum(1, float)
        return totals / totals.sum().clip(1e-300)

    def blend(self, spectra: NDArray) -> NDArray:
        """(K,) the mean that these spectra of the conditions (conditions, K) would give."""
        return np.sum(self._parts * spectra, 0)

    def departures(self, spectra: NDArray) -> NDArray:
        return spectra - self.blend(spectra)

    def left_by(self, model: NDArray) -> NDArray:
        """(conditions, K) what still differs between the conditions, once the `model`'s spectra are taken out."""
        return self.departures(self.values - model)

    def energy(self, spectra: NDArray) -> float:
        """In units of the noise's variance."""
        return float(np.sum(self.weights * np.abs(spectra) ** 2, dtype=float))

    def precision(self, pattern: NDArray) -> NDArray:
        """(K,) of a difference of which each condition has this multiple."""
        multiples = np.asarray(pattern, np.float32)[:, None]
        return np.sum(self.weights * self.departures(multiples) ** 2, 0)

    def covariances(self, basis: NDArray) -> NDArray:
        """(conditions, m, m) of each one's coefficients of the spectra (m, K), some of which may be all but alike."""
        grams = np.array([products(basis * weights, basis) for weights in self.weights])
        ridge = ROUNDING * np.einsum("cii->ci", grams) + 1e-30
        return np.linalg.inv(grams + ridge[..., None] * np.eye(len(basis)))

    def fit(self, basis: NDArray) -> NDArray:
        """(conditions, m) the coefficients that leave the least between the conditions."""
        covariances = self.covariances(basis)
        coefficients = np.zeros((len(self.values), len(basis)))
        for _ in range(_ROUNDS):
            unshared = self.values - self.blend(self.values - mixed(coefficients, basis))
            coefficients = times(covariances, products(self.weights * unshared, basis))
        return coefficients
