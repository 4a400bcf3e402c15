"""Components that follow the micrographs may be those of merged samples. What tells the samples apart?"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging.conditions import MOST_CONDITIONS
from specvols_cli.stages.components.confounders import FOLLOWED, TestedScores

_FEWEST_PER_PART = 2  # names, on average: with fewer, a pattern only names the micrographs one by one
_EXAMPLES = 3
_WORD = re.compile(r"[^/_\-. ]*[/_\-. ]+")


@dataclass(frozen=True)
class Split:
    """Texts of the tested particles that go with a component."""

    name: str  # of the column; empty for the beginnings of names
    values: list[str]
    share: float  # of the component


def best_split(scores: TestedScores, index: int, candidates: Mapping[str, NDArray]) -> Split | None:
    """Of the candidates (texts for `scores.rows`) that explain component `index`: the first with the fewest values."""
    splits = []
    for name, texts in candidates.items():
        values, labels = np.unique(texts, return_inverse=True)
        if 1 < len(values) <= MOST_CONDITIONS and (share := scores.share_between(labels)[index]) > FOLLOWED:
            splits.append(Split(name, values.tolist(), float(share)))
    return min(splits, key=lambda split: len(split.values), default=None)


def split_by_beginning(scores: TestedScores, index: int, names: NDArray) -> Split | None:
    """The shortest beginnings of the micrographs' or tomograms' names that explain the component."""
    for beginnings in _beginnings(names):
        if split := best_split(scores, index, {"": beginnings}):
            return split
    return None


def _beginnings(names: NDArray) -> Iterator[NDArray]:
    """Each name up to the end of its first word, then of its second, and so on."""
    distinct, place = np.unique(names, return_inverse=True)
    words = [_WORD.findall(name) for name in distinct]
    for count in range(1, max(map(len, words)) + 1):
        beginnings = ["".join(of_name[:count]) for of_name in words]
        if _FEWEST_PER_PART * len(set(beginnings)) > len(distinct):
            return
        yield np.array(beginnings, object)[place]


def extremes(scores: TestedScores, index: int, names: NDArray) -> tuple[list[str], list[str]]:
    """A few of the names whose particles lie furthest along the component, at either end."""
    distinct, labels = np.unique(names, return_inverse=True)
    ranked = distinct[np.argsort(scores.standings(labels)[:, index])].tolist()
    count = min(_EXAMPLES, len(ranked) // 2)
    return sorted(ranked[:count]), sorted(ranked[::-1][:count])
