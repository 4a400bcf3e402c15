"""Conventions against RELION's own programs, and against files that other software wrote."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import (
    acquisition,
    clean_images,
    correlation,
    lump,
    needs_relion,
    ok,
    on_disk,
    projections,
    relative_error,
    relion,
    summary,
    volume,
    with_noise,
    write_project,
)

from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.imaging import ctf, fourier, poses, symmetry
from specvols_cli.imaging.acquisition import OpticsGroup
from specvols_cli.simulation import microscope, phantoms
from specvols_cli.stages.mean.estimate import estimate_mean

BOX, PIXEL = 32, 1.5
SHARP = phantoms.Blobs(lump().positions, 0.02)  # has power where the aberrations matter
TRUTH = SHARP.volume(np.zeros((1, 1)), BOX)


def test_known_values():
    expected = [[0.0434, 0.9096, -0.4132], [-0.8296, 0.2633, 0.4924], [0.5567, 0.3214, 0.7660]]
    assert np.allclose(poses.rotations_from_euler(np.array([[30, 40, 50]]))[0], expected, atol=1e-4)
    a = replace(acquisition(1, 16), shifts=np.zeros((1, 2)), ctf=np.array([[15000, 14000, 30, 300, 2.7, 0.1, 0, 0, 1]]))
    assert np.allclose(
        ctf.transfer(a, np.arange(1), np.array([[0.05, 0.02], [0.05, -0.02]])), [0.349745, 0.447911], atol=1e-5
    )


@needs_relion
@pytest.mark.parametrize("optics", [{}, {"even_zernike": (0.3, 9, 5, -7, 30, 10, 20, -40, 15)}])
def test_projection_ctf_and_shifts_match_relion_project(tmp_path, optics):
    truth, a = lump().volume(np.zeros((1, 1)), 48), acquisition(30, 48, pixel_size=3, **optics)
    mrc.write_map(tmp_path / "map.mrc", truth, 3)
    write_project(tmp_path, a, clean_images(lump(), a))
    relion("relion_project --i map.mrc --ang particles.star --o theirs --ctf", tmp_path)
    ours, theirs = projections(on_disk(tmp_path / "theirs.star"), truth)
    assert relative_error(ours, theirs) < 0.03  # RELION's own interpolation is good to 1 or 2%
    simulated, projected = (
        mrc.open_mrc(tmp_path / name).read(np.arange(30)) for name in ("particles.mrcs", "theirs.mrcs")
    )
    assert relative_error(simulated, projected) < 0.03


FEATURES = {
    "plain": {},
    "phase flipped": {},
    "premultiplied": {"premultiplied": True},
    "even zernike": {"even_zernike": (0.3, 9, 5, -7, 30, 10, 20, -40, 15)},
    "odd zernike": {"odd_zernike": (2, -3, 40, 2, -1, 30)},
    "beam tilt": {"beam_tilt": (3, -2)},
    "magnification": {"magnification": (1.04, 0.05, -0.03, 0.95)},
}


def recorded(a, noise):
    """Noisy images. Premultiplication comes after the detector, so it shapes the noise too."""
    if not a.groups[0].premultiplied:
        return with_noise(clean_images(SHARP, a), noise)
    raw = replace(a, groups=(replace(a.groups[0], premultiplied=False),))
    k = np.stack(np.meshgrid(np.fft.rfftfreq(BOX, PIXEL), np.fft.fftfreq(BOX, PIXEL)), -1).reshape(-1, 2)
    factor = ctf.transfer(replace(raw, shifts=0 * a.shifts), np.arange(len(a)), k).reshape(len(a), BOX, -1)
    return np.float32(np.fft.irfft2(np.fft.rfft2(recorded(raw, noise)) * factor))


@pytest.mark.slow
@needs_relion
@pytest.mark.parametrize("feature", FEATURES)
def test_mean_matches_relion_reconstruct(tmp_path, feature):
    a = replace(acquisition(1200, BOX, pixel_size=PIXEL, **FEATURES[feature]), phase_flipped=feature == "phase flipped")
    listing = write_project(tmp_path, a, recorded(a, 0.01))
    relion(
        "relion_reconstruct --i particles.star --o theirs.mrc --ctf" + " --ctf_phase_flipped" * a.phase_flipped,
        tmp_path,
    )
    ok("mean", listing, "-o", tmp_path / "job", *["--phase-flipped"] * a.phase_flipped)
    ours = volume(tmp_path / "job/mean.mrc")
    theirs = volume(tmp_path / "theirs.mrc")
    middle = (fourier.shells(BOX) >= 3) & (fourier.shells(BOX) <= 14)  # outside these, RELION strays from the truth
    assert relative_error(*(fourier.to_spectrum(found)[middle] for found in (ours, theirs))) < 0.06
    assert relative_error(ours, TRUTH) < 0.05
    if feature != "plain":  # the feature is strong enough for this test to see it
        write_project(
            tmp_path,
            replace(a, groups=(OpticsGroup(1, BOX, PIXEL),)),
            read_particles(listing).stacks.read(np.arange(1200)),
        )
        ignored = estimate_mean(on_disk(listing)).volume  # without the checks, which would notice flipped phases
        assert relative_error(ignored, TRUTH) > 0.1


@pytest.mark.slow
@needs_relion
@pytest.mark.parametrize(("box", "pixel_size"), [(48, 1.0), (40, 1.5), (24, 2.0)])
def test_groups_of_other_boxes_and_pixel_sizes_match_relion(tmp_path, box, pixel_size):
    a = acquisition(1000, BOX, pixel_size=PIXEL)
    a = replace(a, groups=(a.groups[0], OpticsGroup(5, box, pixel_size)), group=np.int64(np.arange(1000) >= 300))
    zoom = BOX * PIXEL / (box * pixel_size)
    other = phantoms.Blobs(lambda state: lump().positions(state) * zoom, 0.03 * zoom)
    for name, phantom, rows, scale in (("a", lump(), np.arange(300), 1), ("b", other, np.arange(300, 1000), zoom**-3)):
        pixels = microscope.clean_images(phantom, np.zeros((1000, 1)), a, rows) * scale
        mrc.write_stack(tmp_path / f"{name}.mrcs", [with_noise(pixels, 0.01)], 0)
    names = [f"{i + 1}@a.mrcs" if i < 300 else f"{i - 299}@b.mrcs" for i in range(1000)]
    star.write_star(tmp_path / "p.star", relion_writer.relion_tables(a, names))
    relion("relion_reconstruct --i p.star --o theirs.mrc --ctf", tmp_path)
    ok("mean", tmp_path / "p.star", "-o", tmp_path / "job", "--no-screen")
    assert relative_error(volume(tmp_path / "job/mean.mrc"), lump().volume(np.zeros((1, 1)), BOX)) < 0.06
    assert correlation(volume(tmp_path / "job/mean.mrc"), volume(tmp_path / "theirs.mrc")) > 0.99


def test_downsampling_keeps_the_field_of_view_and_the_density(tmp_path):
    a = acquisition(800, 48)
    ok(
        "mean",
        write_project(tmp_path, a, with_noise(clean_images(lump(), a), 0.1)),
        "-o",
        tmp_path / "job",
        "--downsample",
        32,
    )
    found, pixel_size = mrc.read_map(tmp_path / "job/mean.mrc")
    assert pixel_size == pytest.approx(216 / 32) and summary(tmp_path / "job")["box"] == 32
    assert relative_error(found, lump().volume(np.zeros((1, 1)), 32)) < 0.05


@needs_relion
@pytest.mark.parametrize("group", ["C4", "d3", "D2", "T", "O", "I", "I1", "I3", "I4"])
def test_symmetry_expansion_matches_relion(tmp_path, group):
    a = acquisition(2, 16)
    listing = write_project(tmp_path, a, np.ones((2, 16, 16)))
    relion(f"relion_particle_symmetry_expand --i particles.star --o theirs.star --sym {group}", tmp_path)
    relion_writer.write_expanded(tmp_path / "ours.star", read_particles(listing), symmetry.operators(group))
    ours, theirs = (read_particles(tmp_path / name).acquisition for name in ("ours.star", "theirs.star"))
    assert (ours.image == theirs.image).all() and (ours.half == theirs.half).all()
    assert np.allclose(ours.rotations, theirs.rotations, atol=1e-4)


def test_aspires_projections(real):
    listing = real / "aspire/rln_proj_64_shifted.star"
    assert any("shifts in pixels" in warning for warning in read_particles(listing).warnings)
    ribosome = volume(real / "aspire/clean70SRibosome_vol_65p.mrc")[:64, :64, :64]
    assert min(map(correlation, *projections(on_disk(listing), ribosome))) >= 0.98


def test_simplecryoems_projections(real):
    folder = real / "simplecryoem"
    assert (
        correlation(*projections(on_disk(folder / "relion_proj_batch_pfac2.star"), volume(folder / "pointmass.mrc")))
        >= 0.9
    )


def test_cryojaxs_experimental_particles(real, tmp_path):
    shutil.copy(real / "cryojax/trpv1_small_stack.star", tmp_path)
    (tmp_path / "batch_0_restacked.mrc").symlink_to(real / "cryojax/trpv1_small_stack.mrcs")
    images, truth = on_disk(tmp_path / "trpv1_small_stack.star"), volume(real / "cryojax/trpv1_volume.mrc")
    assert correlation(*projections(images, truth)) == pytest.approx(0.19, abs=0.03)
    flipped = replace(images, acquisition=replace(images.acquisition, shifts=-images.acquisition.shifts))
    assert abs(correlation(*projections(flipped, truth))) < 0.05
