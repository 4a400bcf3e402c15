"""The flaws of experimental data, for simulated images."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial.transform import Rotation

from specvols_cli.imaging import ctf, poses
from specvols_cli.imaging.acquisition import CTF_COLUMNS, Acquisition
from specvols_cli.imaging.adjustments import Adjustments
from specvols_cli.simulation.microscope import clean_images
from specvols_cli.simulation.phantoms import Phantom

PER_MICROGRAPH = 80
_SIDE_VIEWS, _SIDE_SPREAD = 0.65, 12  # the share of particles that lie on their side, and its degrees
_THICKNESS_SPREAD, _CONTRAST_SPREAD = 0.3, 0.12  # of the log of a micrograph's ice, and of a particle's contrast
_ICE_POWER, _ICE_GRAIN = 3.0, 25.0  # of usual ice at low frequency, over the detector's noise; angstroms
_MEAN_B_FACTOR = 60.0  # square angstroms
_DEFOCUS_ERROR = 400.0  # angstroms, half of it shared by a micrograph
_TURN_ERROR, _SHIFT_ERROR = np.radians(2), 1.2  # per axis; angstroms
_NEIGHBOURS, _NEIGHBOUR_DISTANCE = 2, (0.55, 0.8)  # at most; in boxes
_LOST = _JUNK = 0.08
_BLOB_RADII, _BLOB_STRAY = (0.05, 0.2), 0.08  # in boxes


@dataclass(frozen=True)
class Circumstances:
    """How the particles really were, and what a refinement reports of it. Without a flaw, its arrays are neutral."""

    true: Acquisition
    reported: Acquisition
    contrast: NDArray
    ice: NDArray  # the power of the ice's noise
    junk: NDArray
    lost: NDArray
    crowded: bool

    @classmethod
    def draw(cls, ideal: Acquisition, flaws: Collection[str], rng: np.random.Generator) -> "Circumstances":
        n = len(ideal)
        micrograph = np.arange(n) // PER_MICROGRAPH + ideal.group  # so that no micrograph holds two samples

        def on(name: str) -> bool:
            return name in flaws or "all" in flaws

        def by_micrograph(deviation: float) -> NDArray:
            return rng.normal(0, deviation, micrograph[-1] + 1)[micrograph]

        angles = poses.euler_from_rotations(ideal.rotations)
        lying = on("views") & (rng.random(n) < _SIDE_VIEWS)
        angles[:, 1] = np.where(lying, rng.normal(90, _SIDE_SPREAD, n), angles[:, 1])
        known = replace(ideal, rotations=poses.rotations_from_euler(angles), micrograph=micrograph)
        true = known
        thickness = np.exp(by_micrograph(_THICKNESS_SPREAD))
        if known.ctf is not None:
            blurred = known.ctf.copy()
            blurred[:, CTF_COLUMNS.index("b_factor")] = on("blur") * rng.exponential(_MEAN_B_FACTOR, n)
            true = replace(known, ctf=blurred)
        errors = Adjustments(
            turns=on("poses") * rng.normal(0, _TURN_ERROR, (n, 3)),
            shifts=on("poses") * rng.normal(0, _SHIFT_ERROR, (n, 3)),
            b_factors=np.zeros(n),
            defoci=on("defocus") * _DEFOCUS_ERROR * (by_micrograph(1) + rng.standard_normal(n)) / np.sqrt(2),
        )
        reported = errors.applied(known)
        lost = on("lost") & (rng.random(n) < _LOST)
        reported.rotations[lost] = Rotation.random(n, rng).as_matrix()[lost]
        contrast = rng.normal(1, _CONTRAST_SPREAD, n) * thickness**-0.5 if on("ice") else np.ones(n)
        ice = on("ice") * _ICE_POWER * thickness
        return cls(true, reported, contrast, ice, on("junk") & (rng.random(n) < _JUNK), lost, on("crowd"))

    def images(
        self, phantom: Phantom, states: NDArray, rows: NDArray, deviation: float, rng: np.random.Generator
    ) -> NDArray:
        """Noisy images. `deviation` is that of the detector's white noise."""
        images = clean_images(phantom, states, self.true, rows)
        junk = self.junk[rows]
        images[junk] = _spoiled(images[junk], rng)
        for _ in range(_NEIGHBOURS * self.crowded):
            images += self._neighbours(phantom, states, rows, rng)
        noise = rng.standard_normal(images.shape, np.float32)
        if self.ice.any():
            noise += self._ice_noise(rows, rng)
        return np.asarray(images * self.contrast[rows, None, None] + deviation * noise, np.float32)

    def _neighbours(self, phantom: Phantom, states: NDArray, rows: NDArray, rng: np.random.Generator) -> NDArray:
        """For two images in three, another molecule that reaches into the box."""
        elsewhere = replace(self.true.take(rows), rotations=Rotation.random(len(rows), rng).as_matrix())
        others = clean_images(phantom, rng.permutation(states[rows]), elsewhere, np.arange(len(rows)))
        box = self.true.box
        places = box * rng.uniform(*_NEIGHBOUR_DISTANCE, len(rows)) * np.exp(2j * np.pi * rng.random(len(rows)))
        padded = np.pad(others, ((0, 0), (box, box), (box, box)))
        corners = np.rint(np.column_stack([places.imag, places.real])).astype(int) + box
        cut = np.array([image[y : y + box, x : x + box] for image, (y, x) in zip(padded, corners, strict=True)])
        return cut * (rng.random((len(rows), 1, 1)) < 2 / 3)

    def _ice_noise(self, rows: NDArray, rng: np.random.Generator) -> NDArray:
        """Structure in the specimen, so it is seen through the CTF."""
        box = self.true.box
        pixel_size = self.true.pixel_size
        k = np.stack(np.meshgrid(fft.rfftfreq(box, pixel_size), fft.fftfreq(box, pixel_size)), -1)
        transfer = np.abs(ctf.transfer(self.true, rows, k.reshape(-1, 2))).reshape(-1, *k.shape[:2])
        amplitude = np.sqrt(self.ice[rows, None, None] / (1 + (k**2).sum(2) * _ICE_GRAIN**2)) * transfer
        return fft.irfft2(fft.rfft2(rng.standard_normal((len(rows), box, box), np.float32)) * amplitude)


def _spoiled(images: NDArray, rng: np.random.Generator) -> NDArray:
    """In equal shares: empty ice, a shapeless blob as strong as the molecule, and the molecule broken in two."""
    count = len(images)
    box = images.shape[-1]
    y, x = (np.indices((box, box)) - box // 2) / box
    centre = rng.normal(0, _BLOB_STRAY, (2, count, 1, 1))
    normal = rng.standard_normal((2, count, 1, 1))
    radius = rng.uniform(*_BLOB_RADII, (count, 1, 1))
    blobs = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / (2 * radius**2))
    blobs *= np.linalg.norm(images, axis=(1, 2), keepdims=True) / np.linalg.norm(blobs, axis=(1, 2), keepdims=True)
    kind = rng.integers(3, size=(count, 1, 1))
    return np.select([kind == 1, kind == 2], [blobs, images * (normal[0] * x + normal[1] * y > 0)])
