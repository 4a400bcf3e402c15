"""`landscape` on several conditions, on a symmetric molecule, and on a part that moves."""

import shutil

import mrcfile
import numpy as np
import pytest
import starfile
from landscape_support import ball
from PIL import Image
from support import MPIRUN, correlation, needs_mpi, ok, spawn, volume

import specvols_cli
from specvols_cli.formats.io import mrc
from specvols_cli.formats.jobs import landscapes
from specvols_cli.imaging import symmetry

pytestmark = pytest.mark.slow
NAMES = ["apo", "$with$ 'drug"]


def simulated(folder, maps, n):
    """The particle file, and which of the maps each particle shows."""
    paths = [folder / f"{index}.mrc" for index in range(len(maps))]
    for path, values in zip(paths, maps, strict=True):
        mrc.write_map(path, values, 6)
    ok("simulate", "maps", *paths, "-o", folder / "data", "-n", n, "--noise", 1)
    return folder / "data/particles.star", np.load(folder / "data/truth.npz")["states"].ravel().astype(int)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A piece that is bound to a quarter of one sample and to three quarters of the other."""
    folder = tmp_path_factory.mktemp("samples")
    rng = np.random.default_rng(0)
    body = sum(ball(centre, 0.05) for centre in rng.uniform(-0.16, 0.16, (12, 3)))
    piece = 1.5 * ball([0.26, 0, 0], 0.05)
    mrc.write_map(folder / "site.mrc", np.float32(ball([0.26, 0, 0], 0.1) > 0.5), 6)
    path, bound = simulated(folder, [body, body + piece], 1600)
    second = rng.random(len(bound)) < np.where(bound, 0.75, 0.25)
    tables = starfile.read(path)
    tables["particles"]["rlnMicrographName"] = [f"{int(s)}_{i % 10}.mrc" for i, s in enumerate(second)]
    tables["particles"]["sample"] = np.array(NAMES)[second.astype(int)]
    tables["particles"] = tables["particles"].sort_values("sample", kind="stable")  # so that a rank may lack one
    starfile.write(tables, path)
    ok("run", path, "-o", folder / "job", "--conditions", "sample")
    printed = ok("landscape", folder / "job", "-o", folder / "landscape", "--maps", "--mask", folder / "site.mrc").out
    true = {name: bound[second == index].mean() for index, name in enumerate(NAMES)}
    return folder, true, piece, printed


def test_conditions_have_their_own_shares_and_occupancies(samples):
    folder, true, _, printed = samples
    found = landscapes.stored(folder / "landscape")[0]
    comparison = found.comparison
    expected = [true[name] for name in comparison.names]
    with_piece = found.occupancies[1:, 0].argmax()
    assert comparison.shares[:, with_piece, 0] == pytest.approx(expected, abs=0.02)
    assert comparison.occupancies[:, 0] == pytest.approx(expected, abs=0.02)
    assert list(comparison.micrographs) == [10, 10] and "differ (p < 0.0001)" in printed

    assert abs(comparison.energies[0, 1, 0]) == pytest.approx(2 * np.log(3), abs=0.3)
    table = (folder / "landscape/conditions.star").read_text()
    assert all(table.count(name) == 2 for name in NAMES)
    assert np.array(Image.open(folder / "landscape/conditions.png")).std() > 5


def test_the_conditions_maps_differ_by_the_piece(samples):
    folder, true, piece, _ = samples
    first, second = (true[name] for name in landscapes.stored(folder / "landscape")[0].comparison.names)
    difference, z = (volume(folder / f"landscape/differences/condition_002_minus_001{end}.mrc") for end in ("", "_z"))
    sign = np.sign(second - first)
    assert correlation(sign * difference, piece) > 0.85
    assert sign * z.ravel()[piece.argmax()] > 10
    assert all(mrcfile.validate(path) for path in (folder / "landscape").glob("**/condition*.mrc"))


@pytest.fixture(scope="module")
def trimer(tmp_path_factory):
    """Three sites that are each filled half the time, whatever the others hold."""
    folder = tmp_path_factory.mktemp("trimer")
    operators = symmetry.operators("C3")
    centres = np.random.default_rng(0).uniform(-0.16, 0.16, (5, 3))
    body = sum(ball(centre[::-1], 0.05) for centre in (centres @ operators).reshape(-1, 3))
    pieces = np.array([2 * ball(centre[::-1], 0.05) for centre in operators @ [0.27, 0, 0.1]])
    filled = np.indices((2, 2, 2)).reshape(3, -1).T
    path, shown = simulated(folder, body + np.tensordot(np.float32(filled), pieces, 1), 800)
    ok("run", path, "-o", folder / "job", "--sym", "C3")
    ok("landscape", folder / "job", "-o", folder / "landscape", "--maps")
    return folder, filled[shown], body, pieces


def test_subunits_are_counted(trimer):
    folder, filled, _, _ = trimer
    counts = starfile.read(folder / "landscape/counts.star")
    true = np.bincount(filled.sum(1) if filled.mean() < 0.5 else 3 - filled.sum(1)) / len(filled)
    assert list(counts.rlnClassDistribution) == pytest.approx(true, abs=0.02)
    assert counts.specvolsCouplingLow[0] < 0 < counts.specvolsCouplingHigh[0]
    table = starfile.read(folder / "landscape/subunits.star")["particles"]
    in_rarer = (table.rlnClassNumber == 2).groupby(table.specvolsMolecule).sum()
    assert abs(np.corrcoef(in_rarer, filled.sum(1))[0, 1]) > 0.97


def test_turned_copies_are_one_state_whose_map_is_not_their_average(trimer):
    folder, _, body, pieces = trimer
    states = starfile.read(folder / "landscape/states.star")
    maps = np.array([volume(folder / "landscape" / name) for name in states.rlnReferenceImage])
    design = np.r_[[body], pieces].reshape(4, -1).T
    weights = np.linalg.lstsq(design, maps.reshape(len(maps), -1).T)[0]
    fillings = (weights[1:] / weights[0]).T
    assert np.abs(fillings - np.rint(fillings)).max() < 0.2
    assert sorted(np.rint(fillings).sum(1)) == [0, 1, 2, 3]
    assert starfile.read(folder / "landscape/particles.star")["particles"].specvolsAligned.sum() >= 790


@needs_mpi
def test_ranks_give_the_same_conditions(samples, tmp_path):
    job = shutil.copytree(samples[0], tmp_path / "samples") / "job"
    result = spawn("landscape", job, "-o", job.parent / "ranks", "--maps", prefix=[MPIRUN, "-n", "2"])
    assert result.code == 0, result.err
    ours, theirs = (landscapes.stored(job.parent / name)[0].comparison for name in ("landscape", "ranks"))
    assert theirs.shares == pytest.approx(ours.shares, abs=3e-3)


def test_a_part_that_has_moved_is_not_called_gone(tmp_path):
    body = sum(ball(centre, 0.05) for centre in np.random.default_rng(0).uniform(-0.16, 0.16, (12, 3)))
    path, _ = simulated(tmp_path, [body + 1.5 * ball(centre, 0.05) for centre in ([0.26, 0, 0], [0.2, 0.2, 0])], 800)
    mrc.write_map(tmp_path / "site.mrc", np.float32(ball([0.26, 0, 0], 0.1) > 0.5), 6)
    ok("run", path, "-o", tmp_path / "job")
    found = specvols_cli.landscape(tmp_path / "job", tmp_path / "landscape", mask=tmp_path / "site.mrc")
    assert "moved rather than gone" in found.warnings[0] and not found.parts
