"""Which particles a stage leaves out, and why."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.record import Record
from specvols_cli.formats.jobs.results.base import Contents, Entry


@dataclass(frozen=True)
class Exclusions:
    excluded: NDArray  # (n,) true for the particles that take no part in any fit
    junk_probability: NDArray  # (n,)
    reasons: NDArray  # (n,) text; empty for a particle that is included

    @property
    def counts(self) -> dict[str, int]:
        """How many are excluded for each reason."""
        kinds, counts = np.unique(self.reasons[self.excluded].astype(str), return_counts=True)
        return dict(zip(kinds.tolist(), counts.tolist(), strict=True))


class StoredExclusions(Entry[Exclusions]):
    def read(self, record: Record) -> Exclusions:
        excluded = record["excluded"]
        if "reasons" not in record:  # format 1
            return Exclusions(excluded, 1.0 * excluded, np.where(excluded, "junk", "").astype(object))
        reasons = record["reasons"].astype(object)[record["reason"]]
        return Exclusions(excluded, record["junk_probability"], reasons)

    def store(self, value: Exclusions, contents: Contents) -> None:
        kinds, kind_of_particle = np.unique(value.reasons.astype(str), return_inverse=True)
        contents.arrays |= {
            "excluded": value.excluded,
            "junk_probability": value.junk_probability.astype(np.float32),
            "reasons": kinds,
            "reason": kind_of_particle.astype(np.int32),
        }
        contents.summary |= {"excluded": int(value.excluded.sum()), "excluded_reasons": value.counts}
