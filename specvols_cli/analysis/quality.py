"""What a journal asks of two half-maps: the resolution overall, by place and by direction, and a B-factor."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.analysis import resolution
from specvols_cli.analysis.atom_fit import model_spectrum
from specvols_cli.analysis.resolution import THRESHOLD
from specvols_cli.analysis.sharpening import Guinier, Sharpening
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.runtime.agreement import agreed

MODEL_THRESHOLD = 0.5  # of the FSC between a map and a model, which has no noise
CONE_DEGREES = 20  # from a direction to the edge of its cone
DIRECTIONS = spread_directions(200)  # about 10 degrees apart
_FIRST_TRUSTED = 3  # shells. Lower ones have a few dozen voxels, and next to no contrast.
_FIRST_IN_CONES = 6  # shells. In lower ones a cone holds less than a dozen voxels.
_CONE_SMOOTHING = 1.0  # shells: a cone has a sixteenth of the voxels, and chance would end many curves early
_OUTLINE = 0.25  # of the blurred map's peak
_NEARLY_ALL = (0.05, 0.95)  # of the places or directions, whose range is quoted


def last_shell_above(fsc: NDArray, threshold: float) -> int:
    """The shell before the curve first falls below the threshold, as RELION and the EMDB read it."""
    below = np.append(fsc < threshold, True)
    return _FIRST_TRUSTED - 1 + int(below[_FIRST_TRUSTED:].argmax())


@lru_cache(maxsize=1)
def _nearest_directions(box: int) -> NDArray:
    """For each frequency of a spectrum."""
    kx, ky, kz = fourier.frequencies(box)
    x, y, z = DIRECTIONS.T.astype(np.float32)
    in_plane = kx[:, None] * x + ky[..., None] * y
    return np.array([np.abs(in_plane + height * z).argmax(-1).astype(np.int16) for height in kz.ravel()])


def directional_fsc(first: NDArray, second: NDArray) -> NDArray:
    """(directions, shells): the FSC of two spectra in a cone about each of `DIRECTIONS`, or in a whole low shell."""
    box = len(first)
    count = box // 2 + 1
    inside = fourier.shells(box) < count
    cells = _nearest_directions(box)[inside].astype(np.int32) * count + fourier.shells(box)[inside]
    cones = np.abs(DIRECTIONS @ DIRECTIONS.T) >= np.cos(np.radians(CONE_DEGREES))

    def in_cones(one: NDArray, other: NDArray) -> NDArray:
        products = (one * other.conj()).real
        products[..., 0] /= 2  # this plane holds both Friedel mates
        return cones @ np.bincount(cells, products[inside], len(cones) * count).reshape(-1, count)

    norms = np.sqrt(in_cones(first, first) * in_cones(second, second))
    curves = in_cones(first, second) / norms.clip(1e-300)
    curves[:, :_FIRST_IN_CONES] = fourier.shell_correlation(first, second)[:_FIRST_IN_CONES]
    return curves


def model_fsc(volume: NDArray, points: NDArray, masses: NDArray) -> NDArray:
    """(shells,) between a map and atoms (P, 3) in boxes from its centre, within a generous mask around the atoms."""
    model = fourier.to_volume(model_spectrum(points, masses, len(volume)))
    mask = masks.solvent_mask(np.array([model, model]))
    return fourier.shell_correlation(fourier.to_spectrum(model * mask), fourier.to_spectrum(volume * mask))


@agreed
def resolved_shell(halves: NDArray, mask: NDArray, rng: np.random.Generator) -> tuple[NDArray, int]:
    """The mask-corrected FSC, and the shell of the resolution."""
    fsc = resolution.corrected_fsc(halves, mask, rng)
    return fsc, last_shell_above(fsc, THRESHOLD)


@dataclass(frozen=True)
class Quality:
    """Resolutions are in angstroms, and curves have a value for each shell."""

    field_of_view: float
    shell: int  # of the resolution
    fsc: NDArray  # within the mask, less what the mask adds
    masked_fsc: NDArray
    unmasked_fsc: NDArray
    directional_fsc: NDArray  # (directions, shells) within the mask
    guinier: Guinier
    local_resolution: NDArray  # (N, N, N)
    local_range: tuple[float, float]  # over the molecule

    @classmethod
    def of(cls, halves: NDArray, mask: NDArray, field_of_view: float, rng: np.random.Generator) -> "Quality":
        fsc, shell = resolved_shell(halves, mask, rng)
        unmasked_fsc = fourier.shell_correlation(*fourier.to_spectrum(halves))
        masked = fourier.to_spectrum(halves * mask)
        average = halves.mean(0)
        local = resolution.local_resolution(halves, field_of_view)
        outline = masks.interpolate(masks.blurred(average), len(mask)) * mask
        best, worst = np.quantile(local[outline >= min(_OUTLINE * outline.max(), outline.max())], _NEARLY_ALL)
        return cls(
            field_of_view=field_of_view,
            shell=shell,
            fsc=fsc,
            masked_fsc=fourier.shell_correlation(*masked),
            unmasked_fsc=unmasked_fsc,
            directional_fsc=directional_fsc(*masked),
            guinier=Guinier.of(average, fsc, field_of_view, field_of_view / shell),
            local_resolution=local,
            local_range=(float(best), float(worst)),
        )

    @property
    def resolution(self) -> float:
        return self.field_of_view / self.shell

    @property
    def directional_resolutions(self) -> NDArray:
        """(directions,)"""
        curves = ndimage.gaussian_filter1d(self.directional_fsc, _CONE_SMOOTHING, mode="nearest")
        return self.field_of_view / np.array([last_shell_above(curve, THRESHOLD) for curve in curves])

    @property
    def directional_range(self) -> tuple[float, float]:
        best, worst = np.quantile(self.directional_resolutions, _NEARLY_ALL)
        return float(best), float(worst)

    @property
    def b_factor(self) -> float | None:
        """That by which the map is sharpened. None if the Guinier plot is too short, or does not fall."""
        fitted = self.guinier.b_factor
        return fitted if fitted is not None and fitted < 0 else None

    @property
    def sharpening(self) -> Sharpening:
        return Sharpening(self.fsc, self.shell, self.b_factor or 0, self.field_of_view)
