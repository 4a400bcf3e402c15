"""Particle files and stacks in their many forms."""

import struct
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import acquisition, write_project

from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.runtime import limits
from specvols_cli.runtime.errors import InputError

N, BOX = 6, 8
A = acquisition(N, BOX)
PIXELS = np.random.default_rng(0).integers(0, 16, (N, BOX, BOX))


@pytest.fixture
def listing(tmp_path):
    return write_project(tmp_path, A, PIXELS)


def edit(listing, table, drop=(), **columns):
    tables = star.read_star(listing)
    texts = tables[table].columns(texts=tables[table].labels) | {
        k: np.broadcast_to(v, len(tables[table])) for k, v in columns.items()
    }
    tables[table] = star.new_table(tables[table].name, {k: v for k, v in texts.items() if k not in drop})
    star.write_star(listing, tables)
    return listing


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("mode", "kind"), [(0, "i1"), (1, "i2"), (2, "f4"), (6, "u2"), (12, "f2"), (101, "u1")])
def test_every_mode_under_a_bare_header(tmp_path, mode, kind, order):
    header = bytearray(1024)
    header[:16], header[92:96] = struct.pack(order + "4i", BOX, BOX, N, mode), struct.pack(order + "i", 40)
    pixels = PIXELS[..., ::2] + 16 * PIXELS[..., 1::2] if mode == 101 else PIXELS
    (tmp_path / "s.mrc").write_bytes(header + bytes(40) + pixels.astype(order + kind).tobytes() + b"trailing")
    rows = np.array([4, 5, 0, 2, 2])
    assert (mrc.open_mrc(tmp_path / "s.mrc").read(rows) == PIXELS[rows]).all()


def test_written_stacks_are_valid(tmp_path):
    mrc.write_stack(tmp_path / "s.mrcs", [PIXELS[:1], PIXELS[1:]], 1.5)
    assert mrcfile.validate(tmp_path / "s.mrcs") and (mrcfile.read(tmp_path / "s.mrcs") == PIXELS).all()


def test_the_old_layout_gives_the_same_particles(listing):
    optics, table = star.read_star(listing)
    columns = table.columns(table.labels[1:], ["rlnImageName"])
    columns |= {f"rlnOrigin{axis}": columns.pop(f"rlnOrigin{axis}Angst") / A.pixel_size for axis in "XY"}
    shared = {"rlnDetectorPixelSize": 5.0, "rlnMagnification": 5e4 / A.pixel_size}
    shared |= {
        label: float(optics.value(label)) for label in ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast")
    }
    del columns["rlnOpticsGroup"]
    old = listing.with_name("run_data.star")
    star.write_star(old, [star.new_table("", columns | {label: [value] * N for label, value in shared.items()})])
    found = read_particles(old).acquisition
    assert np.allclose(found.shifts, A.shifts) and np.allclose(found.ctf, A.ctf) and found.box == BOX
    assert found.pixel_size == pytest.approx(A.pixel_size) and not found.phase_flipped
    old.with_name("run_optimiser.star").write_text(
        "data_optimiser_general\n_rlnCtfDataArePhaseFlipped 1\n_rlnCtfDataAreCtfPremultiplied 1\n"
    )
    found = read_particles(old).acquisition
    assert found.phase_flipped and found.groups[0].premultiplied


def test_optics_groups_join_by_number(tmp_path):
    groups = tuple(replace(A.groups[0], number=number, beam_tilt=(number, 0)) for number in (9, 2, 4))
    found = read_particles(
        write_project(tmp_path, replace(A, groups=groups, group=np.array([1, 2, 0, 0, 2, 1])), PIXELS)
    ).acquisition
    assert [found.groups[g].beam_tilt[0] for g in found.group] == [2, 4, 9, 9, 4, 2]


def test_norm_correction_is_relative_to_its_mean(listing):
    found = read_particles(edit(listing, 1, rlnNormCorrection=[0.4, 0.8, 1.2, 0.8, 0.8, 0.8]))
    assert np.allclose(found.acquisition.gain, [2, 1, 2 / 3, 1, 1, 1])


