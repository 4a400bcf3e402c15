"""Every command that the README, the guide, the help and the examples show is run."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import click
import gemmi
import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from support import ROOT, correlation, needs_relion, ok, predicted_share, relative_error, relion, summary, volume

from specvols_cli import Job
from specvols_cli.commands.main import COMMANDS, cli
from specvols_cli.formats.io import mrc, star
from specvols_cli.simulation import phantoms, scenes

FIRST_PAGE = "docs/guide/start.md"
STATE_MAPS = ("landscape/state_001.mrc", "landscape/state_002.mrc")
NEEDS_A_BROWSER = "docs/guide/report.md"  # its commands take what the page saves; tests/report runs those
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[0] == "specvols":
        ok(*words[1:])
    else:
        subprocess.run(line, shell=True, check=True, capture_output=True, env=ENVIRONMENT)


def shell_lines(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines() if line.strip()]


def follow(page):
    for line in shell_lines(page):
        run_line(line)


@pytest.mark.slow
def test_the_readme(tiny, monkeypatch):
    monkeypatch.chdir(tiny / "data")
    star.write_star(Path("Refine3D/job012/run_data.star"), star.read_star(Path("particles.star")))
    lines = shell_lines("README.md")
    others = [line for line in lines if not line.startswith("specvols")]
    environment = "python3 -m venv .venv && . .venv/bin/activate"
    assert others == [environment, "pip install .", "make demo", "make test"]  # .ci/run does these
    for line in lines:
        if line.startswith("specvols"):
            run_line(line)
    assert Path("movie/preview.gif").exists() and Path("paper/state_001_sharp.mrc").exists()


@pytest.fixture(scope="module")
def practice_folder(tmp_path_factory):
    """An empty folder, after the guide's first page."""
    folder = tmp_path_factory.mktemp("guide")
    with contextlib.chdir(folder):
        follow(FIRST_PAGE)
    return folder


@pytest.fixture
def in_practice_folder(practice_folder, monkeypatch):
    monkeypatch.chdir(practice_folder)


def assert_named_files_exist(page):
    """Those that the page names with their folder, such as `job/mean.mrc`."""
    for name in re.findall(r"`(\w+/[\w/]+\.\w+)`", (ROOT / page).read_text()):
        is_the_readers = name.startswith("Refine3D/")
        assert is_the_readers or any(Path().glob(f"**/{name}")), (page, name)


@pytest.mark.slow
def test_the_guide_leads_from_two_samples_to_a_deposition(in_practice_folder):
    assert_named_files_exist(FIRST_PAGE)
    tilted = np.load("practice/truth.npz")["states"].reshape(2, -1) > 0  # by sample
    results = summary(Path("job"))
    assert results["verdict"].startswith("motion detected") and results["conditions_differ"]

    shares = starfile.read("landscape/conditions.star").query("rlnClassNumber == 2").rlnClassDistribution
    assert list(shares) == pytest.approx(tilted.mean(1), abs=0.02)  # about one error of sampling
    assert starfile.read("landscape/differences.star").specvolsPValue.max() < 0.01

    assert list(pd.read_csv("deposit/movements.csv").degrees) == pytest.approx([20], abs=2)
    for state in ("state_001", "state_002"):
        for kind in ("sharp", "half1", "half2", "mask"):
            assert mrcfile.validate(f"deposit/{state}_{kind}.mrc")
        assert ElementTree.parse(f"deposit/{state}_fsc.xml").findall("coordinate")


@pytest.mark.slow
@needs_relion
def test_relion_reconstructs_a_state_of_the_practice_set(in_practice_folder, tmp_path):
    ok("select", "job", "--landscape", "landscape", "--state", 2, "-o", tmp_path / "tilted.star")
    relion(f"relion_reconstruct --i {tmp_path}/tilted.star --o {tmp_path}/tilted.mrc --ctf", "practice")
    upright, tilted = (correlation(volume(tmp_path / "tilted.mrc"), volume(Path(name))) for name in STATE_MAPS)
    assert tilted > max(upright, 0.9)


