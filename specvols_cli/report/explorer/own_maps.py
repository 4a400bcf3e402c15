"""A landscape's own maps, which hold changes that the spectral volumes lack, as sums of a few further volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.imaging import fourier
from specvols_cli.inference.maps import combine
from specvols_cli.report import packing
from specvols_cli.stages.landscape.nodes import by_state

_MOST_MODES = 24  # each takes as much room as a spectral volume
_LEFT_OUT = 0.03  # of the maps' differences from their average, in root mean square


@dataclass(frozen=True)
class OwnMaps:
    """A node's map is the job's mean, plus the first volume, plus the others times its amounts."""

    volumes: NDArray  # (1 + m, B, B, B)
    of_nodes: NDArray  # (J, m)
    of_states: NDArray  # (K, m)

    @classmethod
    def of(cls, landscape: Landscape | None) -> "OwnMaps | None":
        """None if the record has none, as that of an earlier release."""
        if landscape is None or landscape.volumes is None or landscape.node_amounts is None:
            return None
        flat = landscape.volumes.reshape(len(landscape.volumes), -1)
        average = landscape.node_amounts.mean(0)
        centred = landscape.node_amounts - average
        energies, patterns = np.linalg.eigh(centred @ (flat @ flat.T).astype(float) @ centred.T)
        count = np.count_nonzero(np.cumsum(energies) > _LEFT_OUT**2 * energies.sum())
        of_nodes = patterns[:, ::-1][:, : min(count, _MOST_MODES)]
        volumes = combine(np.vstack([average, of_nodes.T @ centred]), landscape.volumes)
        return cls(volumes, of_nodes, by_state(of_nodes, landscape.node_shares, landscape.node_states))

    def packed(self, mean: NDArray, page_mean: NDArray) -> list[dict[str, Any]]:
        """For the page to add to its own mean (B, B, B), rather than to the job's (N, N, N)."""
        box = len(page_mean)
        first, *others = fourier.resize(self.volumes, box)
        return [packing.rounded(volume) for volume in (first + fourier.resize(mean, box) - page_mean, *others)]


def amounts(values: NDArray) -> str:
    """Those (..., m) of some maps, each after the 1 of the first volume."""
    return packing.exact(np.insert(values, 0, 1, axis=-1))
