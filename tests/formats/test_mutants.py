"""Seeded damage to valid files of every kind: each mutant is read or gets one clear error, in little memory."""

import random
import re
import tracemalloc

import numpy as np
import pytest
from files_support import cs_fields, write_cs
from support import acquisition, lump, write_project

from specvols_cli.formats.io import mrc
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.user import maps as user_maps
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.pipeline.tools.simulate_tilts import write_tilt_series
from specvols_cli.runtime.errors import InputError

N, BOX = 24, 8
MUTANTS = 60  # of each file
MOST_BYTES = 30 << 20
WORDS = [b"nan", b"-inf", b"1e308", b"-1", b"0", b"99999999999999999999", b"", b'"', b"[", b"\0", b"1,5", b"\xff"]
NUMBERS = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\0\xc0\x7f", b"\0\0\x80\x7f", b"\xff\xff\0\0"]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, a, rng = (
        tmp_path_factory.mktemp("mutants"),
        acquisition(N, BOX, odd_zernike=(1.0, 2.0)),
        np.random.default_rng(0),
    )
    write_project(folder, a, rng.standard_normal((N, BOX, BOX)))
    write_cs(folder / "p.cs", cs_fields(a) | {"ctf/trefoil_A": np.ones((N, 2))})
    mrc.write_map(folder / "mask.mrc", np.ones((6, 6, 6)), 20)
    points = rng.standard_normal((N, 2))
    np.savetxt(folder / "z.csv", np.c_[np.arange(N), points], "%g", ",", header="row,a,b", comments="")
    np.save(folder / "z.npy", points)
    np.savez_compressed(folder / "z.npz", coords=points)
    write_tilt_series(folder / "tilts", lump(), np.zeros((3, 1)), 5, BOX, 20, 1, rng, False)
    return folder


def mutant(content, rng):
    start = rng.randrange(min(len(content), rng.choice([100, 1024, len(content)])))
    words, lines = list(re.finditer(rb"[-\w.]+", content)), content.split(b"\n")
    word, line = rng.choice(words), rng.randrange(len(lines))
    return rng.choice(
        [
            content[:start],
            content[:start] + rng.randbytes(3) + content[start + rng.choice([0, 3]) :],
            content[: start & ~3] + rng.choice(NUMBERS) + content[(start & ~3) + 4 :],
            *[content[: word.start()] + rng.choice(WORDS) + content[word.end() :]] * 2,
            b"\n".join(lines[:line] + [lines[line]] * rng.choice([0, 2]) + lines[line + 1 :]),
        ]
    )


def use_particles(path):
    particles = read_particles(path)
    a = particles.acquisition
    particles.stacks.check(np.array([group.box for group in a.groups])[a.group])
    assert all(np.isfinite(values).all() for values in (a.rotations, a.shifts, a.gain, 0 if a.ctf is None else a.ctf))
    assert particles.digest and particles.stacks.read(a.first[:1]).ndim == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    ["particles.star", "p.cs", "particles.mrcs", "mask.mrc", "z.csv", "z.npy", "z.npz"]
    + [f"tilts/{name}.star" for name in ("particles", "tomograms", "optimisation_set")],
)
def test_mutants(project, name):
    path, particles, rng = project / name, read_particles(project / "particles.star"), random.Random(name)
    original, refusals = path.read_bytes(), 0
    tracemalloc.start()
    try:
        for _ in range(MUTANTS):
            path.write_bytes(mutant(original, rng))
            try:
                if name.startswith("z."):
                    assert np.isfinite(read_embedding(path, particles)).all()
                elif name == "mask.mrc":
                    assert np.isfinite(user_maps.read_mask(path, BOX, 216, BOX)).all()
                elif name.startswith("tilts"):
                    use_particles(project / "tilts/optimisation_set.star")
                else:
                    use_particles(project / name.replace(".mrcs", ".star"))
            except InputError as error:
                refusals += 1
                assert str(project) in str(error) and "\n" not in str(error)
        assert refusals and tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
        path.write_bytes(original)
