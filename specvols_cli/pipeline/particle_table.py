"""A job's particles as a pandas table."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from specvols_cli.formats.particles.reader import Particles


def particle_table(particles: Particles, ours: Mapping[str, NDArray]) -> pd.DataFrame:
    """A row per particle: its number, the input's columns, and `ours` in place of any that an earlier job added."""
    given = {name: values for name, values in _input_columns(particles).items() if not name.startswith("specvols")}
    return pd.DataFrame({"row": np.arange(len(particles)) + 1, **given, **ours})


def _input_columns(particles: Particles) -> dict[str, Any]:
    if particles.listing:
        table = particles.listing.table
        if particles.tilts:  # a series that has a row per image is shown by its first
            table = table.take(np.unique(particles.tilts.owner, return_index=True)[1])
        return {label: _typed(label, texts) for label, texts in table.columns(texts=table.labels).items()}
    if particles.fields:
        return {name: _cryosparc_column(values) for name, values in particles.fields.items()}
    return particles.stacks.name_column()


def _typed(label: str, texts: NDArray) -> NDArray:
    """Numbers if they all are. A name stays text, even if it is 007."""
    if not label.lower().endswith("name"):
        with suppress(ValueError):
            return pd.to_numeric(texts)
        with suppress(ValueError):
            return texts.astype(float)  # unlike pandas, it takes "nan"
    return texts


def _cryosparc_column(values: NDArray) -> NDArray | list:
    """A field of several numbers, such as a pose, holds an array in each cell."""
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace")
    return list(values) if values.ndim > 1 else values
