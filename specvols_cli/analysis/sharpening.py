"""Sharpening by a B-factor from the Guinier plot, after Rosenthal and Henderson, and filtering by local resolution."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from specvols_cli.imaging import fourier, masks

GUINIER_FROM = 10.0  # angstroms. At lower resolution a molecule's shape, and not its atoms, sets the amplitudes.
_FEWEST_SHELLS = 4  # that a line is fitted to
_FEWEST_WITH_LAST = 10  # images fill only half of the last shell. RELION fits it too, but it would tilt a short line.
_NO_SIGNAL = 1e-4  # the FSC at which the weights end, as in RELION
_EDGE = 2  # shells over which the low-pass filter falls
_LEVEL_RATIO = 1.06  # of the frequencies between which the local filter blends


def signal_weights(fsc: NDArray) -> NDArray:
    """(shells,) the correlation with the truth that the half-maps' FSC implies for their average."""
    curve = np.r_[1, fsc[1:]]
    has_signal = np.logical_and.accumulate(curve >= _NO_SIGNAL)
    return has_signal * np.sqrt(2 * curve.clip(0) / (1 + curve.clip(0)))


@dataclass(frozen=True)
class Guinier:
    squared_frequencies: NDArray  # (shells,) per square angstrom
    amplitudes: NDArray  # (shells,) the map's mean amplitude, weighted by its FSC
    fitted: NDArray  # (shells,) true for those that the line is fitted to; none if there are too few

    @classmethod
    def of(cls, volume: NDArray, fsc: NDArray, field_of_view: float, resolution: float) -> "Guinier":
        frequencies = np.arange(len(fsc)) / field_of_view
        amplitudes = fourier.shell_means(np.abs(fourier.to_spectrum(volume))) * signal_weights(fsc)
        fitted = (frequencies >= 1 / GUINIER_FROM) & (amplitudes > 0)
        fitted[-1] &= fitted.sum() >= _FEWEST_WITH_LAST
        can_fit = resolution < GUINIER_FROM and fitted.sum() >= _FEWEST_SHELLS
        return cls(frequencies**2, amplitudes, fitted & can_fit)

    @property
    def line(self) -> NDArray | None:
        """Its slope and intercept."""
        if not self.fitted.any():
            return None
        return np.polyfit(self.squared_frequencies[self.fitted], np.log(self.amplitudes[self.fitted]), 1)

    @property
    def b_factor(self) -> float | None:
        """In square angstroms. It is negative, as RELION's is, for amplitudes that fall."""
        return None if self.line is None else 4 * float(self.line[0])


@dataclass(frozen=True)
class Sharpening:
    fsc: NDArray  # (shells,)
    shell: int  # of the resolution
    b_factor: float  # in square angstroms; negative sharpens
    field_of_view: float

    def _filter(self, box: int, stretch: float = 1) -> NDArray:
        """For a place whose FSC is the whole map's at `stretch` times the frequency."""
        shells = np.arange(len(self.fsc))
        weights = signal_weights(self.fsc) * masks.soft_step(shells, self.shell, _EDGE)
        reach = np.minimum(shells, (self.shell + _EDGE) / stretch)  # beyond it the gain could overflow
        gain = np.exp(-self.b_factor * (reach / self.field_of_view) ** 2 / 4)
        profile = gain * np.interp(shells * stretch, shells, weights, right=0)
        return np.interp(fourier.radii(box), shells, profile, right=0).astype(np.float32)

    def sharpened(self, volume: NDArray) -> NDArray:
        return fourier.to_volume(fourier.to_spectrum(volume) * self._filter(len(volume)))

    def locally_filtered(self, volume: NDArray, local_resolution: NDArray) -> NDArray:
        """Sharpened likewise, with the filter drawn in or out to each place's resolution in angstroms."""
        spectrum = fourier.to_spectrum(volume)
        levels = np.log(local_resolution * self.shell / self.field_of_view) / np.log(_LEVEL_RATIO)
        total = np.zeros_like(volume)
        for level in range(int(np.floor(levels.min())), int(np.ceil(levels.max())) + 1):
            shares = (1 - np.abs(levels - level)).clip(0)
            total += shares * fourier.to_volume(spectrum * self._filter(len(volume), _LEVEL_RATIO**level))
        return total
