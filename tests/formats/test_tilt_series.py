"""Tilt series: each convention against a direct computation, the three layouts, and what is written back."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import starfile
from files_support import edit, set_cell
from scipy import fft
from scipy.spatial.transform import Rotation
from support import acquisition, clean_images, in_memory, ok, relative_error, write_project

from specvols_cli.engine.images.stream import Images
from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.imaging import ctf, symmetry
from specvols_cli.imaging.corrections import Corrections
from specvols_cli.pipeline.tools.simulate_tilts import write_tilt_series
from specvols_cli.runtime.errors import InputError
from specvols_cli.simulation import phantoms
from specvols_cli.stages.checks import preparation
from specvols_cli.stages.mean.estimate import estimate_mean

N, BOX, PIXEL, UNBINNED, HAND = 4, 8, 6.0, 1.5, -1
RNG = np.random.default_rng(0)
STAGE_ANGLES = np.column_stack([RNG.normal(0, 2, 5), [-40, -20, 0, 20, 40], RNG.normal(85, 1, 5)])
STAGE = Rotation.from_euler("xyz", STAGE_ANGLES, degrees=True).as_matrix()
DOSE, DEFOCUS, SCALE = np.array([12.0, 6, 0, 3, 9]), RNG.uniform(2e4, 3e4, 5), np.cos(np.radians(STAGE_ANGLES[:, 1]))
EULER, TURN, ORIGIN = RNG.uniform(0, 180, (N, 3)), RNG.uniform(0, 180, (N, 3)), RNG.normal(0, 3, (N, 3))
SIZE, CENTRE = np.array([4000, 4000, 1000]), RNG.uniform(-700, 700, (N, 3))
VISIBLE = np.array([[1, 1, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 1, 0, 1], [0, 0, 1, 1, 1]], bool)
OWNER, TILT = np.nonzero(VISIBLE)
LENS = {"rlnVoltage": [300.0], "rlnSphericalAberration": [2.7], "rlnAmplitudeContrast": [0.1]}


def relion_matrix(angles):
    return Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix()


POSES = STAGE[TILT] @ (relion_matrix(TURN) @ relion_matrix(EULER))[OWNER]
MOVE = np.einsum("nij,nj->ni", relion_matrix(TURN), ORIGIN)
SHIFTS = np.einsum("mij,mj->mi", STAGE[TILT], MOVE[OWNER])[:, :2]
DEFOCI = DEFOCUS[TILT] + HAND * np.einsum("mij,mj->mi", STAGE[TILT], (CENTRE - MOVE)[OWNER])[:, 2]
MARKS = 10 * OWNER + TILT  # each image's pixels


def three(label, values, names="XYZ"):
    return {label.format(name): column for name, column in zip(names, values.T, strict=True)}


def write_stacks(folder, dialect):
    """RELION 5's layout, as RELION, the older WarpTools or the newer writes it."""
    name, warp = "TS" if dialect == "relion" else "TS.tomostar", dialect != "relion"
    tilts = {"rlnDefocusU": DEFOCUS, "rlnDefocusV": DEFOCUS - 100, "rlnDefocusAngle": [30.0] * 5}
    tilts |= {"rlnMicrographPreExposure": DOSE, "rlnCtfScalefactor": SCALE}
    unit = PIXEL if dialect == "new" else UNBINNED
    shared = {"rlnTomoName": [name], "rlnTomoHand": [HAND], "rlnTomoTiltSeriesPixelSize": [unit], **LENS}
    shared |= three("rlnTomoSize{}", SIZE[None] * UNBINNED / unit)
    rows = {"rlnTomoName": [name] * N, "rlnTomoParticleName": [f"TS/{i + 1}" for i in range(N)]}
    rows |= {"rlnImageName": [f"stacks/{i}.mrcs" for i in range(N)], "rlnOpticsGroup": [1] * N}
    rows["rlnTomoVisibleFrames"] = [str(flags).replace(" ", "") for flags in VISIBLE.astype(int).tolist()]
    rows |= three("rlnAngle{}", EULER, ("Rot", "Tilt", "Psi")) | three("rlnOrigin{}Angst", ORIGIN)
    rows |= three("rlnTomoSubtomogram{}", TURN, ("Rot", "Tilt", "Psi"))
    if warp:
        tilts |= {f"rlnTomoProj{c}": [f"[{x},{y},{z},0]" for x, y, z in STAGE[:, i]] for i, c in enumerate("XYZ")}
        rows |= three("rlnCoordinate{}", (CENTRE + SIZE * UNBINNED / 2) / PIXEL)
        star.write_star(folder / "tomograms.star", [star.new_table("global", shared), star.new_table(name, tilts)])
    else:
        tilts |= three("rlnTomo{}", STAGE_ANGLES, ("XTilt", "YTilt", "ZRot")) | {"rlnTomoXShiftAngst": [37.0] * 5}
        rows |= three("rlnCenteredCoordinate{}Angst", CENTRE)
        star.write_star(folder / "tilts/TS.star", [star.new_table(name, tilts)])
        shared["rlnTomoTiltSeriesStarFile"] = ["tilts/TS.star"]
        star.write_star(folder / "tomograms.star", [star.new_table("global", shared)])
    optics = {"rlnOpticsGroup": [1], "rlnImagePixelSize": [PIXEL], "rlnImageSize": [BOX], **LENS}
    optics["rlnCtfDataAreCtfPremultiplied"] = [1]
    general = replace(star.new_table("general", {"rlnTomoSubTomosAre2DStacks": [1]}), pairs=True)
    star.write_star(
        folder / "particles.star", [general, star.new_table("optics", optics), star.new_table("particles", rows)]
    )
    for i in range(N):
        marks = 10 * i + np.flatnonzero(VISIBLE[i] | (dialect == "old"))
        mrc.write_stack(folder / f"stacks/{i}.mrcs", [marks[:, None, None] * np.ones((BOX, BOX))], PIXEL)
    return folder / "particles.star"