def test_copies_stay_in_one_half_set(listing):
    names = [f"{i // 2 + 1}@particles.mrcs" for i in range(N)]
    assert read_particles(
        edit(listing, 1, rlnImageName=names, rlnRandomSubset=[1, 2, 2, 1, 1, 1])
    ).acquisition.half.tolist() == [0, 0, 1, 1, 0, 0]
    assert read_particles(edit(listing, 1, drop=["rlnRandomSubset"])).acquisition.half.tolist() == [0, 0, 1, 1, 0, 0]


def test_one_sided_half_sets_are_split_anew(listing):
    found = read_particles(edit(listing, 1, rlnRandomSubset=2))
    assert found.acquisition.half.tolist() == [0, 1] * 3 and "split anew" in found.warnings[-1]


def test_the_files_own_project_wins_over_the_working_directory(tmp_path, monkeypatch):
    for project, pixels in (("ours", PIXELS), ("other", PIXELS[::-1])):
        listing = write_project(tmp_path / project, A, pixels)
    nested = tmp_path / "ours/Refine3D/job001/run_data.star"
    star.write_star(nested, star.read_star(listing))
    monkeypatch.chdir(tmp_path / "other")
    assert (read_particles(nested).stacks.read(np.arange(N)) == PIXELS).all()


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        (1, {"drop": ["rlnAngleTilt"]}, "rlnAngleTilt column is missing"),
        (1, {"drop": ["rlnDefocusU"]}, "no rlnDefocusU column"),
        (1, {"drop": ["rlnOriginYAngst"]}, "no rlnOriginYAngst column"),
        (1, {"drop": ["rlnImageName"]}, "no rlnImageName column"),
        (0, {"drop": ["rlnVoltage"]}, "no rlnVoltage column"),
        (1, {"rlnAngleRot": 0, "rlnAngleTilt": 0}, "2D class"),
        (1, {"rlnTomoName": "t"}, "tomography"),
        (0, {"rlnImageDimensionality": 3}, "tomography"),
        (1, {"rlnOpticsGroup": [1, 1, 3, 1, 1, 1]}, "row 3 .* optics group 3"),
        (1, {"rlnRandomSubset": [1, 0, 2, 1, 2, 1]}, "row 2 .* rlnRandomSubset"),
        (1, {"rlnImageName": "0@particles.mrcs"}, "row 1 .* from 1"),
        (0, {"rlnImageSize": 9}, "odd"),
        (0, {"rlnImageSize": 4096}, "limits"),
        (0, {"rlnVoltage": 300000}, "kV"),
        (0, {"rlnImagePixelSize": 0}, "pixel size"),
        (0, {"rlnOddZernike": "[1,x]"}, "rlnOddZernike"),
    ],
)
def test_refusals(listing, table, change, message):
    with pytest.raises(InputError, match=message):
        read_particles(edit(listing, table, **change))


def test_too_many_rows_are_refused(listing, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 5)
    with pytest.raises(InputError, match="past the limit"):
        read_particles(listing)


@pytest.mark.parametrize("folder", ["Class2D/job003", "Select/job004"])
def test_2d_classification_of_refined_particles_is_refused(listing, folder):
    moved = listing.parent / folder / "run_it025_data.star"
    star.write_star(moved, star.read_star(listing))
    if "Select" in folder:
        moved.with_name("run_it025_model.star").write_text("data_model_general\n_rlnReferenceDimensionality 2\n")
    with pytest.raises(InputError, match="2D classification"):
        read_particles(moved)


def test_warnings(listing):
    found = read_particles(edit(edit(listing, 1, rlnHelicalTubeID=1), 0, drop=["rlnImagePixelSize"]))
    assert found.acquisition.pixel_size == pytest.approx(A.pixel_size)
    assert "helical" in found.warnings[0] and "no pixel size" in found.warnings[-1]


def save_cs(path, fields):
    arrays = {name: np.asarray(values) for name, values in fields.items()}
    table = np.zeros(N, [(name, values.dtype, values.shape[1:]) for name, values in arrays.items()])
    for name, values in arrays.items():
        table[name] = values
    with path.open("wb") as file:
        np.save(file, table)
    return path


