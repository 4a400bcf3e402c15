"""The working grid, on which the map and its fields are fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from specvols_cli.engine.operators.warping import Warp, sharpening
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps

_OVERSAMPLING = 1.14  # the Nyquist frequency over the highest that is fitted: the splines blur the last shells
_WINDOW_FROM = 0.7  # the level of a solvent mask at which the window ends; beyond it there is next to nothing to move


def window_of(mask: NDArray) -> NDArray:
    """The soft region within which the map is deformed."""
    return ((mask - np.float32(_WINDOW_FROM)) / np.float32(1 - _WINDOW_FROM)).clip(0, 1)


def working_box(limit: int) -> int:
    return 2 * fft.next_fast_len(int(np.ceil(_OVERSAMPLING * limit)), real=True)


@dataclass(frozen=True)
class Grid:
    limit: int  # the images are used below this frequency
    mean: NDArray  # (B, B, B)
    mask: NDArray  # (B, B, B) the solvent mask

    @classmethod
    def of(cls, mean: NDArray, mask: NDArray, limit: int) -> "Grid":
        box = working_box(limit)
        return cls(limit, fourier.resize(mean, box), masks.interpolate(mask, box))

    @property
    def box(self) -> int:
        return len(self.mean)

    @cached_property
    def window(self) -> NDArray:
        return window_of(self.mask)

    @cached_property
    def voxels(self) -> NDArray:
        """(P,) flat indices of the window."""
        return np.flatnonzero(self.window > 0)

    @cached_property
    def static(self) -> NDArray:
        """What every conformation has outside the window."""
        return self.mean * (1 - self.window)

    def volume(self, masses: NDArray) -> NDArray:
        """The map (B, B, B) with these values (P,) in the window."""
        volume = np.zeros(self.box**3, np.float32)
        volume[self.voxels] = masses
        return volume.reshape(self.mean.shape)

    def masses(self, volumes: NDArray) -> NDArray:
        """(..., P): the values in the window of maps of any box."""
        return fourier.resize(volumes, self.box).reshape(*volumes.shape[:-3], -1)[..., self.voxels]

    def warped(self, warp: Warp, masses: NDArray, fields: NDArray) -> NDArray:
        """The volumes (r, B, B, B) of a warp whose first mixture is an average."""
        volumes = fourier.to_volume(
            fourier.to_spectrum(warp.simplest(fields).maps(masses, fields)) * sharpening(self.box)
        )
        volumes[0] += self.static
        return volumes

    def below_limit(self, volume: NDArray) -> NDArray:
        return fourier.to_volume(fourier.to_spectrum(volume) * (fourier.radii(self.box) < self.limit))

    def denoised_about_average(self, halves: NDArray) -> NDArray:
        """Each half-set's, if the first volume is the average. It is far stronger, so it is filtered by itself."""
        averages = self.denoised(halves[:, :1], separately=True) + self.static
        return np.concatenate([averages, self.denoised(halves[:, 1:], separately=True)], 1)

    def denoised(self, halves: NDArray, *, separately: bool) -> NDArray:
        """Unfiltered half-sets' volumes (2, r, B, B, B), within the window and filtered by what they agree on."""
        spectra = fourier.to_spectrum(halves * self.window) * (fourier.radii(self.box) < self.limit)
        return half_maps.by_place(spectra, self.window, separately=separately)