def write_rows(folder):
    """Warp 1's layout, with the particles' rows interleaved."""
    order = np.argsort(DOSE[TILT], kind="stable")
    rows = {label: value * len(order) for label, value in LENS.items()}
    rows |= {"rlnMagnification": [1e4] * len(order), "rlnDetectorPixelSize": [PIXEL] * len(order)}
    angles = Rotation.from_matrix(POSES).inv().as_euler("ZYZ", degrees=True)
    varying = three("rlnAngle{}", angles, ("Rot", "Tilt", "Psi")) | three("rlnOrigin{}", SHIFTS / PIXEL, "XY")
    varying |= {"rlnDefocusU": DEFOCI, "rlnDefocusV": DEFOCI, "rlnCtfBfactor": -4 * DOSE[TILT]}
    varying |= {"rlnCtfScalefactor": SCALE[TILT], "rlnMicrographName": [f"TS_{f}.mrc" for f in TILT]}
    varying |= {"rlnGroupName": [f"TS_{i:07d}" for i in OWNER], "rlnRandomSubset": OWNER // 2 + 1}
    varying["rlnImageName"] = [f"{i + 1}@all.mrcs" for i in range(len(order))]
    mrc.write_stack(folder / "all.mrcs", [MARKS[:, None, None] * np.ones((BOX, BOX))], PIXEL)
    rows |= {label: np.asarray(values)[order] for label, values in varying.items()}
    star.write_star(folder / "particles.star", [star.new_table("", rows)])
    return folder / "particles.star"


@pytest.fixture(params=["relion", "old", "new", "rows"])
def listing(request, tmp_path):
    return write_rows(tmp_path) if request.param == "rows" else write_stacks(tmp_path, request.param)


def marks(particles):
    return particles.stacks.read(np.arange(len(particles.acquisition.owner)))[:, 0, 0].astype(int)


def test_each_image_has_its_pose_shift_defocus_dose_and_pixels(listing):
    particles = read_particles(listing)
    a, image = particles.acquisition, np.searchsorted(MARKS, marks(particles))
    assert sorted(marks(particles)) == MARKS.tolist() and (a.owner == OWNER[image]).all() and not particles.warnings
    assert np.allclose(a.rotations, POSES[image], atol=1e-6) and np.allclose(a.shifts, SHIFTS[image], atol=1e-5)
    assert np.allclose(a.ctf[:, 0], DEFOCI[image]) and np.allclose(a.ctf[:, 8], SCALE[TILT[image]])
    assert np.allclose(a.ctf[:, 7] / 4 if a.dose is None else a.dose, DOSE[TILT[image]])
    assert len(set(zip(a.micrograph, TILT[image], strict=True))) == len(set(a.micrograph)) == 5
    labels = particles.stacks.name_column(np.array([2]))
    assert labels["rlnTomoName"][0].startswith("TS")
    if particles.tilts.tomograms:
        assert np.allclose([labels[f"rlnCenteredCoordinate{c}Angst"][0] for c in "XYZ"], (CENTRE - MOVE)[2])


def test_the_dose_limits_the_tilts_but_not_a_subset(listing):
    particles = read_particles(listing, max_dose=5)
    assert sorted(marks(particles)) == MARKS[DOSE[TILT] <= 5].tolist()
    subset = listing.parent / "Select/subset.star"
    relion_writer.write_particles(subset, particles, np.array([1, 2]), {"specvolsCoord1": [0.5, 1.5]})
    found = read_particles(next(iter(relion_writer.companions(subset, particles)), subset))
    assert len(found) == 2 and sorted(marks(found)) == MARKS[(OWNER == 1) | (OWNER == 2)].tolist()
    assert read_embedding(subset, found).tolist() == [[0.5], [1.5]]
    if particles.tilts.tomograms:
        assert starfile.read(subset)["general"] == {"rlnTomoSubTomosAre2DStacks": 1}


def test_symmetry_copies_are_whole_series(listing):
    particles, group = read_particles(listing), symmetry.operators("C3")
    relion_writer.write_expanded(listing.with_name("c3.star"), particles, group)
    a, found = particles.acquisition, read_particles(listing.with_name("c3.star")).acquisition
    assert found.image.tolist() == np.repeat(np.arange(N), 3).tolist()
    for copy, turn in enumerate(group):
        copies = found.take(np.arange(copy, 3 * N, 3))
        assert np.allclose(copies.rotations, a.rotations @ turn, atol=1e-6) and np.allclose(copies.shifts, a.shifts)


def test_a_refined_series_moves_as_one_body(listing):
    particles = read_particles(listing, max_dose=7)
    turns, moves = Rotation.from_rotvec(ORIGIN / 50).as_matrix(), ORIGIN[::-1] / 2

    def moved(a):
        shifts = a.shifts + np.einsum("mij,mj->mi", a.rotations[:, :2], moves[a.owner])
        return replace(a, rotations=a.rotations @ turns[a.owner], shifts=shifts)

    relion_writer.write_refined(listing.with_name("refined.star"), particles, moved(particles.acquisition))
    found, expected = (
        read_particles(listing.with_name("refined.star")).acquisition,
        moved(read_particles(listing).acquisition),
    )
    assert np.allclose(found.rotations, expected.rotations, atol=1e-6)
    assert np.allclose(found.shifts, expected.shifts, atol=1e-4) and np.allclose(found.ctf[:, 7], expected.ctf[:, 7])


def test_the_engine_weighs_by_dose():
    a = replace(acquisition(6, 16, pixel_size=2.0), dose=np.linspace(0, 100, 6))
    (plain,), (damped,) = (in_memory(one, np.ones((6, 16, 16))).batches(8) for one in (replace(a, dose=None), a))
    k = np.hypot(*plain.points.T).clip(1e-9) / 32
    assert np.allclose(ctf.damage(plain.points / 32), 1 / (2 * (0.245 * k**-1.665 + 2.81)), atol=1e-7)
    expected = plain.weight * np.exp(-a.dose[:, None] / (0.245 * k**-1.665 + 2.81))
    assert np.allclose(damped.weight, expected, rtol=1e-4, atol=1e-9 * expected.max())


def test_a_b_factor_per_dose_replaces_the_curve(tmp_path):
    listing = write_stacks(tmp_path, "relion")
    edit(tmp_path / "tomograms.star", 0, rlnCtfBfactorPerElectronDose=3, rlnTomoDefocusSlope=0.5)
    a = read_particles(listing).acquisition
    assert not a.dose.any() and np.allclose(a.ctf[:, 7], 3 * DOSE[TILT])
    assert np.allclose(a.ctf[:, 0], (DEFOCI + DEFOCUS[TILT]) / 2)


def test_a_scale_group_is_not_a_particle(tmp_path):
    a, rows = acquisition(60, BOX), np.arange(60)
    listing = write_project(tmp_path, a, np.zeros((60, BOX, BOX)))
    for micrographs in (rows // 10, rows):
        edit(listing, 1, rlnGroupName=rows // 10, rlnMicrographName=micrographs, rlnRandomSubset=rows // 30 + 1)
        assert len(read_particles(listing)) == 60
    relion_writer.write_particles(tmp_path / "subset.star", read_particles(listing, tilt_series=True), np.arange(4))
    assert len(read_particles(tmp_path / "subset.star")) == 4
    assert len(read_particles(write_rows(tmp_path), tilt_series=False)) == len(MARKS)


def test_a_particle_with_no_visible_tilt_is_left_out_alone(simulated):
    listing = simulated[1].stacks.listing
    copy = set_cell(
        shutil.copy(listing, listing.with_name("copy.star")), 2, "rlnTomoVisibleFrames", 7, f"[{'0,' * 8}0]"
    )
    a = read_particles(copy).acquisition
    assert a.owner[a.unusable != ""].tolist() == [7] and len(a) == 60


def shorten(path):
    (table,) = star.read_star(path)
    star.write_star(path, [table.take(range(4))])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "tomograms.star").unlink(), "no tomograms file"),
        (lambda f: (f / "tilts/TS.star").unlink(), "tilt table tilts/TS.star, which is missing"),
        (lambda f: shorten(f / "tilts/TS.star"), "row 1 .* 5 flags, but the tilt table .* 4 rows"),
        (lambda f: edit(f / "tomograms.star", 0, rlnTomoName="other"), "tomogram TS 0 times"),
        (lambda f: edit(f / "tomograms.star", 0, ["rlnTomoHand"]), "rlnTomoHand"),
        (lambda f: edit(f / "tilts/TS.star", 0, ["rlnMicrographPreExposure"]), "no rlnMicrographPreExposure"),
        (lambda f: set_cell(f / "particles.star", 2, "rlnImageName", 0, "stacks/1.mrcs"), "row 1 .* has 3 images"),
        (lambda f: edit(f / "particles.star", 0, rlnTomoSubTomosAre2DStacks=0), "3D subtomograms. Extract 2D stacks"),
        (lambda f: edit(f / "particles.star", 1, rlnCtfDataAreCtfCorrected=1), "--real_subtomo"),
    ],
)
def test_tables_that_do_not_fit_get_one_error(tmp_path, damage, message):
    listing = write_stacks(tmp_path, "relion")
    damage(tmp_path)
    with pytest.raises(InputError, match=message):
        read_particles(listing)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    points, rng = RNG.uniform(-0.2, 0.2, (200, 3)), np.random.default_rng(0)
    phantom = phantoms.Blobs(lambda state: points, 0.015)
    entry, _ = write_tilt_series(tmp_path_factory.mktemp("tilts"), phantom, np.zeros((60, 1)), 9, 32, 4, 3, rng, False)
    return phantom, read_particles(entry)


