"""The STAR reader, by seeded properties and against starfile."""

import random

import numpy as np
import pytest
import starfile
from support import acquisition

from specvols_cli.formats.io import star
from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.relion import writer as relion_writer
from specvols_cli.runtime.errors import InputError

STACKS = [
    "a.mrcs",
    "bob's.mrcs",
    "a#1.mrcs",
    "my stacks/é 粒子.mrcs",
    "data_x/loop_.mrcs",
    "007.mrc:mrcs",
    "x\u00a0y.mrcs",
]


def clean_tables(seed):
    rng = random.Random(seed)
    names = [f"{i + 1}@{rng.choice(STACKS)}" for i in range(12)]
    return relion_writer.relion_tables(acquisition(12, 16, seed, odd_zernike=(1.0, 2.0), beam_tilt=(0.1, 0.2)), names)


def untidy(tables, rng):
    """The same content with any order, spacing, comments, quotes, line ends and encoding."""

    def gap():
        return rng.choice([" ", "\t", "   ", " \t "])

    def clutter():
        return rng.choice([[], [], [], [""], ['# it\'s a "comment" data_x'], [gap()]])

    lines = []
    for table in rng.sample(tables, len(tables)):
        order = rng.sample(range(len(table.labels)), len(table.labels))
        lines += [*clutter(), f"data_{table.name}", *clutter(), "loop_" + gap()]
        for i in order:
            lines += [f"_{table.labels[i]}" + rng.choice(["", f" #{rng.randrange(99)}", "\t#1"]), *clutter()]
        for row in table.rows:
            fields = [
                f"'{field}'" if field[0] != '"' and rng.random() < 0.1 else field for field in star.split_fields(row)
            ]
            lines += [gap() + gap().join(fields[i] for i in order) + rng.choice(["", gap(), " # note"]), *clutter()]
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines) + rng.choice(["", "\n", "\n\ndata_empty\n"])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]))


@pytest.mark.parametrize("seed", range(60))
def test_layout_never_changes_the_result(tmp_path, seed):
    star.write_star(tmp_path / "clean.star", clean_tables(seed))
    (tmp_path / "untidy.star").write_bytes(untidy(clean_tables(seed), random.Random(seed)))
    clean, found = (read_particles(tmp_path / name) for name in ("clean.star", "untidy.star"))
    assert found.digest == clean.digest
    assert set(found.stacks.names) <= {name.removesuffix(":mrcs") for name in STACKS}
    assert np.allclose(found.acquisition.rotations, acquisition(12, 16, seed).rotations, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_a_damaged_row_is_refused_by_number(tmp_path, seed):
    rng, (optics, table) = random.Random(seed), clean_tables(seed)
    row = rng.randrange(12)
    fields = star.split_fields(table.rows[row])
    place = rng.randrange(1, len(fields))
    fields[place : place + 1] = rng.choice(
        [[], [fields[place]] * 2, ["abc"], ["nan"], ["inf"], ["1,5"], ["1_0"], ['""']]
    )
    table.rows[row] = " ".join(fields)
    star.write_star(tmp_path / "p.star", [optics, table])
    with pytest.raises(InputError, match=rf"p.star, row {row + 1} of data_particles"):
        read_particles(tmp_path / "p.star")


@pytest.mark.parametrize("seed", range(150))
def test_arbitrary_damage_never_crashes(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "p.star"
    star.write_star(path, clean_tables(0))
    content = bytearray(path.read_bytes())
    start = rng.randrange(len(content))
    content[start : start + rng.choice([0, 1, 30, 10_000])] = rng.choice(
        [b"", b"\n", rng.randbytes(3), b"\nloop_\n", b"-"]
    )
    path.write_bytes(content)
    try:
        assert 0 < len(read_particles(path)) <= 12
    except InputError as error:
        assert "p.star" in str(error)


def test_starfile_reads_what_we_write_and_we_read_what_it_writes(tmp_path):
    tables = relion_writer.relion_tables(acquisition(5, 16), [f"{i}@a b.mrcs" for i in range(1, 6)])
    star.write_star(tmp_path / "ours.star", tables)
    theirs = starfile.read(tmp_path / "ours.star")
    assert np.allclose(theirs["particles"]["rlnDefocusU"], tables[1].columns(["rlnDefocusU"])["rlnDefocusU"])
    starfile.write(
        {"optics": theirs["optics"].iloc[0].to_dict(), "particles": theirs["particles"]}, tmp_path / "pairs.star"
    )
    found = read_particles(tmp_path / "pairs.star")
    assert found.stacks.names == ["a b.mrcs"] and np.allclose(found.acquisition.ctf, acquisition(5, 16).ctf, atol=1e-4)
