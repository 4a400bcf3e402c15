"""Is the motion real? Components are tested on particles that had no part in fitting them, beside decoys.

See section 6 of docs/mathematics/model.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices, SliceSource
from specvols_cli.imaging import fourier
from specvols_cli.imaging.acquisition import Acquisition
from specvols_cli.inference.likelihood import ROUNDING, Equations, diagonals
from specvols_cli.inference.scene import working_projector
from specvols_cli.inference.shrinkage import Measured
from specvols_cli.runtime import threads
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.components import confounders
from specvols_cli.stages.components.lowrank import Model
from specvols_cli.stages.poses.nuisances import BLUR, CONTRAST, POSE

THRESHOLD = 5.0  # z-score
_CALIBRATION = 0.01  # how well a decoy is taken to stand for its component, so that a huge n proves nothing by itself
SURROUNDINGS = 4  # cycles per box: longer waves carry the background and the neighbours, and are not tested
USEFUL = 3.0  # the z-score from which a component, beside significant ones, is more likely real than not
_CEILING = 16  # on one particle's squared score, so that a few strays cannot make a component
_EXTENT_BLUR = 0.04  # of a decoy's envelope, in boxes: about a domain's radius
_RESEMBLED = 0.9  # the share of an artefact that a nuisance imitates; a large moving part resembles a rigid movement
GRID = "grid"  # the cause of what lies between conditions whose molecules do not differ
_RESEMBLANCES = {"contrast": CONTRAST, "blur": BLUR, "rigid movement": POSE}


@dataclass(frozen=True)
class HeldOut:
    z_scores: NDArray  # (q,)
    variance_ratios: NDArray  # (q,) the variance along each component, over that along its decoy
    gain: float  # log likelihood per particle, less that of the nuisances alone
    shares: Mapping[str, NDArray] = field(default_factory=dict)  # (q,) of each component that a cause would explain
    set_aside: Mapping[int, str] = field(default_factory=dict)  # components that vary around the molecule, and where
    scores: confounders.TestedScores | None = None

    @property
    def causes(self) -> list[str | None]:
        """For each component that stands above the noise but is no motion, what explains it."""
        causes: list[str | None] = [None] * len(self.z_scores)
        for name, shares in self.shares.items():
            bound = _RESEMBLED if name in _RESEMBLANCES else confounders.FOLLOWED
            for index in np.flatnonzero((shares > bound) & (self.z_scores > THRESHOLD)):
                causes[index] = causes[index] or name
        return [cause or self.set_aside.get(index) for index, cause in enumerate(causes)]

    @property
    def explained(self) -> NDArray:
        return np.array([cause is not None for cause in self.causes])

    @property
    def counted(self) -> NDArray:
        return (self.z_scores > THRESHOLD) & ~self.explained

    @property
    def significant(self) -> int:
        return int(self.counted.sum())

    @property
    def useful(self) -> NDArray:
        """True for the components that the coordinates should have."""
        of_grids = self.shares.get(GRID, np.zeros(len(self.z_scores))) > confounders.FOLLOWED
        return (self.z_scores > USEFUL) & ~self.explained & ~of_grids & self.counted.any()

    @property
    def following_micrographs(self) -> NDArray:
        """True for the components that stand above the noise, but are much the same throughout each micrograph."""
        shares = self.shares.get("micrograph", np.zeros(len(self.z_scores)))
        return (self.z_scores > THRESHOLD) & (shares > confounders.FOLLOWED)

    def share_between(self, labels: NDArray) -> NDArray:
        """(q,) of each component, the share that lies between the groups with these few labels (n,)."""
        assert self.scores is not None
        return self.scores.share_between(labels[self.scores.rows])


def lowest_tested(box: int) -> int:
    """In cycles per box."""
    return min(SURROUNDINGS, box // 8 * 2)


def decoys(factors: NDArray, rng: np.random.Generator) -> NDArray:
    """Random volumes, each with the spectrum of a factor and lying where it does."""
    box = factors.shape[-1]
    shell = fourier.shells(box).clip(0, box // 2)

    def amplitudes(spectrum: NDArray) -> NDArray:
        return np.sqrt(fourier.cross_power(spectrum, spectrum).clip(1e-60))

    def decoy(pair: tuple[NDArray, NDArray]) -> NDArray:
        factor, volume = pair
        wanted = amplitudes(fourier.to_spectrum(factor))
        envelope = np.sqrt(ndimage.gaussian_filter(factor**2, _EXTENT_BLUR * box))

        def coloured(volume: NDArray) -> NDArray:
            spectrum = fourier.to_spectrum(volume)
            return fourier.to_volume(spectrum * np.asarray(wanted / amplitudes(spectrum), np.float32)[shell])

        confined = coloured(volume) * envelope / max(envelope.max(), 1e-30)
        return coloured(confined)

    white_noise = rng.standard_normal(factors.shape, np.float32)
    return np.array(threads.each(decoy, zip(factors, white_noise, strict=True)))


@dataclass(frozen=True)
class Scores:
    """A row per particle, of which only those of the tested half-set are filled."""

    values: NDArray  # (n, 2 q) for the components, then their decoys; standard normal under the noise model
    information: NDArray  # (n, 2 q) the variance that each would add at the size of its volume
    gain: NDArray  # (n,)
    resemblance: Mapping[str, NDArray]  # (q,) the share of a component's images that these nuisances can imitate


def _energies(equations: Equations, factors: slice) -> NDArray:
    """(b, 1 + kinds, q): the energy of each factor's images, and the part that each kind of nuisance can imitate."""
    indices = np.arange(equations.rights.shape[1])
    energy = diagonals(equations.grams)[:, factors]
    parts = [energy]
    for nuisances in _RESEMBLANCES.values():
        both = equations.among(np.r_[indices[nuisances], indices[factors]])
        open_prior = 1 / (ROUNDING * equations.information[nuisances] + 1e-30)
        left = both.without_nuisances(open_prior)
        parts.append(energy - diagonals(left.grams))
    return np.stack(parts, 1)


