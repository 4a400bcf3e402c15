"""The linear space of maps in which the landscape lies, and each image's likelihood in it.

Each half-set has its own volumes (2, d, B, B, B) for the same axes, and an image is only compared with those of the
other.
"""

import numpy as np
from numpy.typing import NDArray

from specvols_cli.engine.images import passes
from specvols_cli.engine.images.slices import Slices
from specvols_cli.imaging import fourier, masks
from specvols_cli.inference import half_maps
from specvols_cli.inference.maps import combine
from specvols_cli.inference.scene import Scene
from specvols_cli.runtime import memory
from specvols_cli.runtime.agreement import agreed
from specvols_cli.stages.landscape import needs
from specvols_cli.stages.landscape.features import Classes, Features, of_classes
from specvols_cli.stages.landscape.likelihoods import Likelihoods, with_fixed_signs

MOST_AXES = 24  # work per particle and node grows with their square
_FAINTEST = 1e-3  # of the leading axis's energy. Deformed maps have few axes, and the rest would be their rounding


def along(axes: NDArray, volumes: NDArray) -> NDArray:
    """Each half-set's volumes for other axes (d, e)."""
    return np.array([combine(axes.T, half) for half in volumes])


def _half_spectra(scene: Scene, features: Features, label: str) -> tuple[NDArray, NDArray]:
    """Each half-set's unfiltered spectra (2, f, ...) of the features, and how well each voxel is sampled."""
    particles, count = features.means.shape
    memory.expect(needs.back_projecting(particles, count, scene.box))
    spectra = scene.fit(features.means, features.uncertainty, label)
    return spectra.masked_halves(scene.region)[:, 1:], spectra.coverage.sum(0)


@agreed
def _agreeing_axes(halves: NDArray, coverage: NDArray, faintest: float | None = None) -> NDArray:
    """(f, d): the combinations of the spectra that the half-sets agree on most, down to a `faintest` share."""
    first, second = halves.reshape(2, halves.shape[1], -1)
    shared = ((first * coverage.ravel()) @ second.conj().T).real.astype(float)
    energies, axes = np.linalg.eigh(shared + shared.T)
    if faintest is not None:
        axes = axes[:, energies >= min(faintest * energies[-1], energies[-1])]
    return with_fixed_signs(axes[:, ::-1][:, :MOST_AXES])


def _principal(scene: Scene, halves: NDArray, coverage: NDArray) -> NDArray:
    """Filtered volumes of norm 1 for those combinations."""
    combined = along(_agreeing_axes(halves, coverage), halves)
    return _of_norm_one(half_maps.by_place(combined, scene.region, separately=True))


def _of_norm_one(volumes: NDArray) -> NDArray:
    norms = np.sqrt(np.einsum("hizyx,hizyx->i", volumes, volumes)).clip(1e-30)
    return volumes / norms[:, None, None, None]


def first_volumes(scene: Scene, features: Features, label: str) -> NDArray:
    """From the features that the job has already given its particles."""
    return _principal(scene, *_half_spectra(scene, features, label))


def of_deformed_maps(scene: Scene, maps: NDArray) -> NDArray:
    """From each half-set's filtered maps (2, m, B, B, B) of some conformations."""
    deviations = (maps - maps.mean(1, keepdims=True)) * masks.sphere(scene.box)
    return _of_norm_one(along(_agreeing_axes(deviations, np.ones(1), _FAINTEST), deviations))


def next_volumes(scene: Scene, classes: Classes, volumes: NDArray, label: str) -> NDArray:
    """From memberships that each half-set found with its own `volumes`: equation L.4.

    Expectation-maximisation would keep a part of those, and with it any noise that the half-sets have come to
    share. A longer step leaves none of it.
    """
    features, values = of_classes(classes, scene)
    if values.shape[1] == 1:
        return volumes
    members = classes.moments()[0]
    slopes = (values[:, 1:].T * members / members.sum()) @ classes.places  # of the place, on each feature
    before = fourier.to_spectrum(along(slopes.T, volumes) * scene.region) * fourier.below_nyquist(scene.box)
    halves, coverage = _half_spectra(scene, features, label)
    reliabilities = features.reliabilities[1:, None, None, None].astype(np.float32)
    stepped = before + (halves - before) / reliabilities
    equally_noisy = stepped * np.sqrt(reliabilities)
    return _principal(scene, equally_noisy, coverage)


def measure(scene: Scene, volumes: NDArray, label: str, *, held_out: bool = True) -> Likelihoods:
    """The likelihoods of the volumes' coefficients, with the nuisances integrated out: equation L.1.

    Unless `held_out`, each image meets its own half-set's volumes, which serves only to fit those again.
    """
    d = volumes.shape[1]
    memory.expect(needs.projecting(scene.particles, d, len(scene.nuisances), scene.box))
    prepared = scene.prepared(volumes)

    def packed(block: Slices) -> list[NDArray]:
        return [prepared.equations(block, held_out=held_out).packed()]

    shape = (d + d * (d + 1) // 2,)
    given = [volumes, np.array([held_out])]
    (terms,) = passes.tabulate(scene.source, scene.limit, packed, [shape], label=label, given=given, local=True)
    return Likelihoods(scene.source.rows, terms)