@pytest.fixture
def cs(listing):
    uid, back = np.arange(N, dtype="u8") + 2**63, slice(None, None, -1)
    names = ("df1_A", "df2_A", "df_angle_rad", "accel_kv", "cs_mm", "amp_contrast", "phase_shift_rad", "bfactor")
    rest = {
        f"ctf/{name}": np.radians(values) if "rad" in name else values
        for name, values in zip(names, A.ctf.T, strict=False)
    }
    rest |= {
        "uid": uid,
        "blob/path": [b">particles.mrcs"] * N,
        "blob/idx": np.arange(N),
        "blob/shape": [[BOX, BOX]] * N,
    }
    rest |= {"blob/psize_A": [A.pixel_size] * N, "ctf/tilt_A": [[2.7e7 * np.sin(1e-3), 0]] * N}
    save_cs(
        listing.with_name("J5_passthrough_particles.cs"),
        {name: np.asarray(values)[back] for name, values in rest.items()},
    )
    poses = {
        "pose": Rotation.from_matrix(A.rotations).inv().as_rotvec(),
        "shift": A.shifts / 3,
        "psize_A": [3.0] * N,
        "split": A.half,
    }
    return save_cs(
        listing.with_name("J5_particles.cs"), {"uid": uid} | {f"alignments3D/{k}": v for k, v in poses.items()}
    )


def test_cryosparc_with_its_passthrough_file(cs):
    found = read_particles(cs)
    relion_writer.write_particles(cs.with_suffix(".star"), found, np.arange(N))
    for particles in (found, read_particles(cs.with_suffix(".star"))):
        a = particles.acquisition
        assert np.allclose(a.rotations, A.rotations) and np.allclose(a.shifts, A.shifts) and (a.half == A.half).all()
        assert np.allclose(a.ctf[:, :8], A.ctf[:, :8]) and np.allclose(a.groups[0].beam_tilt, (1, 0))
        assert (particles.stacks.read(np.arange(N)) == PIXELS).all()
    found.passthrough.unlink()
    with pytest.raises(InputError, match="--passthrough"):
        read_particles(cs)


POINTS = np.random.default_rng(1).standard_normal((N, 2))


@pytest.mark.parametrize("name", ["z.npy", "z.npz", "z.txt", "z.csv", "z.star", "z.cs"])
def test_embeddings(cs, name):
    path, particles, order = cs.with_name(name), read_particles(cs), np.array([3, 1, 5, 0, 2, 4])
    names = [f"{i + 1:08d}@./particles.mrcs" for i in order]
    {
        "z.npy": lambda: np.save(path, POINTS),
        "z.npz": lambda: np.savez(path, latent=POINTS),
        "z.txt": lambda: np.savetxt(path, POINTS, header="a comment"),
        "z.csv": lambda: np.savetxt(path, POINTS, delimiter=",", header="z1,z2", comments="", encoding="utf-8-sig"),
        "z.star": lambda: star.write_star(
            path, [star.new_table("z", {"rlnImageName": names, "a": POINTS[order, 0], "b": POINTS[order, 1]})]
        ),
        "z.cs": lambda: save_cs(
            path, {"uid": particles.uids[order]} | {f"components_mode_{i}/value": POINTS[order, i] for i in (1, 0)}
        ),
    }[name]()
    assert np.allclose(read_embedding(path, particles), POINTS)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("z.txt", "1 2\n3 4\n", "2 rows, but there are 6"),
        ("z.txt", "1 2\n3\n", "line 2 has 1 numbers"),
        ("z.txt", "1,5 2,5\n" * 6, "decimal points"),
        ("z.txt", "1\nnan\n2\n3\n4\n5\n", "particle 2"),
        ("z.txt", "1\n" * 6, "the same coordinates"),
        ("z.star", "data_\nloop_\n_rlnImageName\n_z\n1@particles.mrcs 1\n", "no row for .*row 2"),
        ("z.pkl", "", "pickle"),
        ("z.npy", "junk", "plain NumPy"),
    ],
)
def test_bad_embeddings(listing, name, content, message):
    listing.with_name(name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_embedding(listing.with_name(name), read_particles(listing))
