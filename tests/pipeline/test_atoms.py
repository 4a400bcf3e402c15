"""Atomic models: which lie in a map, and where `--atoms` takes them."""

import gzip
from dataclasses import replace
from types import SimpleNamespace

import gemmi
import numpy as np
import pytest
from support import correlation, ok, refused, relative_error, volume, write_pdb

import specvols_cli
from specvols_cli.analysis import atom_fit
from specvols_cli.formats.jobs.results import BodiesResult
from specvols_cli.formats.user.atoms import read_model
from specvols_cli.imaging import fourier
from specvols_cli.pipeline.models import table
from specvols_cli.runtime.errors import InputError
from specvols_cli.simulation import phantoms

FIELD = 160.0


def chain(seed, count=300):
    """A wandering chain, in boxes."""
    rng = np.random.default_rng(seed)
    points = [np.zeros(3)]
    for _ in range(count - 1):
        step = rng.standard_normal(3) - 1.5 * points[-1]
        points.append(points[-1] + 0.05 * step / np.linalg.norm(step))
    return np.array(points)


def reason(points):
    density = phantoms.Blobs(lambda state: chain(0), 0.02).volume(np.zeros((1, 1)), 32)
    density += 0.1 * density.std() * np.random.default_rng(0).standard_normal(density.shape, np.float32)
    return atom_fit.misfit((points + 0.5) * FIELD, np.ones(len(points)), density, FIELD / 32, resolution=12)


def test_a_models_spectrum_is_the_direct_sum():
    points = chain(1, 20)
    kx, ky, kz = fourier.frequencies(8)
    direct = sum(np.exp(-2j * np.pi * (kx * x + ky * y + kz * z)) for x, y, z in points) / 20
    assert np.abs(atom_fit.model_spectrum(points, np.ones(20), 8) - direct * fourier.below_nyquist(8)).max() < 5e-3


def test_a_model_or_a_part_of_it_lies_in_its_map():
    assert reason(chain(0)) is None
    assert reason(chain(0)[chain(0)[:, 0] > np.median(chain(0)[:, 0])]) is None


def test_a_model_that_does_not_is_told_why():
    shift = reason(chain(0) - [0.5, 0.5, 0.4]).partition("Move it by (")[2].partition(")")[0]
    assert np.float64(shift.split(",")) == pytest.approx([80, 80, 64], abs=0.5)
    pixel_size = reason((chain(0) + 0.5) * 1.2 - 0.5).partition("pixel size were ")[2].split()[0]
    assert float(pixel_size) == pytest.approx(6, rel=0.02)
    assert "other hand" in reason(chain(0) * [1, 1, -1])
    assert "another molecule" in reason(chain(2))


@pytest.mark.parametrize(
    "text, naming",
    [
        ("", "no atoms"),
        ("data_x\nloop_\n_a.b\n_a.c\n1\n", "cannot read"),
        ("data_x\n_a.b 1\n", "no atoms"),
        ("ATOM      1  CA  GLY A   1         nan   0.000   0.000  1.00 30.00           C\n", "atom 1"),
    ],
)
def test_a_bad_model_is_refused(tmp_path, text, naming):
    (tmp_path / "model.pdb").write_text(text)
    with pytest.raises(InputError, match=naming):
        read_model(tmp_path / "model.pdb")


CHANNEL = phantoms.channel_points(0)


@pytest.fixture
def hinged(tiny, monkeypatch):
    """A project whose job has the true bodies, and the model of its molecule at rest."""
    angles = np.load(tiny / "data/truth.npz")["states"]
    head = CHANNEL[:, 2] > phantoms.HEAD
    nods = angles * [0, phantoms.HEAD, 0, 1, 0, 0]
    parts = [phantoms.Blobs(lambda state, part=part: CHANNEL[part], 0.04) for part in (~head, head)]
    bodies = SimpleNamespace(
        helps=True,
        volumes=np.array([part.volume(angles[:1], 16) for part in parts]),
        twists=np.stack([0 * nods, nods], 1),
        metrics=np.array([np.eye(6)] * 2),
        nonrigid=0 * specvols_cli.Job(tiny / "job").volumes(),
    )
    monkeypatch.setattr(BodiesResult, "of", lambda job: bodies)
    monkeypatch.setitem(table.MODELS, "bodies", replace(table.MODELS["bodies"], stage="specvols"))
    write_pdb(tiny / "model.pdb", (CHANNEL + 0.5) * 216)
    return tiny


def test_atoms_go_where_the_molecule_went(hinged):
    angles = np.load(hinged / "data/truth.npz")["states"]
    row = angles.argmax()
    written = specvols_cli.reconstruct(hinged / "job", hinged / "maps", rows=[row + 1], atoms=hinged / "model.pdb")
    assert written.atoms == [written.maps[0].with_suffix(".pdb")]
    moved = read_model(written.atoms[0]).positions / 216 - 0.5
    true = phantoms.hinge(CHANNEL, angles[row])
    assert relative_error(moved - CHANNEL, true - CHANNEL) < 0.2  # a voxel of 13 A blurs the joint
    density = phantoms.Blobs(lambda state: moved, 0.04).volume(angles[:1], 16)
    assert correlation(density, volume(written.maps[0])) > 0.99


def test_a_movie_keeps_the_format_and_leaves_no_stale_model(hinged):
    job = hinged / "job"
    movie = hinged / "movie"
    structure = gemmi.read_structure(str(hinged / "model.pdb"))
    structure.setup_entities()
    (hinged / "model.cif.gz").write_bytes(gzip.compress(structure.make_mmcif_document().as_string().encode()))
    ok("movie", job, "-o", movie, "--frames", 3, "--atoms", hinged / "model.cif.gz")
    models = gemmi.read_structure(str(movie / "movie.cif"))
    last = [site.atom.pos.tolist() for site in models[2].all()]
    assert len(models) == 3 and np.allclose(last, read_model(movie / "frame_003.cif").positions)
    assert np.abs(last - read_model(movie / "frame_001.cif").positions).max() > 3
    refused("reconstruct", job, "--rows", 1, "-o", movie, "--atoms", movie / "movie.cif", naming="3 models")

    with (movie / "frame_002.cif").open("a") as file:
        file.write("# refined further\n")
    ok("movie", job, "-o", movie, "--frames", 2, "--force")
    assert [path.name for path in movie.glob("*.cif")] == ["frame_002.cif"]


def test_what_cannot_be_moved_is_refused_before_any_map(hinged):
    wanted = ["reconstruct", hinged / "job", "--rows", 1, "-o", hinged / "maps", "--atoms"]
    refused(*wanted, hinged / "model.pdb", "--model", "specvols", naming="cannot move atoms")
    refused(*wanted, write_pdb(hinged / "centred.pdb", CHANNEL * 216), naming=["centred.pdb", "origin"])
    refused(*wanted, hinged / "absent.pdb", naming="absent.pdb")
    assert not (hinged / "maps").exists()
