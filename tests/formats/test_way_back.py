"""What is written for the next program: refined poses, companions, and users' text in our tables."""

from dataclasses import replace

import numpy as np
import pytest
import starfile
from files_support import cs_fields, write_cs
from scipy.spatial.transform import Rotation
from support import acquisition, lump, needs_relion, ok, refused, relion, write_project

from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.relion.optimisation_sets import write_optimisation_set
from specvols_cli.imaging import symmetry
from specvols_cli.pipeline.tools.simulate_tilts import write_tilt_series
from specvols_cli.runtime.errors import InputError

N, BOX = 60, 16
A = acquisition(N, BOX)
REFINED = replace(
    A,
    rotations=A.rotations @ Rotation.from_rotvec([0.02, 0.03, -0.01]).as_matrix(),
    shifts=A.shifts + np.array([1.5, -2]),
    ctf=A.ctf + np.array([50, 50, 0, 0, 0, 0, 0, 7, 0]),
)


def assert_refined(path, rows=slice(None)):
    a = read_particles(path).acquisition
    for name in ("rotations", "shifts", "ctf"):
        assert np.allclose(getattr(a, name), getattr(REFINED, name)[rows], atol=1e-5)


def test_refined_poses_go_back_to_cryosparc(tmp_path):
    fields = cs_fields(A) | {"alignments3D/psize_A": np.full(N, A.pixel_size / 2), "ctf/shift_A": np.ones((N, 2))}
    fields["alignments3D/shift"] = 2 * (A.shifts + 1) / A.pixel_size
    particles = read_particles(write_cs(tmp_path / "p.cs", fields))
    excluded = np.arange(N) % 7 == 0
    relion_writer.write_refined(tmp_path / "bob's.star", particles, REFINED, excluded)
    for suffix in (".star", ".cs", ".csg"):
        assert_refined(tmp_path / f"bob's{suffix}")
    assert (np.load(tmp_path / "bob's.cs")["specvols/excluded"] == excluded).all()
    assert (starfile.read(tmp_path / "bob's.star")["particles"].specvolsExcluded == excluded).all()
    group = (tmp_path / "bob's.csg").read_text()
    assert f"  blob:\n    metafile: '>bob''s.cs'\n    num_items: {N}\n    type: particle.blob\n" in group
    assert "particle.specvols" not in group
    assert tmp_path / "bob's.cs" in read_particles(tmp_path / "bob's.csg").files
    rows = np.array([9, 3, 20])
    for name in ("subset.star", "subset.cs"):
        relion_writer.write_particles(tmp_path / name, particles, rows, refined=REFINED)
        assert_refined(tmp_path / name, rows)


@pytest.mark.parametrize("name", ["2026-01-05T10:30", "50%41 #2 ", "a@b", "caf\udce9"])
def test_a_subset_finds_a_project_of_any_name(tmp_path, name):
    listing = write_project(tmp_path / name, A, np.zeros((N, BOX, BOX)))
    for source, subset in ((listing, "subset.star"), (write_cs(listing.with_name("p.cs"), cs_fields(A)), "subset.cs")):
        relion_writer.write_particles(tmp_path / subset, read_particles(source), np.arange(5))
        assert not read_particles(tmp_path / subset).stacks.missing


@pytest.fixture(scope="module")
def tilts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("10:30")
    return write_tilt_series(folder, lump(), np.zeros((N, 1)), 7, BOX, 12, 1, np.random.default_rng(0), False)[0]


def polished(tilts, names):
    general = replace(star.new_table("general", {"rlnParticleNumber": [N]}), pairs=True)
    moves = [star.new_table(name, {"rlnOriginXAngst": np.zeros(7)}) for name in names]
    star.write_star(tilts.with_name("motion.star"), [general, *moves])
    entry = tilts.with_name("polished.star")
    write_optimisation_set(entry, "particles.star", "tomograms.star", {"rlnTomoTrajectoriesFile": "motion.star"})
    return read_particles(entry)


