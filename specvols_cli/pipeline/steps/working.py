"""Where, and beside which nuisances, the stages after the covariance compare images with maps."""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.formats.jobs.results import CovarianceResult, DeformResult, MeanResult
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import choice, half_maps
from specvols_cli.inference.scene import Nuisances
from specvols_cli.stages.components.growth import default_box
from specvols_cli.stages.deformation.grid import window_of
from specvols_cli.stages.deformation.model import Deformable, Deformation, Features

_CONFORMATIONS = 48  # twice the most axes that a landscape can have
_FINER = 8  # the working box exceeds the covariance's by this much: the manifold supports more detail
_FELT = 0.5  # a nuisance with less variance than this share of one image's noise is not worth fitting


def region_and_nuisances(mean: MeanResult, covariance: CovarianceResult | None) -> tuple[NDArray, Nuisances]:
    """A mask around what varies, at the working box. With another tool's coordinates there is no covariance."""
    if covariance is None:
        box = min(default_box(mean.image_snr) + _FINER, mean.box)
        return masks.interpolate(mean.mask, box), Nuisances.none(box)
    felt = covariance.nuisance_strengths > _FELT
    felt[:1] = False  # the images already carry their contrast
    region = masks.interpolate(covariance.region, min(covariance.box + _FINER, mean.box))
    return region, Nuisances(covariance.nuisances[felt], covariance.nuisance_variances[felt])


def deformed_maps(deformation: DeformResult, mask: NDArray, included: NDArray, box: int) -> NDArray:
    """(2, m, B, B, B): each half-set's own map under its own fields, as it is in some evenly chosen particles."""
    window = window_of(masks.interpolate(mask, box))
    spectra = fourier.to_spectrum(fourier.resize(deformation.halves, box) * window)
    canonical = half_maps.by_place(spectra[:, None], window, separately=True)[:, 0]
    points = deformation.points[choice.evenly(included, _CONFORMATIONS)]
    features = Features(deformation.feature_mixing, points.shape[1])
    maps = np.empty((2, len(points), box, box, box), np.float32)
    for half, controls in enumerate(deformation.controls):
        deformable = Deformable(Deformation(features, controls), canonical[half], np.sign(window))
        maps[half] = [deformable.average(point[None]) for point in points]
    return maps
