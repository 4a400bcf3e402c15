"""`landscape` as users meet it, and the commands that take its states."""

import errno
import shutil
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from landscape_support import ball
from PIL import Image
from support import correlation, invoke, ok, refused, relative_error, spawn, stop_at, volume

import specvols_cli
from specvols_cli.formats.io import mrc, star
from specvols_cli.formats.jobs import landscapes

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent)


@pytest.fixture(scope="module")
def binding(tmp_path_factory):
    """A project of a lump that has a further piece in a quarter of its particles, with its landscape."""
    folder = tmp_path_factory.mktemp("binding")
    body = sum(ball(centre, 0.05) for centre in np.random.default_rng(0).uniform(-0.16, 0.16, (12, 3)))
    for name, values in {"free": body, "bound": body + 1.5 * ball([0.26, 0, 0], 0.05)}.items():
        mrc.write_map(folder / f"{name}.mrc", values, 6)
    mrc.write_map(folder / "site.mrc", np.float32(ball([0.26, 0, 0], 0.1) > 0.5), 6)
    maps = [folder / f"{name}.mrc" for name in ("free", "free", "free", "bound")]
    ok("simulate", "maps", *maps, "-o", folder / "data", "-n", 1600, "--noise", 1)
    ok("run", folder / "data/particles.star", "-o", folder / "job")
    result = ok("landscape", folder / "job", "-o", folder / "landscape", "--maps", "--mask", folder / "site.mrc")
    (folder / "printed.txt").write_text(result.out)
    return folder


@pytest.fixture
def project(binding, tmp_path):
    return shutil.copytree(binding, tmp_path / "project")


def bound(folder):
    return np.load(folder / "data/truth.npz")["states"].ravel() == 3


@pytest.mark.slow
def test_states_shares_and_maps(binding):
    states, nodes = (starfile.read(binding / f"landscape/{name}.star") for name in ("states", "nodes"))
    share = bound(binding).mean()
    assert list(states.rlnClassDistribution) == pytest.approx([1 - share, share], abs=0.015)
    assert states.specvolsShareLow[1] < share < states.specvolsShareHigh[1] < states.specvolsShareLow[1] + 0.06
    assert list(nodes.groupby("rlnClassNumber").rlnClassDistribution.sum()) == pytest.approx(
        [1 - share, share], abs=0.015
    )
    assert all(mrcfile.validate(binding / "landscape" / name) for name in nodes.rlnReferenceImage)
    first, second = (volume(binding / "landscape" / name) for name in states.rlnReferenceImage)
    true = volume(binding / "bound.mrc") - volume(binding / "free.mrc")
    assert correlation(second - first, true) > 0.95
    scale = np.vdot(first, volume(binding / "free.mrc")) / np.sum(volume(binding / "free.mrc") ** 2)
    assert np.vdot(second - first, true) / np.vdot(true, true) == pytest.approx(scale, rel=0.1)
    assert landscapes.CAVEAT in (binding / "printed.txt").read_text()
    assert all(np.array(Image.open(binding / f"landscape/landscape_{d}d.png")).std() > 5 for d in (1, 2))


def test_empty_nodes_lie_in_order_between_the_states(binding):
    found = landscapes.stored(binding / "landscape")[0]
    assert (found.node_shares < 1e-6).any()
    for values in (found.node_points, found.node_weights):
        assert (
            abs(correlation(values @ (values[found.peaks[1]] - values[found.peaks[0]]), found.node_axes[:, 0])) > 0.98
        )


def test_particles_keep_their_rows_and_gain_a_class(binding):
    before, after = (starfile.read(binding / f"{name}/particles.star") for name in ("data", "landscape"))
    assert after["optics"].equals(before["optics"])
    assert after["particles"][before["particles"].columns].equals(before["particles"])
    assert np.mean((after["particles"].rlnClassNumber == 2) == bound(binding)) > 0.97
    assert after["particles"].rlnMaxValueProbDistribution.median() > 0.99
    assert np.abs(after["particles"].specvolsProbability2 - bound(binding)).mean() < 0.03
    assert np.mean(after["particles"].specvolsBound == bound(binding)) > 0.97


def test_occupancy(binding):
    overall, first, second = landscapes.stored(binding / "landscape")[0].occupancies
    assert overall[0] == pytest.approx(bound(binding).mean(), abs=0.015) and overall[2] - overall[1] < 0.06
    assert first[0] < 0.02 and second[0] > 0.98
    assert "occupancy: 2" in (binding / "printed.txt").read_text()


