"""The terminal speaks in a biologist's units, whatever its encoding."""

import os

import pytest
from support import ok, spawn

from specvols_cli.runtime import words

NO_UTF8 = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def test_one_thing_is_not_a_plural():
    assert [words.counted(count, "map") for count in (0, 1, 2000)] == ["0 maps", "1 map", "2,000 maps"]
    assert words.counted(1, "body", "bodies") == "1 body" and words.counted(2, "body", "bodies") == "2 bodies"


def test_a_resolution_at_nyquist_is_marked_though_it_was_rounded():
    assert words.resolution(round(2 * 1.3333, 2), 1.3333) == "2.7 Å (Nyquist)"
    assert words.resolution(2 * 1.3333 * 200 / 199, 1.3333) == "2.7 Å"  # the shell before, in a box of 400


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
def test_a_stream_spells_out_only_what_its_encoding_lacks(tmp_path, encoding):
    with (tmp_path / "log").open("w", encoding=encoding) as stream:
        words.make_tolerant(stream)
        stream.write("ΔΔG, 18° ± 3 Å², 猫, \udcff")
    expected = {
        "ascii": b"ddG, 18 degrees +- 3 A^2, \\u732b, \xff",
        "latin-1": "ddG, 18° ± 3 Å², \\u732b, \xff".encode("latin-1"),
        "utf-8": "ΔΔG, 18° ± 3 Å², 猫, ".encode() + b"\xff",
    }
    assert (tmp_path / "log").read_bytes() == expected[encoding]


@pytest.mark.parametrize("settings", [NO_UTF8, {"PYTHONIOENCODING": "koi8-r"}])
def test_a_terminal_without_the_sign_for_angstroms_gets_the_resolution(tiny_original, tmp_path, settings):
    halves = [tiny_original / f"job/mean_half{half}.mrc" for half in (1, 2)]
    result = spawn("fsc", *halves, "-o", tmp_path / "fsc.star", env=os.environ | settings)
    assert result.code == 0 and result.out.endswith((" A\n", " Å\n")), result.err


def test_each_meaning_of_states_is_named(tiny):
    assert "K-means" in ok("reconstruct", tiny / "job", "--states", 2, "-o", tiny / "maps").err
    assert "K-means" in ok("deposit", "--help").out and "basins" in ok("landscape", "--help").out


def test_a_small_error_is_not_rounded_to_nothing():
    assert words.length(3.34, 0.12) == "3.3 ± 0.1 Å"
    assert words.length(2.34, 0.04) == "2.34 ± 0.04 Å"
    assert words.length(2.34, 0) == "2.34 ± 0.01 Å"
