"""Every command that the README, the tutorial, the help and the examples show is run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest
from support import ROOT, needs_relion, ok, predicted_share, relative_error

from specvols_cli import Job
from specvols_cli.commands.main import COMMANDS, cli
from specvols_cli.formats.io import star
from specvols_cli.simulation import scenes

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


@pytest.fixture
def project(spin, tmp_path, monkeypatch):
    """A RELION project folder, as the working directory."""
    star.write_star(tmp_path / "Refine3D/job012/run_data.star", star.read_star(spin / "data/particles.star"))
    (tmp_path / "particles.mrcs").symlink_to(spin / "data/particles.mrcs")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_readme(project):
    lines = shell_lines("README.md")
    others = [line.split("#")[0].strip() for line in lines if not line.startswith("specvols")]
    assert others == ["pip install .", "make demo", "make test"]  # .ci/run does these
    for line in lines:
        if line.startswith("specvols"):
            run_line(line)
    assert (project / "movie/preview.gif").exists()


@pytest.mark.slow
@needs_relion
def test_the_tutorial(project):
    for line in shell_lines("docs/guide/tutorial.md"):
        run_line(line)
    assert (project / "movie/movie.cxc").exists() and (project / "state1.mrc").exists()


@pytest.mark.slow
def test_the_examples_in_the_help(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in [cli, *(cli.get_command(click.Context(cli), name) for name in COMMANDS)]:
        lines = command.help.split("Example:")[1].strip().splitlines()
        assert lines and (command is cli or lines[0].split()[1] == command.name)
        for line in lines:
            run_line(line)


def test_every_option_is_documented():
    text = (ROOT / "docs/reference/commands.md").read_text()
    for name in COMMANDS:
        for option in cli.get_command(click.Context(cli), name).params:
            if isinstance(option, click.Option):
                assert any(re.search(rf"(?<![\w-]){flag}(?![\w-])", text) for flag in option.opts), option.opts


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            assert not anchor or anchor in anchors_of(target), (page, name, anchor)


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