def test_the_piece_is_named_as_a_part(binding):
    ((_, part),) = starfile.read(binding / "landscape/parts.star").iterrows()
    assert part.specvolsOccupancy == pytest.approx(bound(binding).mean(), abs=0.015)
    centre = [part.specvolsCentreXAngst, part.specvolsCentreYAngst, part.specvolsCentreZAngst]
    assert centre == pytest.approx(144 * np.array([0.5, 0.5, 0.76]), abs=6)
    assert correlation(volume(binding / "landscape" / part.rlnMaskName), volume(binding / "site.mrc")) > 0.7
    assert list(starfile.read(binding / "landscape/states.star").specvolsMakeUp) == ["lacks A", "has A"]
    assert not landscapes.stored(binding / "landscape")[0].warnings


def test_the_states_differ_by_the_piece(binding):
    true = volume(binding / "bound.mrc") - volume(binding / "free.mrc")
    difference, z = (volume(binding / f"landscape/differences/state_002_minus_001{end}.mrc") for end in ("", "_z"))
    assert correlation(difference, true) > 0.9
    assert z.ravel()[true.argmax()] > 20


def test_a_region_that_all_particles_have_gets_no_occupancy(project):
    mrc.write_map(project / "far.mrc", np.float32(ball([-0.15, 0, 0], 0.08) > 0.5), 6)
    found = specvols_cli.landscape(project / "job", project / "far", mask=project / "far.mrc")
    assert not len(found.occupancies) and "No occupancy" in found.warnings[0]


def test_select_reconstruct_movie_and_report_take_the_states(project):
    job, given = project / "job", ("--landscape", project / "landscape")
    found = landscapes.latest(specvols_cli.Job(job))
    ok("select", job, *given, "--state", 2, "-o", project / "two.star")
    assert len(star.read_star(project / "two.star")[-1].rows) == found.counts[1]
    assert found.verdict in (job / "report.html").read_text()

    ok("reconstruct", job, *given, "-o", project / "maps")
    assert list(starfile.read(project / "maps/states.star").rlnClassDistribution) == pytest.approx(found.shares)
    true = volume(project / "bound.mrc") - volume(project / "free.mrc")
    assert correlation(volume(project / "maps/state_002.mrc") - volume(project / "maps/state_001.mrc"), true) > 0.9
    refused("reconstruct", job, "--states", 3, "-o", project / "landscape", naming="holds a landscape")

    result = ok("movie", job, *given, "--between", 2, 1, "--frames", 5, "-o", project / "movie")
    assert correlation(volume(project / "movie/frame_001.mrc") - volume(project / "movie/frame_005.mrc"), true) > 0.9
    assert "where there are no particles" in result.err
    refused("movie", job, *given, "--between", 1, 3, "-o", project / "other", naming="no state 3")
    refused("movie", job, *given, "--between", 1, 1, "-o", project / "other", naming="begins where it ends")
    path = starfile.read(project / "landscape/paths.star")
    assert list(path.specvolsNode.iloc[[0, -1]]) == list(found.peaks + 1) and path.specvolsFreeEnergy.max() > 3

    ok("specvols", job, "--force")
    assert landscapes.latest(specvols_cli.Job(job)) is None
    refused("select", job, *given, "--state", 1, "-o", project / "stale.star", naming="made from other results")


def test_a_finished_landscape_is_kept(project):
    command = ("landscape", project / "job", "-o", project / "landscape")
    assert "up to date" in ok(*command, "--maps", "--mask", project / "site.mrc").err
    refused(*command, "--states", 1, naming="--force")
    assert "1 state was asked for" in ok(*command, "--states", 1, "--force").out
    assert [path.name for path in (project / "landscape").glob("**/*.mrc")] == ["part_001.mrc"]


