"""What a job's earlier stages hand to those that fit volumes."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.backprojection import Uncertainty
from specvols_cli.stages.volumes.specvols import SpectralVolumes, estimate_specvols


@dataclass(frozen=True)
class Fitted:
    """The images with all that some stages have learned of each, and what goes with them."""

    images: Images
    mean: NDArray  # (N, N, N)
    excluded: NDArray  # (n,)


@dataclass(frozen=True)
class VolumeInputs(Fitted):
    """All that is needed to fit volumes to the particles' weights."""

    mask: NDArray | None  # (N, N, N) the solvent mask, if the job uses one
    image_snr: NDArray  # (shells,)
    box: int  # beyond it, no volume can stand above the noise

    def estimate(self, weights: NDArray, uncertainty: Uncertainty | None, **solving: Any) -> SpectralVolumes:
        """A volume for each column of the weights (n, r). `solving` is passed on to `estimate_specvols`."""
        return estimate_specvols(
            self.images,
            weights,
            self.excluded,
            self.mean,
            mask=self.mask,
            image_snr=self.image_snr,
            uncertainty=uncertainty,
            box=self.box,
            **solving,
        )
