"""The states that the page names and colours: the landscape's if there is one, else the graph's separate pieces."""

from dataclasses import dataclass

from numpy.typing import NDArray

from specvols_cli.analysis.cloud import Cloud
from specvols_cli.formats.jobs.landscapes import Landscape


@dataclass(frozen=True)
class PageStates:
    labels: NDArray  # (n,) from 0; -1 for excluded particles
    shares: NDArray  # (K,)
    intervals: NDArray | None  # (K, 2) of the shares, at 95%
    weights: NDArray  # (K, r) of each state's map
    centres: NDArray  # (K, d)

    @property
    def indices(self) -> range:
        return range(len(self.shares))

    def share(self, state: int) -> str:
        value = self.shares[state]
        return f"{value:.1%}" if self.intervals is None else share_text(value, *self.intervals[state])


def interval(low: float, high: float) -> str:
    return f"{100 * low:.1f} to {high:.1%}"


def share_text(value: float, low: float, high: float) -> str:
    return f"{value:.1%} ({interval(low, high)})"


def page_states(cloud: Cloud, landscape: Landscape | None) -> PageStates | None:
    """None unless there are two or more."""
    if landscape:
        if len(landscape.shares) == 1:
            return None
        return PageStates(
            landscape.labels, landscape.shares, landscape.share_intervals, landscape.weights, landscape.points
        )
    if cloud.pieces == 1:
        return None
    clusters = cloud.states()
    shares = clusters.counts / clusters.counts.sum()
    return PageStates(clusters.labels, shares, intervals=None, weights=clusters.weights, centres=clusters.centres)