def test_a_full_disk_leaves_the_earlier_landscape_whole(project, monkeypatch):
    def full(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = project / "landscape"
    before = {path: path.read_bytes() for path in folder.rglob("[!.]*.*") if path.suffix != ".log"}
    monkeypatch.setattr(Path, "write_bytes", full)  # the plots, which come after the tables
    refused("landscape", project / "job", "-o", folder, "--force", naming="No space left")
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.slow
def test_a_released_landscape_is_kept_and_can_be_replaced(project):
    folder = project / "landscape"
    arrays = dict(np.load(folder / "landscape.npz"))
    later = ("record", "memberships", "having", "parts")
    arrays = {name: values for name, values in arrays.items() if not name.startswith(later)}
    for name in ("parts", "differences"):
        shutil.rmtree(folder / name)
    (folder / "parts.star").unlink()
    np.savez(folder / "landscape.npz", **arrays | {"format_version": 1})
    theirs = shutil.copy(project / "site.mrc", folder / "state_900.mrc")
    command = ("landscape", project / "job", "-o", folder)
    assert "up to date" in ok(*command, "--maps", "--mask", project / "site.mrc").err
    specvols_cli.landscape(specvols_cli.Job(project / "job"), folder, force=True)
    assert sorted(folder.glob("**/*.mrc")) == [folder / "parts/part_001.mrc", theirs]


def test_the_states_are_listed_as_references_for_relion(binding):
    blocks = starfile.read(binding / "landscape/references.star", always_dict=True)
    listed = [Path(name).resolve() for name in blocks["model_classes"].rlnReferenceImage]
    assert listed == sorted(binding.resolve().glob("landscape/state_*.mrc")) and len(listed) == 2


def test_bad_requests(project):
    job, before = project / "job", (project / "data/particles.star").read_bytes()
    refused("landscape", job, "-o", project / "data", "--force", naming="is an input")
    refused("landscape", job, "-o", job, naming="folder of its own")
    refused("landscape", job, "-o", project / "new", "--max-memory", "360M", naming="Raise --max-memory")
    refused("landscape", project / "data", "-o", project / "new", naming="has not been run")
    (project / "mine").mkdir()
    (project / "mine/states.star").write_text("mine")
    refused("landscape", job, "-o", project / "mine", naming="would be overwritten")
    assert invoke("landscape", job, "-o", project / "new", "--states", 0).code == 2
    assert (project / "data/particles.star").read_bytes() == before
    with pytest.raises(specvols_cli.InputError, match="Did you mean maps"):
        specvols_cli.landscape(job, project / "new", map=True)


def test_a_still_molecule_has_one_state(still, tmp_path):
    job = shutil.copytree(still, tmp_path / "still") / "job"
    found = specvols_cli.landscape(job, tmp_path / "landscape", maps=True)
    assert list(found.shares) == [1] and "One state" in found.verdict
    assert correlation(volume(tmp_path / "landscape/state_001.mrc"), volume(job / "mean.mrc")) > 0.99
    refused("landscape", job, "-o", tmp_path / "two", "--states", 2, naming="no motion was detected")


@pytest.mark.slow
def test_an_even_turn_is_one_basin(spin, tmp_path):
    found = specvols_cli.landscape(shutil.copytree(spin, tmp_path / "spin") / "job", tmp_path / "landscape")
    assert len(found.shares) == 1 and "continuum" in found.verdict


@pytest.mark.slow
def test_coordinates_of_another_tool(project):
    np.save(project / "z.npy", bound(project)[:, None] + np.random.default_rng(0).normal(0, 0.3, (1600, 2)))
    ok("run", project / "data/particles.star", "-o", project / "other", "--coords", project / "z.npy", "-r", 4)
    found = specvols_cli.landscape(project / "other", project / "new")
    assert found.shares[1:] == pytest.approx([bound(project).mean()], abs=0.02)


def assert_same(folder, other):
    ours, theirs = landscapes.stored(folder)[0], landscapes.stored(other)[0]
    assert ours.shares == pytest.approx(theirs.shares, abs=1e-3)
    assert ours.occupancies == pytest.approx(theirs.occupancies, abs=1e-3)
    assert relative_error(volume(folder / "state_002.mrc"), volume(other / "state_002.mrc")) < 2e-3


def test_a_stopped_landscape_resumes(project, monkeypatch):
    stop_at(monkeypatch, [2])
    command = ("landscape", project / "job", "-o", project / "new", "--maps", "--mask", project / "site.mrc")
    refused(*command, naming="stopped by SIGTERM")
    assert "resuming after" in ok(*command).err
    assert_same(project / "new", project / "landscape")
    assert not list((project / "new").glob(".checkpoint*"))


@pytest.mark.slow
@pytest.mark.skipif(not MPIRUN, reason="the mpich and mpi4py packages are not installed")
def test_ranks_give_the_same_landscape(project):
    command = ("landscape", project / "job", "-o", project / "new", "--maps", "--mask", project / "site.mrc")
    result = spawn(*command, prefix=[MPIRUN, "-n", "2"])
    assert result.code == 0 and result.out.count("state 1:") == 1, result.err
    assert_same(project / "new", project / "landscape")
