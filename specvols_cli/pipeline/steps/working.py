"""Where, and beside which nuisances, the stages after the covariance compare images with maps."""

from numpy.typing import NDArray

from specvols_cli.formats.jobs.results import CovarianceResult, MeanResult
from specvols_cli.imaging import masks
from specvols_cli.inference.scene import Nuisances
from specvols_cli.stages.components.growth import default_box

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
