"""What a stage stores and says about the particles that it excludes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.io import star
from specvols_cli.formats.jobs.results import Exclusions, MeanResult
from specvols_cli.formats.particles.reader import Particles
from specvols_cli.runtime import words
from specvols_cli.stages.mean.junk import Judgement

_NAMED = 10  # faulty images that a warning names one by one


def of(judgement: Judgement) -> Exclusions:
    return Exclusions(judgement.excluded, judgement.probability, judgement.reasons)


def judgement_of(mean: MeanResult) -> Judgement:
    exclusions = mean.exclusions
    return Judgement(mean.contrast, exclusions.junk_probability, exclusions.reasons)


def write(folder: Path, particles: Particles, judgement: Judgement) -> None:
    rows = np.flatnonzero(judgement.excluded)
    columns = particles.stacks.name_column(rows) | {
        "specvolsRow": rows + 1,
        "specvolsReason": judgement.reasons[rows],
        "specvolsJunkProbability": judgement.probability[rows].astype(float).round(3),
    }
    star.write_table(folder / "excluded.star", "excluded", columns)


def fault_warnings(particles: Particles, faults: NDArray) -> list[str]:
    """One warning for all the images that could not be used. `faults` has each image's, or ""."""
    faulty = np.flatnonzero(faults != "")
    if not len(faulty):
        return []
    tilts = particles.acquisition.counts is not None
    names = [particles.stacks.image_name(i) if tilts else f"row {i + 1}" for i in faulty[:_NAMED]]
    listed = "; ".join(f"{name}: {faults[i]}" for name, i in zip(names, faulty, strict=False))
    rest = f"; and {len(faulty) - _NAMED:,} more" if len(faulty) > _NAMED else ""
    ending = "The other images of a tilt series are still used." if tilts else "See excluded.star."
    left_out = f"{words.counted(len(faulty), 'image')} of {particles.path} cannot be used"
    return [f"{left_out}, and {'is' if len(faulty) == 1 else 'are'} left out ({listed}{rest}). {ending}"]