def write_what_the_reader_brings():
    """The files that the guide takes to be the reader's own: a mask, an atomic model and a symmetric molecule."""
    mean, pixel_size = mrc.read_map(Path("job/mean.mrc"))[:2]
    head = np.zeros_like(mean)
    head[int((0.5 + phantoms.HEAD) * len(head)) :] = 1
    mrc.write_map(Path("site.mrc"), head, pixel_size)

    places = (np.load("practice/truth.npz")["points"] + 0.5) * scenes.FIELD_OF_VIEW
    atoms = [
        f"ATOM  {number:5d}  CA  GLY A{number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 30.00           C\n"
        for number, (x, y, z) in enumerate(places, 1)
    ]
    gemmi.read_pdb_string("".join(atoms)).make_mmcif_document().write_file("model.cif")

    ok("simulate", "two-state", "-o", "Refine3D/job015", "--box", 16, "-n", 200, "--noise", 0.5)
    Path("Refine3D/job015/particles.star").rename("Refine3D/job015/run_data.star")


@pytest.mark.slow
def test_the_other_pages_of_the_guide_go_on_from_there(in_practice_folder):
    write_what_the_reader_brings()
    listed = re.findall(r"^\| \[.*\]\((docs/guide/\S+)\)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert listed[0] == FIRST_PAGE
    for page in listed[1:]:
        if page != NEEDS_A_BROWSER:
            follow(page)
            assert_named_files_exist(page)
    follow("docs/reference/commands.md")

    head_turn = summary(Path("job"))["bodies"][1]["modes"][0]["degrees"]
    assert head_turn == pytest.approx(20, abs=2)
    assert Path("deposit_with_model/state_001.cif").exists()
    assert "rlnTomoName" in pd.read_csv("tilt_particles.csv")


@pytest.mark.slow
def test_the_examples_in_the_help(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in [cli, *(cli.get_command(click.Context(cli), name) for name in COMMANDS)]:
        lines = command.help.split("Example:")[1].strip().splitlines()
        assert lines and (command is cli or lines[0].split()[1] == command.name)
        for line in lines:
            run_line(line)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "figures", "turns"),  # how often the molecule repeats itself in a full turn; None if it does not turn
    [
        ("clock2d", {"faces", "volumes", "embedding"}, 1),
        ("clock3d", {"volumes", "reconstructions", "embedding"}, 1),
        ("spin", {"volumes", "reconstructions", "embedding", "fsc"}, 4),
        ("stretch", {"volumes", "reconstructions", "embedding", "fsc"}, None),
    ],
)
def test_the_papers_experiments_find_what_the_paper_does(tmp_path, name, figures, turns):
    done = subprocess.run(
        ["bash", ROOT / f"examples/{name}.sh", tmp_path, "quick"], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    job = Job(tmp_path / "job")
    truth = dict(np.load(tmp_path / "data/truth.npz"))
    states = truth["states"]

    # The plotted eigenvectors are a chart of the true states.
    chart = np.c_[np.cos(turns * states), np.sin(turns * states)] if turns else states
    charted = predicted_share(job.eigenvectors()[:, 1 : 3 if turns else 4], chart)
    assert charted > (0.95 if turns else 0.8)  # unrelated eigenvectors give 0

    # The particles' maps hold the true motion, and more of it with more volumes.
    rows = np.arange(24)
    true = np.array([scenes.phantom(truth).volume(states[row, None], job.summary()["box"]) for row in rows])
    errors = []
    for r in (3, 15):
        maps = np.tensordot(job.eigenvectors()[rows, :r], job.volumes()[:r], 1)
        errors.append(relative_error(maps - maps.mean(0), true - true.mean(0)))
    assert errors[1] < min(0.7, 0.85 * errors[0])  # the mean alone gives 1
