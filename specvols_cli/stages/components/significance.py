"""Is the motion real? Components are tested on particles that had no part in fitting them, beside decoys.

See section 6 of docs/mathematics.md.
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
_USEFUL = 3.0  # the z-score from which a component, beside significant ones, is more likely real than not
_CEILING = 16  # on one particle's squared score, so that a few strays cannot make a component
_EXTENT_BLUR = 0.04  # of a decoy's envelope, in boxes: about a domain's radius
# A component is an artefact if a cause explains this share of it. Real states do correlate with view and micrograph,
# and a large moving part resembles a rigid movement of the whole.
_FOLLOWED, _RESEMBLED = 0.7, 0.9
_RESEMBLANCES = {"contrast": CONTRAST, "blur": BLUR, "rigid movement": POSE}


@dataclass(frozen=True)
class HeldOut:
    z_scores: NDArray  # (q,)
    variance_ratios: NDArray  # (q,) the variance along each component, over that along its decoy
    gain: float  # log likelihood per particle, less that of the nuisances alone
    shares: Mapping[str, NDArray] = field(default_factory=dict)  # (q,) of each component that a cause would explain

    @property
    def causes(self) -> list[str | None]:
        """For each component that stands above the noise but is no motion, what explains it."""
        causes: list[str | None] = [None] * len(self.z_scores)
        for name, shares in self.shares.items():
            explained = shares > (_RESEMBLED if name in _RESEMBLANCES else _FOLLOWED)
            for i in np.flatnonzero(explained & (self.z_scores > THRESHOLD)):
                causes[i] = causes[i] or name
        return causes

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
        return (self.z_scores > _USEFUL) & ~self.explained & self.counted.any()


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

        return coloured(coloured(volume) * envelope / max(envelope.max(), 1e-30))

    return np.array(threads.each(decoy, zip(factors, rng.standard_normal(factors.shape, np.float32), strict=True)))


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
        left = both.without_nuisances(1 / (ROUNDING * equations.information[nuisances] + 1e-30))
        parts.append(energy - diagonals(left.grams))
    return np.stack(parts, 1)


def measure(model: Model, source: SliceSource, tested: NDArray, rng: np.random.Generator, label: str) -> Scores:
    """One pass over the particles that are `tested`."""
    q = len(model.factors)
    m = len(model.nuisances)
    volumes = np.concatenate([model.nuisances, model.factors, decoys(model.factors, rng)])
    projector = working_projector(volumes)
    lowest = min(SURROUNDINGS, model.box // 8 * 2)
    limit = model.box / 2

    def score(block: Slices) -> list[NDArray]:
        equations = Equations.of(projector, block.between(lowest, limit))
        values, information = equations.innovations(np.zeros(len(volumes)), in_turn=m + q)
        with_factors = model.infer(equations.among(slice(m + q))).gain
        without = equations.among(slice(m)).posterior(model.variances, with_contrast=True).gain
        return [values[:, m:], information[:, m:], with_factors - without, _energies(equations, slice(m, m + q))]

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


def _repetition(errors: NDArray, image: NDArray) -> NDArray:
    """The factor on each column's squared error from particles that show the same pixels."""
    together = np.array([np.sum(np.bincount(image, column) ** 2) for column in errors.T])
    return np.maximum(together / (errors**2).sum(0).clip(1e-300), 1)


@agreed
def held_out(scores: Scores, tested: NDArray, a: Acquisition) -> HeldOut:
    """Equation 6.2, on those of the measured particles that are `tested`."""
    q, rows = scores.values.shape[1] // 2, np.flatnonzero(tested)
    values, information = scores.values[rows].astype(float), scores.information[rows].astype(float)
    gains = np.sqrt(information)
    values -= gains * (gains * values).sum(0) / information.sum(0).clip(1e-300)  # what all share is the mean's error
    weights = information[:, :q] / (1 + information[:, :q])  # particles count by what they can show
    weights /= weights.sum(0).clip(1e-300)
    (real, errors), (decoy_values, decoy_errors) = (_variances(part, weights) for part in np.hsplit(values, 2))
    # The error is the one that noise alone would give. A rare state's own would grow with it, and hide it.
    unit = (decoy_errors**2).sum() / (weights**2).sum().clip(1e-300)
    chance = (unit * (weights**2).sum(0)).clip(1e-12)
    decoy = Measured(decoy_values, chance * _repetition(decoy_errors, a.image[rows]))
    # One decoy is as noisy as its component. They differ in truth only as far as they scatter beyond that.
    level = np.average(decoy.value, weights=1 / decoy.variance)
    departures = Measured(decoy.value - level, decoy.variance)
    scatter = departures.spread()
    baseline = (level + departures.shrunk(scatter)).clip(1e-6)
    error = chance * _repetition(errors, a.image[rows]) + 1 / (1 / decoy.variance).sum()
    error += 2 * scatter + (_CALIBRATION * baseline) ** 2  # the component and its decoy each depart from the level
    followed = confounders.followed(values[:, :q], information[:, :q], baseline, a.first_images().take(rows))
    return HeldOut(
        (real - baseline) / np.sqrt(error),
        real / baseline,
        float(scores.gain[rows].mean()),
        {**followed, **scores.resemblance},
    )
