"""Files written by other software are read, or refused by name. test_relion.py checks their projections."""

import json

import numpy as np
import pytest
from support import ok, refused

from specvols_cli.formats.particles.reader import read_particles


@pytest.mark.parametrize(
    ("name", "count", "box", "pixel_size"),
    [
        ("aspire/sample_particles_relion30.star", 17, 200, 1.338),
        ("aspire/sample_particles_relion31.star", 17, 200, 1.4),
        ("cryodrgn/relion31.star", 5, 256, 2.806),
    ],
)
def test_read_with_images(real, name, count, box, pixel_size):
    facts = json.loads(ok("info", real / name, "--json").out)
    assert (facts["particles"], facts["box"], facts["stacks_missing"]) == (count, box, 0)
    assert facts["pixel_size"] == pytest.approx(pixel_size, abs=1e-3)
    images = read_particles(real / name).stacks.read(np.arange(count))
    assert images.shape == (count, box, box) and 0.5 < images.std() < 2


@pytest.mark.parametrize(
    ("name", "count", "box", "stack"),
    [
        ("cryodrgn/relion31.6opticsgroups.star", 139, 196, "_shiny.mrcs"),
        ("cryodrgn/relion5.star", 17, 448, "toy_images"),
        ("cryodrgn/cryosparc_P12_J24_001_particles.cs", 2019, 180, "J19/extract/"),
        ("emtable/run_it016_data.star", 4748, 256, "Polish/job028/"),
    ],
)
def test_metadata_is_read_and_a_run_names_the_missing_stack(real, tmp_path, name, count, box, stack):
    facts = json.loads(ok("info", real / name, "--json").out)
    assert (facts["particles"], facts["box"], facts["stacks_missing"]) == (count, box, facts["stacks"])
    refused("run", real / name, "-o", tmp_path / "job", naming=["cannot find the stack", stack])
    assert not (tmp_path / "job").exists()


def test_optics_and_half_sets_are_kept(real):
    groups = read_particles(real / "cryodrgn/relion31.6opticsgroups.star").acquisition.groups
    assert len(groups) == 6 and {round(group.pixel_size, 2) for group in groups} == {1.24, 1.25}
    assert groups[0].magnification == (1.011472, 0.004231, 0.004560, 1.008858)
    assert (len(groups[0].odd_zernike), len(groups[0].even_zernike)) == (6, 9)
    assert read_particles(real / "cryodrgn/relion5.star").acquisition.ctf[0, 3] == 100
    assert read_particles(real / "cryodrgn/cryosparc_P12_J24_001_particles.cs").acquisition.pixel_size == pytest.approx(
        2.95
    )
    refined = read_particles(real / "emtable/run_it016_data.star").acquisition
    assert refined.half[6] == 1 and abs(refined.half.mean() - 0.5) < 0.02


@pytest.mark.parametrize(
    ("pattern", "reason"),
    [
        ("aspire/sample_data_model.star", "model file"),
        ("cryodrgn/cryosparc_J2_particles_exported.cs", "only 2D class alignments"),
        ("cryodrgn/empiar_10076_7.star", "no poses"),
        ("emtable/run_it016_optimiser.star", "Refine3D/job029/run_it016_data.star"),
        ("scipion/input_particles.star", "no poses"),
    ],
)
def test_refused(real, tmp_path, pattern, reason):
    (path,) = real.glob(pattern)
    refused("run", path, "-o", tmp_path / "job", naming=[path.name, reason])


def test_tilt_images_draw_a_warning(real):
    assert "tilt series" in ok("info", real / "cryodrgn/sta_testing_bin8.star").out


def test_a_crystallographic_map_is_no_mask(real, tiny):
    refused(
        "mean",
        tiny / "data/particles.star",
        "-o",
        tiny / "new",
        "--mask",
        real / "mrcfile/EMD-3001.map",
        naming="not a cube",
    )


def test_an_atomic_model_can_be_imaged(real, tmp_path):
    ok("simulate", "model", real / "pdb_2r9r/2r9r.cif", "-o", tmp_path, "--box", 32, "-n", 3)
    assert read_particles(tmp_path / "particles.star").stacks.read(np.arange(3)).std() > 0
