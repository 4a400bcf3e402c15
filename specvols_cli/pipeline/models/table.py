"""The models of maps. `--model`, its help and its default all follow from this table.

Nothing heavy is imported here, so that help is instant.
"""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from specvols_cli.formats.jobs.folder import JobFolder
    from specvols_cli.pipeline.models.base import Model


@dataclass(frozen=True)
class ModelRow:
    name: str  # as `--model` takes it; also that of its module in this package
    class_name: str
    stage: str  # the last stage that it needs
    purpose: str  # a few words, for the help
    by_default: bool = False  # whether it is used without being asked for, once its stage has run
    default_after: str = ""  # a stage that falls back on it, after which it is used likewise
    on_graph: bool = True  # whether its weights are the graph's eigenvectors, as those of movies and landscapes are

    @property
    def model_class(self) -> "type[Model]":
        return getattr(importlib.import_module(f"{__package__}.{self.name}"), self.class_name)


# Of the rows that may be the default, a later one is better than an earlier one.
_TABLE = (
    ModelRow("specvols", "SpectralModel", stage="specvols", purpose="the spectral volumes", by_default=True),
    ModelRow(
        "covariance",
        "CovarianceModel",
        stage="coords",
        purpose="the mean plus the low-resolution components",
        on_graph=False,
    ),
    ModelRow(
        "bodies",
        "BodyModel",
        stage="bodies",
        purpose="the placed bodies plus what is not rigid",
        default_after="deform",
    ),
    ModelRow("deformed", "DeformedModel", stage="deform", purpose="one map, deformed", by_default=True),
)
MODELS = {row.name: row for row in _TABLE}
SPECTRAL = _TABLE[0]


def best(job: "JobFolder") -> ModelRow:
    """The last default whose stage is up to date and found that it helps."""
    for row in reversed(MODELS.values()):
        is_default = row.by_default or (row.default_after and job.get(row.default_after))
        if is_default and job.get(row.stage) and row.model_class.helps(job):
            return row
    return SPECTRAL
