"""Several particle files, one per sample."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from files_support import cs_fields, edit, write_cs
from scipy.spatial.transform import Rotation
from support import acquisition, clean_images, lump, ok, summary, with_noise, write_project

from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion.writer import write_particles
from specvols_cli.pipeline.job import Job
from specvols_cli.pipeline.options.inputs import Input
from specvols_cli.pipeline.steps import inputs
from specvols_cli.runtime.errors import InputError
from specvols_cli.stages.checks.frames import frame_warnings

SIZES = {"apo": 300, "drug": 200}


@pytest.fixture
def listings(tmp_path):
    """Two projects whose files have the very same names."""
    paths = []
    for name, size in SIZES.items():
        (folder := tmp_path / "projects" / name).mkdir(parents=True)
        a = acquisition(size, 24, seed=size)
        listing = write_project(folder, a, with_noise(clean_images(lump(), a), 1))
        paths.append(edit(listing, 1, rlnMicrographName=[f"m{row // 50}.mrc" for row in range(size)]))
    return paths


def pixels(particles):
    return particles.stacks.read(np.arange(len(particles)))


def test_each_file_keeps_its_stacks_micrographs_and_optics(listings, tmp_path):
    edit(listings[0], 1, drop=["rlnPhaseShift"], myOwn="x")
    edit(listings[1], 0, rlnBeamTiltX=0.5, rlnBeamTiltY=0)
    parts = list(map(read_particles, listings))
    joined = inputs.read(listings, Input())
    a = joined.acquisition
    assert joined.conditions.names == list(SIZES) and joined.conditions.counts.tolist() == list(SIZES.values())
    assert np.array_equal(pixels(joined), np.concatenate(list(map(pixels, parts))))
    assert np.allclose(a.ctf, np.concatenate([part.acquisition.ctf for part in parts]))
    assert [group.beam_tilt[0] for group in a.groups] == [0, 0.5] and a.micrograph.max() == 9
    assert set(listings) <= set(joined.files)

    write_particles(tmp_path / "subset.star", joined, np.array([0, 499]))
    subset = read_particles(tmp_path / "subset.star")
    assert np.array_equal(pixels(subset), pixels(joined)[[0, 499]])
    assert subset.listing.table.cell("specvolsCondition", 1) == "drug"


def test_star_and_cryosparc_files_join(listings):
    converted = write_cs(listings[1].with_suffix(".cs"), cs_fields(read_particles(listings[1]).acquisition))
    mixed = inputs.read([listings[0], converted], Input())
    plain = inputs.read(listings, Input())
    assert np.allclose(mixed.acquisition.rotations, plain.acquisition.rotations, atol=1e-5)
    assert np.array_equal(pixels(mixed), pixels(plain))


def test_a_job_finds_its_files_again_wherever_they_move(listings, tmp_path):
    job = tmp_path / "job"
    joined = inputs.read(listings, Input())
    record = source.describe(job, joined)
    assert source.find(job, record).digest == joined.digest and source.updated(job, record, joined) == record
    shutil.move(tmp_path / "projects", tmp_path / "moved")
    with pytest.raises(InputError, match="which is gone"):
        source.find(job, record)
    moved = inputs.read([tmp_path / "moved" / name / "particles.star" for name in SIZES], Input())
    again = source.find(job, source.updated(job, record, moved))
    assert again.digest == joined.digest and not again.stacks.missing


def test_what_cannot_be_joined_is_refused(listings):
    first, second = listings
    with pytest.raises(InputError, match="given twice"):
        inputs.read([first, first], Input())
    with pytest.raises(InputError, match="same image"):
        inputs.read([first, shutil.copy(first, first.with_name("copy.star"))], Input())
    with pytest.raises(InputError, match="plain stack"):
        inputs.read([first, second.with_suffix(".mrcs")], Input())
    with pytest.raises(InputError, match="give their CTFs in different ways"):
        inputs.read([first, edit(second, 1, drop=["rlnDefocusAngle"])], Input())


def test_samples_that_lie_differently_in_the_box_draw_a_warning(listings):
    joined = inputs.read(listings, Input())
    a = joined.acquisition
    assert not frame_warnings(a, joined.stacks.read, joined.conditions)
    turns = Rotation.from_rotvec(joined.conditions.of_particle[:, None] * [0.5, 0, 0]).as_matrix()
    (warning,) = frame_warnings(replace(a, rotations=a.rotations @ turns), joined.stacks.read, joined.conditions)
    assert "conditions apo and drug agree only" in warning


def test_several_files_make_a_job_with_conditions(listings, tmp_path):
    job = tmp_path / "job"
    ok("mean", *listings, "-o", job)
    assert summary(job)["conditions"] == list(SIZES) and len(Job(job).particle_set()) == 500
    assert "up to date" in ok("mean", *listings, "-o", job).err
