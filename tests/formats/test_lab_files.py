"""Files as labs have them: wild cells, wrong units, cryoSPARC's fields, subsets, masks and moved projects."""

import gzip
import json
import lzma
import os
import shutil
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from files_support import cs_fields, edit, set_cell, write_cs
from scipy.spatial.transform import Rotation
from support import acquisition, ok, refused, write_project

from specvols_cli.analysis import pictures
from specvols_cli.formats.cryosparc import table as cs_table
from specvols_cli.formats.io import star
from specvols_cli.formats.io.atomic import write_arrays
from specvols_cli.formats.jobs import writer as job_writer
from specvols_cli.formats.jobs.folder import JobFolder
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import pipeliner
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.imaging import ctf, symmetry
from specvols_cli.pipeline.job import Job
from specvols_cli.runtime import ranks
from specvols_cli.runtime.errors import InputError

N, BOX = 60, 8
A = acquisition(N, BOX)
PIXELS = np.random.default_rng(0).standard_normal((N, BOX, BOX)).astype(np.float32)
EVERY = np.arange(N)


@pytest.fixture
def listing(tmp_path):
    return write_project(tmp_path / "project", A, PIXELS)


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("rlnDefocusU", "nan"),
        ("rlnDefocusV", "9e9"),
        ("rlnAngleTilt", "<NA>"),
        ("rlnOriginXAngst", "5000"),
        ("rlnCtfScalefactor", "0"),
        ("rlnCtfScalefactor", "1000"),
        ("rlnCtfBfactor", "-1e5"),
        ("rlnNormCorrection", "1e-9"),
        ("rlnOpticsGroup", "7"),
        ("rlnRandomSubset", "0"),
    ],
)
def test_a_wild_cell_costs_only_its_row(listing, label, text):
    particles = read_particles(set_cell(listing, 1, label, 17, text))
    a, others = particles.acquisition, EVERY != 17
    assert np.flatnonzero(a.unusable != "").tolist() == [17]
    assert label in a.unusable[17] or "origin" in a.unusable[17]
    assert np.allclose(a.ctf[others], A.ctf[others]) and np.allclose(a.shifts[others], A.shifts[others])
    assert np.allclose(a.gain, 1) and np.abs(a.shifts).max() < 108 and np.abs(a.ctf).max() < 3e4
    relion_writer.write_expanded(listing.with_name("c2.star"), particles, symmetry.operators("C2"))
    assert np.flatnonzero(read_particles(listing.with_name("c2.star")).acquisition.unusable != "").tolist() == [34, 35]


def test_a_wild_cell_of_a_cs_file_stays_wild_as_star(listing):
    fields = cs_fields(A)
    fields["alignments3D/pose"][5, 1] = np.inf
    particles = read_particles(write_cs(listing.with_name("p.cs"), fields))
    relion_writer.write_particles(listing, particles, EVERY)
    for found in (particles, read_particles(listing)):
        assert np.flatnonzero(found.acquisition.unusable != "").tolist() == [5]


def test_an_unfilled_scale_is_one(listing):
    found = read_particles(edit(listing, 1, rlnCtfScalefactor=0.0))
    assert (found.acquisition.ctf[:, 8] == 1).all() and "rlnCtfScalefactor is 0" in found.warnings[0]


@pytest.mark.parametrize(
    ("block", "change", "message"),
    [
        (0, {"drop": ["rlnAmplitudeContrast"]}, "no rlnAmplitudeContrast"),
        (0, {"rlnAmplitudeContrast": 0.7}, "amplitude contrast is 0.7"),
        (0, {"rlnSphericalAberration": 27}, "spherical aberration is 27"),
        (1, {"drop": ["rlnDefocusV"]}, "no rlnDefocusV"),
        (1, {"drop": ["rlnDefocusAngle"]}, "no rlnDefocusAngle"),
        (1, {"rlnDefocusU": -2e4, "rlnDefocusV": -2e4}, "negative"),
        (1, {"rlnDefocusU": 2e3, "rlnDefocusV": 2e3, "rlnPhaseShift": 0}, "nanometres"),
        (1, {"rlnDefocusV": 300}, "astigmatism"),
        (1, {"rlnDefocusAngle": np.radians(A.ctf[:, 2])}, "radians"),
        (1, {"rlnPhaseShift": 1.5}, "radians"),
        (1, {"rlnCtfBfactor": -60}, "B factors are negative"),
    ],
)
def test_doubtful_optics_are_named(listing, block, change, message):
    assert read_particles(listing).warnings == []
    assert message in " ".join(read_particles(edit(listing, block, **change)).warnings)


