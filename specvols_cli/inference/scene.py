"""The working images: what a stage compares again and again with volumes of a small box."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images.cache import Cached
from specvols_cli.engine.images.slices import Slices, SliceSource, Subset, sample_bytes
from specvols_cli.engine.images.stream import Images
from specvols_cli.engine.operators.backprojection import Band, Uncertainty, affordable_limit, coupled_then_pooled
from specvols_cli.engine.operators.projection import Projector, Residuals, projector_bytes
from specvols_cli.engine.solvers.gridding import Spectra
from specvols_cli.imaging import fourier, masks
from specvols_cli.imaging.poses import spread_directions
from specvols_cli.inference import volumes
from specvols_cli.inference.likelihood import Equations

_FINEST_GRID = 64  # to which a small box is padded for projection, by at most `_MOST_OVERSAMPLING`
_MOST_OVERSAMPLING = 3
_MOST_VIEW_GROUPS = 16
_PARTICLES_PER_VIEW_GROUP = 500  # at least
_COUPLED_SHELLS = 10  # beyond them one image's signal is too weak to need each voxel's own system
_COUPLED_LIKE = 12  # more volumes than this are coupled only as far as the same work reaches


def working_images(
    images: Images, box: int, budget: float, *, less: NDArray | None = None, among: NDArray | None = None
) -> Cached:
    """The frequencies of a smaller box, read once and then kept in `budget` bytes of memory or in scratch space.

    The projections of the map `less` are subtracted. With `among` (n,), only those particles are there.
    """
    source: SliceSource = images if less is None else Residuals(images, less)
    return Cached(source if among is None else Subset(source, among), box / 2, budget)


def working_bytes(images: Images, box: int, among: NDArray | None = None) -> float:
    """The memory in which `working_images` would need no scratch space."""
    rows = images.rows if among is None else images.rows[among[images.rows]]
    return len(images.acquisition.images_of(rows)) * sample_bytes(box / 2)


def working_projector(maps: NDArray) -> Projector:
    """For volumes (r, B, B, B). Small boxes hold the strongest signal and are cheap to pad, so they are padded most."""
    return Projector.of(maps, float(np.clip(_FINEST_GRID / maps.shape[-1], 1, _MOST_OVERSAMPLING)))


def working_projector_bytes(r: int, box: int) -> float:
    return projector_bytes(r, max(box, _FINEST_GRID), 1)


def working_bands(r: int, box: int, particles: int) -> list[Band]:
    affordable = affordable_limit(r, box / 2, particles, _COUPLED_LIKE)
    return coupled_then_pooled(min(_COUPLED_SHELLS, affordable), box / 2)


@dataclass(frozen=True)
class Nuisances:
    """Volumes whose coefficients are integrated out of each particle's likelihood."""

    volumes: NDArray  # (m, B, B, B)
    variances: NDArray  # (m,) of their coefficients

    @classmethod
    def none(cls, box: int) -> "Nuisances":
        return cls(np.zeros((0, box, box, box), np.float32), np.zeros(0))

    def __len__(self) -> int:
        return len(self.variances)

    def __add__(self, other: "Nuisances") -> "Nuisances":
        return Nuisances(np.concatenate([self.volumes, other.volumes]), np.r_[self.variances, other.variances])


@dataclass(frozen=True)
class HalfSetVolumes:
    """Each half-set's own volumes for the same weights, ready to be compared with images."""

    projectors: list[Projector]  # the nuisances, then the volumes
    variances: NDArray  # of the nuisances

    @property
    def tables(self) -> list[NDArray]:
        """What a pass that uses them is given."""
        return [projector.table for projector in self.projectors]

    def first(self, r: int) -> "HalfSetVolumes":
        return replace(self, projectors=[projector.first(len(self.variances) + r) for projector in self.projectors])

    def equations(self, batch: Slices, *, held_out: bool = True) -> Equations:
        """With the nuisances integrated out. `held_out` images meet the other half-set's volumes, else their own."""
        projectors = self.projectors[::-1] if held_out else self.projectors
        return Equations.by_half_set(projectors, batch).without_nuisances(self.variances)


@dataclass(frozen=True)
class Scene:
    """What all passes at one working box share."""

    source: SliceSource  # the residuals from the mean
    particles: int  # how many it has, over all ranks
    region: NDArray  # (B, B, B) a mask around what varies
    nuisances: Nuisances
    view_group: NDArray  # (n,) particles that are seen from about the same side are placed about equally well

    @classmethod
    def of(
        cls, images: Images, mean: NDArray, *, region: NDArray, nuisances: Nuisances, among: NDArray, budget: float
    ) -> "Scene":
        """At the box of `region`, for the particles `among` (n,). `images` carry their noise and contrast."""
        box = len(region)
        particles = int(among.sum())
        directions = spread_directions(int(np.clip(particles // _PARTICLES_PER_VIEW_GROUP, 1, _MOST_VIEW_GROUPS)))
        return cls(
            source=working_images(images, box, budget, less=mean, among=among),
            particles=particles,
            region=np.minimum(region, masks.sphere(box)),
            nuisances=replace(nuisances, volumes=fourier.resize(nuisances.volumes, box)),
            view_group=np.abs(images.acquisition.views @ directions.T).argmax(1),
        )

    @property
    def box(self) -> int:
        return len(self.region)

    @property
    def limit(self) -> float:
        """The frequency up to which the images are used."""
        return self.box / 2

    def fit(self, weights: NDArray, uncertainty: Uncertainty | None, label: str) -> Spectra:
        """Each half-set's unfiltered volumes for weights (n, r)."""
        bands = working_bands(weights.shape[1], self.box, self.particles)
        return volumes.fit_to_weights(
            self.source, self.box, weights, label=label, damping=volumes.DAMPING, bands=bands, uncertainty=uncertainty
        )

    def prepared(self, halves: NDArray) -> HalfSetVolumes:
        """For volumes (2, r, B, B, B)."""
        projectors = [working_projector(np.concatenate([self.nuisances.volumes, half])) for half in halves]
        return HalfSetVolumes(projectors, self.nuisances.variances)

    def uncertainty(self, second_moments: NDArray, means: NDArray) -> Uncertainty:
        """From each group of views' summed second moments (groups, r, r), and the weights' means (n, r).

        The means of particles that those sums leave out must be zeros.
        """
        covariances = np.empty(second_moments.shape, np.float32)
        for group, second in enumerate(second_moments):
            members = means[self.view_group == group].astype(float)
            covariances[group] = (second - members.T @ members) / max(members.any(1).sum(), 1)
        return Uncertainty(covariances, self.view_group, self.limit)
