"""Where a component lies: on the ordered molecule, in featureless density, or in a belt of it around the molecule.

A domain that swings far is as featureless in the mean as detergent is. What sets a belt apart is that it closes
around ordered density, and that every particle has it all the way round.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from specvols_cli.imaging import fourier, masks
from specvols_cli.runtime.agreement import agreed

# Fine detail is the finest octave that the half-maps resolve, in angstroms.
_FINEST = 8.0  # helices and sheets give protein its texture down to here; finer shells would add mostly noise
_COARSEST = 15.0  # in a map that is no better than this, protein is as smooth as detergent
_NEIGHBOURHOOD = 5.0  # angstroms over which density and detail are averaged: half of the distance between helices
DETAIL_BOX = 128  # the largest at which detail is measured
_PEAK = 0.99  # the quantile of a map that stands for the molecule's solid parts
_DENSE = 0.08  # of the peak density; the solvent mask's threshold
_DETAILED = 0.05  # of the peak power of the detail, so under a quarter of its amplitude
_SOLID = 0.25  # likewise, half of its amplitude: the protein's surface, which a belt touches
_ABOVE_NOISE = 2.0  # standard deviations of that power in the solvent
_BODY = 0.1  # of a component's peak energy; what is fainter is largely the noise of its fit
_MOSTLY = 2 / 3  # of a component's energy
_PARTLY = 1 / 3  # likewise: a belt that shifts changes as much against the protein as at its outer edge
_SMOOTH = 0.1  # the share of a featureless component's energy that may be fine detail

_SECTORS = 24  # around a belt
_HALF_THICKNESS = 15.0  # angstroms, of a membrane's core
_REACH = 30.0  # angstroms from the membrane's middle, to beyond the head groups
# A belt changes in broad arcs: its strength round the ring has nearly all its power in the first harmonics, whereas
# that of one or several subunits in the belt has about half.
_HARMONICS = 2
_BROAD = 0.7
_STEADY = 1.0  # variance over squared mean; more means that over half of the particles have nothing there

Ground = Literal["ordered", "featureless", "belt", "empty", "unresolved"]


@dataclass(frozen=True)
class Place:
    centre: tuple[float, float, float]  # x, y, z in angstroms from the centre of the box
    radius: float  # the root mean square distance from there, in angstroms
    ground: Ground  # what the mean has there
    smooth: bool  # whether it has next to no fine detail itself, in a map that would show it


@dataclass(frozen=True)
class Terrain:
    """What the mean has in each voxel of the components' box."""

    density: NDArray  # (B, B, B) smoothed, above the solvent's
    dense: NDArray  # (B, B, B) bool
    ordered: NDArray  # (B, B, B) bool: the half-maps share fine detail. All that is dense, if none is resolved
    solid: NDArray  # (B, B, B) bool: the ordered voxels without their fringe
    detail_from: float | None  # cycles per box; None if the map is too coarse to tell order from disorder
    field_of_view: float  # angstroms

    @classmethod
    @agreed
    def of(cls, halves: NDArray, resolution: float, field_of_view: float, box: int) -> "Terrain":
        """From the mean's half-maps (2, N, N, N) and their resolution in angstroms."""
        finest = max(resolution, _FINEST, 2 * field_of_view / DETAIL_BOX)
        limit = field_of_view / finest
        working_box = min(halves.shape[-1], max(2 * int(np.ceil(limit)), box))
        halves = fourier.resize(halves, working_box)
        inside = masks.centre_distance(box) < 0.5

        def local_average(volume: NDArray) -> NDArray:
            return masks.interpolate(_smoothed(volume, field_of_view), box)

        density = local_average(halves.mean(0))
        density = density - np.median(density[inside & (masks.centre_distance(box) > 0.35)])
        dense = inside & (density > _DENSE * np.quantile(density[inside], _PEAK))
        if finest > _COARSEST or not dense.any():
            return cls(density, dense, ordered=dense, solid=dense, detail_from=None, field_of_view=field_of_view)

        radii = fourier.radii(working_box)
        octave = masks.soft_step(radii, limit, 1) * (1 - _coarse_pass(working_box, limit / 2))
        first, second = fourier.to_volume(fourier.to_spectrum(halves) * octave)
        detail = local_average(first * second)
        noise = np.sqrt(np.mean(detail[inside].clip(None, 0) ** 2) * 2)  # only noise makes it negative
        peak = np.quantile(detail[inside], _PEAK)
        ordered = dense & (detail > max(_DETAILED * peak, _ABOVE_NOISE * noise))
        solid = ordered & (detail > _SOLID * peak)
        return cls(density, dense, ordered=ordered, solid=solid, detail_from=limit / 2, field_of_view=field_of_view)

    @cached_property
    def positions(self) -> NDArray:
        """(B, B, B, 3) each voxel's x, y and z in angstroms from the centre."""
        box = len(self.density)
        indices = np.moveaxis(np.indices((box,) * 3, np.float32)[::-1], 0, -1)
        return (indices - box // 2) * (self.field_of_view / box)

    def featureless_parts(self, factors: NDArray) -> NDArray:
        """Of each factor (q, B, B, B), what lies off the solid molecule and has no fine detail."""
        assert self.detail_from is not None
        spectra = fourier.to_spectrum(factors * ~self.solid)
        return fourier.to_volume(spectra * _coarse_pass(len(self.density), self.detail_from))


def _smoothed(volume: NDArray, field_of_view: float) -> NDArray:
    return ndimage.gaussian_filter(volume, _NEIGHBOURHOOD * len(volume) / field_of_view)


def _coarse_pass(box: int, limit: float) -> NDArray:
    """A low-pass filter that halves at `limit`, softly enough not to ring."""
    return masks.soft_step(fourier.radii(box), 0.75 * limit, 0.5 * limit)


@dataclass(frozen=True)
class _Footprint:
    """The voxels that hold a factor."""

    weights: NDArray  # (B, B, B) its energy there, which sums to 1
    smooth: bool

    @classmethod
    def of(cls, factor: NDArray, terrain: Terrain) -> "_Footprint":
        energy = factor.astype(float) ** 2 + 1e-300
        local_energy = _smoothed(energy, terrain.field_of_view)
        in_body = local_energy >= _BODY * local_energy.max()
        body = factor * _smoothed(in_body.astype(float), terrain.field_of_view)
        return cls(energy * in_body / energy[in_body].sum(), _is_smooth(body, terrain))

    def share(self, voxels: NDArray) -> float:
        return float(self.weights[voxels].sum())


def _is_smooth(volume: NDArray, terrain: Terrain) -> bool:
    if terrain.detail_from is None:
        return False
    spectrum = fourier.to_spectrum(volume)
    power = fourier.cross_power(spectrum, spectrum)
    return bool(power[int(np.ceil(terrain.detail_from)) :].sum() < _SMOOTH * power.sum())


@dataclass(frozen=True)
class _Belt:
    """A closed ring of featureless density around ordered density. Each array is (B, B, B)."""

    voxels: NDArray  # bool: where its changes may lie
    sectors: NDArray  # each voxel's, around the ordered density

    @classmethod
    def through(cls, footprint: _Footprint, terrain: Terrain) -> "_Belt | None":
        """The one in the plane of this footprint, if there is one."""
        weights = footprint.weights
        offsets = terrain.positions - np.tensordot(weights, terrain.positions, 3)
        _, axes = np.linalg.eigh(np.einsum("zyx,zyxi,zyxj->ij", weights, offsets, offsets))
        heights, across, along = np.moveaxis(offsets @ axes, -1, 0)  # the flattest direction is the membrane's normal
        in_membrane = np.abs(heights) < _HALF_THICKNESS
        core = in_membrane & terrain.ordered
        if not core.any():
            return None

        in_plane = (across - across[core].mean()) + 1j * (along - along[core].mean())
        distances = np.abs(in_plane)
        sectors = np.floor(np.angle(in_plane) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
        around_core = distances > np.median(distances[core])
        ring = in_membrane & around_core & terrain.dense & ~terrain.ordered
        is_closed = len(np.unique(sectors[ring])) == _SECTORS
        surrounds = np.mean(distances[core] < np.sum(weights * distances)) > _MOSTLY
        if not (is_closed and surrounds):
            return None
        return cls((np.abs(heights) < _REACH) & around_core & ~terrain.solid, sectors)

    def holds(self, footprint: _Footprint, variance: NDArray, terrain: Terrain) -> bool:
        """Whether a factor changes this belt in broad arcs, and where all particles have it.

        `variance` is that of the density, from all real factors.
        """
        weights = footprint.weights * self.voxels
        amplitudes = np.sqrt(np.bincount(self.sectors.ravel(), weights.ravel(), _SECTORS))
        harmonics = np.abs(np.fft.fft(amplitudes)) ** 2
        is_broad = harmonics[np.arange(-_HARMONICS, _HARMONICS + 1)].sum() > _BROAD * harmonics.sum()
        is_steady = np.sum(weights * variance) < _STEADY * np.sum(weights * terrain.density.clip(0) ** 2)
        return bool(weights.sum() > 1 / 2 and is_broad and is_steady)


@agreed
def locate(factors: NDArray, terrain: Terrain) -> list[Place]:
    """The place of each factor (q, B, B, B). They are scaled to one standard deviation."""
    variance = np.sum(factors**2, 0)
    footprints = [_Footprint.of(factor, terrain) for factor in factors]

    def may_be_disordered(footprint: _Footprint) -> bool:
        """Fine detail in a faint factor may be only the noise of its fit, so alone it acquits none."""
        return footprint.share(~terrain.ordered) > (_PARTLY if footprint.smooth else _MOSTLY)

    # A faint or one-sided factor shows no plane of its own, so each is tried in the belts of all.
    candidates = filter(may_be_disordered, footprints)
    belts = [belt for footprint in candidates if (belt := _Belt.through(footprint, terrain))]

    def ground(footprint: _Footprint) -> Ground:
        if may_be_disordered(footprint) and any(belt.holds(footprint, variance, terrain) for belt in belts):
            return "belt"
        if footprint.share(~terrain.dense) > _MOSTLY:
            return "empty"
        if footprint.share(~terrain.ordered) > _MOSTLY:
            return "featureless"
        return "unresolved" if terrain.detail_from is None else "ordered"

    def place(footprint: _Footprint) -> Place:
        x, y, z = centre = np.tensordot(footprint.weights, terrain.positions, 3)
        squared_distances = np.sum((terrain.positions - centre) ** 2, -1)
        radius = np.sqrt(np.sum(footprint.weights * squared_distances))
        return Place((float(x), float(y), float(z)), float(radius), ground(footprint), footprint.smooth)

    return [place(footprint) for footprint in footprints]
