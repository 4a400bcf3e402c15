"""`deposit` as a user meets it, with RELION as the witness."""

import csv
import html
import re
import shutil
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import starfile
from files_support import cs_fields, write_cs
from report_support import without_deposit_figures
from support import MPIRUN, invoke, needs_mpi, needs_relion, ok, refused, relative_error, relion, spawn, stop_at, volume

import specvols_cli
from specvols_cli.analysis.quality import last_shell_above
from specvols_cli.analysis.sharpening import Guinier
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.user.atoms import read_model
from specvols_cli.imaging import fourier
from specvols_cli.simulation import phantoms, scenes

FIELD = 68  # angstroms: small, so that ten shells lie beyond 10 A


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A hinge in noisy images, its two states in deposit/, and their description."""
    folder = tmp_path_factory.mktemp("deposit")
    size = ["--box", 32, "--pixel-size", FIELD / 32, "-n", 1200]
    ok("simulate", "hinge", "-o", folder / "data", *size, "--noise", 25)
    ok("run", folder / "data/particles.star", "-o", folder / "job", "-r", 4)
    atoms = [
        f"ATOM  {k:5d}  CA  GLY A{k:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 30.00           C\n"
        for k, (x, y, z) in enumerate((phantoms.channel_points(0) + 0.5) * FIELD, 1)
    ]
    (folder / "model.pdb").write_text("".join(atoms))
    return folder, specvols_cli.deposit(folder / "job", folder / "deposit", states=2, atoms=folder / "model.pdb")


def members(path):
    return np.array([int(name.split("@")[0]) - 1 for name in starfile.read(path)["particles"].rlnImageName])


def map_of(stem, kind):
    return volume(stem.with_name(f"{stem.name}_{kind}.mrc"))


def assert_same(folder, other):
    for path in sorted(folder.glob("*.mrc")):
        assert relative_error(volume(path), volume(other / path.name)) < 1e-3, path


@pytest.mark.slow
def test_the_resolution_is_that_of_the_truth(project, tmp_path):
    folder = shutil.copytree(project[0], tmp_path / "project")  # a job's report shows its latest deposit
    ok("landscape", folder / "job", "-o", tmp_path / "landscape", "--states", 5)  # so small that they miss Nyquist
    with without_deposit_figures():
        deposit = specvols_cli.deposit(folder / "job", tmp_path, landscape=tmp_path / "landscape")
    truth = dict(np.load(folder / "data/truth.npz"))
    ratios, claimed, expected = [], [], []
    for state in deposit.maps:
        stem = tmp_path / state.stem
        rows = members(f"{stem}_particles.star")
        true = scenes.phantom(truth).volume(truth["states"][rows], 32)
        total = map_of(stem, "half1") + map_of(stem, "half2")
        fsc = fourier.shell_correlation(*fourier.to_spectrum(np.array([true, total]) * map_of(stem, "mask")))
        assert len(rows) == state.particles
        ratios.append(state.resolution / (FIELD / last_shell_above(fsc, 0.5)))
        claimed.append(starfile.read(f"{stem}_fsc.star").rlnFourierShellCorrelationCorrected[12:16])
        expected.append(fsc[12:16] ** 2 / (2 - fsc[12:16] ** 2))  # between half-maps, by Rosenthal and Henderson
    assert min(ratios) > 0.85  # two shells: the true curve falls by only about 0.05 in each, so chance moves its end
    assert 0.92 < np.mean(ratios) < 1.12
    assert np.mean(claimed) == pytest.approx(np.mean(expected), abs=0.07)
    assert np.mean(expected) < 0.25  # the curves do come down to the threshold


@pytest.mark.slow
@needs_relion
def test_relion_finds_the_same_resolution(project, tmp_path):
    folder, deposit = project
    stem = folder / "deposit/state_001"
    relion(f"relion_postprocess --i {stem}_half1.mrc --mask {stem}_mask.mrc --auto_bfac --o ./post", tmp_path)
    tables = starfile.read(tmp_path / "post.star")
    theirs = tables["general"]["rlnFinalResolution"]
    assert abs(FIELD / theirs - FIELD / deposit.maps[0].resolution) < 1.1

    # Its B-factor rests on its own random phases, so the two Guinier fits are compared on its FSC.
    fsc = tables["fsc"].rlnFourierShellCorrelationCorrected.to_numpy()
    ours = Guinier.of(map_of(stem, "half1") + map_of(stem, "half2"), fsc, FIELD, theirs)
    assert ours.b_factor == pytest.approx(tables["general"]["rlnBfactorUsedForSharpening"], rel=0.03)


@pytest.mark.slow
def test_the_files_say_what_the_result_does(project):
    folder, deposit = project
    out = folder / "deposit"
    assert len(list(out.glob("*.mrc"))) == 12 and all(mrcfile.validate(path) for path in out.glob("*.mrc"))
    curve = [float(point.find("y").text) for point in ElementTree.parse(out / "state_002_fsc.xml").getroot()]
    assert curve == pytest.approx(
        starfile.read(out / "state_002_fsc.star").rlnFourierShellCorrelationCorrected, abs=1e-5
    )
    assert FIELD / last_shell_above(np.array(curve), 0.143) == pytest.approx(deposit.maps[1].resolution, abs=0.01)
    table = {row[0]: row[1:] for row in csv.reader((out / "processing.csv").read_text().splitlines())}
    assert table["Final particle images (no.)"] == [str(state.particles) for state in deposit.maps]
    assert f"{deposit.maps[0].resolution:.1f}, {deposit.maps[1].resolution:.1f} Å" in (out / "methods.txt").read_text()
    opened = re.findall(r"^open (\S+)", (out / "deposit.cxc").read_text(), re.M)
    assert len(opened) == 8 and all((out / name).exists() for name in opened)
    assert (out / "state_001_fsc.pdf").read_bytes().startswith(b"%PDF")
    page = (folder / "job/report.html").read_text()
    assert "Final particle images (no.)" in page and html.escape(deposit.methods) in page


@pytest.mark.slow
def test_the_hinge_and_the_atoms_move_as_the_particles_do(project):
    folder, deposit = project
    angles = np.load(folder / "data/truth.npz")["states"]
    first, second = (angles[members(folder / f"deposit/state_00{k}_particles.star")].mean(0) for k in (1, 2))
    assert deposit.movements[0].degrees == pytest.approx(np.degrees(abs(second - first))[0], rel=0.2)
    assert any("more than their particles do" in warning for warning in deposit.warnings)
    points = phantoms.channel_points(0)
    true = FIELD * (phantoms.hinge(points, second) - phantoms.hinge(points, first))
    start, end = (read_model(folder / f"deposit/state_00{k}.pdb").positions for k in (1, 2))
    assert relative_error(end - start, true) < 0.4  # unmoved atoms give 1
    assert all(state.model_resolution < 1.3 * state.resolution for state in deposit.maps)


@pytest.mark.slow
def test_a_stopped_deposit_resumes(project, tmp_path, monkeypatch):
    folder, _ = project
    stop_at(monkeypatch, [1])
    command = ("deposit", folder / "job", "--states", 2, "-o", tmp_path)
    refused(*command, naming="stopped by SIGTERM")
    assert not list(tmp_path.glob("*.mrc"))
    assert "resuming after" in ok(*command, "--threads", 2).err
    assert_same(folder / "deposit", tmp_path)


@pytest.mark.slow
@needs_mpi
def test_ranks_give_the_same_deposit(project, tmp_path):
    folder, _ = project
    result = spawn("deposit", folder / "job", "--states", 2, "-o", tmp_path, prefix=[MPIRUN, "-n", "2"])
    assert result.code == 0 and result.out.count("state 1:") == 1, result.err
    assert_same(folder / "deposit", tmp_path)


@pytest.mark.slow
def test_a_deposit_is_replaced_only_on_request_and_whole(tiny):
    job = tiny / "job"
    out = tiny / "deposit"
    ok("landscape", job, "-o", tiny / "landscape", "--states", 2)
    command = ("deposit", job, "--landscape", tiny / "landscape", "-o", out)
    assert ok(*command).out.count("state ") == 2
    assert "up to date" in ok(*command).err
    ok("landscape", job, "-o", tiny / "landscape", "--states", 1, "--force")
    refused(*command, naming="--force")
    (out / "state_002_fsc.txt").write_text("a note")
    ok("deposit", job, "-o", out, "--force")
    assert [path.name for path in out.glob("state_002*")] == ["state_002_fsc.txt"]
    specvols_cli.specvols(job, prior=False, force=True)
    refused("deposit", job, "-o", out, naming="--force")


def test_the_report_drops_a_deposit_of_earlier_results(tiny):
    ok("deposit", tiny / "job", "-o", tiny / "paper")
    assert "For a paper" in (tiny / "job/report.html").read_text()
    ok("run", tiny / "data/particles.star", "-o", tiny / "job", "--force")
    assert "For a paper" not in (tiny / "job/report.html").read_text()


def test_what_cannot_be_deposited_is_refused(tiny):
    job = tiny / "job"
    out = ("-o", tiny / "deposit")
    refused("deposit", job, "-o", job, naming="is a job")
    refused("deposit", job, "--landscape", tiny / "data", *out, naming="no finished landscape")
    refused("deposit", job, "--atoms", tiny / "data/particles.star", *out, naming="particles.star")
    assert not (tiny / "deposit").exists()
    refused("deposit", job, "--states", 100, *out, naming="fewer states")
    refused("deposit", job, "--max-memory", "100M", *out, naming="--max-memory")
    assert invoke("deposit", job, "--states", 2, "--landscape", tiny, *out).code == 2


@pytest.mark.slow
def test_cryosparcs_particles_go_back_to_it(tiny):
    source = write_cs(tiny / "data/particles.cs", cs_fields(read_particles(tiny / "data/particles.star").acquisition))
    ok("mean", source, "-o", tiny / "mean")
    (state,) = specvols_cli.deposit(tiny / "mean", tiny / "deposit").maps
    for suffix in ("star", "cs", "csg"):
        assert len(read_particles(tiny / f"deposit/state_001_particles.{suffix}")) == state.particles


@pytest.mark.slow
def test_a_tilt_series_counts_particles_and_can_be_read_again(tmp_path):
    ok("simulate", "hinge", "-o", tmp_path, "--tilts", 5, "--box", 16, "-n", 80, "--noise", 0.5)
    ok("mean", tmp_path / "optimisation_set.star", "-o", tmp_path / "job")
    (state,) = specvols_cli.deposit(tmp_path / "job", tmp_path / "deposit").maps
    again = read_particles(tmp_path / "deposit/state_001_particles_optimisation_set.star")
    again.check_images()
    assert state.particles == len(again) == 80 and state.resolution < 1.2 * 216 / 8
