"""What the commands write outside a job appears whole or not at all, and costs no other file."""

import errno
import itertools
import os
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import invoke, ok, refused

import specvols_cli

# For each command: its output, a first call, and another that replaces what the first wrote.
CALLS = {
    "reconstruct": ("out", "job --states 3 --variance", "job --states 2 --variance -r 2"),
    "movie": ("out", "job --frames 3", "job --frames 2 --force"),
    "select": ("out/s.star", "job --csv out/s.csv", "job --state 1 --csv out/s.csv --force"),
    "fsc": ("out/f.star", "job/mean.mrc job/mask.mrc", "job/mean_half1.mrc job/mean_half2.mrc --force"),
    "simulate": ("out", "still --box 8 -n 5", "still --box 8 -n 6 --force"),
}


@pytest.fixture(autouse=True)
def project(tiny, monkeypatch):
    monkeypatch.chdir(tiny)
    (tiny / "out").mkdir()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def names(folder):
    return {path.name for path in folder.iterdir()}


def with_room_for(files, line):
    """Run a command on a disk that is full after this many files."""
    written = itertools.count()

    def fsync(descriptor):
        if next(written) >= files:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        return invoke(*line.split())


@pytest.mark.slow
@pytest.mark.parametrize("command", CALLS)
def test_a_full_disk_leaves_the_folder_as_it_was(tiny, command):
    output, *calls = CALLS[command]
    for arguments in calls:
        before = contents(tiny / "out")
        for room in range(10):
            result = with_room_for(room, f"{command} {arguments} -o {output}")
            if result.code == 0:
                break
            assert "No space left" in result.err and contents(tiny / "out") == before
        assert result.code == 0 and room == len(contents(tiny / "out")) > 1


def test_a_tilt_series_that_fills_the_disk_can_be_tried_again(tiny):
    line = "simulate still --box 8 -n 4 --tilts 3 -o out"
    assert "No space left" in with_room_for(4, line).err and not contents(tiny / "out")
    ok(*line.split())


def test_what_cannot_fit_is_refused_at_once():
    refused("simulate", "still", "--box", 1024, "-n", 20_000_000, "--tilts", 200, "-o", "out", naming="free")


@pytest.mark.slow
def test_a_killed_command_leaves_nothing_that_lasts(tiny):
    script = (
        "import os, specvols_cli; from specvols_cli.formats.io import star\n"
        "star.write_table = lambda *arguments: os._exit(9)\n"
        "specvols_cli.movie('job', 'out', frames=4, threads=1)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert {name[0] for name in names(tiny / "out")} == {"."}
    ok("movie", "job", "-o", "out", "--frames", 2)
    assert names(tiny / "out") == {
        "frame_001.mrc",
        "frame_002.mrc",
        "movie.cxc",
        "movie.npz",
        "frames.star",
        "preview.gif",
    }


@pytest.mark.parametrize("force", [False, True])
def test_two_movies_in_one_folder_do_not_mix(tiny, monkeypatch, force):
    """The longer one runs from start to end while the shorter one is writing its first frame."""
    files = itertools.count()

    def fsync(descriptor):
        if next(files) == 0:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(specvols_cli.movie, "job", "out", frames=4).result()

    monkeypatch.setattr(os, "fsync", fsync)
    result = invoke("movie", "job", "-o", "out", "--frames", 2, *["--force"] * force)
    assert result.code == (0 if force else 1)
    frames = 2 if force else 4
    assert len(np.load("out/movie.npz")["weights"]) == frames == len(names(tiny / "out")) - 4


def test_only_the_commands_own_maps_are_deleted(tiny):
    foreign = {tiny / "out" / name: b"another program's" for name in ("frame_077.mrc", "state_007.mrc")}
    for path, content in foreign.items():
        path.write_bytes(content)
    shutil.copy("job/mask.mrc", "out/frame_001.mrc")
    refused("movie", "job", "-o", "out", naming=["frame_001.mrc", "--force"])
    for count in (4, 2):
        ok("movie", "job", "-o", "out", "--frames", count, "--force")
        ok("reconstruct", "job", "-o", "out", "--states", count)
    assert foreign.items() <= contents(tiny / "out").items()
    assert len(list(tiny.glob("out/*.mrc"))) == len(foreign) + 2 + 2
    assert "open frame_001.mrc frame_002.mrc vseries" in (tiny / "out/movie.cxc").read_text()


@pytest.mark.parametrize(
    ("line", "role"),
    [
        ("select job -o s.star --csv data/particles.mrcs --force", "the job's input"),
        ("select job -o link.star --force", "the job's input"),
        ("select job -o job/coords.star --force", "a part of the job"),
        ("select job -o s.star --csv job/laplacian.npz --force", "a part of the job"),
        ("select job -o s.star --movie movie --frames 1 --csv movie/movie.npz --force", "an input"),
        ("fsc job/mean.mrc out/particles.mrcs -o out/particles.mrcs --force", "an input"),
        ("fsc job data -o data/truth.npz --force", "an input"),
        ("fsc job data -o data/particles.star --force", "the job's input"),
        ("simulate maps out/particles.mrcs -o out --force", "an input"),
        ("external --in_parts data/particles.star --o data --force", "the job's input"),
        ("external --in_parts data/particles.star --o out", "--force"),
    ],
)
def test_no_output_lands_on_an_input(tiny, line, role):
    os.symlink("data/particles.star", "link.star")
    shutil.copy("job/mean.mrc", "out/particles.mrcs")
    shutil.copy("data/particles.star", "out")
    if "--movie" in line:
        ok("movie", "job", "-o", "movie", "--frames", 2)
    before = contents(tiny)
    refused(*shlex.split(line), naming=role)
    assert before.items() <= contents(tiny).items() and not (tiny / "s.star").exists()


def test_a_map_does_not_replace_a_stack_of_its_name(tiny):
    os.rename("data/particles.mrcs", "out/variance.mrc")
    os.symlink("../out/variance.mrc", "data/particles.mrcs")
    refused("reconstruct", "job", "--variance", "-o", "out", naming="the job's input")


def test_a_failed_csv_does_not_block_the_retry(tiny):
    refused("select", "job", "-o", "out/s.star", "--csv", "job/mean.mrc/s.csv", naming="cannot write")
    ok("select", "job", "-o", "out/s.star", "--csv", f"out/{'s' * 250}.csv")
    assert len(names(tiny / "out")) == 2
