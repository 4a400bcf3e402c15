"""What is known of the samples, in words: whether the named ones differ, and whether others may have been merged."""

import shlex
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.particles import columns
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.imaging.conditions import Conditions
from specvols_cli.stages.components import merging
from specvols_cli.stages.components.comparison import Comparison
from specvols_cli.stages.components.confounders import FOLLOWED
from specvols_cli.stages.components.significance import HeldOut

_NAMED_PATTERNS = 4
_UNEVEN = 0.1  # a difference between the conditions' shares of excluded particles that can bias their states' shares
_MOST_READ = 20_000  # particles whose columns are read; they settle a share to about a hundredth


@dataclass(frozen=True)
class Merged:
    """Components that stand above the noise, but follow the micrographs."""

    components: list[int]
    unit: str  # "micrographs", "tomograms" or "optics groups"
    column: str | None  # that splits the strongest of them
    advice: str


def merged_samples(test: HeldOut, particles: Particles, conditions: Conditions | None) -> Merged | None:
    """What goes with the job's own `conditions` has been compared already, and needs no advice."""
    following = test.following_micrographs
    if conditions:
        following = following & (test.share_between(conditions.of_particle) <= FOLLOWED)
    if not following.any() or test.scores is None:
        return None

    strongest = int(np.argmax(np.where(following, test.z_scores, -np.inf)))
    scores = test.scores.evenly(_MOST_READ)
    candidates = columns.labelling_columns(particles, scores.rows)
    name_label = columns.TOMOGRAM if particles.tilts else columns.MICROGRAPH
    names = candidates.pop(name_label, None)
    unit = "optics groups" if names is None else "tomograms" if particles.tilts else "micrographs"
    components = np.flatnonzero(following).tolist()

    split = merging.best_split(scores, strongest, candidates)
    if split:
        advice = (
            f"{split.name} splits it, and explains {split.share:.0%}. To compare its {len(split.values)} groups, "
            f"run again with --conditions {shlex.quote(split.name)}."
        )
        return Merged(components, unit, split.name, advice)
    remedy = "To compare the samples, run again with --conditions and a table of patterns on the names."
    if names is None:
        return Merged(components, unit, None, f"No column splits it. {remedy}")
    if split := merging.split_by_beginning(scores, strongest, names):
        patterns = [f"{beginning}*" for beginning in split.values]
        listed = ", ".join(patterns[:_NAMED_PATTERNS] + ["..."] * (len(patterns) > _NAMED_PATTERNS))
        return Merged(components, unit, name_label, f"{name_label} splits it, into {listed}. {remedy}")
    low, high = map(", ".join, merging.extremes(scores, strongest, names))
    return Merged(components, unit, name_label, f"Only {name_label} splits it: {low} differ from {high}. {remedy}")


def comparison_sentence(comparison: Comparison) -> str:
    if comparison.is_real:
        return (
            f"The conditions' average maps differ by more than their imaging explains (z = {comparison.z_score:.0f})."
        )
    return (
        "The conditions' average maps show no difference beyond what their imaging explains "
        f"(z = {comparison.z_score:.1f})."
    )


def size_warnings(comparison: Comparison | None) -> list[str]:
    if comparison is None or not comparison.size_range or not len(comparison.nuisances):
        return []
    return [
        f"The conditions' maps differ in size by about {comparison.size_range:.1%}. That is taken for an error in "
        "a pixel size, and kept out of the coordinates. If the pixel sizes are sure, the molecule has swollen or a "
        "part of it has moved outwards: compare the conditions' maps."
    ]


def exclusion_warnings(conditions: Conditions | None, excluded: NDArray) -> list[str]:
    """If one condition has lost many more particles than another, what was excluded may be a state."""
    if conditions is None:
        return []
    shares = np.bincount(conditions.of_particle, excluded) / conditions.counts
    if np.ptp(shares) <= _UNEVEN:
        return []
    most = int(np.argmax(shares))
    least = int(np.argmin(shares))
    return [
        f"{shares[most]:.0%} of the particles of condition {conditions.names[most]} are excluded, but "
        f"{shares[least]:.0%} of {conditions.names[least]}. The conditions are compared without them, so look at "
        "what they show."
    ]