def test_an_optimisation_set_keeps_the_trajectories_that_fit(tilts, caplog):
    def entries(name):
        return starfile.read(tilts.parent / f"job/{name}_optimisation_set.star")

    job = tilts.with_name("job")
    particles = polished(tilts, [f"TS_001/{row + 1}" for row in range(N)])
    relion_writer.write_refined(job / ".partial-covariance/refined.star", particles, particles.acquisition)
    assert list(entries(".partial-covariance/refined").values()) == [
        "job/refined.star",
        "tomograms.star",
        "motion.star",
    ]
    relion_writer.write_expanded(job / "c2.star", particles, symmetry.operators("C2"))
    relion_writer.write_particles(job / "few.star", read_particles(job / "c2.star"), np.arange(9))
    assert entries("few")["rlnTomoTrajectoriesFile"] == "motion.star" and not caplog.text
    relion_writer.write_particles(job / "few.star", polished(tilts, map(str, range(N))), np.arange(9))
    assert "rlnTomoTrajectoriesFile" not in entries("few") and "go by row" in caplog.text


def test_the_set_beside_a_particle_file_is_one_of_its_inputs(tilts):
    assert tilts in read_particles(tilts.with_name("particles.star")).files


def test_simulated_tilts_have_what_relion_5_insists_on(tilts):
    blocks = starfile.read(tilts.with_name("tomograms.star"))
    (tomogram,) = blocks["global"].itertuples()
    assert mrc.open_mrc(tilts.with_name(tomogram.rlnTomoTiltSeriesName)).shape[0] == tomogram.rlnTomoFrameCount == 7
    assert {"rlnTomoXShiftAngst", "rlnTomoYShiftAngst"} <= set(blocks[tomogram.rlnTomoName])


@pytest.mark.parametrize("dose", [0, 1e-300, 40, 1e300])
def test_any_limit_on_the_dose_gives_a_mean(tilts, tmp_path, dose):
    micrograph = read_particles(tilts, max_dose=dose).acquisition.micrograph
    assert np.bincount(micrograph).all()
    ok("mean", tilts, "-o", tmp_path, "--max-dose", dose)


def test_a_map_past_the_limit_is_refused_for_its_size(tilts, tmp_path):
    mrc.write_map(tmp_path / "mask.mrc", np.ones((2, 2, 1026)), 1)
    with pytest.raises(InputError, match="past the limit of 1,024"):
        mrc.read_placed(tmp_path / "mask.mrc")
    refused("mean", tilts, "-o", tmp_path / "job", "--mask", tmp_path / "mask.mrc", naming="past the limit")


TEXTS = ["bob's.mrc", "a#1.mrc", "#a", "007", "", "two words", '"quoted"', 'say "so" now', "_x", "DATA_x", "é", "nan"]


@pytest.mark.parametrize("texts", [TEXTS, [*TEXTS, "a\tb", "a\x0cb", "caf\udce9"], []])
def test_a_result_table_keeps_users_text_and_small_numbers(tmp_path, texts):
    numbers = np.float32(1.23e-8) * np.arange(len(texts), dtype=np.float32)
    columns = {"rlnImageName": np.array(texts, object), "specvolsCoord1": numbers, "specvolsExcluded": numbers > 0}
    star.write_table(tmp_path / "table.star", "coords", columns)
    read = star.read_star(tmp_path / "table.star")[0].columns(list(columns)[1:], ["rlnImageName"])
    assert read["rlnImageName"].tolist() == texts and (np.float32(read["specvolsCoord1"]) == numbers).all()
    assert (read["specvolsExcluded"] == (numbers > 0)).all() and b"Created" not in (
        tmp_path / "table.star"
    ).read_bytes()


@needs_relion
def test_relion_reads_a_result_table(tmp_path):
    texts = [text for text in TEXTS if '"' not in text and text]
    star.write_star(tmp_path / "optics.star", relion_writer.relion_tables(A, ["unused"] * N)[:1])
    columns = {"rlnImageName": texts, "rlnClassNumber": range(len(texts)), "rlnOpticsGroup": [1] * len(texts)}
    star.write_table(tmp_path / "table.star", "particles", columns)
    (tmp_path / "in.star").write_text((tmp_path / "optics.star").read_text() + (tmp_path / "table.star").read_text())
    relion("relion_star_handler --i in.star --o out.star --select rlnClassNumber --maxval 1", tmp_path)
    chosen = star.read_star(tmp_path / "out.star")[-1]
    assert chosen.columns(texts=["rlnImageName"])["rlnImageName"].tolist() == texts[:2]