@pytest.mark.parametrize(
    ("block", "change", "message"),
    [
        (1, {"rlnDefocusU": 2.0, "rlnDefocusV": 1.9}, "microns"),
        (1, {f"rlnAngle{name}": np.linspace(0, 3, N) for name in ("Rot", "Tilt", "Psi")}, "radians"),
        (1, {"rlnOriginXAngst": 900}, "half of the box"),
        (1, {"rlnDefocusAngle": "1,5"}, "rlnDefocusAngle is '1,5'"),
        (0, {"rlnAmplitudeContrast": 10}, "fraction"),
        (0, {"rlnSphericalAberration": 2.7e7}, "mm"),
        (0, {"rlnImagePixelSize": 1e-10}, "angstroms"),
        (0, {"rlnBeamTiltX": 3e4}, "milliradians"),
    ],
)
def test_a_wrong_unit_is_refused(listing, block, change, message):
    with pytest.raises(InputError, match=message):
        read_particles(edit(listing, block, **change))


def test_warps_b_factors_damp(listing):
    found = read_particles(edit(listing, 1, rlnCtfBfactor=-A.ctf[:, 7]))
    assert np.allclose(found.acquisition.ctf, A.ctf) and "Warp" in found.warnings[0]


def test_flipped_phases_are_read_from_the_optics_or_the_last_optimiser(listing):
    data = shutil.copy(listing, listing.with_name("run_ct3_data.star"))
    assert not read_particles(data).acquisition.phase_flipped
    for iteration, flag in (("009", 0), ("017", 1)):
        text = f"data_optimiser_general\n_rlnCtfDataArePhaseFlipped {flag}\n"
        listing.with_name(f"run_ct3_it{iteration}_optimiser.star").write_text(text)
    particles = read_particles(data)
    relion_writer.write_particles(listing, particles, EVERY)
    assert particles.acquisition.phase_flipped and read_particles(listing).digest == particles.digest


def test_subtraction_has_applied_the_norm_correction(listing):
    edit(listing, 1, rlnNormCorrection=np.linspace(0.6, 0.8, N), rlnImageOriginalName="1@Extract/job001/a.mrcs")
    subtracted = read_particles(shutil.copy(listing, listing.with_name("particles_subtracted.star")))
    relion_writer.write_particles(listing.with_name("subset.star"), subtracted, EVERY)
    assert (subtracted.acquisition.gain == 1).all()
    assert (read_particles(listing.with_name("subset.star")).acquisition.gain == 1).all()
    refined_since = read_particles(shutil.copy(listing, listing.with_name("subtracted_run_data.star")))
    assert refined_since.acquisition.gain[0] == pytest.approx(0.7 / 0.6)


@pytest.mark.parametrize("cs_mm", [2.7, 0.0])
def test_cryosparc_aberrations_against_their_formulas(listing, cs_mm):
    tilt, trefoil, tetra, shift = [2e4, -1e4], [9e3, 4e3], [3e5, -2e5, 5e5, 1e5], [0.3, -0.7]
    given = {"tilt_A": tilt, "trefoil_A": trefoil, "tetra_A": tetra, "shift_A": shift, "cs_mm": cs_mm}
    given["anisomag"] = [0.01, 0.002, -0.003, -0.02]
    fields = cs_fields(A) | {f"ctf/{name}": [value] * N for name, value in given.items()}
    particles = read_particles(write_cs(listing.with_name("p.cs"), fields))
    relion_writer.write_particles(listing, particles, EVERY)
    k = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 2))
    radius, azimuth, length = np.hypot(*k.T), np.arctan2(k[:, 1], k[:, 0]), 0.0196876

    def wave(m, coefficients):
        return coefficients[0] * np.cos(m * azimuth) + coefficients[1] * np.sin(m * azimuth)

    for a in (particles.acquisition, read_particles(listing).acquisition):
        even, odd = ctf.aberrations(a.groups[0], a.ctf[0], k)
        assert np.allclose(odd, -2 * np.pi * length**2 * radius**3 * (wave(1, tilt) + wave(3, trefoil) / 3), atol=1e-4)
        assert np.allclose(
            even, 2 * np.pi * length**3 * radius**4 * (wave(2, tetra) + wave(4, tetra[2:]) / 4), atol=1e-6
        )
        assert np.allclose(a.groups[0].magnification, [1.01, 0.002, -0.003, 0.98])
        assert np.allclose(a.shifts, A.shifts - shift)


