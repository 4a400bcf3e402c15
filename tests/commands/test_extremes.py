"""Extreme options and damaged files give a result or one clear error. `invoke` lets any other exception through."""

import json

import numpy as np
import pytest
from support import invoke, ok, refused, volume

from specvols_cli import Job

HUGE = "9" * 30
WHOLE = ["0", "-1", "1", "2", "300", "301", HUGE, "1.5", ""]
REAL = ["0", "-0", "1e-320", "1e-30", "0.05", "999", "1e12", "1e30", "1e308", "inf", "-inf", "nan"]
LISTS = ["0", "1,,2", "3-1", f"1-{HUGE}", "9" * 5000, "1,1,1", "²", ""]
PATHS = ["", "nowhere", "x" * 5000, "job", "job/mean.mrc", "job/mean.mrc/x", "data/particles.star"]
SIMULATE = "simulate hinge --box 8 -n 3 --force -o out"
SWEEPS = {
    "reconstruct job -o out --rows {}": LISTS,
    "reconstruct job -o out --states {}": ["0", "1", "999", HUGE],
    "reconstruct job -o out --variance -r {}": WHOLE,
    "reconstruct job -o out --variance --model covariance -r {}": WHOLE,
    "reconstruct job -o out --point={point}": REAL,
    "reconstruct job -o out --model covariance --point={point}": REAL,
    "reconstruct job -o out --landscape {}": PATHS,
    "reconstruct job --rows 1 -o {}": PATHS,
    "reconstruct {} --rows 1 -o out": PATHS,
    "movie job -o out --force --frames 2 --coordinate {}": WHOLE,
    "movie job -o out --force --frames 3 --between 1 {}": WHOLE,
    "select job -o s.star --force --state {}": LISTS,
    "select job -o s.star --force --range {} 0 1": WHOLE,
    "select job -o s.star --force --range 1 {0} {0}": REAL,
    "select job -o s.star --force --body {}": WHOLE,
    "select job -o s.star --force --frames 1 --movie {}": PATHS,
    "select job -o s.star --force --selection {}": PATHS,
    "select job -o s.star --force --csv {}": [*PATHS, "s.star", "./s.star"],
    "select job --force -o {}": PATHS,
    "fsc job data --force -o f.star --particles {}": ["0", "1"],
    "fsc job {} --force -o f.star --particles 1": PATHS,
    "fsc job/mean.mrc {} --force -o f.star": PATHS,
    "fsc job/mean.mrc job/mean.mrc -o {}": PATHS,
    "info {}": PATHS,
    f"{SIMULATE} --noise {{}}": REAL,
    f"{SIMULATE} --pixel-size {{}}": REAL,
    f"{SIMULATE} --flaws all --pixel-size {{}}": REAL,
    f"{SIMULATE} --tilts 2 --pixel-size {{}}": REAL,
    f"{SIMULATE} --flaws all -n {{}}": ["0", "1", "2", HUGE],
    f"{SIMULATE} --tilts 200 -n {{}}": ["1"],
    f"{SIMULATE} --flaws {{}}": ["", ",", "all,all"],
    f"{SIMULATE} --seed {{}}": ["-1", HUGE],
}


@pytest.fixture(autouse=True)
def project(tiny, monkeypatch):
    monkeypatch.chdir(tiny)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("line", SWEEPS)
def test_extreme_values(tiny, line):
    dimensions = Job("job").coordinates().shape[1]
    for value in SWEEPS[line]:
        words = [word.format(value, point=",".join([value] * dimensions)) for word in line.split()]
        result = invoke(*words)
        assert result.code == 0 or result.err.splitlines()[-1].startswith("Error: "), words
        assert all(np.isfinite(volume(path)).all() for path in tiny.glob("out/*.mrc"))
    assert Job("job").state("specvols") == "done" and len(Job("job").particle_set()) == 300


def spoilt(path, count):
    """Spoil an NPZ file in seeded ways: cut short, with bytes overwritten, and with an array gone or replaced."""
    rng = np.random.default_rng(0)
    original = path.read_bytes()
    arrays = dict(np.load(path))
    for size in (0, 10, len(original) // 2):
        yield path.write_bytes(original[:size])
    for start in rng.integers(len(original), size=count):
        yield path.write_bytes(original[:start] + rng.bytes(8) + original[start + 8 :])
    for name, values in arrays.items():
        others = {key: value for key, value in arrays.items() if key != name}
        yield np.savez(path, **others)
        for wrong in ("text", 7, np.zeros((2, 0)), np.full(values.shape, np.nan), values.ravel()[:5]):
            yield np.savez(path, **others, **{name: wrong})


@pytest.mark.slow
def test_a_damaged_movie_is_named_or_selects_the_same(tiny):
    ok("movie", "job", "-o", "movie", "--frames", 3)
    line = ["select", "job", "--movie", "movie", "--frames", 1, "-o", "s.star", "--force"]
    expected = ok(*line).out
    for _ in spoilt(tiny / "movie/movie.npz", 40):
        result = invoke(*line)
        assert result.out == expected if result.code == 0 else "Error: movie" in result.err
    ok("movie", "job", "-o", "movie", "--frames", 2, "--force")


@pytest.mark.slow
def test_a_damaged_truth_is_named_or_compares_the_same(tiny):
    line = ["fsc", "job", "data", "-o", "f.star", "--particles", 1, "--force"]
    expected = ok(*line).out
    for _ in spoilt(tiny / "data/truth.npz", 20):
        result = invoke(*line)
        assert result.out == expected if result.code == 0 else "Error: data" in result.err


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_selection_is_named(tiny):
    sound = {
        "specvols_selection": 1,
        "result": Job("job").require("laplacian").token,
        "axes": ["coordinate 1", "eigenvector 1"],
        "outline": [[-1e9, -1e9], [1e9, -1e9], [0, 1e9]],
    }
    line = ["select", "job", "--selection", "lasso.json", "-o", "s.star", "--force"]
    wrong = [None, 7, "text", [], {}, [[1], [2]], [[1, None]] * 3, [[-1e308, -1e308], [1e308, -1e308], [0, 1e308]]]
    texts = [json.dumps(sound | {key: value}) for key in sound for value in wrong]
    for text in [*texts, "", "[" * 100_000, json.dumps(sound)[:-9]]:
        (tiny / "lasso.json").write_text(text)
        refused(*line, naming="lasso.json")
    (tiny / "lasso.json").write_text(json.dumps(sound), encoding="utf-8-sig")
    assert ok(*line).out.startswith(f"{(~Job('job').excluded()).sum()} of")
