"""Values that two programs define differently, or that are only noisy: the images must tell which."""

from dataclasses import replace

import numpy as np
import pytest
from files_support import edit
from scipy import fft
from support import acquisition, clean_images, in_memory, relative_error, with_noise, write_project

from specvols_cli.formats.io import star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import detectors
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import ctf
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.pipeline.steps import inputs
from specvols_cli.pipeline.tools.simulate_tilts import write_tilt_series
from specvols_cli.simulation import phantoms
from specvols_cli.stages.checks import duplicates, preparation
from specvols_cli.stages.checks.findings import Findings

N, BOX, PIXEL = 500, 32, 5.0
A = acquisition(N, BOX, pixel_size=PIXEL)
K = np.stack(np.meshgrid(fft.rfftfreq(BOX, PIXEL), fft.fftfreq(BOX, PIXEL)), -1).reshape(-1, 2)
POINTS = np.random.default_rng(0).uniform(-0.2, 0.2, (200, 3))
STILL = phantoms.Blobs(lambda state: POINTS, 0.015)
SECOND = np.arange(N) % 4 // 2


@pytest.fixture(scope="module")
def pixels():
    return with_noise(clean_images(STILL, A), 8)


def filtered(pixels, gain):
    return fft.irfft2(fft.rfft2(pixels) * gain.reshape(len(gain), BOX, -1))


def examined(a, pixels, **options):
    findings = preparation.examine(a, pixels.__getitem__, **options)
    return findings.corrections, " ".join(findings.warnings)


@pytest.mark.parametrize("error", [1, 2])  # of the shifts' own size; the second shrinks them as a wrong unit would
def test_noisy_shifts_are_not_taken_for_a_wrong_unit(error):
    a = replace(A, shifts=A.shifts / 2)
    written = a.shifts + np.random.default_rng(1).normal(0, error * PIXEL / 2, (N, 2))
    corrections, warnings = examined(replace(a, shifts=written), with_noise(clean_images(STILL, a), 8))
    assert corrections == Corrections()
    assert float(warnings.partition("shifts are off by about ")[2].split()[0]) == pytest.approx(error * PIXEL / 2, 0.25)


@pytest.mark.parametrize("error", [5000, 15000])
def test_noisy_defoci_are_not_taken_for_flipped_phases(pixels, error):
    written = A.ctf.copy()
    written[:, :2] += np.abs(np.random.default_rng(1).normal(0, error, (N, 1)))
    assert examined(replace(A, ctf=written), pixels)[0] == Corrections()


def test_defoci_of_other_images_are_not_taken_for_flipped_phases(pixels):
    corrections, warnings = examined(replace(A, ctf=np.roll(A.ctf, 1, 0)), pixels)
    assert corrections == Corrections() and "phase-flipped" not in warnings


def with_matrices(*matrices):
    groups = (replace(A.groups[0], number=i, magnification=tuple(np.ravel(m))) for i, m in enumerate(matrices, 1))
    return replace(A, groups=tuple(groups), group=SECOND * (len(matrices) - 1))


def magnified_images(a):
    """By a direct sum over the blobs."""
    k = np.array([ctf.magnified(group, K) for group in a.groups])[a.group]
    places = (POINTS[:60] * BOX * PIXEL @ a.rotations[:, :2].swapaxes(1, 2)).astype(np.float32)
    phases = np.float32(2 * np.pi) * k.astype(np.float32) @ places.swapaxes(1, 2)
    spectra = (np.cos(phases).sum(2) - 1j * np.sin(phases).sum(2)) * np.exp(-120 * (k**2).sum(2))
    for group in range(len(a.groups)):
        spectra[a.group == group] *= ctf.transfer(a, np.flatnonzero(a.group == group), K)
    return with_noise(fft.fftshift(fft.irfft2(spectra.reshape(N, BOX, -1)), (1, 2)), 2)


@pytest.mark.parametrize("matrices", [[[[1.02, 0.02], [0.02, 0.98]]], [np.eye(2), 1.03 * np.eye(2)]])
def test_the_images_decide_the_sense_of_a_magnification(matrices, tmp_path):
    true = with_matrices(*matrices)
    inverse = with_matrices(*np.linalg.inv(matrices))
    pixels = magnified_images(true)
    assert examined(true, pixels, magnification_sense_known=False) == (Corrections(), "")
    corrections, warnings = examined(inverse, pixels, magnification_sense_known=False)
    assert corrections == Corrections(magnification_inverted=True) and "anisomag" in warnings
    particles = read_particles(write_project(tmp_path, inverse, pixels)).corrected(corrections)
    relion_writer.write_particles(tmp_path / "subset.star", particles, np.arange(N))
    assert np.allclose(
        read_particles(tmp_path / "subset.star").acquisition.groups[-1].magnification, np.ravel(matrices[-1])
    )