def test_a_result_group_with_a_long_header_filaments_and_mixed_signs(listing):
    fields = cs_fields(A) | {"blob/sign": np.where(EVERY < 10, 1.0, -1.0), "filament/filament_uid": EVERY // 20}
    own = {name: fields.pop(name) for name in list(fields) if name.startswith("alignments3D")}
    fields |= {f"alignments_class_{i}/class_posterior": np.zeros(N) for i in range(400)}
    write_cs(listing.with_name("J1_particles.cs"), {"uid": fields["uid"]} | own)
    write_cs(listing.with_name("J1_passthrough_particles.cs"), {name: v[::-1] for name, v in fields.items()})
    group = listing.with_name("J1_particles.csg")
    group.write_text(
        "results:\n  blob:\n    metafile: '>J1_passthrough_particles.cs'\n  a:\n    metafile: '>J1_particles.cs'\n"
    )
    found = read_particles(group)
    assert np.allclose(found.acquisition.rotations, A.rotations) and (found.stacks.read(EVERY) == PIXELS).all()
    assert found.acquisition.gain.tolist() == [-1] * 10 + [1] * 50 and "helical" in found.warnings[0]


def test_poses_by_class_are_read_only_for_one_class(listing):
    fields = {name.replace("alignments3D", "alignments_class_0"): values for name, values in cs_fields(A).items()}
    assert np.allclose(read_particles(write_cs(listing.with_name("p.cs"), fields)).acquisition.shifts, A.shifts)
    with pytest.raises(InputError, match="heterogeneous refinement"):
        read_particles(write_cs(listing.with_name("p.cs"), fields | {"alignments_class_1/pose": np.zeros((N, 3))}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.cs", b"\x94CSDAT....", "CSDAT"),
        ("p.cs", b"PAR1....", "Parquet"),
        ("p.par", b"C PSI THETA PHI", "cisTEM"),
        ("p.star", b"data_\nloop_\n_cisTEMAnglePsi\n1\n", "cisTEM"),
        ("p.star", b"PK\x03\x04", "zip"),
        ("p.star.gz", gzip.compress(b"data_\nloop_\n" * 99)[:30], "cut short"),
        ("p.mrcs", gzip.compress(bytes(9999)), "compressed"),
    ],
    ids=["csdat", "parquet", "par", "cistem-star", "zip", "cut-gzip", "gzipped-stack"],  # gzip's bytes hold the time
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_particles(tmp_path / name)


@pytest.mark.parametrize("stack", [">particles.mrcs", "/old/disk/particles.mrcs", "my%20stacks/a.mrcs", "a.mrcs"])
def test_stacks_are_found_under_the_names_that_converters_leave(listing, stack):
    (listing.parent / "my stacks").mkdir()
    for name in ("my stacks/a.mrcs", "a.mrc"):
        shutil.copy(listing.with_suffix(".mrcs"), listing.parent / name)
    edit(listing, 1, rlnImageName=[f"{row + 1}@{stack}" for row in EVERY])
    assert (read_particles(listing).stacks.read(EVERY) == PIXELS).all()


def test_a_cs_subset_keeps_every_field_and_a_star_subset_the_place(listing):
    place = {
        "micrograph_path": b"J1/mic.mrc",
        "micrograph_shape": [400, 600],
        "center_x_frac": 0.5,
        "center_y_frac": 0.1,
    }
    located = {f"location/{name}": np.array([value] * N) for name, value in place.items()}
    fields = cs_fields(A) | located
    write_cs(listing.with_name("J1_passthrough_particles.cs"), {"uid": fields["uid"]} | located)
    particles, rows = read_particles(write_cs(listing.with_name("p.cs"), cs_fields(A))), np.array([3, 9, 40])
    for name in ("subset.cs", "subset.star"):
        relion_writer.write_particles(listing.with_name(name), particles, rows, {"specvolsState": [1, 2, 1]})
    kept = cs_table.read_fields(listing.with_name("subset.cs"))
    assert all((kept[name] == values[rows]).all() for name, values in fields.items())
    assert kept["specvols/state"].tolist() == [1, 2, 1]
    table = star.read_star(listing.with_name("subset.star"))[1]
    found = [table.value(label) for label in ("rlnMicrographName", "rlnCoordinateX", "rlnCoordinateY", "ucsfUid")]
    assert found == ["J1/mic.mrc", "300", "40", str(2**63 + 3)]
    with pytest.raises(InputError, match=r"not from a \.cs file"):
        relion_writer.write_particles(listing.with_name("x.cs"), read_particles(listing), rows)


@pytest.mark.parametrize("suffix", [".star", ".cs"])
def test_a_subset_finds_its_stacks_from_outside_the_project(listing, tmp_path, suffix):
    particles = read_particles(write_cs(listing.with_name("p.cs"), cs_fields(A)))
    for subset in (tmp_path / f"first{suffix}", tmp_path / f"else/where/second{suffix}"):
        relion_writer.write_particles(subset, particles, EVERY)
        particles = read_particles(subset)
        assert not particles.stacks.missing and (particles.stacks.read(EVERY) == PIXELS).all()


def test_a_subset_keeps_the_bodies_of_its_rows(listing):
    star.write_star(listing, [*star.read_star(listing), star.new_table("images_body_1", {"rlnAngleRot": EVERY})])
    relion_writer.write_particles(listing, read_particles(listing), np.array([4, 7]))
    assert star.read_star(listing)[2].rows == ["4", "7"]


@pytest.mark.parametrize("layout", ["optics", "pixels", "cs"])
def test_refined_values_are_written_in_the_inputs_layout(listing, layout):
    if layout == "pixels":
        optics, _ = star.read_star(listing)
        shared = {label: optics.value(label) for label in optics.labels[2:]}
        origins = dict(zip(("rlnOriginX", "rlnOriginY"), A.shifts.T / A.pixel_size, strict=True))
        edit(listing, 1, ["rlnOriginXAngst", "rlnOriginYAngst", "rlnOpticsGroup"], **shared, **origins)
        star.write_star(listing, star.read_star(listing)[1:])
    particles = read_particles(write_cs(listing.with_name("p.cs"), cs_fields(A)) if layout == "cs" else listing)
    better = replace(A, rotations=Rotation.random(N, 1).as_matrix(), shifts=A.shifts + 1, ctf=A.ctf.copy())
    better.ctf[:, [0, 1, 7]] += 20
    relion_writer.write_refined(listing.with_name("refined.star"), particles, better)
    found = read_particles(listing.with_name("refined.star")).acquisition
    assert all(np.allclose(getattr(found, k), getattr(better, k), atol=1e-5) for k in ("rotations", "shifts", "ctf"))


@pytest.mark.parametrize("header", ["origin", "start", "axes", "centred", "gzip"])
def test_a_mask_lies_where_its_header_says(tmp_path, header):
    z, y, x = np.indices((32, 32, 32))
    ball = np.float32((z - 22) ** 2 + (y - 14) ** 2 + (x - 17) ** 2 < 20)
    path, crop = tmp_path / "mask.mrc", ball[14:30, 8:22, 10:24]
    values = {"axes": crop.transpose(2, 0, 1), "centred": ball[4:28, 4:28, 4:28]}.get(header, crop)
    with mrcfile.new(path, np.ascontiguousarray(values), compression="gzip" if header == "gzip" else None) as mrc:
        mrc.voxel_size = 2
        if header == "axes":
            mrc.header.mapc, mrc.header.mapr, mrc.header.maps = 2, 3, 1
            mrc.header.nxstart, mrc.header.nystart, mrc.header.nzstart = 8, 14, 10
        elif header == "start":
            mrc.header.nxstart, mrc.header.nystart, mrc.header.nzstart = 10, 8, 14
        else:
            mrc.header.origin = (-24, -24, -24) if header == "centred" else (20, 16, 28)
    assert np.allclose(user_maps.read_mask(path, 32, 64, 32), ball, atol=1e-5)


@pytest.mark.parametrize(("version", "label"), [(30001, "ParticlesData"), (50001, "ParticleGroupMetadata")])
def test_particles_are_published_as_the_pipelines_release_names_them(tmp_path, version, label):
    (tmp_path / "job_pipeline.star").write_text(f"\n# version {version}\n\ndata_pipeline_general\n")
    pipeliner.write_nodes(tmp_path, {"particles.star": "particles"})
    assert f" {label}.star.relion" in (tmp_path / "RELION_OUTPUT_NODES.star").read_text()


def test_frames_of_one_plane_get_no_lone_level():
    assert "level" not in pictures.chimerax_script("frame_*.mrc", 0.5, False, planar=True)


@pytest.mark.parametrize(("suffix", "pack"), [(".gz", gzip.compress), (".xz", lzma.compress), ("", gzip.compress)])
def test_compressed_and_piped_star_files(listing, suffix, pack):
    packed = listing.with_name(f"p.star{suffix}")
    packed.write_bytes(pack(b"Exported on Monday\n" + listing.read_bytes()))
    assert read_particles(packed).digest == read_particles(listing).digest
    outlet, inlet = os.pipe()
    os.write(inlet, packed.read_bytes())
    os.close(inlet)
    refused("mean", f"/dev/fd/{outlet}", "-o", listing.parent / "job", naming="pipe")
    assert read_particles(f"/dev/fd/{outlet}").digest == read_particles(listing).digest
    os.close(outlet)


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 4),
        ({"SLURM_PTY_PORT": 4000, "PMI_SIZE": 4}, 1),
        ({"SLURM_STEP_ID": 4294967290}, 1),
        ({"SLURM_PTY_PORT": 4000, "SLURM_TASK_PID": "own"}, 4),
        ({"SLURM_PTY_PORT": 4000, "OMPI_COMM_WORLD_SIZE": 2}, 2),
        ({"SLURM_PTY_PORT": 4000, "PMI_SIZE": 3, "MPI_LOCALNRANKS": 3}, 3),
    ],
)
def test_an_interactive_slurm_shell_is_one_process(monkeypatch, variables, count):
    for name, value in ({"SLURM_STEP_NUM_TASKS": 4} | variables).items():
        monkeypatch.setenv(name, str(os.getpid() if value == "own" else value))
    assert ranks.launched() == count