def measure(model: Model, source: SliceSource, tested: NDArray, rng: np.random.Generator, label: str) -> Scores:
    """One pass over the particles that are `tested`."""
    q = len(model.factors)
    m = len(model.nuisances)
    volumes = np.concatenate([model.nuisances, model.factors, decoys(model.factors, rng)])
    projector = working_projector(volumes)
    lowest = lowest_tested(model.box)
    limit = model.box / 2

    def score(block: Slices) -> list[NDArray]:
        equations = Equations.of(projector, block.between(lowest, limit))
        values, information = equations.innovations(np.zeros(len(volumes)), in_turn=m + q)
        with_factors = model.infer(equations.among(slice(m + q))).gain
        without = equations.among(slice(m)).posterior(model.variances, with_contrast=True).gain
        energies = _energies(equations, slice(m, m + q))
        return [values[:, m:], information[:, m:], with_factors - without, energies]

    shapes = [(2 * q,), (2 * q,), (), (1 + len(_RESEMBLANCES), q)]
    values, information, gain, energies = passes.tabulate(
        source, limit, score, shapes, label=label, given=[volumes], among=tested
    )
    energy, *imitated = energies.sum(0, float)
    resemblance = {name: part / energy.clip(1e-300) for name, part in zip(_RESEMBLANCES, imitated, strict=True)}
    return Scores(values, information, gain, resemblance)


def _variances(values: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Each column's weighted variance, and every particle's part in that estimate's error."""
    squares = np.minimum(values**2, _CEILING)
    means = (weights * squares).sum(0)
    return means, weights * (squares - means)


def _repetition(errors: NDArray, labels: NDArray) -> NDArray:
    """The factor on each column's squared error, since particles of one label share noise."""
    together = np.array([np.sum(np.bincount(labels, column) ** 2) for column in errors.T])
    apart = (errors**2).sum(0).clip(1e-300)
    return np.maximum(together / apart, 1)


def _centred(values: NDArray, information: NDArray) -> NDArray:
    """The scores without what all particles share, which is the mean's error."""
    gains = np.sqrt(information)
    shared = (gains * values).sum(0) / information.sum(0).clip(1e-300)
    return values - gains * shared


def _baseline(decoy: Measured) -> Measured:
    """The variance that each component would show if it were not real.

    One decoy is as noisy as its component. They differ in truth only as far as they scatter beyond that.
    """
    level = np.average(decoy.value, weights=1 / decoy.variance)
    departures = Measured(decoy.value - level, decoy.variance)
    scatter = departures.spread()
    baseline = (level + departures.shrunk(scatter)).clip(1e-6)
    error_of_level = 1 / (1 / decoy.variance).sum()
    error_of_departures = 2 * scatter  # the component and its decoy each depart from the level
    return Measured(baseline, error_of_level + error_of_departures + (_CALIBRATION * baseline) ** 2)


@agreed
def held_out(scores: Scores, tested: NDArray, acquisition: Acquisition, samples: NDArray | None = None) -> HeldOut:
    """Equation 6.2, on those of the measured particles that are `tested`.

    With `samples` (n,), which are known to differ, the imaging is blamed only for what it explains within them.
    """
    q = scores.values.shape[1] // 2
    rows = np.flatnonzero(tested)
    particles = acquisition.first_images().take(rows)
    information = scores.information[rows].astype(float)
    values = _centred(scores.values[rows].astype(float), information)

    weights = information[:, :q] / (1 + information[:, :q])  # particles count by what they can show
    weights /= weights.sum(0).clip(1e-300)
    variances, errors = _variances(values[:, :q], weights)
    decoy_variances, decoy_errors = _variances(values[:, q:], weights)

    # The error is the one that noise alone would give. A rare state's own would grow with it, and hide it.
    error_per_particle = (decoy_errors**2).sum() / (weights**2).sum().clip(1e-300)
    chance = (error_per_particle * (weights**2).sum(0)).clip(1e-12)
    # Symmetry copies show the same pixels, and a filament's segments overlap. Only the decoys measure that overlap,
    # since a whole filament may also share a real state.
    overlap = 1 if particles.filament is None else _repetition(decoy_errors, particles.filament).mean()
    repetition = np.maximum(_repetition(errors, particles.image), overlap)
    decoy_repetition = np.maximum(_repetition(decoy_errors, particles.image), overlap)
    baseline = _baseline(Measured(decoy_variances, chance * decoy_repetition))
    squared_error = chance * repetition + baseline.variance

    within = None if samples is None else samples[rows]
    followed = confounders.followed(values[:, :q], information[:, :q], baseline.value, particles, within)
    return HeldOut(
        z_scores=(variances - baseline.value) / np.sqrt(squared_error),
        variance_ratios=variances / baseline.value,
        gain=float(scores.gain[rows].mean()),
        shares={**followed, **scores.resemblance},
        scores=confounders.TestedScores(rows, values[:, :q], information[:, :q], baseline.value),
    )