def test_groups_are_divided_by_their_relative_mtf(pixels, tmp_path):
    a = with_matrices(np.eye(2), np.eye(2))
    frequencies = np.linspace(0, 0.5, 11)
    for name, slope in (("k3", 0.8), ("falcon", 1.4)):
        curve = {"rlnResolutionInversePixel": frequencies, "rlnMtfValue": 1 - slope * frequencies}
        star.write_table(tmp_path / f"{name}.star", "mtf", curve)
    listing = write_project(tmp_path, a, pixels)
    edit(listing, 0, rlnMtfFileName=["k3.star", "falcon.star"], rlnMicrographOriginalPixelSize=[2.5, 5])
    warnings = []
    corrected = Corrections(mtf=detectors.relative_mtfs(read_particles(listing), warnings)).apply(a)
    mtfs = 1 - np.array([[0.8 * 2.5], [1.4 * 5]]) * np.hypot(*K.T)
    seen = filtered(pixels, (mtfs / mtfs.mean(0))[a.group])
    (divided,), (plain,) = (in_memory(*given).batches(16) for given in ((corrected, seen), (a, pixels)))
    assert relative_error(divided.data, plain.data) < 1e-3 and not warnings
    (tmp_path / "k3.star").unlink()
    assert detectors.relative_mtfs(read_particles(listing), warnings) == [] and "k3.star" in warnings[0]


@pytest.mark.parametrize("marked", [True, False])
def test_overlapping_segments_are_no_duplicates_and_share_a_half_set(marked):
    filament, place = np.divmod(np.arange(N), 50)
    micrographs = np.random.default_rng(0).normal(size=(10, BOX, 150))
    segments = np.array([micrographs[f, :, 2 * p : 2 * p + BOX] for f, p in zip(filament, place, strict=True)])
    a = replace(A, half=np.int8(place % 2), filament=filament if marked else None)
    findings = Findings()
    duplicates.check_overlaps(a, np.c_[filament, 2 * PIXEL * place, 0 * place], segments.__getitem__, findings)
    corrected = findings.corrections.apply(a)
    assert (corrected.image == a.image).all() and "duplicates" not in " ".join(findings.warnings)
    assert sorted(np.bincount(filament, corrected.half)) == [0] * 5 + [50] * 5


def test_premultiplied_tilts_are_known_by_their_noise_alone(tmp_path):
    entry, _ = write_tilt_series(
        tmp_path, STILL, np.zeros((60, 1)), 9, BOX, PIXEL, 300, np.random.default_rng(0), False
    )
    particles = read_particles(entry)
    a, images = particles.acquisition, np.arange(540)
    raw = particles.stacks.read(images)
    circle = np.clip((BOX / 2 - np.hypot(*np.indices((BOX, BOX)) - BOX // 2)) / 5, 0, 1)
    transfer = np.multiply(*ctf.contrast(a, images, K))
    ice = filtered(np.random.default_rng(1).normal(0, 2 * raw.std(), raw.shape), transfer)
    for unmultiplied in (raw, circle * raw, raw + ice, circle * (raw + ice)):
        assert examined(a, unmultiplied)[0].premultiplied == []
    assert examined(a, circle * filtered(raw, transfer))[0].premultiplied == [(0, True)]


def test_the_images_test_the_order_of_unnamed_coordinates(tmp_path):
    states = np.random.default_rng(0).uniform(-1, 1, (N, 1))
    hinge = phantoms.Blobs(lambda state: POINTS + 0.04 * state[0] * (POINTS[:, :1] > 0), 0.015)
    listing = write_project(tmp_path, A, with_noise(clean_images(hinge, A, states), 8))
    names = [f"{row}@particles.mrcs" for row in range(1, N + 1)]
    particles = read_particles(edit(listing, 1, rlnImageName=names))

    def read(values):
        np.save(tmp_path / "z.npy", values)
        points, doubts = inputs.read_coordinates(tmp_path / "z.npy", particles, None)
        return np.array_equal(points, states), " ".join(doubts)

    assert read(states) == (True, "")
    restored, doubts = read(states[np.argsort(names)])
    assert restored and "sorted by rlnImageName" in doubts
    assert "does not bear that order out" in read(states[::-1])[1]
