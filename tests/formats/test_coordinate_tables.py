"""Other tools' coordinates, as spreadsheets, pandas, R and NumPy save them."""

import random

import numpy as np
import pandas
import pytest
from files_support import cs_fields, write_cs
from support import acquisition, write_project

from specvols_cli.formats.particles.reader import read_particles
from specvols_cli.formats.user.embedding import read_embedding
from specvols_cli.runtime.errors import InputError

N = 12
A = acquisition(N, 8)
POINTS = np.random.default_rng(1).normal(0, 30, (N, 2)).round(4)
SHUFFLED = np.random.default_rng(2).permutation(N)
NAMES = [f"{row + 1}@particles.mrcs" for row in range(N)]


@pytest.fixture(scope="module")
def particles(tmp_path_factory):
    return read_particles(write_project(tmp_path_factory.mktemp("project"), A, np.zeros((N, 8, 8))))


@pytest.mark.parametrize("seed", range(80))
def test_no_spelling_changes_the_result(particles, tmp_path, seed):
    rng = random.Random(seed)
    separator = rng.choice([",", ", ", ";", "\t", " ", "   ", "|"])
    mark = rng.choice(".,") if separator in ";\t|" else "."
    rows = [[rng.choice(["{}", "{:e}", "{:+.4f}"]).format(x).replace(".", mark) for x in row] for row in POINTS]
    header = rng.choice([None, ["z0", "z1"], ["0", "1"], ["Größe_1", "Z_2"]])
    if header and header[0] != "0" and rng.random() < 0.5:
        rows = [[NAMES[i], *rows[i], "kept"] for i in SHUFFLED]
        header = [rng.choice(["rlnImageName", "RLNIMAGENAME", "file"]), *header, "note"]
    quote, end = rng.choice(["", '"']), rng.choice(["", separator])
    lines = [separator.join(quote + cell + quote for cell in row) + end for row in ([header] if header else []) + rows]
    lines.insert(rng.randrange(1, N), rng.choice(["", separator, "# a comment"]))
    title = rng.choice([[], ["Latent coordinates"], ["sep=" + separator], ["Latent coordinates" + separator, ""]])
    text = rng.choice(["\n", "\r\n", "\r"]).join(title + lines + rng.choice([[], [""], [separator] * 2]))
    (tmp_path / "z.csv").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    assert np.allclose(read_embedding(tmp_path / "z.csv", particles), POINTS, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"index_label": False}, {"index_label": "particle"}])
@pytest.mark.parametrize("names", [None, ["a", "b"]])
def test_pandas_index_restores_the_order(particles, tmp_path, options, names):
    pandas.DataFrame(POINTS, columns=names).iloc[SHUFFLED].to_csv(tmp_path / "z.csv", **options)
    assert np.allclose(read_embedding(tmp_path / "z.csv", particles), POINTS)


def test_our_own_table_gives_only_its_coordinates(particles, tmp_path):
    columns = {"row": np.arange(N) + 1, "rlnImageName": NAMES, "specvolsCoord1": POINTS[:, 0], "specvolsState": 2}
    pandas.DataFrame(columns).iloc[SHUFFLED].to_csv(tmp_path / "z.csv.gz", index=False)
    assert np.allclose(read_embedding(tmp_path / "z.csv.gz", particles), POINTS[:, :1])


def test_columns_are_chosen_in_every_kind_of_file(particles, tmp_path):
    wide = np.column_stack([POINTS[:, 1], np.full(N, 0.5), POINTS[:, 0]])
    np.save(tmp_path / "z.npy", wide)
    np.savetxt(tmp_path / "z.txt", wide)
    np.savetxt(tmp_path / "z.csv", wide, delimiter=",", header="b,score,a")
    for name, columns in (("z.npy", ["3", "1"]), ("z.txt", ["3", "1"]), ("z.csv", ["A", " b"])):
        assert np.allclose(read_embedding(tmp_path / name, particles, columns), POINTS)
        with pytest.raises(InputError, match="no z9 column"):
            read_embedding(tmp_path / name, particles, ["z9"])


def test_a_cs_file_is_joined_by_image_through_cryosparcs_renaming(particles, tmp_path, caplog):
    modes = {f"components_mode_{i}/value": POINTS[:, i] for i in (0, 1)}
    fields = cs_fields(A, b"J3/imported/012345678901234567890_particles.mrc") | modes
    path = write_cs(tmp_path / "z.cs", {name: values[SHUFFLED] for name, values in fields.items()})
    assert np.allclose(read_embedding(path, particles), POINTS) and not caplog.text
    assert np.allclose(read_embedding(write_cs(path, cs_fields(A, b"restacked.mrc") | modes), particles), POINTS)
    assert "joined by row" in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["1,5"] * N, "decimal commas"),
        (["a,b", *["1.5,2"] * 5, "#N/A,2", *["1.5,3"] * 6], "line 7: a is '#N/A'"),
        (["a,b", *["1.5,2"] * 5, ",2", *["1.5,3"] * 6], "line 7: a is ''"),
        (["a,b", *["1.5,2"] * N, "Total,24"], "line 14: a is 'Total'"),
        (["a,b"], "no rows of numbers"),
    ],
)
def test_what_cannot_be_read_is_named(particles, tmp_path, lines, message):
    (tmp_path / "z.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        read_embedding(tmp_path / "z.csv", particles)
