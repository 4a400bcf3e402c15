"""Whether an atomic model lies in a map, and if it does not, why."""

from dataclasses import dataclass

import finufft
import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from specvols_cli.imaging import fourier

_LARGEST_BOX = 64  # shows the domains' shapes, which tell a hand, and keeps a search to seconds
_FINEST_BAND = 0.3  # of that box: a peak of the correlation is then wide enough to be found between voxels
_COARSEST_BAND = 0.3  # of the finest. Below it any two lumps of one size look alike.
_ENVELOPE_LEVEL = 0.3  # of the blurred model's peak, above which a voxel counts in full
_MOST_ATOMS = 20_000  # that are compared: several to a voxel
_GOOD_FIT = 0.8  # nothing else is tried
_LEAST_FIT = 0.45  # what a right model keeps when it is off by two voxels
_CONVINCING_FIT = 0.7  # at low resolution, a search takes another molecule up to about 0.65
_CLEARLY_BETTER = 0.12  # a gain in fit for which a model is refused: about that from a shift of one voxel
_BETTER = 0.03  # more than the search's own error
_SCALES = np.geomspace(0.5, 2, 29)  # 5% apart, which moves a surface by less than the finest band shows


def model_spectrum(points: NDArray, masses: NDArray, box: int) -> NDArray:
    """The spectrum of point masses (P,) at points (P, 3), in boxes from the map's centre. It is periodic."""
    x, y, z = np.ascontiguousarray(2 * np.pi * ((points.T + 0.5) % 1 - 0.5), np.float32)
    strengths = np.asarray(masses / masses.sum(), np.complex64)
    whole = finufft.nufft3d1(z, y, x, strengths, (box,) * 3, isign=-1, modeord=1, eps=1e-3, upsampfac=1.25, nthreads=1)
    return whole[..., : box // 2 + 1] * fourier.below_nyquist(box)


@dataclass(frozen=True)
class Placement:
    """A change to a model, and how well it then fits. Scaling and mirroring keep the model's centre in place."""

    fit: float  # the correlation with the map, in and around the model
    overlap: float  # the correlation with the whole map, which a model cannot raise by shrinking into one lump
    shift: NDArray  # (3,) in boxes
    scale: float = 1
    mirrored: bool = False


class _Comparison:
    """A model and a map, both in a band of frequencies that shows shapes."""

    def __init__(self, points: NDArray, masses: NDArray, volume: NDArray, resolved_shell: float) -> None:
        self.box = min(len(volume), _LARGEST_BOX)
        step = -(-len(points) // _MOST_ATOMS)
        self.centre = points.mean(0)
        self.shape = points[::step] - self.centre
        self.masses = masses[::step].clip(1e-3)
        finest = min(max(resolved_shell, 4), _FINEST_BAND * max(self.box, 32))
        squares = (fourier.radii(self.box) / finest) ** 2
        self.blur = np.exp(-np.minimum(4 * squares, 50))
        self.band = np.exp(-np.minimum(squares**2, 50)) * -np.expm1(-((squares / _COARSEST_BAND**2) ** 2))
        self.spectrum = fourier.to_spectrum(fourier.resize(volume, self.box)) * self.band
        self.volume = fourier.to_volume(self.spectrum)

    def fit(self, points: NDArray) -> float:
        """Only the model's own region counts, so that it may be of one subunit. Atoms outside the box count against."""
        inside = (np.abs(points) < 0.5).all(1)
        if not inside.any():
            return 0
        spectrum = model_spectrum(points[inside], self.masses[inside], self.box)
        model, blurred = fourier.to_volume(np.array([spectrum * self.band, spectrum * self.blur]))
        envelope = (blurred / (_ENVELOPE_LEVEL * blurred.max())).clip(0, 1) ** 2
        covariance = np.cov(model.ravel(), self.volume.ravel(), aweights=envelope.ravel())
        return float(inside.mean() * covariance[0, 1] / max(np.sqrt(covariance[0, 0] * covariance[1, 1]), 1e-300))

    def best_placement(self, scale: float = 1, mirrored_axis: int | None = None) -> Placement:
        shape = self.shape * scale * np.where(np.arange(3) == mirrored_axis, -1, 1)
        spectrum = model_spectrum(shape, self.masses, self.box) * self.band
        products = fourier.to_volume(self.spectrum * spectrum.conj())
        place = (_peak(products)[::-1] - self.box // 2) / self.box
        norms = np.sqrt(fourier.cross_power(spectrum, spectrum).sum() * np.mean(self.volume**2, dtype=float))
        return Placement(
            fit=self.fit(shape + place),
            overlap=products.max() / max(norms, 1e-300),
            shift=place - self.centre,
            scale=scale,
            mirrored=mirrored_axis is not None,
        )

    def best_scaling(self) -> Placement:
        rough = max(_SCALES, key=lambda scale: self.best_placement(scale).overlap)
        step = _SCALES[1] / _SCALES[0]
        search = optimize.minimize_scalar(
            lambda scale: -self.best_placement(scale).fit, bounds=(rough / step, rough * step), options={"xatol": 3e-3}
        )
        return self.best_placement(search.x)

    def best_explanation(self) -> Placement:
        """A plain shift, unless a mirror or another scale adds to it."""
        shifted = self.best_placement()
        mirrored = [self.best_placement(mirrored_axis=axis) for axis in range(3)]
        changed = max([*mirrored, self.best_scaling()], key=lambda placement: placement.overlap)
        is_better = changed.overlap > shifted.overlap and changed.fit > shifted.fit + _BETTER
        return changed if is_better else shifted


def _peak(values: NDArray) -> NDArray:
    """Where a periodic map is highest, by a parabola along each axis."""
    voxel = np.array(np.unravel_index(values.argmax(), values.shape))
    before, after = (values[tuple(((voxel + sign * np.eye(3, dtype=int)) % len(values)).T)] for sign in (-1, 1))
    return voxel + (after - before) / np.maximum(2 * (2 * values.max() - before - after), 1e-30)


def misfit(positions: NDArray, masses: NDArray, volume: NDArray, pixel_size: float, resolution: float) -> str | None:
    """Why atoms (P, 3) do not lie in a map, and the remedy; None if they do. Lengths are in angstroms."""
    field = len(volume) * pixel_size
    comparison = _Comparison(positions / field - 0.5, masses, volume, field / resolution)
    fit = comparison.fit(comparison.shape + comparison.centre)
    if fit >= _GOOD_FIT:
        return None
    best = comparison.best_explanation()
    if fit >= max(_LEAST_FIT, best.fit - _CLEARLY_BETTER):
        return None

    fits = f"its correlation with the map is {fit:.2f}"
    if best.fit < _CONVINCING_FIT:
        return (
            f"{fits}, and no shift, pixel size or hand makes it good. It may be of another molecule, or turned. "
            "Fit it into the map, for instance with ChimeraX's fitmap."
        )
    fits += f", and would be {best.fit:.2f}"
    if best.mirrored:
        return f"{fits} with the other hand. Flip the refinement's hand, or give a model that was built into this map."
    if best.scale != 1:
        return (
            f"{fits} if the map's pixel size were {pixel_size / best.scale:.3g} Å and not {pixel_size:.3g} Å. "
            "Correct the pixel size in the particle file, or refine the model against this map."
        )
    shift = ", ".join(f"{length:z.1f}" for length in best.shift * field)
    return f"{fits} with another origin. Move it by ({shift}) Å: the map's first voxel is at (0, 0, 0)."
