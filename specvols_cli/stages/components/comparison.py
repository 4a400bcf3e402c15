"""Do the conditions' molecules differ, or only their grids? See docs/mathematics/conditions.md.

The conditions' averages are fitted with the volumes of `grids`. What that leaves in one half-set is a template, which
the other half-set tests. All particles of a condition add up, so this sees far fainter changes than a variance does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.engine.operators.backprojection import Band
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.inference import half_maps, volumes
from specvols_cli.inference.likelihood import Equations
from specvols_cli.inference.scene import working_projector
from specvols_cli.inference.volumes import Weighted
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.components import grids
from specvols_cli.stages.components.condition_spectra import ConditionSpectra, Voxels, mixed, products
from specvols_cli.stages.components.significance import THRESHOLD, lowest_tested
from specvols_cli.stages.poses.nuisances import CONTRAST, POSE

LARGEST_BOX = 48  # the volumes' number grows with the box, and finer shells say little in one image
_BEYOND_CHANCE = 3  # times what the grids' volumes would explain of noise; micrographs scatter more than noise does
_MOST_NUISANCES = 4  # however many grids there are, they differ mostly in blur, size and halo
_SLIGHT = 0.01  # of the strongest difference between grids: weaker ones get no nuisance
_OPEN = 100  # a nuisance's variance over one image's noise, at which a hundredth of it reaches the coordinates
_TRACE = 0.02  # of the grids' difference: the error of a fit that is only of first order
_THIN = 0.5  # of the usual weight: in voxels with less, the template is damped by half or more


@dataclass(frozen=True)
class Comparison:
    z_score: float  # of the largest difference between the conditions' averages, beyond what grids can differ in
    difference: NDArray  # (B, B, B) that difference, at one standard deviation, shaped by the first half-set alone
    nuisances: NDArray  # (k, B, B, B) what the grids do differ in, at the size that leaves it free; often none
    size_range: float  # from the smallest condition's map to the largest, relative; 0 if that may be chance

    @property
    def is_real(self) -> bool:
        return self.z_score > THRESHOLD


def memory_bytes(conditions: int, box: int, motions: int) -> float:
    box = min(box, LARGEST_BOX)
    per_condition = 2 * Band(0, box / 2).size(1, box / 2) + 70 * box**3
    return 24 * (grids.grid_volume_count(box) + motions) * box**3 + conditions * per_condition


@dataclass(frozen=True)
class _Difference:
    """The largest that the grids leave between the conditions."""

    template: NDArray  # (B, B, B)
    pattern: NDArray  # (conditions,) each one's multiple of it
    slope: float  # the template's best factor in the second half-set
    variance: float  # of that slope, if the particles were independent
    trace_variance: float  # what the grids' difference may add to it


@dataclass(frozen=True, kw_only=True)
class Comparer:
    source: SliceSource  # the residuals from the mean
    molecule: NDArray  # the mean within its mask, at a box with room for derivatives
    region: NDArray  # (B, B, B) where a difference is sought; its box is the comparison's
    conditions: Conditions
    acquisition: Acquisition
    halves: NDArray  # (n,) each particle's half-set, or -1
    training: NDArray  # (n,) the first half-set, split in two for the filter; -1 elsewhere

    @cached_property
    def voxels(self) -> Voxels:
        return Voxels(len(self.region))

    def compare(self, motions: NDArray) -> Comparison:
        """`motions` (k, ...) are factors that vary within the conditions. What they explain is not the grids'."""
        *quarters, second_half = self._back_projected()
        everything = quarters[0] + quarters[1] + second_half
        motion_spectra = self.voxels.spectra(fourier.resize(motions, self.voxels.box))
        basis = self._basis(everything, motion_spectra)
        nuisances, size_range = self._grid_differences(everything, basis, motion_spectra)

        difference = self._difference(quarters, second_half, basis)
        variance = difference.variance * self._repetition(difference) + difference.trace_variance
        return Comparison(
            z_score=difference.slope / float(np.sqrt(variance)),
            difference=difference.template * np.float32(difference.slope),
            nuisances=nuisances,
            size_range=size_range,
        )

    def _back_projected(self) -> list[ConditionSpectra]:
        """Those of each part of the first half-set, then those of the second half-set."""
        count = len(self.conditions)
        target_of_particle = np.where(
            self.halves < 0, -1, self.halves.astype(int) * count + self.conditions.of_particle
        )

        def weigh(batch: Slices) -> Iterator[Weighted]:
            targets = target_of_particle[batch.rows]
            for target in np.unique(targets[targets >= 0]).tolist():
                members = batch.take(targets == target)
                samples = replace(members, half=self.training[members.rows].clip(0))
                yield Weighted(samples, np.ones((len(members), 1), np.float32), target=target)

        solutions = volumes.fit_volumes(
            self.source,
            weigh,
            box=self.voxels.box,
            r=1,
            damping=volumes.LEAST_DAMPING,
            label="conditions, averages",
            given=[target_of_particle, self.training],
            sets=2 * count,
        )

        def gathered(half: int, part: int) -> ConditionSpectra:
            of_half = solutions[half * count : (half + 1) * count]
            values = np.array([solution.values[part, 0][self.voxels.chosen] for solution in of_half])
            coverage = np.array([solution.coverage[part][self.voxels.chosen] for solution in of_half])
            return ConditionSpectra(values, coverage * self.voxels.multiplicity)

        return [gathered(0, 0), gathered(0, 1), gathered(1, 0)]

    @agreed
    def _basis(self, spectra: ConditionSpectra, motions: NDArray) -> NDArray:
        """(m, K) the grids' volumes. They are made twice, since the mean is itself a blend of the grids' maps."""
        box = self.voxels.box
        basis = self.voxels.spectra(grids.grid_volumes(self.molecule, box))
        of_grids = _of_grids(spectra.fit(np.concatenate([basis, motions])), basis)
        (excess,) = self.voxels.volumes(spectra.blend(of_grids)[None], self.region)
        molecule = self.molecule - fourier.resize(excess, len(self.molecule))
        return self.voxels.spectra(grids.grid_volumes(molecule, box))

    @agreed
    def _grid_differences(self, spectra: ConditionSpectra, basis: NDArray, motions: NDArray) -> tuple[NDArray, float]:
        """The `nuisances` and the `size_range` of a `Comparison`."""
        box = self.voxels.box
        plain = np.concatenate([basis[grids.PLAIN], motions])
        both = np.concatenate([basis, motions])
        coefficients = spectra.fit(both)
        before = spectra.energy(spectra.left_by(mixed(spectra.fit(plain), plain)))
        after = spectra.energy(spectra.left_by(mixed(coefficients, both)))
        by_chance = (len(self.conditions) - 1) * (len(both) - len(plain))
        if before - after < _BEYOND_CHANCE * by_chance:
            return np.zeros((0, box, box, box), np.float32), 0

        # The contrast is a nuisance already, and its estimate must not be spoilt by a free rival.
        weights = spectra.weights.sum(0) / np.float32((self.halves >= 0).sum())
        residuals = spectra.departures(_of_grids(coefficients, basis))
        residuals *= np.sqrt(spectra.shares, dtype=np.float32)[:, None]
        mean = basis[CONTRAST]
        residuals -= mixed(products(residuals * weights, mean) / products(mean * weights, mean), mean)
        strengths, mixtures = linalg.eigh(products(residuals * weights, residuals))
        felt = np.flatnonzero(strengths > _SLIGHT * strengths.max())[::-1][:_MOST_NUISANCES]
        opened = mixtures.T[felt] * np.sqrt(_OPEN / strengths[felt])[:, None]

        sizes = coefficients[:, grids.SIZE]
        variances = spectra.covariances(both)[[np.argmin(sizes), np.argmax(sizes)], grids.SIZE, grids.SIZE]
        size_range = float(np.ptp(sizes)) if np.ptp(sizes) > THRESHOLD * np.sqrt(variances.sum()) else 0
        return self.voxels.volumes(mixed(opened, residuals)), size_range

    @agreed
    def _difference(self, quarters: list[ConditionSpectra], second: ConditionSpectra, basis: NDArray) -> _Difference:
        tested = self.voxels.radii >= lowest_tested(self.voxels.box)
        template, pattern = self._template([quarter.only(tested) for quarter in quarters], basis)

        second = second.only(tested)
        expected = replace(second, values=mixed(pattern[:, None], self.voxels.spectra(template[None])))
        new_part = expected.left_by(mixed(expected.fit(basis), basis))
        precision = max(second.energy(new_part), 1e-30)
        coefficients = second.fit(basis)
        left = second.left_by(mixed(coefficients, basis))
        slope = float(np.trace(products(second.weights * left, new_part))) / precision
        of_grids = second.energy(second.departures(_of_grids(coefficients, basis)))
        return _Difference(template, pattern, slope, 1 / precision, _TRACE**2 * of_grids / precision)

    def _template(self, quarters: list[ConditionSpectra], basis: NDArray) -> tuple[NDArray, NDArray]:
        """The main difference (B, B, B), filtered by what the two `quarters` agree on, and its pattern."""
        region = np.minimum(self.region, masks.sphere(self.voxels.box))
        both = quarters[0] + quarters[1]
        model = mixed(both.fit(basis), basis)
        pulls = [quarter.weights * quarter.left_by(model) for quarter in quarters]  # each (conditions, K)

        roots = np.sqrt(both.shares).clip(1e-6)
        noise = np.sqrt(both.weights.sum(0)).clip(1e-15)
        first, second = (self.voxels.volumes(pull / noise, region).reshape(len(roots), -1) for pull in pulls)
        shared = first @ second.T / np.outer(roots, roots)
        contrasts = linalg.null_space(roots[None])  # so that the pattern is never the same for all
        leading = linalg.eigh(contrasts.T @ (shared + shared.T) @ contrasts)[1][:, -1]
        pattern = contrasts @ leading / roots

        def estimate(quarter: ConditionSpectra, pull: NDArray) -> NDArray:
            precision = quarter.precision(pattern)
            usual = np.average(precision, weights=precision > 0) if precision.any() else 1
            return self.voxels.volumes(mixed(pattern[None], pull) / (precision + _THIN * usual), region)

        estimates = fourier.to_spectrum(np.array(list(map(estimate, quarters, pulls))))
        snr = half_maps.shell_snr(estimates).clip(half_maps.GROWING_SNR)
        return half_maps.faded(estimates, snr, region)[0], pattern

    def _repetition(self, difference: _Difference) -> float:
        """The factor on the slope's variance if molecules, filaments or micrographs are independent: the largest."""
        projector = working_projector(difference.template[None])
        limit = self.voxels.box / 2
        tested = self.halves == 1

        def measure(block: Slices) -> list[NDArray]:
            equations = Equations.of(projector, block.between(lowest_tested(self.voxels.box), limit))
            return [equations.rights[:, 0], equations.grams[:, 0, 0]]

        rights, information = passes.tabulate(
            self.source,
            limit,
            measure,
            [(), ()],
            label="conditions, test",
            given=[difference.template],
            among=tested,
            dtype=float,
        )
        condition = self.conditions.of_particle
        means = np.bincount(condition, rights) / np.bincount(condition, information).clip(1e-300)
        multiples = difference.pattern[condition]
        multiples = multiples - information @ multiples / information.sum().clip(1e-300)
        errors = multiples * (rights - information * means[condition])
        particles = self.acquisition.first_images()
        units = [labels for labels in (particles.image, particles.filament, particles.micrograph) if labels is not None]
        variance = max(np.sum(np.bincount(labels, errors) ** 2) for labels in units)
        return max(float(variance / (information @ multiples**2).clip(1e-300)), 1)


def _of_grids(coefficients: NDArray, basis: NDArray) -> NDArray:
    """(conditions, K) from a fit with the `basis` and any motions. Poses are left out: every particle has its own."""
    kept = coefficients[:, : len(basis)].copy()
    kept[:, POSE] = 0
    return mixed(kept, basis)
