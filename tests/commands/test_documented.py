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
from PIL import Image
from support import ROOT, needs_relion, ok

from specvols_cli.commands.main import COMMANDS, cli
from specvols_cli.formats.io import star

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


def test_the_readme(project):
    lines = shell_lines("README.md")
    others = [line.split("#")[0].strip() for line in lines if not line.startswith("specvols")]
    assert others == ["pip install .", "make demo", "make test"]  # .ci/run does these
    for line in lines:
        if line.startswith("specvols"):
            run_line(line)
    assert (project / "movie/preview.gif").exists()


@needs_relion
def test_the_tutorial(project):
    for line in shell_lines("docs/tutorial.md"):
        run_line(line)
    assert (project / "movie/movie.cxc").exists() and (project / "state1.mrc").exists()


def test_the_examples_in_the_help(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in [cli, *(cli.get_command(click.Context(cli), name) for name in COMMANDS)]:
        lines = command.help.split("Example:")[1].strip().splitlines()
        assert lines and (command is cli or lines[0].split()[1] == command.name)
        for line in lines:
            run_line(line)


def test_every_option_is_documented():
    text = (ROOT / "docs/commands.md").read_text()
    for name in COMMANDS:
        for option in cli.get_command(click.Context(cli), name).params:
            if isinstance(option, click.Option):
                assert any(re.search(rf"{flag}\b", text) for flag in option.opts), option.opts


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.parametrize(("name", "count"), [("clock2d", 3), ("clock3d", 3), ("spin", 4), ("stretch", 4)])
def test_the_papers_experiments(tmp_path, name, count):
    done = subprocess.run(
        ["bash", ROOT / f"examples/{name}.sh", tmp_path, "quick"], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    drawn = [np.array(Image.open(path).convert("L")) for path in tmp_path.glob("*.png")]
    assert len(drawn) == count and all(picture.std() > 5 for picture in drawn)
