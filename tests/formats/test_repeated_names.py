"""Which rows are one particle, when names repeat."""

import json

import numpy as np
import pytest
from files_support import cs_fields, edit, write_cs
from scipy.spatial.transform import Rotation
from support import acquisition, clean_images, lump, ok, refused, with_noise, write_project

from specvols_cli.formats.io import star
from specvols_cli.formats.particles import source
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.particles.repeats import find_repeats
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.imaging import symmetry
from specvols_cli.imaging.poses import euler_from_rotations

N, TILTS, BOX = 60, 5, 16
A = acquisition(N, BOX)
OWNER, TILT = np.divmod(np.arange(N * TILTS), TILTS)
TOMOGRAM, NUMBER = np.divmod(OWNER, 20)


def tilt_rows(folder, **columns):
    """A row per tilt image, whose rlnGroupName counts from 0 in each tomogram."""
    stage = Rotation.from_euler("y", 20.0 * (TILT[:, None] - 2), degrees=True).as_matrix()
    angles = euler_from_rotations(stage @ A.rotations[OWNER])
    listing = write_project(folder, A.take(OWNER), np.zeros((N * TILTS, BOX, BOX)))
    rows = dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), angles.T, strict=True))
    rows |= {"rlnGroupName": NUMBER, "rlnCtfBfactor": -12.0 * TILT, "rlnCtfScalefactor": 1 - TILT / 10}
    return edit(listing, 1, **rows | columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"rlnMicrographName": TOMOGRAM, "rlnGroupNumber": OWNER, "rlnTiltIndex": TILT},
        {"rlnMicrographName": TOMOGRAM},
        {"rlnMicrographName": TOMOGRAM * TILTS + TILT, "rlnTomoName": TOMOGRAM},
        {"rlnMicrographName": TOMOGRAM * TILTS + TILT},
    ],
)
def test_a_name_that_repeats_between_tomograms(tmp_path, columns):
    particles = read_particles(tilt_rows(tmp_path, **columns))
    assert particles.particle_of_row.tolist() == OWNER.tolist()
    assert particles.acquisition.micrograph.tolist() == (TOMOGRAM * TILTS + TILT).tolist()
    relion_writer.write_expanded(tmp_path / "c2.star", particles, symmetry.operators("C2"))
    assert read_particles(tmp_path / "c2.star").acquisition.image.tolist() == np.repeat(np.arange(N), 2).tolist()


def test_a_series_that_two_stacks_share_stays_whole(tmp_path):
    names = [f"{row % 7 + 1}@part{row // 7}.mrcs" for row in range(N * TILTS)]
    listing = tilt_rows(tmp_path, rlnMicrographName=TILT, rlnImageName=names, rlnGroupName=np.where(OWNER, OWNER, 30))
    assert read_particles(listing).particle_of_row.tolist() == OWNER.tolist()


def test_coordinates_are_not_joined_by_an_ambiguous_name(tmp_path):
    particles = read_particles(tilt_rows(tmp_path, rlnMicrographName=TOMOGRAM))
    table = {"rlnGroupName": NUMBER[::-TILTS], "rlnTomoName": TOMOGRAM[::-TILTS], "z": OWNER[::-TILTS]}
    star.write_table(tmp_path / "z.star", "coords", table)
    assert read_embedding(tmp_path / "z.star", particles)[:, 0].tolist() == list(range(N))


@pytest.mark.parametrize("choices", [{"tilt_series": True, "qualify_names": False}, {"tilt_series": False}])
def test_a_job_of_an_earlier_release_keeps_its_rows(tmp_path, choices):
    earlier = read_particles(tilt_rows(tmp_path, rlnMicrographName=TOMOGRAM), **choices)
    record = json.loads(source.describe(tmp_path, earlier)) | {
        "choices": {"tilt_series": choices["tilt_series"] or None}
    }
    assert len(source.find(tmp_path, json.dumps(record))) == len(earlier) != N


@pytest.fixture
def listing(tmp_path):
    listing = write_project(tmp_path, A, with_noise(clean_images(lump(), A), 1))
    return edit(listing, 1, rlnMicrographName="m.mrc", rlnCoordinateX=100.0 * np.arange(N), rlnCoordinateY=0.0)


def test_different_particles_that_name_one_image_are_left_out(listing, tmp_path):
    edit(listing, 1, rlnImageName=[f"{row % (N - 2) + 1}@particles.mrcs" for row in range(N)])
    assert "4 particles from different places" in ok("mean", listing, "-o", tmp_path / "job", "--sym", "C2").err
    (excluded,) = star.read_star(tmp_path / "job/excluded.star")
    columns = excluded.columns(["specvolsRow"], ["specvolsReason"])
    contested = columns["specvolsRow"][["same image" in reason for reason in columns["specvolsReason"]]]
    assert contested.tolist() == [1, 2, 3, 4, 117, 118, 119, 120]
    tables = star.read_star(listing)
    star.write_star(listing, [tables[0], tables[1].take([*range(N), *range(N)])])
    edit(listing, 1, rlnImageName=[f"{row % 59 + 1}@particles.mrcs" for row in range(2 * N)])
    refused("mean", listing, "-o", tmp_path / "other", naming="their own names")


def test_only_other_poses_make_an_expansion(listing, tmp_path):
    particles = read_particles(listing)
    relion_writer.write_particles(tmp_path / "twice.star", particles, np.r_[np.arange(N), 0, 0, 1])
    relion_writer.write_expanded(tmp_path / "c3.star", particles, symmetry.operators("C3"))
    twice, expanded = (find_repeats(read_particles(tmp_path / name)) for name in ("twice.star", "c3.star"))
    assert (twice.expanded, twice.copies, len(twice.contested)) == (False, 3, 0) and "again" in twice.warnings[0]
    assert (expanded.expanded, expanded.copies, expanded.warnings) == (True, 3, [])
    assert "126 particles" in ok("mean", tmp_path / "twice.star", "-o", tmp_path / "job", "--sym", "C2").err


def test_filaments_are_counted_anew_in_each_micrograph(listing, tmp_path):
    rows = np.arange(N)
    edit(listing, 1, rlnMicrographName=rows // 20, rlnHelicalTubeID=rows // 10 % 2 + 1)
    cs = write_cs(tmp_path / "p.cs", cs_fields(A) | {"filament/filament_uid": np.uint64(rows // 10 + 77)})
    for path in (listing, cs):
        assert read_particles(path).acquisition.filament.tolist() == (rows // 10).tolist()


@pytest.mark.parametrize("word", ["cluster", "class", "series"])
def test_a_part_of_a_job_finds_its_own_passthrough_file(tmp_path, word):
    fields = cs_fields(A)
    for part in range(3):
        blobs = {name: values[part::3] for name, values in fields.items() if name[:4] in ("uid", "blob")}
        write_cs(tmp_path / f"J9_{word}_{part:03d}_particles.cs", blobs)
        passed = {name: values[part::3] for name, values in fields.items() if "blob" not in name}
        write_cs(tmp_path / f"J9_passthrough_particles_{word}_{part}.cs", passed)
    own = tmp_path / f"J9_{word}_001_particles.cs"
    assert np.allclose(read_particles(own).acquisition.rotations, A.rotations[1::3])
    (tmp_path / f"J9_passthrough_particles_{word}_1.cs").unlink()
    refused("info", own, naming="--passthrough")