def test_a_simulated_series_holds_its_signal_and_noise(simulated):
    phantom, particles = simulated
    a, rows = particles.acquisition, np.arange(4, 540, 9)
    clean = clean_images(phantom, replace(a.with_images(rows), counts=None))
    assert relative_error(particles.stacks.read(rows), clean) ** 2 == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("extraction", ["raw", "premultiplied", "premultiplied wrongly"])
def test_the_defocus_hand_is_checked_against_the_images(simulated, extraction):
    _, particles = simulated
    right, depth, images = particles.acquisition, particles.tilts.depth, np.arange(540)
    pixels = particles.stacks.read(images)
    if extraction != "raw":
        right = replace(right, groups=(replace(right.groups[0], premultiplied=True),))
    wrong = Corrections(other_hand=True).apply(right, depth)
    if extraction != "raw":
        k = np.stack(np.meshgrid(fft.rfftfreq(32, 4), fft.fftfreq(32, 4)), -1).reshape(-1, 2)
        used = np.multiply(*ctf.contrast(wrong if "wrongly" in extraction else right, images, k))
        pixels = fft.irfft2(fft.rfft2(pixels) * used.reshape(540, 32, -1))
    found = preparation.examine(wrong, pixels.__getitem__, depth=-depth, may_turn_hand=True)
    assert len(found.warnings) == 1 and "other defocus hand" in found.warnings[0]
    assert found.corrections.other_hand == ("wrongly" not in extraction)
    if "wrongly" not in extraction:
        assert not preparation.examine(right, pixels.__getitem__, depth=depth, may_turn_hand=True).warnings