def test_a_job_of_the_first_format_follows_its_renamed_project(tiny):
    for path in (tiny / "job").glob("*.npz"):
        arrays = dict(np.load(path)) | {"format_version": 1}
        if "source" in arrays:  # as it was then, and without the way back to the project that this is a copy of
            source = json.loads(str(arrays["source"]))
            old = {key: source[key][:1] for key in ("particles", "passthrough", "roots")}
            arrays["source"] = json.dumps(old | {key: source[key] for key in ("phase_flipped", "digest")})
        write_arrays(path, arrays)
    (tiny / "data").rename(tiny / "renamed")
    refused("select", tiny / "job", "--all", "-o", tiny / "all.star", naming=["is gone", "new path"])
    assert "mean: up to date" in ok("mean", tiny / "renamed/particles.star", "-o", tiny / "job").err
    ok("select", tiny / "job", "--all", "-o", tiny / "all.star")
    assert len(read_particles(tiny / "all.star")) == 300 and Job(tiny / "job").state("specvols") == "done"


def test_a_file_that_two_stages_write_keeps_both_versions(tmp_path):
    class Folder(JobFolder):
        layout = {"first": ("list.star",), "second": ("list.star",)}  # noqa: RUF012

    nothing = job_writer.Contents(arrays={}, summary={})

    def commit(name, text):
        job_writer.staging(job, name).mkdir(parents=True)
        if text:
            (job_writer.staging(job, name) / "list.star").write_text(text)
        job_writer.commit(job, job_writer.Request(name, {}, {}), nothing, checksums={}, warnings=[], command="")
        return (job.path / "list.star").read_text()

    job, copy = Folder(tmp_path / "job"), Folder(tmp_path / "copy")
    assert [commit("first", "old"), commit("second", "x"), commit("first", "a"), commit("second", "b")][-1] == "b"
    job_writer.adopt(copy, job, "first")
    assert (copy.path / "list.star").read_text() == "a" and commit("second", None) == "a"
