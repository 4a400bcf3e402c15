"""The maps and masks that `landscape` writes. Each is made only as it is written."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.analysis.landscape_paths import touching_states
from specvols_cli.formats.jobs.landscapes import Landscape
from specvols_cli.formats.jobs.results import Contents
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import Scene
from specvols_cli.pipeline.steps import landscape_files
from specvols_cli.pipeline.steps.landscape_result import Measured
from specvols_cli.runtime.progress import log
from specvols_cli.stages.landscape import differences
from specvols_cli.stages.landscape.conditions import ALL_PAIRS_UP_TO, pairs_of
from specvols_cli.stages.landscape.differences import HalfSpectra
from specvols_cli.stages.landscape.estimate import Census
from specvols_cli.stages.volumes.inputs import VolumeInputs

_SOFT_EDGE = 3  # voxels of the working box
_RECORDED_BOX = 64  # about as fine as the report can show so many volumes


def _soft_mask(region: NDArray, box: int) -> NDArray:
    return masks.interpolate(masks.soft_step(ndimage.distance_transform_edt(~region), 0, _SOFT_EDGE), box).clip(0, 1)


def regions(measured: Measured, result: Landscape, box: int) -> Contents:
    """The masks of the parts, and of one subunit."""
    names = result.parts.mask_names if result.parts else []
    named = {name: part.region for name, part in zip(names, measured.parts, strict=True)}
    if site := measured.census.site:
        named["subunit_mask.mrc"] = site.region
    return Contents(maps={name: partial(_soft_mask, region, box) for name, region in named.items()})


def _differences(spectra: HalfSpectra, kind: str, pairs: NDArray) -> Contents:
    contents = Contents()
    for first, second in pairs:
        stem = f"differences/{kind}_{second + 1:03d}_minus_{first + 1:03d}"
        contents.maps[f"{stem}.mrc"] = partial(spectra.difference, first, second)
        contents.maps[f"{stem}_z.mrc"] = partial(spectra.z_scores, first, second)
    return contents


def coarse_volumes(scene: Scene, census: Census) -> NDArray:
    """(1 + f, B, B, B): what each feature adds to the mean, at the working box."""
    memberships, _ = census.for_maps()
    spectra = scene.fit(memberships.means, memberships.uncertainty, "landscape, maps for the report")
    return half_maps.by_place(spectra.masked_halves(scene.region), scene.region)


def fine_volumes(inputs: VolumeInputs, census: Census) -> NDArray:
    """(1 + f, N, N, N): each feature's, from the particles' soft memberships. The first holds the mean."""
    memberships, _ = census.for_maps()
    # A likely stray's weights are all small. Its constant is not, since the mean was fitted to it.
    weights = np.c_[np.ones(len(memberships.means), np.float32), memberships.means[:, 1:]]
    return inputs.estimate(weights, memberships.uncertainty).volumes


def with_own_maps(result: Landscape, census: Census, volumes: NDArray, *, less: NDArray) -> Landscape:
    """The record keeps them coarsely, for the report. Without `less` (N, N, N), they add to the job's mean."""
    box = min(volumes.shape[-1], _RECORDED_BOX)
    coarse = np.array(fourier.resize(volumes, box), np.float32)
    coarse[0] -= fourier.resize(less, box)
    return replace(result, volumes=coarse, node_amounts=census.for_maps()[1])


def files(inputs: VolumeInputs, measured: Measured, result: Landscape, volumes: NDArray) -> Contents:
    """Each state's and each node's map, from the `fine_volumes`; each condition's; and the differences."""
    census = measured.census
    _, node_weights = census.for_maps()
    states, nodes = landscape_files.map_names(result)
    named = zip(states + nodes, np.r_[census.of_states(node_weights), node_weights], strict=True)
    contents = Contents(maps={name: partial(combine, row, volumes) for name, row in named})

    if measured.state_spectra:
        pairs = np.unique(np.r_[pairs_of(len(states)), touching_states(result)], axis=0)
        contents |= _differences(measured.state_spectra, "state", pairs)
    grouping = measured.grouping
    if grouping and len(grouping) > ALL_PAIRS_UP_TO:
        log.info(f"landscape: with more than {ALL_PAIRS_UP_TO} conditions, their maps are not written")
    elif grouping:
        spectra = differences.of_conditions(inputs, grouping)
        for index in range(len(grouping)):
            contents.maps[f"condition_{index + 1:03d}.mrc"] = partial(spectra.added_to, inputs.mean, index)
        contents |= _differences(spectra, "condition", pairs_of(len(grouping)))
    return contents