def test_real_series_are_recognised(real):
    facts = json.loads(ok("info", next(real.glob("tomodrgn/*optimisation_set.star")), "--json").out)
    assert (facts["particles"], facts["tomograms"], facts["stacks_missing"]) == (40, 4, 0)
    assert len(read_particles(next(real.glob("tomodrgn/*angpix-12.star")))) == 40
    facts = json.loads(ok("info", real / "cryodrgn/sta_testing_bin8.star", "--json").out)
    assert (facts["particles"], facts["images"]) == (6, 219) and "tilt series" in facts["kind"]


def test_the_noise_of_real_stacks_shows_the_depth_and_their_hand(real):
    particles = read_particles(next(real.glob("tomodrgn/*optimisation_set.star")))
    a, depth = particles.acquisition, particles.tilts.depth
    found = preparation.examine(a, particles.stacks.read, depth=depth, may_turn_hand=True)

    def misfit(factor):
        """The noise of a premultiplied image follows the squared CTF, here with the depth times `factor`."""
        squared = (
            np.multiply(*found.sample.contrast(Corrections(other_hand=True).apply(a, depth * (1 - factor) / 2))) ** 2
        )
        squared, power = squared / squared.mean(0), np.abs(found.sample.values) ** 2
        variance = squared / squared.mean(1, keepdims=True) + 0.02
        return np.mean(np.log(variance) + power / power.mean(1, keepdims=True) / variance)

    assert found.corrections.other_hand and min([-2, -1.5, -1, -0.5, 0, 1], key=misfit) == -1


def test_real_half_maps_agree_best_with_our_order_of_rotations(real):
    particles = read_particles(next(real.glob("tomodrgn/*optimisation_set.star")))
    a, table = particles.acquisition, particles.listing.table
    pose = relion_matrix(np.column_stack(list(table.columns(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]).values())))[
        a.owner
    ]
    stage = a.rotations @ pose.swapaxes(1, 2)

    def agreement(rotations):
        mean = estimate_mean(Images(replace(a, rotations=rotations), particles.stacks.read, a.box), screen=False)
        return mean.fsc[0, 4:12].mean()

    ours = agreement(a.rotations)
    others = [agreement(poses) for poses in (stage.swapaxes(1, 2) @ pose, pose @ stage, stage @ pose.swapaxes(1, 2))]
    assert ours > 0.2 and ours > 1.5 * max(others)
