"""What a file says of its images, and the user of the molecule, against the images themselves."""

import json
from dataclasses import replace

import numpy as np
import pytest
from files_support import edit
from scipy import fft
from support import acquisition, clean_images, in_memory, lump, ok, relative_error, with_noise, write_project

from specvols_cli.imaging import ctf, masks, symmetry
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.pipeline.job import Job
from specvols_cli.simulation import phantoms
from specvols_cli.stages.checks import duplicates, preparation, symmetry_and_masks

N, BOX, PIXEL = 500, 32, 5.0
A = acquisition(N, BOX, pixel_size=PIXEL)
K = np.stack(np.meshgrid(fft.rfftfreq(BOX, PIXEL), fft.fftfreq(BOX, PIXEL)), -1).reshape(-1, 2)
CTF = np.multiply(*ctf.contrast(A, np.arange(N), K)).reshape(N, BOX, -1)


@pytest.fixture(scope="module")
def pixels():
    points = np.random.default_rng(0).uniform(-0.2, 0.2, (200, 3))
    return with_noise(clean_images(phantoms.Blobs(lambda state: points, 0.015), A), 8)


def filtered(pixels, gain):
    return fft.irfft2(fft.rfft2(pixels) * gain)


def premultiplied(a):
    return replace(a, groups=(replace(a.groups[0], premultiplied=True),))


def duplicate_pairs(a, places, read):
    return duplicates.find_overlaps(a, places, read).duplicates


def examined(a, pixels, **options):
    found = preparation.examine(a, pixels.__getitem__, **options)
    return found.corrections, " ".join(found.warnings)


@pytest.mark.parametrize(
    ("declared", "gain", "expected", "message"),
    [
        (A, 1, {}, ""),
        (A, -1, {}, ""),
        (replace(A, phase_flipped=True), np.sign(CTF), {}, ""),
        (premultiplied(A), CTF, {}, ""),
        (A, np.sign(CTF), {"flipped": [(0, True)]}, "are phase-flipped,"),
        (replace(A, phase_flipped=True), 1, {"flipped": [(0, False)]}, "not phase-flipped"),
        (A, CTF, {"premultiplied": [(0, True)]}, "are premultiplied"),
        (premultiplied(A), 1, {"premultiplied": [(0, False)]}, "not premultiplied"),
        (A, CTF / (CTF**2 + 0.1), {"flipped": [(0, True)]}, "Wiener"),
    ],
)
def test_what_was_done_about_the_ctf(pixels, declared, gain, expected, message):
    corrections, warnings = examined(declared, filtered(pixels, gain))
    assert corrections == Corrections(**expected) and message in warnings and bool(warnings) == bool(message)


def test_the_users_word_is_questioned_but_kept(pixels):
    corrections, warnings = examined(replace(A, phase_flipped=True), pixels, told_flipped=True)
    assert corrections == Corrections() and "--phase-flipped" in warnings


def test_bad_images_do_not_disturb_the_checks(pixels):
    spoiled = filtered(pixels, np.sign(CTF))
    spoiled[3, 4, 5], spoiled[9], spoiled[20, 1, 1] = np.nan, 0, 1e30
    assert examined(A, spoiled)[0] == Corrections(flipped=[(0, True)])


def test_merged_sets_that_were_prepared_apart(pixels):
    second = np.arange(N) >= 280
    a = replace(A, groups=(A.groups[0], replace(A.groups[0], number=2)), group=second.astype(int))
    corrections, warnings = examined(a, np.where(second[:, None, None], -pixels, pixels))
    assert (corrections.apply(a).gain == np.where(second, -1, 1)).all() and "optics group 2" in warnings
    corrections, warnings = examined(a, filtered(pixels, np.where(second[:, None, None], CTF, 1)))
    assert corrections == Corrections(premultiplied=[(1, True)])
    mixed = filtered(pixels, np.where(second[:, None, None], np.sign(CTF), 1))
    corrections, warnings = examined(a, mixed)
    assert corrections.apply(a).flipped.tolist() == [False, True] and "group 2 are phase-flipped" in warnings
    (corrected,), (raw,) = (in_memory(*given).batches(16) for given in ((corrections.apply(a), mixed), (a, pixels)))
    assert relative_error(corrected.data, raw.data) < 1e-3


@pytest.mark.parametrize("factor", [-1, 1 / PIXEL, PIXEL, 0])
def test_shifts_that_a_conversion_has_spoiled(pixels, factor):
    if factor:
        written = replace(A, shifts=A.shifts / factor)
    else:
        written, pixels = A, filtered(pixels, np.exp(-1j * ctf.phase(A, np.arange(N), K)).reshape(N, BOX, -1))
    corrections, warnings = examined(written, pixels)
    assert corrections == Corrections(shift_factor=factor) and "shifts" in warnings


