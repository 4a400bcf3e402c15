"""What the checks of the images have found: the corrections to make, and the warnings to give."""

from dataclasses import dataclass, field, replace

from specvols_cli.imaging.corrections import Corrections
from specvols_cli.stages.checks.examined import ExaminedImages

SURE = 5  # standard errors, to overrule the particle file
LIKELY = 2  # standard errors, to choose between readings that are equally plausible


@dataclass
class Findings:
    corrections: Corrections = field(default_factory=Corrections)
    warnings: list[str] = field(default_factory=list)
    sample: ExaminedImages | None = None  # of the largest set of images

    def add(self, warning: str | None, **corrections: object) -> None:
        self.corrections = replace(self.corrections, **corrections)  # type: ignore[arg-type]
        self.warnings += [warning] if warning else []