def test_a_norm_correction_that_the_pixels_already_hold(pixels):
    gain = np.random.default_rng(0).uniform(0.85, 1.15, N)
    assert examined(replace(A, gain=gain), pixels * gain[:, None, None])[0] == Corrections(norm_applied=True)
    assert examined(replace(A, gain=gain), pixels / gain[:, None, None])[0] == Corrections()


def test_the_share_of_the_noise_that_a_circular_mask_keeps(pixels):
    circle = np.clip((15 - np.hypot(*np.indices((BOX, BOX)) - BOX // 2)) / 3, 0, 1)
    assert examined(A, pixels * circle + 2)[0].noise_kept == pytest.approx(np.mean(circle**2), rel=0.06)
    assert examined(A, clean_images(lump(), replace(A, ctf=None)))[0].noise_kept == 1  # bare solvent is no mask


def test_duplicate_picks_are_known_by_their_noise(pixels):
    places = np.column_stack([np.arange(N) // 50, 300.0 * np.arange(N), np.zeros(N)])
    places[400:440] = places[:40] + np.array([0, 5, 10])
    assert duplicate_pairs(A, places, pixels.__getitem__) == []
    twice = pixels.copy()
    twice[400:440] = np.roll(pixels[:40], (2, 1), (1, 2))
    pairs = duplicate_pairs(A, places, twice.__getitem__)
    assert pairs == [(400 + i, i) for i in range(40)]
    found = Corrections(duplicates=pairs).apply(replace(A, half=np.int8(np.arange(N) >= 250)))
    assert (found.image[400:440] == np.arange(40)).all() and not found.half[400:440].any() and found.image[-1] == 459
    assert duplicate_pairs(A, 0 * places, twice.__getitem__) == []  # coordinates that were never filled in
    rows = np.r_[np.arange(N - 1), 7]
    assert duplicate_pairs(replace(A.take(rows), image=A.image), None, pixels[rows].__getitem__) == [(499, 7)]


def test_a_job_keeps_its_corrections_through_an_expansion_and_into_a_subset(pixels, tmp_path):
    rows = np.r_[np.arange(N - 20), np.arange(20)]
    listing = write_project(tmp_path, A.take(rows), filtered(pixels, np.sign(CTF))[rows])
    edit(listing, 1, rlnRandomSubset=np.arange(N) // 250 + 1)
    told = ok("mean", listing, "-o", tmp_path / "job", "--sym", "C2", "--downsample", 16).err
    assert "20 particles are duplicates" in told and "phase-flipped" in told and "symmetry C2" in told
    a = Job(tmp_path / "job").particle_set().acquisition
    assert a.phase_flipped and (a.copies[:40] == 4).all() and not a.half[-40:].any()
    ok("select", tmp_path / "job", "-o", tmp_path / "subset.star")
    assert "_rlnCtfDataArePhaseFlipped" in (tmp_path / "subset.star").read_text()
    assert json.loads(ok("info", tmp_path / "subset.star", "--json").out)["warnings"] == []


@pytest.mark.parametrize(
    ("true", "asserted", "message"),
    [
        ("C4", "C4", ""),
        ("C4", "C2", ""),
        ("C4", "C3", "C3"),
        ("C4", "D4", "D4"),
        ("I1", "I1", ""),
        ("I1", "I", "--sym I1"),
    ],
)
def test_an_asserted_symmetry(true, asserted, message):
    unit = np.random.default_rng(1).uniform(-0.2, 0.2, (2 if true == "I1" else 20, 3))
    points = (unit @ symmetry.operators(true)).reshape(-1, 3)
    pixels = with_noise(clean_images(phantoms.Blobs(lambda state: points, 0.02), A), 5)
    warnings = symmetry_and_masks.symmetry_warnings(A, preparation.examine(A, pixels.__getitem__).sample, asserted)
    assert len(warnings) == bool(message) and message in " ".join(warnings)


def test_masks_against_the_mean():
    molecule = np.float32(masks.centre_distance(BOX) < 0.2)
    generous, aside = np.float32(masks.centre_distance(BOX) < 0.3), np.roll(molecule, 6, 0)
    far = np.roll(np.float32(masks.centre_distance(BOX) < 0.08), 12, 0)
    assert (
        symmetry_and_masks.mask_warnings(molecule, generous, "m")
        == symmetry_and_masks.mask_warnings(molecule, aside, "m", True)
        == []
    )
    assert all(
        "covers only" in symmetry_and_masks.mask_warnings(molecule, mask, "m")[0] for mask in (aside, 1 - generous)
    )
    assert "misses" in symmetry_and_masks.mask_warnings(molecule, far, "m", True)[0]
